"""Handles on results that may not have been computed yet."""

import uuid
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar, overload

from graem_dask._cluster.calls import Call, Input, Inputs, Record, Step, next_number

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)
Key = tuple[str, int]


class CheckpointLease:
    """A checkpoint's files last as long as this object does; no clock is involved. Every Ref that
    descends from them holds it, since they are read again if a worker dies."""


@dataclass(eq=False)
class Started:
    """A submitted Dask task, shared by the Refs of its results."""

    key: Key
    worker: str | None
    results: Any  # a future; with no cluster, the results themselves; None once released


class Ref(Generic[T_co]):
    """The result of a call. Once started, it stays in memory for as long as this object lives."""

    __slots__ = ("__weakref__", "call", "inputs", "is_kept", "leases", "started")

    def __init__(
        self, function: Callable[..., T_co], args: tuple[Any, ...], home: int | None, group: object
    ) -> None:
        found = _RefCollector()
        args = tuple([found.replaced(argument) for argument in args])
        calls = [ref.call for ref in found.refs]
        step = Step(next_number(), function, args, tuple([call.step.number for call in calls]))
        self.call: Call = Call(step, calls, found.lists, home, group, ref=weakref.ref(self))
        self.inputs = found.refs  # which must stay in memory until this is started
        self.started: Started | None = None
        self.is_kept = False  # keep the result, even if it is computed only as another's input
        self.leases: frozenset[CheckpointLease] = frozenset().union(
            *[ref.leases for ref in self.inputs]
        )

    @property
    def home(self) -> int | None:
        return self.call.home


def new_token() -> str:
    return uuid.uuid4().hex[:8]


def started_as(call: Call) -> Started | None:
    """Return the submitted task that holds this call's result, or None if nothing holds it."""
    ref: Ref[Any] | None = call.ref()
    return ref.started if ref and ref.started and ref.started.results is not None else None


@overload
def result_of(refs: Ref[T]) -> T: ...
@overload
def result_of(refs: Sequence[Ref[T]]) -> list[T]: ...
def result_of(refs: Any) -> Any:
    """Mark a task's argument, so that mypy sees it as the task will. It changes nothing."""
    return refs


def is_record(value: Any) -> bool:
    """Whether this is a NamedTuple, in whose fields a task's inputs are looked for too."""
    return isinstance(value, tuple) and hasattr(value, "_fields")


@dataclass(slots=True)
class _RefCollector:
    """Collects the Refs in a call's arguments."""

    refs: list[Ref[Any]] = field(default_factory=list)
    lists: list[list[Call]] = field(default_factory=list)

    def replaced(self, argument: Any) -> Any:
        """Return `argument` with its Refs replaced by placeholders, and record those Refs. A Ref
        may stand alone, in a list or in a NamedTuple.
        """
        if isinstance(argument, Ref):
            self.refs.append(argument)
            return Input(argument.call.step.number)
        if isinstance(argument, list) and argument and isinstance(argument[0], Ref):
            self.refs += argument
            self.lists.append([ref.call for ref in argument])
            return Inputs(ref.call.step.number for ref in argument)
        if is_record(argument):
            before, fields = len(self.refs), tuple([self.replaced(part) for part in argument])
            return Record(type(argument), fields) if len(self.refs) > before else argument
        return argument
