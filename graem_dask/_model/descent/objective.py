"""What `--objective` names: it builds a fit's loss, its system and its search."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from graem_dask._kernels.jit import Vector
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Graphs, Problem
from graem_dask._model.descent.measures import Measures
from graem_dask._model.descent.training import Fitted, Trainer, converged
from graem_dask._model.output.outcome import Extras, Scores
from graem_dask._model.system.half_step import System
from graem_dask._model.system.prior import Hyperparameters
from graem_dask._sides import SIDES, Side


class Search(Protocol):
    """Finds hyperparameters on held-out ratings, unless the settings give them.

    Each method returns a start for the next phase. It has a score only if it was searched.
    """

    def without_graph(self, factors: Factors, graphs_follow: bool) -> tuple[Fitted, Fitted | None]:
        """Also returns the best trial, if `with_graphs` goes on from that rather than from PMF."""

    def with_graphs(self, pmf: Fitted, best_trial: Fitted | None, graphs: Graphs) -> Fitted: ...

    def after_pruning(self, pmf: Fitted, best: Fitted, pruned: Graphs) -> Fitted: ...


@dataclass(frozen=True)
class Objective(ABC):
    problem: Problem
    hyperparameters: ClassVar[type[Hyperparameters]] = Hyperparameters

    @abstractmethod
    def system(self, hyper: Hyperparameters, graphs: Graphs, with_held_out: bool = False) -> System:
        """With `with_held_out`, its loss trains on the held-out ratings too."""

    @abstractmethod
    def search(self, trainer: Trainer) -> Search: ...

    @abstractmethod
    def initial(self) -> Factors:
        """Random factors for a cold start."""

    def nudged(self, factors: Factors, phase: str) -> Factors:
        """Where a cold phase begins, given where the last one ended."""
        return factors

    def narrowed(self, factors: Factors) -> Factors:
        """At the rank at which fits are compared."""
        return factors

    def converged(self, measures: list[Measures]) -> bool:
        return converged(measures)

    def baselines(self) -> Scores:
        """Held-out scores that need no fit."""
        return {}

    def with_unknown_rows(
        self, factors: Factors, graphs: Graphs
    ) -> tuple[Factors, dict[Side, Vector]]:
        """Settle the nodes that have no ratings, and give each side's row for an unknown id."""
        return factors, dict.fromkeys(SIDES, np.zeros(self.problem.columns, np.float32))

    def extras(self, hyper: Hyperparameters) -> Extras:
        """What a fold-in needs, beside the factors that were fitted with these settings."""
        return Extras()
