"""Standard error as one JSON object to a line, for log collectors."""

import json
import logging
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Any

from graem_dask._progress import Notice, Update

LOG_FORMAT_VARIABLE = "GRAEM_LOG_FORMAT"


def is_wanted(arguments: list[str]) -> bool:
    """Whether the raw arguments or the environment ask for JSON logs.

    It does not rely on click, since a failure may come before the flags are parsed.
    """
    given = re.findall(r"\0--log-format[=\0](\w+)", "\0" + "\0".join(arguments))
    return (given[-1] if given else os.environ.get(LOG_FORMAT_VARIABLE)) == "json"


def write(level: str, event: str, **fields: Any) -> None:
    """Write one timestamped JSON log line to standard error."""
    now = datetime.now(UTC).isoformat(timespec="milliseconds")
    sys.stderr.write(json.dumps({"time": now, "level": level, "event": event} | fields) + "\n")
    sys.stderr.flush()


@contextmanager
def json_log() -> Iterator[Callable[[Update], None]]:
    """Yield a listener that logs updates as JSON, and log libraries' and Python's warnings alike.

    Dask, which is imported after this, then adds no handler of its own.
    """
    root, handler = logging.getLogger(), _LibraryLogHandler(logging.WARNING)
    root.addHandler(handler)
    logging.captureWarnings(True)
    try:
        yield _write_update
    finally:
        logging.captureWarnings(False)
        root.removeHandler(handler)


class _LibraryLogHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        write(record.levelname.lower(), "library", logger=record.name, message=record.getMessage())


def _write_update(update: Update) -> None:
    """Log a progress update as JSON, under its class name in snake case, such as "phase_ended"."""
    if isinstance(update, Notice):
        write("warning" if update.warning else "info", "notice", message=update.text)
    else:
        event = re.sub("(?<=.)(?=[A-Z])", "_", type(update).__name__).lower()
        write("info", event, **asdict(update))
