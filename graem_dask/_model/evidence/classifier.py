"""Tells edges from pairs that chance made: a logistic regression on products of their traits."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from graem_dask._kernels.jit import Matrix, Vector
from graem_dask._kernels.lanes import LANES
from graem_dask._kernels.pairs import quadratic_forms

_RIDGE = 30
_REACH = 5  # standard deviations. Far out, a square would outweigh all else
_MOST_STEPS, _SETTLED = 25, 0.5  # the latter in log-likelihood


class Classifier(NamedTuple):
    centres: Vector
    scales: Vector  # 0 for a trait that it does not use
    form: Matrix

    @staticmethod
    def knowing_nothing() -> "Classifier":
        zeros = np.zeros(LANES, np.float32)
        return Classifier(zeros, zeros, np.zeros((LANES, LANES), np.float32))

    def standardised(self, traits: Matrix) -> Matrix:
        """With 1 in the last column."""
        rows = traits - self.centres
        rows *= self.scales
        rows.clip(-_REACH, _REACH, out=rows)
        rows[:, -1] = 1
        return rows

    def log_ratios(self, traits: Matrix) -> Vector:
        """How much likelier such traits are for an edge than for a drawn pair."""
        result = np.empty(len(traits), np.float32)
        quadratic_forms(self.standardised(traits), self.form, result)
        return result

    def shifted(self, by: float) -> "Classifier":
        form = self.form.copy()
        form[-1, -1] += by
        return self._replace(form=form)


class Learnt(NamedTuple):
    classifier: Classifier
    # Log ratios, each as if its own pair had not been learnt from.
    of_edges: Vector
    of_drawn: Vector

    def random_share(self, quantile: float) -> float:
        """Among the pairs that look most random, how common edges are beside drawn pairs."""
        bar = np.quantile(self.of_drawn, quantile)
        return min(1.0, float(np.mean(self.of_edges <= bar) / np.mean(self.of_drawn <= bar)))


def learn(edges: Matrix, drawn: Matrix, traits_used: int = LANES - 1) -> Learnt:
    traits, is_edge = np.vstack([edges, drawn]), np.arange(len(edges) + len(drawn)) < len(edges)
    spreads = traits.std(axis=0, dtype=np.float64)
    is_used = (spreads > 1e-4) & (np.arange(LANES) < traits_used)
    centres, scales = traits.mean(axis=0, dtype=np.float64), is_used / np.maximum(spreads, 1e-4)
    form = np.zeros((LANES, LANES), np.float32)
    classifier = Classifier(centres.astype(np.float32), scales.astype(np.float32), form)

    used = np.append(np.flatnonzero(is_used), LANES - 1)
    first, second = (used[at] for at in np.triu_indices(len(used)))
    columns = np.ascontiguousarray(classifier.standardised(traits).T)
    form[first, second], unseen = _regress(columns[first] * columns[second], is_edge)
    prior_odds = np.float32(np.log(len(edges) / len(drawn)))
    unseen -= prior_odds
    return Learnt(classifier.shifted(-float(prior_odds)), unseen[is_edge], unseen[~is_edge])


def _regress(terms: Matrix, labels: NDArray[np.bool_]) -> tuple[Any, Vector]:
    """Newton's method, with a row for each term; the last is the constant, which has no ridge.
    Also returns each log-odds with its own case left out, to first order."""
    ridge, weights = np.append(np.full(len(terms) - 1, _RIDGE), 1e-3), np.zeros(len(terms))
    signs = np.where(labels, np.float32(-1), np.float32(1))

    def cost(at: Any) -> float:
        losses = np.logaddexp(0, signs * (at.astype(np.float32) @ terms))
        return losses.sum(dtype=np.float64) + ridge @ at**2 / 2

    for _ in range(_MOST_STEPS):
        odds = weights.astype(np.float32) @ terms
        chances = expit(odds)
        errors, variances = labels - chances, chances * (1 - chances)
        scaled = terms * np.sqrt(variances)
        inverse = np.linalg.inv(scaled @ scaled.T + np.diag(ridge))
        slope = terms @ errors - ridge * weights
        step, before = inverse @ slope, cost(weights)
        if step @ slope < _SETTLED:
            break
        while cost(weights + step) > before:
            step /= 2
        weights += step
    reach = np.einsum("ij,ij->j", inverse.astype(np.float32) @ terms, terms)
    return weights, odds - reach * errors / (1 - reach * variances).clip(1e-3)
