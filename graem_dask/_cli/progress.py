"""Shows events on standard error: a live bar on a terminal, and plain log lines elsewhere."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from graem_dask._cli.json_log import json_log
from graem_dask._events import Event, Finished, Notice, PhaseEnded, PhaseStarted, Progressed

_SECONDS_BETWEEN_LINES = 2


@contextmanager
def show_progress(as_json: bool) -> Iterator[Callable[[Event], None]]:
    if as_json:
        with json_log() as listener:
            yield listener
        return
    if not sys.stderr.isatty():
        yield _LogLines()
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    # No markup: details hold users' file names.
    console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    phase, detail = (
        TextColumn(f"{{task.{part}}}", markup=False) for part in ("description", "fields[detail]")
    )
    columns = phase, BarColumn(20), TimeElapsedColumn(), detail
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bars:
        ended: set[str] = set()

        def listen(event: Event) -> None:
            if isinstance(event, PhaseStarted):
                bars.add_task(event.phase, total=None, detail="")
            elif isinstance(event, Progressed):
                for task in bars.tasks[-1:]:
                    task.total, task.finished_time = event.total, None
                    bars.update(task.id, completed=event.done or 0, detail=event.detail)
            elif not isinstance(event, Finished):
                if isinstance(event, PhaseEnded):
                    bars.remove_task(bars.task_ids[-1])
                if not _is_brief_repeat(event, ended):
                    console.print(_line(event))

        yield listen


class _LogLines:
    def __init__(self) -> None:
        self._phase, self._last = "", time.monotonic()
        self._ended: set[str] = set()

    def __call__(self, event: Event) -> None:
        if isinstance(event, PhaseStarted):
            self._phase = event.phase
        elif isinstance(event, PhaseEnded | Notice):
            if not _is_brief_repeat(event, self._ended):
                self._write(_line(event))
        elif (
            isinstance(event, Progressed)
            and time.monotonic() - self._last >= _SECONDS_BETWEEN_LINES
        ):
            count = f" ({event.done}/{event.total})" if event.total else ""
            self._write(f"{self._phase}: {event.detail}{count}")

    def _write(self, line: str) -> None:
        self._last = time.monotonic()
        print(time.strftime("%H:%M:%S"), line, file=sys.stderr, flush=True)


def _is_brief_repeat(event: PhaseEnded | Notice, ended: set[str]) -> bool:
    """The sampler goes back and forth between two phases, which is not worth a line each time."""
    if isinstance(event, Notice):
        return False
    repeat = event.phase in ended and event.seconds < _SECONDS_BETWEEN_LINES
    ended.add(event.phase)
    return repeat


def _line(event: PhaseEnded | Notice) -> str:
    if isinstance(event, PhaseEnded):
        return f"{event.phase}: done in {event.seconds:.1f} s"
    return f"Warning: {event.text}" if event.warning else event.text
