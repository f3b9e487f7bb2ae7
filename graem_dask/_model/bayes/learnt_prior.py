"""Gibbs draws of the parameters of a side's prior, from sums that the workers computed."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from graem_dask._model.bayes.graph import RATIOS, PriorGraph

Columns = NDArray[np.float64]  # one number for each column

_RIDGE_RATE, _TERM_RATE = 0.05, 0.01  # of the weak Gamma priors on precisions
# Y's precision is at least this, divided by the squared number of ratings for each row of Y. Where
# those are few, Y cannot be learnt, and would wander and add noise.
_TERM_FLOOR = 2000


class Sums(NamedTuple):
    """Sufficient statistics by column, of R: a side's factors less their rated-items term."""

    total: Columns
    squares: Columns
    roughness: Columns  # R^T L R
    term_squares: Columns  # of Y
    squared_error: float


@dataclass(frozen=True)
class LearntPrior:
    """The sampled parameters of a side's prior, with a value for each column.

    A column of the factors has the given `mean` and the precision `ridge I + weight L`.
    `term_ridge` is the precision of Y, in the rated-items term.
    """

    mean: Columns
    ridge: Columns
    weight: Columns
    term_ridge: Columns
    min_term_ridge: float

    @staticmethod
    def initial(columns: int, spread: float, ratings_per_term_row: float) -> "LearntPrior":
        """Return the chain's starting values: zero mean, no graph weight, and strong ridges."""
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
        """Draw each column's mean, ridge, graph weight and Y's precision from their conditionals.

        The ratio of weight to ridge is drawn from the grid RATIOS, by the Gumbel-max trick. `rows`
        and `term_rows` count the rows of the factors and of Y.
        """
        mean_precision = rows * self.ridge + 1 / spread
        mean = rng.normal(sums.total * self.ridge / mean_precision, mean_precision**-0.5)
        squares = np.maximum(sums.squares - 2 * mean * sums.total + rows * mean**2, 0)

        # The ridge is integrated out to pick the ratio of weight to ridge, and then drawn.
        ratios = (RATIOS if graph else RATIOS[:1])[:, None]
        diagonal = 1 + ratios * (graph.mean_degree if graph else 0)  # the mean, of I + ratio L
        shape = (rows + 1) / 2
        rates = (squares + ratios * sums.roughness.clip(0)) / 2 + _RIDGE_RATE * spread * diagonal
        log_det = graph.log_determinants[:, None] if graph else 0
        log_odds = (log_det + np.log(diagonal)) / 2 - shape * np.log(rates)
        picks = (log_odds + rng.gumbel(size=log_odds.shape)).argmax(axis=0)
        ridge = rng.standard_gamma(shape, len(picks)) / rates[picks, np.arange(len(picks))]

        term_rate = sums.term_squares / 2 + _TERM_RATE * spread
        term_ridge = rng.standard_gamma((term_rows + 1) / 2, len(picks)) / term_rate
        term_ridge = np.maximum(term_ridge, self.min_term_ridge)
        return LearntPrior(mean, ridge, ridge * RATIOS[picks], term_ridge, self.min_term_ridge)
