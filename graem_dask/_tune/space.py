"""Which settings are tried: a few rounds, each varying one thing about the best so far.

Within a trial, the fit's own search still finds the level of the ridge and the graph weight.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from graem_dask._settings.model import ObjectiveName
from graem_dask._sides import Side

Choice = dict[str, Any]
Best = Callable[[Callable[[Choice], bool]], Choice | None]  # the best so far, among some

_METHODS: list[Choice] = [
    {"method": "graem", "prune": "sign"},
    {"method": "graem", "prune": "mixture"},
    {"method": "graem", "prune": "evidence"},
    {"method": "grals", "prune": "none"},
    {"method": "pmf", "prune": "none"},
    {"method": "graem-bayes", "prune": "mixture"},
    {"method": "graem-bayes", "prune": "none"},
]
_RANKS, _MOST_RANK = (5, 20, 40), 1000
_TAUS = -0.01, 0.005
_RATIOS = 0.25, 4.0


class Space(NamedTuple):
    methods: list[Choice]
    methods_without_graphs: list[Choice]
    ranks: tuple[int, ...]
    taus: tuple[float, ...]


def space_for(objective: ObjectiveName, rank_for_events: int) -> Space:
    plain, sampled = {"method": "graem"}, {"method": "graem-bayes"}
    if objective == "rating":
        return Space(_METHODS, [plain, sampled], _RANKS, _TAUS)
    ranks = rank_for_events // 2, min(2 * rank_for_events, _MOST_RANK)
    return Space([plain, {"method": "pmf"}], [plain], ranks, ())


def rounds(fixed: Choice, graphs: set[Side], best: Best, space: Space) -> Iterator[list[Choice]]:
    """Yield lists of choices. What the user has `fixed` is never varied."""

    def varied(start: Choice | None, name: str, values: tuple[Any, ...]) -> list[Choice]:
        return [start | {name: value} for value in values] if start and name not in fixed else []

    yield _methods(fixed, space.methods if graphs else space.methods_without_graphs)
    families = best(lambda choice: not _samples(choice)), best(_samples)
    yield [choice for start in families for choice in varied(start, "rank", space.ranks)]

    def optimised(choice: Choice) -> bool:
        return not _samples(choice) and (choice["method"] != "pmf" or "method" in fixed)

    uses_graphs = bool(graphs) and fixed.get("method") != "pmf"
    if uses_graphs and space.taus:
        by_sign = (start := best(optimised)) and start | {"method": "graem", "prune": "sign"}
        yield varied(by_sign if by_sign and _agrees(by_sign, fixed) else None, "tau", space.taus)
    yield varied(best(optimised), "item_ridge_ratio", _RATIOS)
    if uses_graphs and len(graphs) == 2:
        yield varied(best(optimised), "item_weight_ratio", _RATIOS)


def _methods(fixed: Choice, methods: list[Choice]) -> list[Choice]:
    agreeing = [own | fixed for own in methods if _agrees(own, fixed) and "gamma" not in fixed]
    return agreeing or [{"method": "graem"} | fixed]


def _agrees(choice: Choice, fixed: Choice) -> bool:
    return all(choice.get(name, value) == value for name, value in fixed.items())


def _samples(choice: Choice) -> bool:
    return choice["method"] == "graem-bayes"
