"""Draws of the few numbers that govern a side's prior, from sums that the workers made."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from graem_dask._model.bayes.graph import RATIOS, PriorGraph

Columns = NDArray[np.float64]  # one number for each column

_RIDGE_RATE, _TERM_RATE = 0.05, 0.01  # of the weak Gamma priors on precisions
# Over the squared number of ratings that share a row of Y. Where they are few, Y cannot be learnt,
# and would wander and add noise.
_TERM_FLOOR = 2000


class Sums(NamedTuple):
    """Over a side's rows, of R: the factors less their rated-items term."""

    total: Columns
    squares: Columns
    roughness: Columns  # R^T L R
    term_squares: Columns  # of Y
    squared_error: float


@dataclass(frozen=True)
class LearntPrior:
    mean: Columns
    ridge: Columns
    weight: Columns
    term_ridge: Columns
    least_term_ridge: float

    @staticmethod
    def initial(columns: int, spread: float, ratings_per_term_row: float) -> "LearntPrior":
        floor = _TERM_FLOOR / ratings_per_term_row**2
        zeros, ones = np.zeros(columns), np.ones(columns) / spread
        return LearntPrior(zeros, 10 * ones, zeros, max(50, floor) * ones, floor / spread)

    def redrawn(
        self,
        sums: Sums,
        rows: int,
        term_rows: int,
        graph: PriorGraph | None,
        spread: float,
        rng: Generator,
    ) -> "LearntPrior":
        certainty = rows * self.ridge + 1 / spread
        mean = rng.normal(sums.total * self.ridge / certainty, certainty**-0.5)
        squares = np.maximum(sums.squares - 2 * mean * sums.total + rows * mean**2, 0)

        # The ridge is integrated out to pick the ratio of weight to ridge, and then drawn.
        ratios = (RATIOS if graph else RATIOS[:1])[:, None]
        stiffness = 1 + ratios * (graph.mean_degree if graph else 0)
        shape = (rows + 1) / 2
        rates = (squares + ratios * sums.roughness.clip(0)) / 2 + _RIDGE_RATE * spread * stiffness
        volume = graph.log_determinants[:, None] if graph else 0
        log_odds = (volume + np.log(stiffness)) / 2 - shape * np.log(rates)
        picks = (log_odds + rng.gumbel(size=log_odds.shape)).argmax(axis=0)
        ridge = rng.standard_gamma(shape, len(picks)) / rates[picks, np.arange(len(picks))]

        term_rate = sums.term_squares / 2 + _TERM_RATE * spread
        term_ridge = rng.standard_gamma((term_rows + 1) / 2, len(picks)) / term_rate
        term_ridge = np.maximum(term_ridge, self.least_term_ridge)
        return LearntPrior(mean, ridge, ridge * RATIOS[picks], term_ridge, self.least_term_ridge)
