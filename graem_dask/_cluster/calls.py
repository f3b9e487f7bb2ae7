"""Function calls that refer to each other's results, and a loop that makes several in turn."""

import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

_numbers = itertools.count()


class Results(dict[int, Any]):
    """What a Dask task returns: results, by the number of their call."""


class Input(int):
    """In a call's arguments, the result of the call with this number."""


class Inputs(tuple[int, ...]):
    """In a call's arguments, a list of the results of the calls with these numbers."""


class Record(NamedTuple):
    """In a call's arguments, a NamedTuple of type `kind` with results among its fields."""

    kind: type[Any]
    fields: tuple[Any, ...]


class Step(NamedTuple):
    """The part of a call that is sent to a worker: its number, function, arguments and the numbers
    of its inputs.
    """

    number: int
    function: Callable[..., Any]
    args: tuple[Any, ...]
    inputs: tuple[int, ...]


@dataclass
class Work:
    """The calls that one Dask task makes, in order."""

    steps: list[Step]
    outputs: list[int]  # the numbers of the results that it returns

    def __dask_tokenize__(self) -> object:
        """Return a cheap token. Otherwise Dask would pickle every argument three times, only to
        name the graph.
        """
        return self.outputs


@dataclass(eq=False, slots=True)
class Call:
    """A node of the call graph, with links to its inputs.

    It keeps no result alive, so a fit can afford to remember how to compute everything again.
    """

    step: Step
    inputs: list["Call"]
    lists: list[list["Call"]]  # the inputs that are given as lists
    home: int | None
    group: object  # calls of one group share a Dask task on each thread
    is_barrier: bool = False  # its inputs stay where they are, and it learns only where that is
    is_summand: bool = False  # a small result that is only added to others on its worker
    ref: Callable[[], Any] = lambda: None  # a weak reference to its Ref


def next_number() -> int:
    """Return a new call number. They rise, so a call's is higher than those of its inputs."""
    return next(_numbers)


def depth_first(wanted: Sequence[Call], is_included: Callable[[Call], bool]) -> list[Call]:
    """Return `wanted` and their ancestors that pass `is_included`, inputs before readers.

    The order is depth first, so that one block is finished before the next begins.
    """
    ordered: dict[Call, None] = {}
    pending = [*reversed(wanted)]
    while pending:
        call = pending[-1]
        if missing := [c for c in call.inputs if c not in ordered and is_included(c)]:
            pending += reversed(missing)
        else:
            ordered[pending.pop()] = None
    return [*ordered]


def run(work: Work, *given: Results) -> Results:
    """Make the calls of `work` in order, and return its outputs.

    `given` holds the results of earlier tasks. Each result is freed once no later call needs it.
    """
    results = {number: value for part in given for number, value in part.items()}
    readers = Counter([*work.outputs, *(number for step in work.steps for number in step.inputs)])
    for number, function, args, inputs in work.steps:
        results[number] = function(*[_with_results(argument, results) for argument in args])
        for source in inputs:
            readers[source] -= 1
            if not readers[source]:
                del results[source]
    return Results({number: results[number] for number in work.outputs})


def _with_results(argument: Any, results: dict[int, Any]) -> Any:
    """Return `argument` with each placeholder for a call's result replaced by that result."""
    kind = type(argument)
    if kind is Input:
        return results[argument]
    if kind is Inputs:
        return [results[number] for number in argument]
    if kind is Record:
        return argument.kind._make([_with_results(field, results) for field in argument.fields])
    return argument
