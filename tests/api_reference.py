"""Makes docs/api.md from the docstrings:  python -m tests.api_reference > docs/api.md"""

import inspect
import re

from graem_dask import GRAEM, run_job

METHODS = [
    "fit",
    "predict",
    "score",
    "evaluate",
    "recommend",
    "top",
    "similar",
    "edges",
    "report",
    "with_new",
    "save",
    "load",
]


def sections():
    """The class's docstring: its opening, and then each section by its title."""
    opening, *parts = re.split(r"\n(\w+)\n-{4,}\n", inspect.getdoc(GRAEM))
    return opening.strip(), dict(zip(parts[::2], parts[1::2], strict=True))


def entries(section):
    """The names, the type and the meaning of each."""
    found = re.findall(r"^(\S.*?) : (.*)\n((?: +.*\n?)+)", section, re.M)
    return [(names.split(", "), kind, " ".join(text.split())) for names, kind, text in found]


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def coded(values):
    return ", ".join(f"`{value}`" for value in dict.fromkeys(values))


def call(function):
    signature = inspect.signature(function)
    own = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"]
    return f"{function.__name__}{inspect.Signature(own)}"


def reference():
    (opening, parts), given = sections(), inspect.signature(GRAEM).parameters
    parameters = [
        [coded(names), kind, coded(repr(given[name].default) for name in names), text]
        for names, kind, text in entries(parts["Parameters"])
    ]
    attributes = [[coded(names), kind, text] for names, kind, text in entries(parts["Attributes"])]
    page = [
        "# API reference",
        "Made from the docstrings by `make docs`. [Python](python.md) is the guide.",
        "## `graem_dask.GRAEM`",
        opening,
        f"```pycon\n{parts['Examples'].strip()}\n```",
        "## Parameters",
        "All but `rank` are given by name.",
        table(["Name", "Type", "Default", "Means"], parameters),
        "## Attributes",
        table(["Name", "Type", "Holds"], attributes),
        "## Methods",
    ]
    for name in METHODS:
        method = getattr(GRAEM, name)
        page += [f"### `{name}`", f"    {call(method)}", inspect.getdoc(method)]
    page += ["## `graem_dask.run_job`", f"    {call(run_job)}", inspect.getdoc(run_job)]
    return "\n\n".join(page) + "\n"


if __name__ == "__main__":
    print(reference(), end="")
