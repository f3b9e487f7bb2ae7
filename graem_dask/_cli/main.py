"""The entry point: runs a command, and turns failures into messages and exit statuses."""

import gc
import io
import json
import sys
from typing import NoReturn

import click

from graem_dask._cli import json_log
from graem_dask._cli.commands import graem
from graem_dask._cli.startup import collect_less_often
from graem_dask._cli.stopping import stop_on_signals
from graem_dask._errors import GraemError


def main() -> NoReturn:
    """Set up the process, run the command in `sys.argv`, and exit with its status."""
    stop_on_signals()
    if isinstance(sys.stdout, io.TextIOWrapper):  # an ASCII locale must not fail a finished fit
        sys.stdout.reconfigure(errors="backslashreplace")
    collect_less_often()
    status = run(sys.argv[1:])
    gc.freeze()  # or the interpreter walks every object several times on its way out
    sys.exit(status)


def run(arguments: list[str]) -> int:
    """Run one command, and return its exit status."""
    try:
        return graem.main(arguments, "graem", standalone_mode=False)
    except click.ClickException as error:
        if not json_log.is_wanted(arguments):
            error.show()
        return _log_failure(arguments, error.format_message(), error.exit_code)
    except (GraemError, OSError, MemoryError, click.Abort) as error:
        message = _explain(error)
        if not json_log.is_wanted(arguments):
            click.echo(f"Error: {message}", err=True)
        return _log_failure(arguments, message, getattr(error, "exit_status", 1))
    except Exception as error:  # a bug: its traceback is wanted, and so is the one JSON object
        _log_failure(arguments, repr(error), 1)
        raise


def _explain(error: Exception) -> str:
    """Return the message that the user sees for an expected failure."""
    if isinstance(error, click.Abort):
        return "stopped before the end"
    if isinstance(error, MemoryError):
        detail = f" ({error})" if str(error) else ""
        return f"out of memory{detail}; lower --rank, or add memory or workers"
    return str(error)


def _log_failure(arguments: list[str], message: str, status: int) -> int:
    """Write the failure as JSON if `--log-format json` or `--json` asks, and return `status`."""
    if json_log.is_wanted(arguments):
        json_log.write("error", "failed", message=message, exit_status=status)
    if "--json" in arguments:
        click.echo(json.dumps({"error": message, "exit_status": status}))
    return status
