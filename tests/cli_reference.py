"""Makes docs/cli.md from the commands themselves:  python -m tests.cli_reference > docs/cli.md"""

import click

from graem_dask._cli.commands import graem
from graem_dask._settings.cluster import ClusterSettings, LayoutSettings
from graem_dask._settings.data import DataSettings, ReadSettings
from graem_dask._settings.model import ModelSettings

GROUPS = {
    "Reading": ReadSettings.model_fields.keys(),
    "Data": DataSettings.model_fields.keys() - ReadSettings.model_fields.keys(),
    "Model": ModelSettings.model_fields.keys(),
    "Cluster": ClusterSettings.model_fields.keys(),
    "Layout": LayoutSettings.model_fields.keys(),
    "Log": {"as_json", "log_format"},
}


def table(options, context):
    lines = ["| Flag | Means |", "| --- | --- |"]
    for option in options:
        flag, text = (part.replace("|", "\\|") for part in option.get_help_record(context))
        lines.append(f"| `{flag}` | {' '.join(text.split())} |")
    return "\n".join(lines)


def reference():
    sections, shared = ["# Command reference", "Made from `--help` by `make docs`."], {}
    for name, command in graem.commands.items():
        context = click.Context(command, info_name=f"graem {name}")
        options = [param for param in command.params if isinstance(param, click.Option)]
        groups = [group for group, names in GROUPS.items() if names <= {o.name for o in options}]
        for group in groups:
            shared[group] = table([o for o in options if o.name in GROUPS[group]], context)
        own = [o for o in options if not any(o.name in GROUPS[group] for group in groups)]
        links = ", ".join(f"[{group.lower()}](#{group.lower()}-flags)" for group in groups)
        usage = " ".join(["graem", name, *command.collect_usage_pieces(context)[1:]])
        sections += [
            f"## `{usage}`",
            f"{command.help} Also takes the {links} flags.",
            table(own, context),
        ]
    sections += [f"## {group} flags\n\n{shared[group]}" for group in GROUPS]
    return "\n\n".join(sections) + "\n"


if __name__ == "__main__":
    print(reference(), end="")
