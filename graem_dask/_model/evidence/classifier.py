"""Tells edges from random pairs, by logistic regression on products of features ("traits")."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from graem_dask._kernels.dense import expit
from graem_dask._kernels.jit import Matrix, Vector
from graem_dask._kernels.lanes import LANES
from graem_dask._kernels.pairs import quadratic_forms

_RIDGE = 30
_CLIP = 5  # standard deviations. An outlier's square would outweigh all other terms
_MAX_STEPS, _TOLERANCE = 25, 0.5  # of Newton's method; the latter in log-likelihood


class Classifier(NamedTuple):
    """A quadratic classifier of pairs: `x^T W x`, for a pair's standardised features x."""

    centres: Vector
    scales: Vector  # 0 for a feature that is not used
    form: Matrix  # the coefficients W of the quadratic form

    @staticmethod
    def zero() -> "Classifier":
        """Return a classifier that gives every pair a log ratio of 0."""
        zeros = np.zeros(LANES, np.float32)
        return Classifier(zeros, zeros, np.zeros((LANES, LANES), np.float32))

    def standardised(self, traits: Matrix) -> Matrix:
        """Return the features standardised and clipped, with a constant 1 in the last column."""
        rows = traits - self.centres
        rows *= self.scales
        rows.clip(-_CLIP, _CLIP, out=rows)
        rows[:, -1] = 1
        return rows

    def log_ratios(self, traits: Matrix) -> Vector:
        """Return `log P(features|edge) - log P(features|random pair)` for each row."""
        result = np.empty(len(traits), np.float32)
        quadratic_forms(self.standardised(traits), self.form, result)
        return result

    def shifted(self, by: float) -> "Classifier":
        """Return a classifier whose log ratios are all higher by `by`."""
        form = self.form.copy()
        form[-1, -1] += by
        return self._replace(form=form)


class FittedClassifier(NamedTuple):
    """A trained classifier, with its scores for the edges and random pairs that it learnt from."""

    classifier: Classifier
    # Leave-one-out log ratios of the training pairs.
    edge_ratios: Vector
    drawn_ratios: Vector

    def random_share(self, quantile: float) -> float:
        """Estimate the share of edges that are random: `P(edge <= t) / P(random pair <= t)`.

        t is the given quantile of the random pairs' log ratios, below which real edges are rare.
        """
        cut = np.quantile(self.drawn_ratios, quantile)
        edges, drawn = np.mean(self.edge_ratios <= cut), np.mean(self.drawn_ratios <= cut)
        return min(1.0, float(edges / drawn))


def learn(edges: Matrix, drawn: Matrix, traits_used: int = LANES - 1) -> FittedClassifier:
    """Train a classifier to tell the features of `edges` from those of `drawn` random pairs.

    It uses the first `traits_used` features, unless constant, and all their pairwise products. The
    class sizes' prior odds are removed, so that it gives log likelihood ratios.
    """
    traits, is_edge = np.vstack([edges, drawn]), np.arange(len(edges) + len(drawn)) < len(edges)
    spreads = traits.std(axis=0, dtype=np.float64)
    is_used = (spreads > 1e-4) & (np.arange(LANES) < traits_used)
    centres, scales = traits.mean(axis=0, dtype=np.float64), is_used / np.maximum(spreads, 1e-4)
    form = np.zeros((LANES, LANES), np.float32)
    classifier = Classifier(centres.astype(np.float32), scales.astype(np.float32), form)

    used = np.append(np.flatnonzero(is_used), LANES - 1)
    first, second = (used[at] for at in np.triu_indices(len(used)))
    columns = np.ascontiguousarray(classifier.standardised(traits).T)
    form[first, second], left_out = _logistic_regression(columns[first] * columns[second], is_edge)
    prior_odds = np.float32(np.log(len(edges) / len(drawn)))
    left_out -= prior_odds
    classifier = classifier.shifted(-float(prior_odds))
    return FittedClassifier(classifier, left_out[is_edge], left_out[~is_edge])


def _logistic_regression(terms: Matrix, labels: NDArray[np.bool_]) -> tuple[Any, Vector]:
    """Fit an L2-regularised logistic regression by Newton's method, with backtracking.

    `terms` has a row for each regressor; the last is the intercept, which is barely regularised.
    Returns the weights, and each case's leave-one-out log-odds, to first order.
    """
    ridge, weights = np.append(np.full(len(terms) - 1, _RIDGE), 1e-3), np.zeros(len(terms))
    signs = np.where(labels, np.float32(-1), np.float32(1))

    def cost(candidate: Any) -> float:
        losses = np.logaddexp(0, signs * (candidate.astype(np.float32) @ terms))
        return losses.sum(dtype=np.float64) + ridge @ candidate**2 / 2

    for _ in range(_MAX_STEPS):
        log_odds = weights.astype(np.float32) @ terms
        probabilities = expit(log_odds)
        errors, variances = labels - probabilities, probabilities * (1 - probabilities)
        scaled = terms * np.sqrt(variances)
        inverse = np.linalg.inv(scaled @ scaled.T + np.diag(ridge))
        gradient = terms @ errors - ridge * weights
        step, before = inverse @ gradient, cost(weights)
        if step @ gradient < _TOLERANCE:
            break
        while cost(weights + step) > before:
            step /= 2
        weights += step
    leverage = np.einsum("ij,ij->j", inverse.astype(np.float32) @ terms, terms)
    return weights, log_odds - leverage * errors / (1 - leverage * variances).clip(1e-3)
