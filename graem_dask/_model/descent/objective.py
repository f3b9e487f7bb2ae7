"""The interface that each `--objective` implements: its ALS system and its hyperparameter
search."""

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

    Each method returns a start for the next phase. It has a score only if it has converged.
    """

    def without_graph(self, factors: Factors, graphs_follow: bool) -> Fitted:
        """Tune the hyperparameters with no graph."""

    def with_graphs(self, pmf: Fitted, graphs: Graphs) -> Fitted:
        """Tune the hyperparameters with the input graphs, from the no-graph fit `pmf`."""

    def after_pruning(self, pmf: Fitted, best: Fitted, pruned: Graphs) -> Fitted:
        """Tune the hyperparameters again, for the graphs that pruning has left."""


@dataclass(frozen=True)
class Objective(ABC):
    """What differs between explicit ALS (rating) and implicit ALS (ranking)."""

    problem: Problem
    hyperparameters: ClassVar[type[Hyperparameters]] = Hyperparameters

    @abstractmethod
    def system(self, hyper: Hyperparameters, graphs: Graphs, with_held_out: bool = False) -> System:
        """Return the loss, regularisation and row solver for these hyperparameters and graphs. With
        `with_held_out`, the loss trains on the held-out ratings too."""

    @abstractmethod
    def search(self, trainer: Trainer) -> Search: ...

    @abstractmethod
    def initial(self) -> Factors:
        """Random factors for a cold start."""

    def perturbed(self, factors: Factors, phase: str) -> Factors:
        """Return the factors that a cold phase starts from, given those that the last one ended
        with. An objective may add noise; by default they are unchanged."""
        return factors

    def at_trial_rank(self, factors: Factors) -> Factors:
        """Return the factors at the rank at which trials are compared; by default, unchanged."""
        return factors

    def converged(self, measures: list[Measures]) -> bool:
        return converged(measures)

    def baselines(self) -> Scores:
        """Return the held-out scores of baselines that need no fit, such as popularity."""
        return {}

    def with_unknown_rows(
        self, factors: Factors, graphs: Graphs
    ) -> tuple[Factors, dict[Side, Vector]]:
        """Handle cold start: return the factors with nodes that have no ratings filled in, and each
        side's fallback row for an unknown id. By default nothing is filled in, and that row is
        zero."""
        return factors, dict.fromkeys(SIDES, np.zeros(self.problem.columns, np.float32))

    def extras(self, hyper: Hyperparameters) -> Extras:
        """Return what fold-in needs beside the factors, for a fit with these hyperparameters."""
        return Extras()
