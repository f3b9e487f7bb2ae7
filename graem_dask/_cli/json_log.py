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
    """For failures, which may come before the flags are parsed."""
    given = re.findall(r"\0--log-format[=\0](\w+)", "\0" + "\0".join(arguments))
    return (given[-1] if given else os.environ.get(LOG_FORMAT_VARIABLE)) == "json"


def write(level: str, event: str, **fields: Any) -> None:
    now = datetime.now(UTC).isoformat(timespec="milliseconds")
    sys.stderr.write(json.dumps({"time": now, "level": level, "event": event} | fields) + "\n")
    sys.stderr.flush()


@contextmanager
def json_log() -> Iterator[Callable[[Update], None]]:
    """Also takes in what libraries log, and Python's warnings. Dask, imported after this, then
    adds no handler of its own."""
    root, handler = logging.getLogger(), _Libraries(logging.WARNING)
    root.addHandler(handler)
    logging.captureWarnings(True)
    try:
        yield _write_update
    finally:
        logging.captureWarnings(False)
        root.removeHandler(handler)


class _Libraries(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        write(record.levelname.lower(), "library", logger=record.name, message=record.getMessage())


def _write_update(update: Update) -> None:
    if isinstance(update, Notice):
        write("warning" if update.warning else "info", "notice", message=update.text)
    else:
        write(
            "info", re.sub("(?<=.)(?=[A-Z])", "_", type(update).__name__).lower(), **asdict(update)
        )
