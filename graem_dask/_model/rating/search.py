"""Tunes a rating model's L2 regularisation (ridge) and graph weight on held-out ratings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Graphs, Problem
from graem_dask._model.descent.objective import Objective
from graem_dask._model.descent.training import (
    Fitted,
    Trainer,
    is_large,
)
from graem_dask._model.rating.coordinate_search import (
    BOTH,
    QUICK,
    RIDGE,
    THOROUGH,
    TRADE,
    WEIGHT,
    CoordinateSearch,
)
from graem_dask._model.system.prior import Hyperparameters
from graem_dask._settings.model import ModelSettings

# Starting points, for standardised ratings and edges of weight 1. The strongest suit MovieLens, but
# on sparse, clean data they shrink every factor to zero, where small steps find no slope.
_USUAL = Hyperparameters(ridge=6, graph_weight=0.5)
_PROBES_WITHOUT_GRAPH = (12, 3, 0.75)
_GRAPH_ALONE = Hyperparameters(ridge=0.375, graph_weight=0.25)

_LEAST_HELD_OUT = 10


@dataclass(frozen=True)
class RatingSearch:
    """Chooses the starting points and the directions of each coordinate search."""

    objective: Objective
    trainer: Trainer

    def without_graph(self, factors: Factors, graphs_follow: bool) -> tuple[Fitted, None]:
        """Tune the L2 regularisation with no graph, from random factors, unless it is given."""
        if self.settings.ridge is None:
            probes = [self._in_units(Hyperparameters(ridge)) for ridge in _PROBES_WITHOUT_GRAPH]
        else:
            # With no graph to share the work, the ridge must do more of it.
            probes = [Hyperparameters(self.settings.ridge * (2 if graphs_follow else 1))]
        return self._run(factors, probes, {}, cold=True), None

    def with_graphs(self, pmf: Fitted, best_trial: Fitted | None, graphs: Graphs) -> Fitted:
        """Tune the ridge and the graph weight from the no-graph fit. There are two starting points:
        the ridge and the graph sharing the regularisation, and the graph doing most of it."""
        if not graphs:
            return pmf
        shared = replace(self._in_units(_USUAL), ridge=pmf.hyper.ridge / 2)
        given = self.settings.model_dump(include={"ridge", "graph_weight"}, exclude_none=True)
        probes = [replace(probe, **given) for probe in (shared, self._in_units(_GRAPH_ALONE))]
        if (gamma := self.settings.gamma) is not None:
            probes = [Hyperparameters(probe.ridge, gamma * probe.ridge) for probe in probes]
        return self._run(pmf.factors, probes, graphs)

    def after_pruning(self, pmf: Fitted, best: Fitted, pruned: Graphs) -> Fitted:
        """Tune the hyperparameters again for the pruned graphs. On large data they are only raised:
        a node that lost its edges relies on the ridge alone, and cleaner edges bear more weight."""
        signs = (1,) if is_large(self.problem) else (1, -1)
        return self._run(best.factors, [best.hyper], pruned, signs=signs)

    @property
    def problem(self) -> Problem:
        return self.objective.problem

    @property
    def settings(self) -> ModelSettings:
        return self.problem.settings

    def _in_units(self, hyper: Hyperparameters) -> Hyperparameters:
        """Rescale hyperparameters that suit standardised ratings and edges of weight 1 to this
        data's spread of ratings and mean edge weight."""
        edges, spread = self.problem.dataset.edges.values(), self.problem.spread
        count, total = sum(graph.count for graph in edges), sum(graph.weight for graph in edges)
        per_weight = count / total if count else 1
        return Hyperparameters(hyper.ridge * spread, hyper.graph_weight * spread * per_weight)

    def _run(
        self,
        factors: Factors,
        probes: list[Hyperparameters],
        graphs: Graphs,
        cold: bool = False,
        signs: Sequence[int] = (1, -1),
    ) -> Fitted:
        """Run a coordinate search from `probes`, over the hyperparameters that the user left open.
        If there are none, or too few held-out ratings, return the first probe without fitting it.
        """
        moves = [WEIGHT] if graphs and self.settings.graph_weight is None else []
        if self.settings.ridge is None:
            moves = [TRADE, WEIGHT, RIDGE] if moves else [RIDGE]
        if graphs and self.settings.gamma is not None:
            moves = [BOTH] if self.settings.ridge is None else []
        if not moves or self.problem.counts.held_out < _LEAST_HELD_OUT:
            return Fitted(factors, probes[0], None)
        with self.trainer.reporter.phase("search"):
            effort = QUICK if is_large(self.problem) else THOROUGH
            usual = self._in_units(_USUAL)
            search = CoordinateSearch(self.objective, self.trainer, graphs, usual, effort, signs)
            return search.run(factors, probes, moves, cold)
