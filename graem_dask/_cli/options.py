"""Makes commands whose flags come from the settings' fields, and which all take `--json`."""

import functools
import json
from collections.abc import Callable, Mapping
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin

import click
from click.core import ParameterSource
from pydantic.fields import FieldInfo

from graem_dask._cli.json_log import LOG_FORMAT_VARIABLE
from graem_dask._cli.progress import show_progress
from graem_dask._cli.startup import put_off_imports
from graem_dask._progress import Finished, Reporter
from graem_dask._settings.base import Settings, flag_name, validated

_COMPILING = "Compiling kernels for this machine. That takes some seconds, and is done only once."

Result = Mapping[str, Any]
Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def with_settings(name: str, kind: type[Settings]) -> Decorator:
    """Add a flag for each field of `kind`, and pass the validated settings as `name`."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def call(**flags: Any) -> Any:
            source = click.get_current_context().get_parameter_source
            values = {field: flags.pop(field) for field in kind.model_fields}
            given = {f: values[f] for f in values if source(f) != ParameterSource.DEFAULT}
            return command(**flags, **{name: validated(kind, given)})

        for field, info in reversed(kind.model_fields.items()):
            _option(field, info)(call)
        return call

    return decorate


def _option(field: str, info: FieldInfo) -> Decorator:
    """Return the click option for one pydantic field, with its type, default and help text."""
    kind: Any = info.annotation
    if get_origin(kind) in (Union, UnionType):
        kind = get_args(kind)[0]
    if get_origin(kind) is Literal:
        kind = click.Choice(get_args(kind))
    details: dict[str, Any] = {"is_flag": True} if kind is bool else {"type": kind}
    if get_origin(kind) is list:
        details = {"multiple": True}
    if info.is_required():
        return click.option(flag_name(field), required=True, help=info.description, **details)
    shown = info.default is not None and kind is not bool
    flag = flag_name(field) + (f"/{flag_name('no_' + field)}" if info.default is True else "")
    return click.option(
        flag, default=info.default, show_default=shown, help=info.description, **details
    )


def reporting(describe: Callable[[Any], str]) -> Decorator:
    """Return a decorator that adds `--json` and `--log-format`, and passes in a `reporter`.

    The command's result is printed as JSON, or as text by `describe`. The wrapped command returns
    its exit status.
    """

    def decorate(command: Callable[..., Result]) -> Callable[..., int]:
        @functools.wraps(command)
        def call(as_json: bool, log_format: str, **flags: Any) -> int:
            from graem_dask._kernels.jit import announcing  # it imports NumPy

            with show_progress(as_json=log_format == "json") as listener:
                reporter = Reporter(listener)
                put_off_imports()
                with announcing(lambda: reporter.note(_COMPILING)):
                    result = command(reporter=reporter, **flags)
                listener(Finished(result.get("outcome", "done"), result.get("version")))
            result = {**result, "warnings": reporter.warnings}
            click.echo(json.dumps(result, allow_nan=False) if as_json else describe(result))
            return result.get("exit_status", 0)

        click.option(
            "--log-format",
            type=click.Choice(["text", "json"]),
            default="text",
            envvar=LOG_FORMAT_VARIABLE,
            show_envvar=True,
            help="How progress, warnings and errors are written to standard error.",
        )(call)
        return click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")(call)

    return decorate
