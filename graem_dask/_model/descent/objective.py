"""What `--objective` names: it builds a fit's loss, its system and its search."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Graphs, Problem
from graem_dask._model.descent.training import Fitted, Trainer
from graem_dask._model.system.half_step import System
from graem_dask._model.system.loss import Loss
from graem_dask._model.system.prior import Hyperparameters


class Search(Protocol):
    """Finds hyperparameters on held-out ratings, unless the settings give them.

    Each method returns a start for the next phase. It has a score only if it was searched.
    """

    def without_graph(self, factors: Factors, graphs_follow: bool) -> Fitted: ...

    def with_graphs(self, pmf: Fitted, graphs: Graphs) -> Fitted: ...

    def after_pruning(self, best: Fitted, pruned: Graphs) -> Fitted: ...


@dataclass(frozen=True)
class Objective(ABC):
    problem: Problem

    @abstractmethod
    def loss(self, hyper: Hyperparameters, with_held_out: bool = False) -> Loss:
        """With `with_held_out`, it trains on the held-out ratings too."""

    @abstractmethod
    def system(self, hyper: Hyperparameters, graphs: Graphs, with_held_out: bool = False) -> System:
        """The loss, with the priors and the row solver that suit it."""

    @abstractmethod
    def search(self, trainer: Trainer) -> Search: ...
