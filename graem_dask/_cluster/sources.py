"""Results that stay on their workers, of which tasks ask for the parts that they need."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

A = TypeVar("A")
Q = TypeVar("Q")
R = TypeVar("R")


@dataclass(frozen=True)
class Sources(ABC, Generic[R]):
    """A handle on results that stay on their workers, given to tasks by `Runner.offered`."""

    parts: list[Any]  # each part's location, or with no cluster the part itself
    firsts: Sequence[int]  # each part's first row or key, if the parts are sorted ranges

    @abstractmethod
    def ask(self, answer: Callable[[R, Q], A], questions: Mapping[int, Q]) -> list[A]:
        """Return `answer(part, question)` for the parts with these numbers, each computed on the
        worker that holds it.
        """

    def ask_all(self, answer: Callable[[R, Q], A], question: Q) -> list[A]:
        """Return `answer(part, question)` for every part, in order."""
        return self.ask(answer, dict.fromkeys(range(len(self.parts)), question))

    def look_up(self, answer: Callable[[R, NDArray[Any]], A], keys: NDArray[Any]) -> list[A]:
        """Split the sorted `keys` by the parts' ranges, and return `answer(part, its keys)` for
        each part that has some.

        Keys are passed relative to the part's first. There is at least one answer, so that they can
        be joined.
        """
        firsts = np.array(self.firsts[: len(self.parts)], keys.dtype)
        ranges = np.split(keys, keys.searchsorted(firsts[1:]))
        questions = {part: some - firsts[part] for part, some in enumerate(ranges) if len(some)}
        return self.ask(answer, questions or {0: keys})


class LocalSources(Sources[R]):
    """With no cluster, the parts are at hand."""

    def ask(self, answer: Callable[[R, Q], A], questions: Mapping[int, Q]) -> list[A]:
        return [answer(self.parts[part], question) for part, question in questions.items()]
