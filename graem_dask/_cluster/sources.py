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
    """What a task is handed for `Runner.offered`."""

    parts: list[Any]  # for each, what it takes to find it
    firsts: Sequence[int]  # if the parts are ranges of rows, or of other sorted keys

    @abstractmethod
    def ask(self, answer: Callable[[R, Q], A], questions: Mapping[int, Q]) -> list[A]:
        """`answer(part, question)` for the parts with these numbers, computed where each lies."""

    def ask_all(self, answer: Callable[[R, Q], A], question: Q) -> list[A]:
        return self.ask(answer, dict.fromkeys(range(len(self.parts)), question))

    def look_up(self, answer: Callable[[R, NDArray[Any]], A], keys: NDArray[Any]) -> list[A]:
        """Ask each part for those of the sorted `keys` that are in its range, counted from its
        first. There is at least one answer, so that they can be joined."""
        firsts = np.array(self.firsts[: len(self.parts)], keys.dtype)
        ranges = np.split(keys, keys.searchsorted(firsts[1:]))
        questions = {part: some - firsts[part] for part, some in enumerate(ranges) if len(some)}
        return self.ask(answer, questions or {0: keys})


class LocalSources(Sources[R]):
    """With no cluster, the parts are at hand."""

    def ask(self, answer: Callable[[R, Q], A], questions: Mapping[int, Q]) -> list[A]:
        return [answer(self.parts[part], question) for part, question in questions.items()]
