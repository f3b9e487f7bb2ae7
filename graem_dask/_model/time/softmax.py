"""The weights of a linear score, by a softmax over each user's candidate items.

It is convex and has a dozen unknowns, so a few steps of Newton's method solve it. The Hessian then
says how sure each weight is, and is the prior of the next night.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graem_dask._kernels.jit import Vector
from graem_dask._model.ranking.shortlists import Doubles, Shortlists

_RIDGE = 2.0  # on the weights of terms that are scaled to a standard deviation of 1
_MOST_STEPS, _TOLERANCE = 30, 1e-2


class Gaussian(NamedTuple):
    """A belief about the weights."""

    mean: Doubles
    precision: Doubles

    def without(self, left_out: NDArray[np.bool_]) -> tuple[Doubles, float]:
        """The likeliest weights with these at 0, and Wald's statistic for that."""
        mean, kept = np.where(left_out, 0, self.mean), ~left_out
        pull = self.precision[np.ix_(kept, left_out)] @ self.mean[left_out]
        mean[kept] += np.linalg.solve(self.precision[np.ix_(kept, kept)], pull)
        return mean, float((mean - self.mean) @ self.precision @ (mean - self.mean))


def fit_softmax(examples: Shortlists, prior: Gaussian | None) -> Gaussian:
    """Fit the terms' weights by softmax regression of the held-out items among the candidates.

    A user with n held-out items has the weight `sqrt(n)`. The ridge pulls towards using only the
    first term, which is the result if no candidate was held out.
    """
    rows, terms = examples.is_hit.any(axis=1), examples.values.shape[2]
    values, is_candidate = examples.values[rows], examples.is_listed[rows]
    targets: Vector = (examples.is_hit[rows] / np.sqrt(examples.relevant[rows, None])).astype("f4")
    totals, flat = targets.sum(axis=1), values.reshape(-1, terms)
    variances = flat[is_candidate.ravel()].var(0, float) if rows.any() else np.zeros(terms)
    ridge = np.diag(_RIDGE * np.where(variances > 1e-20, variances, 1))
    plain = np.eye(terms)[0]
    prior = prior or Gaussian(plain, np.zeros_like(ridge))

    def loss_and_chances(weights: Doubles) -> tuple[float, Vector]:
        logits = np.where(is_candidate, values @ weights.astype(np.float32), np.float32(-1e9))
        logits -= logits.max(axis=1, keepdims=True, initial=-1e9)
        logits -= np.log(np.exp(logits).sum(axis=1, keepdims=True))
        extra, moved = weights - plain, weights - prior.mean
        penalty = (extra @ ridge @ extra + moved @ prior.precision @ moved) / 2
        return penalty - (targets * logits).sum(dtype=float), np.exp(logits)

    weights = prior.mean
    loss, chances = loss_and_chances(weights)
    for _ in range(_MOST_STEPS):
        centred = (values - np.matmul(chances[:, None], values)).reshape(-1, terms)
        slope = ridge @ (weights - plain) + prior.precision @ (weights - prior.mean)
        slope -= targets.ravel() @ centred
        curvature = (centred.T * (totals[:, None] * chances).ravel()) @ centred
        step = np.linalg.solve(precision := curvature + ridge + prior.precision, -slope)
        if -slope @ step < _TOLERANCE:
            break
        while (tried := loss_and_chances(weights + step))[0] > loss and -slope @ step > _TOLERANCE:
            step /= 2
        weights, (loss, chances) = weights + step, tried
    return Gaussian(weights, precision)
