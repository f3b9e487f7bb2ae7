"""Which settings are tried: a few rounds, each varying one thing about the best so far.

Within a trial, the fit's own search still finds the level of the ridge and the graph weight.
"""

from collections.abc import Callable, Iterator
from typing import Any

from graem_dask._settings import Side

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


def ranks_to_try(usual_for_ranking: int | None) -> tuple[int, ...]:
    if usual_for_ranking is None:
        return _RANKS
    return usual_for_ranking // 2, min(2 * usual_for_ranking, _MOST_RANK)


def rounds(
    fixed: Choice, graphs: set[Side], best: Best, ranks: tuple[int, ...] = _RANKS
) -> Iterator[list[Choice]]:
    """Yield lists of choices. What the user has `fixed` is never varied."""

    def varied(start: Choice | None, name: str, values: tuple[Any, ...]) -> list[Choice]:
        return [start | {name: value} for value in values] if start and name not in fixed else []

    yield _methods(fixed, graphs)
    families = best(lambda choice: not _samples(choice)), best(_samples)
    yield [choice for start in families for choice in varied(start, "rank", ranks)]

    def optimised(choice: Choice) -> bool:
        return not _samples(choice) and (choice["method"] != "pmf" or "method" in fixed)

    uses_graphs = bool(graphs) and fixed.get("method") != "pmf"
    if uses_graphs and fixed.get("objective") != "ranking":
        by_sign = (start := best(optimised)) and start | {"method": "graem", "prune": "sign"}
        yield varied(by_sign if by_sign and _agrees(by_sign, fixed) else None, "tau", _TAUS)
    yield varied(best(optimised), "item_ridge_ratio", _RATIOS)
    if uses_graphs and len(graphs) == 2:
        yield varied(best(optimised), "item_weight_ratio", _RATIOS)


def _methods(fixed: Choice, graphs: set[Side]) -> list[Choice]:
    methods = _METHODS if graphs else [{"method": "graem"}, {"method": "graem-bayes"}]
    if fixed.get("objective") == "ranking":
        methods = [{"method": "graem"}, *[{"method": "pmf"}] * bool(graphs)]
    if "gamma" in fixed:
        methods = []
    return [method | fixed for method in methods if _agrees(method, fixed)] or [
        {"method": "graem"} | fixed
    ]


def _agrees(choice: Choice, fixed: Choice) -> bool:
    return all(choice.get(name, value) == value for name, value in fixed.items())


def _samples(choice: Choice) -> bool:
    return choice["method"] == "graem-bayes"
