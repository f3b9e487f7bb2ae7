"""Implicit ALS (Hu, Koren and Volinsky 2008): puts together its loss, regularisation, row solver
and search."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from graem_dask._cluster.blocks import each
from graem_dask._cluster.refs import Ref
from graem_dask._kernels.jit import Vector
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Graph, Graphs
from graem_dask._model.descent.measures import Measures
from graem_dask._model.descent.objective import Objective
from graem_dask._model.descent.training import Trainer, converged
from graem_dask._model.output.outcome import Extras, Scores
from graem_dask._model.ranking.co_occurrence import co_occurrence_graph
from graem_dask._model.ranking.held_out import HeldOutLists
from graem_dask._model.ranking.hyperparameters import RankingHyperparameters
from graem_dask._model.ranking.loss import AllPairsLoss
from graem_dask._model.ranking.search import RankingSearch
from graem_dask._model.ranking.start import TRIAL_RANK, padded_to_rank, projected_to_rank
from graem_dask._model.ranking.unknown import with_neighbour_means
from graem_dask._model.ranking.weights import RowWeights, Weighting, least_number, weigh
from graem_dask._model.system.half_step import System
from graem_dask._model.system.matrix_free_solver import MatrixFreeSolver
from graem_dask._model.system.prior import Hyperparameters, Prior, normalised_graph
from graem_dask._scoring.batches import ItemLinks
from graem_dask._scoring.terms import POPULARITY
from graem_dask._sides import SIDES, Side

T = TypeVar("T")

_TOLERANCE = 2e-3  # of the objective; by then the NDCG has stopped rising


@dataclass(frozen=True)
class RankingObjective(Objective):
    hyperparameters = RankingHyperparameters
    # A cache for the search's trials: the latest of each kind, keyed by all that it was made from.
    _cache: dict[str, tuple[Hashable, Any]] = field(default_factory=dict)

    def system(self, hyper: Hyperparameters, graphs: Graphs, with_held_out: bool = False) -> System:
        """Return the implicit ALS system for these hyperparameters and graphs, solved by conjugate
        gradients. With `with_held_out`, it trains on the held-out events too."""
        assert isinstance(hyper, RankingHyperparameters)
        weighting = self._weighting(hyper, with_held_out)
        lists = None if with_held_out else self.lists(graphs, bool(hyper.co_occurrence_weight))
        loss = AllPairsLoss(weighting, hyper, lists)
        priors = {side: self._prior(side, hyper, weighting, graphs.get(side)) for side in SIDES}
        # The last sweeps only take in a few more events, and must end where a fold-in would.
        solver = MatrixFreeSolver(cg_steps=2, overshoot=0) if with_held_out else MatrixFreeSolver()
        return System(loss, priors, solver, hyper, is_balanced=False)

    def search(self, trainer: Trainer) -> RankingSearch:
        return RankingSearch(self, self.lists, trainer)

    def initial(self) -> Factors:
        return padded_to_rank(None, self.problem)

    def at_trial_rank(self, factors: Factors) -> Factors:
        return projected_to_rank(factors, TRIAL_RANK)

    def converged(self, measures: list[Measures]) -> bool:
        """Return whether the objective has stopped falling. The first sweep is ignored, since after
        a change of graph it underestimates the objective."""
        return converged(measures[1:], _TOLERANCE)

    def baselines(self) -> Scores:
        """Return the held-out NDCG of recommending the most popular items."""
        return {"popularity": self.lists({}, False).baseline(POPULARITY)}

    def with_unknown_rows(
        self, factors: Factors, graphs: Graphs
    ) -> tuple[Factors, dict[Side, Vector]]:
        """Handle cold start: a node with edges but no events gets its neighbours' mean factors, and
        an unknown id gets zeros."""
        for side, graph in graphs.items():
            factors = with_neighbour_means(factors, side, graph)
        return super().with_unknown_rows(factors, graphs)

    def extras(self, hyper: Hyperparameters) -> Extras:
        """Return the constants that fold-in needs to weight a new user's events as the fit did, and
        the co-occurrence graph of all events, if the score has that term."""
        assert isinstance(hyper, RankingHyperparameters)
        numbers = self._weighting(hyper, with_held_out=True).means._asdict()
        if (least := least_number(self.problem.dataset)) is not None:
            numbers["least_number"] = least
        constants = {f"weighting/{name}": np.array([n]) for name, n in numbers.items()}
        if not hyper.co_occurrence_weight:
            return Extras(constants=constants)
        graph = co_occurrence_graph(self.problem, with_held_out=True)
        return Extras(constants=constants, links={"item/co_occurrence": graph})

    def lists(self, graphs: Graphs, with_co_occurrence: bool) -> HeldOutLists:
        """Return the users, ground truth and candidates of the held-out NDCG, cached by graph."""
        key = tuple(block for graph in graphs.values() for block in graph)
        lists = self._cached("lists", key, lambda: HeldOutLists.of(self.problem, graphs))
        if not with_co_occurrence:
            return lists

        def links() -> Ref[ItemLinks]:
            return lists.co_occurring(co_occurrence_graph(self.problem, with_held_out=False))

        return lists.with_co_occurring(self._cached("co-occurrence", None, links))

    def _prior(
        self, side: Side, hyper: RankingHyperparameters, weighting: Weighting, graph: Graph | None
    ) -> Prior:
        """Return one side's regularisation. A row's L2 penalty is the ridge times the total weight
        of the row's loss terms, and the graph penalty is scaled by the mean of those penalties."""
        # All columns are alike, so one number serves them all, at whatever rank.
        settings, ones = self.problem.settings, np.ones(1, np.float32)
        ridge, weight = hyper.ridge, hyper.graph_weight * hyper.ridge * weighting.mean_totals[side]
        if side == "item":
            ridge, weight = ridge * settings.item_ridge_ratio, weight * settings.item_weight_ratio
        edges = self._normalised(side, graph) if graph and weight else None
        totals = self.problem.sides[side].map(_totals, each(weighting.rows[side]))
        return Prior(np.float32(ridge) * ones, np.float32(weight) * ones, edges, row_scales=totals)

    def _weighting(self, hyper: RankingHyperparameters, with_held_out: bool) -> Weighting:
        """Return the events' confidences and the rows' weights for `hyper`, cached across
        trials."""
        key = (
            hyper.unseen_weight,
            hyper.popularity_exponent,
            hyper.confidence_exponent,
            with_held_out,
        )
        return self._cached("weights", key, lambda: weigh(self.problem, hyper, with_held_out))

    def _normalised(self, side: Side, graph: Graph) -> Graph:
        """Return the graph with symmetrically normalised weights, cached across trials."""

        def make() -> Graph:
            self.problem.runner.start(edges := normalised_graph(self.problem.sides[side], graph))
            return edges

        return self._cached(f"{side} graph", tuple(graph), make)

    def _cached(self, kind: str, key: Hashable, make: Callable[[], T]) -> T:
        """Return the cached value of this `kind` if its key and the ratings are unchanged, and
        otherwise replace it with `make()`. The ratings are identified by their `counts`, which
        problems that differ only in rank or graphs share."""
        key = key, *self.problem.sides["user"].counts
        if kind not in self._cache or self._cache[kind][0] != key:
            self._cache.pop(kind, None)  # first, so that both are never in memory
            self._cache[kind] = key, make()
        return self._cache[kind][1]


def _totals(weights: RowWeights) -> Vector:
    return weights.totals
