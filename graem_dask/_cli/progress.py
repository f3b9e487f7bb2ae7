"""Shows progress on standard error: a live bar on a terminal, and plain log lines elsewhere."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from graem_dask._cli.json_log import json_log
from graem_dask._progress import Finished, Notice, PhaseEnded, PhaseStarted, Progressed, Update

_SECONDS_BETWEEN_LINES = 2


@contextmanager
def show_progress(as_json: bool) -> Iterator[Callable[[Update], None]]:
    """Yield a listener that shows progress as JSON lines, plain lines, or bars on a terminal."""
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

        def listen(update: Update) -> None:
            if isinstance(update, PhaseStarted):
                bars.add_task(update.phase, total=None, detail="")
            elif isinstance(update, Progressed):
                for task in bars.tasks[-1:]:
                    task.total, task.finished_time = update.total, None
                    bars.update(task.id, completed=update.done or 0, detail=update.detail)
            elif not isinstance(update, Finished):
                if isinstance(update, PhaseEnded):
                    bars.remove_task(bars.task_ids[-1])
                if not _is_brief_repeat(update, ended):
                    console.print(_line(update))

        yield listen


class _LogLines:
    """A listener that prints timestamped lines, with progress at most every two seconds."""

    def __init__(self) -> None:
        self._phase, self._last = "", time.monotonic()
        self._ended: set[str] = set()

    def __call__(self, update: Update) -> None:
        is_due = time.monotonic() - self._last >= _SECONDS_BETWEEN_LINES
        if isinstance(update, PhaseStarted):
            self._phase = update.phase
        elif isinstance(update, PhaseEnded | Notice):
            if not _is_brief_repeat(update, self._ended):
                self._write(_line(update))
        elif isinstance(update, Progressed) and is_due:
            count = f" ({update.done}/{update.total})" if update.total else ""
            self._write(f"{self._phase}: {update.detail}{count}")

    def _write(self, line: str) -> None:
        self._last = time.monotonic()
        print(time.strftime("%H:%M:%S"), line, file=sys.stderr, flush=True)


def _is_brief_repeat(update: PhaseEnded | Notice, ended: set[str]) -> bool:
    """Whether `update` ends a short repeat of a phase in `ended`, to which it adds the phase.

    The Gibbs sampler alternates between two phases, which is not worth a line each time.
    """
    if isinstance(update, Notice):
        return False
    repeat = update.phase in ended and update.seconds < _SECONDS_BETWEEN_LINES
    ended.add(update.phase)
    return repeat


def _line(update: PhaseEnded | Notice) -> str:
    """Format the end of a phase, a note or a warning as one line of text."""
    if isinstance(update, PhaseEnded):
        return f"{update.phase}: done in {update.seconds:.1f} s"
    return f"Warning: {update.text}" if update.warning else update.text
