"""Progress as typed updates, which progress bars and logs subscribe to."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass(frozen=True)
class PhaseStarted:
    phase: str


@dataclass(frozen=True)
class Progressed:
    """Progress within the current phase: what is being done, and perhaps how much of it."""

    detail: str
    done: int | None = None
    total: int | None = None


@dataclass(frozen=True)
class PhaseEnded:
    phase: str
    seconds: float


@dataclass(frozen=True)
class Notice:
    """A message for the user, which may be a warning."""

    text: str
    warning: bool = False


@dataclass(frozen=True)
class Finished:
    """The last update of a command: how it ended, and the model version that it concerned."""

    outcome: str
    version: str | None


Update = PhaseStarted | Progressed | PhaseEnded | Notice | Finished


class Reporter:
    """Sends updates to a listener, and keeps the time of each phase and the warnings."""

    def __init__(self, listener: Callable[[Update], None] = lambda update: None) -> None:
        self._listener = listener
        self.seconds: dict[str, float] = defaultdict(float)
        self.warnings: list[str] = []
        self._copies: list[list[str]] = []
        self._started = time.perf_counter()

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._started

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Announce the start and end of a phase, and add its duration to `seconds[name]`."""
        self._listener(PhaseStarted(name))
        started = time.perf_counter()
        try:
            yield
        finally:
            seconds = time.perf_counter() - started
            self.seconds[name] += seconds
        self._listener(PhaseEnded(name, seconds))

    @contextmanager
    def copying_warnings(self, copy: list[str]) -> Iterator[None]:
        """Add the context's warnings to `copy`, also those that were given before."""
        self._copies.append(copy)
        try:
            yield
        finally:
            self._copies.pop()

    def progress(self, detail: str, done: int | None = None, total: int | None = None) -> None:
        self._listener(Progressed(detail, done, total))

    def note(self, text: str) -> None:
        self._listener(Notice(text))

    def warn(self, *texts: str) -> None:
        """Record and send each warning that has not been given before."""
        for copy in self._copies:
            copy += texts
        for text in texts:
            if text not in self.warnings:
                self.warnings.append(text)
                self._listener(Notice(text, warning=True))
