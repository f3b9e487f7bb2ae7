"""The tuner's coordinate search: a few rounds, each varying one setting of the best so far.

Within a trial, the fit's own search still finds the L2 and the graph regularisation.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from graem_dask._settings.model import ModelSettings, ObjectiveName
from graem_dask._sides import Side

Choice = dict[str, Any]
Best = Callable[[Callable[[Choice], bool]], Choice | None]  # the best so far that passes a filter

_METHODS: list[Choice] = [
    {"method": "graem", "prune": "sign"},
    {"method": "graem", "prune": "mixture"},
    {"method": "graem", "prune": "evidence"},
    {"method": "grals", "prune": "none"},
    {"method": "pmf", "prune": "none"},
    {"method": "graem-bayes", "prune": "mixture"},
    {"method": "graem-bayes", "prune": "none"},
]
_RANKS = 5, 20, 40
_TAUS = -0.01, 0.005
_RATIOS = 0.25, 4.0


class Space(NamedTuple):
    """The candidate methods, ranks and pruning thresholds (tau) for one objective."""

    methods: list[Choice]
    methods_without_graphs: list[Choice]
    ranks: tuple[int, ...]
    taus: tuple[float, ...]


def space_for(objective: ObjectiveName, rank_for_events: int) -> Space:
    """Return the objective's search space. Ranking tries half and twice `rank_for_events`."""
    plain, sampled = {"method": "graem"}, {"method": "graem-bayes"}
    if objective == "rating":
        return Space(_METHODS, [plain, sampled], _RANKS, _TAUS)
    ranks = rank_for_events // 2, 2 * rank_for_events
    return Space([plain, {"method": "pmf"}], [plain], ranks, ())


def rounds(fixed: Choice, graphs: set[Side], best: Best, space: Space) -> Iterator[list[Choice]]:
    """Yield the settings to try in each round of a coordinate search.

    The rounds vary the method, the rank, the pruning threshold, and then the item-to-user ratios of
    L2 and of graph regularisation. The caller runs each round before asking for the next, so that
    `best` is up to date. What the user has `fixed` is never varied.
    """

    def varied(start: Choice | None, name: str, values: tuple[Any, ...]) -> list[Choice]:
        """Return a copy of `start` for each value of one setting; none if that setting is fixed."""
        return [start | {name: value} for value in values] if start and name not in fixed else []

    yield _methods(fixed, space.methods if graphs else space.methods_without_graphs)
    families = best(lambda choice: not _is_gibbs(choice)), best(_is_gibbs)
    yield [choice for start in families for choice in varied(start, "rank", space.ranks)]

    def is_point_estimate(choice: Choice) -> bool:
        """Whether a choice is fitted by ALS, not sampled. PMF counts only if the user fixed it."""
        return not _is_gibbs(choice) and (choice["method"] != "pmf" or "method" in fixed)

    uses_graphs = bool(graphs) and fixed.get("method") != "pmf"
    if uses_graphs and space.taus:
        start = best(is_point_estimate)
        by_sign = start and start | {"method": "graem", "prune": "sign"}
        yield varied(by_sign if by_sign and _agrees(by_sign, fixed) else None, "tau", space.taus)
    yield varied(best(is_point_estimate), "item_ridge_ratio", _RATIOS)
    if uses_graphs and len(graphs) == 2:
        yield varied(best(is_point_estimate), "item_weight_ratio", _RATIOS)


def _methods(fixed: Choice, methods: list[Choice]) -> list[Choice]:
    """Return the methods that agree with the user's fixed settings, or else just those settings."""
    agreeing = [m | fixed for m in methods if _agrees(m, fixed) and _is_valid(m | fixed)]
    return agreeing or [{"method": "graem"} | fixed]


def _agrees(choice: Choice, fixed: Choice) -> bool:
    """Whether `choice` contradicts none of the settings that the user has fixed."""
    return all(choice.get(name, value) == value for name, value in fixed.items())


def _is_valid(choice: Choice) -> bool:
    """Whether a fit accepts these settings together. PMF refuses `--prune evidence`, say."""
    try:
        ModelSettings(**choice)
    except ValueError:
        return False
    return True


def _is_gibbs(choice: Choice) -> bool:
    """Whether `choice` is the Bayesian method, which is fitted by Gibbs sampling."""
    return choice["method"] == "graem-bayes"
