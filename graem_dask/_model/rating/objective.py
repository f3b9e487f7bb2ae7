"""Explicit-feedback ALS: puts together its loss, regularisation, row solver and search."""

from functools import cached_property

import numpy as np

from graem_dask._kernels.jit import Vector
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Graphs
from graem_dask._model.descent.objective import Objective
from graem_dask._model.descent.training import Trainer
from graem_dask._model.output.outcome import Extras
from graem_dask._model.rating.bias_ridge import bias_ridges
from graem_dask._model.rating.loss import SquaredError
from graem_dask._model.rating.prior import make_priors
from graem_dask._model.rating.search import RatingSearch
from graem_dask._model.rating.unknown import with_mean_rows
from graem_dask._model.system.cholesky_solver import CholeskySolver
from graem_dask._model.system.half_step import RowSolver, System
from graem_dask._model.system.matrix_free_solver import MatrixFreeSolver
from graem_dask._model.system.prior import Hyperparameters
from graem_dask._sides import SIDES, Side


class RatingObjective(Objective):
    def system(self, hyper: Hyperparameters, graphs: Graphs, with_held_out: bool = False) -> System:
        """Return the ALS system for squared error, solved by Cholesky or, if the layout is
        matrix-free, by three steps of conjugate gradients."""
        priors = make_priors(self.problem, hyper, graphs, self._bias_ridges)
        solver: RowSolver = CholeskySolver()
        if self.problem.is_matrix_free:  # the last sweeps must end where a fold-in would
            solver = MatrixFreeSolver(3, overshoot=0) if with_held_out else MatrixFreeSolver(3)
        return System(SquaredError(self.problem, with_held_out), priors, solver, hyper)

    def search(self, trainer: Trainer) -> RatingSearch:
        return RatingSearch(self, trainer)

    def initial(self) -> Factors:
        return Factors.initial(self.problem)

    def perturbed(self, factors: Factors, phase: str) -> Factors:
        return factors.perturbed(phase)

    def with_unknown_rows(
        self, factors: Factors, graphs: Graphs
    ) -> tuple[Factors, dict[Side, Vector]]:
        """Handle cold start. With biases, a zero row predicts sensibly. Without them, nodes that
        have no data, and unknown ids, get their side's mean row."""
        if self.problem.scaling.biased:
            return super().with_unknown_rows(factors, graphs)
        return with_mean_rows(factors, graphs)

    def extras(self, hyper: Hyperparameters) -> Extras:
        """Return the learnt regularisation of the biases, which fold-in needs."""
        learnt = self._bias_ridges.items()
        return Extras(constants={f"{side}/bias_ridge": np.array([b]) for side, b in learnt})

    @cached_property
    def _bias_ridges(self) -> dict[Side, float]:
        """Each side's L2 regularisation for its biases, as given or else learnt. None is learnt if
        there are no biases, or if `--ridge` is given, which then governs the biases too."""
        settings = self.problem.settings
        is_learnt = self.problem.scaling.biased and settings.ridge is None
        given = zip(SIDES, (settings.user_bias_ridge, settings.item_bias_ridge), strict=True)
        learnt = bias_ridges(self.problem) if is_learnt else {}
        return learnt | {side: ridge for side, ridge in given if ridge}
