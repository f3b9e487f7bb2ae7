"""Rows' weights under the rating objective. `test_ranking.py` has them under ranking."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from graem_dask import GRAEM
from graem_dask._model.data.factors import Factors
from graem_dask._model.rating.objective import RatingObjective
from graem_dask._model.system.half_step import half_step
from graem_dask._model.system.prior import Hyperparameters
from tests.dense_rating import design, prior_precision
from tests.support import fit, load, planted, run_sweeps, training_triples, whole


def test_the_half_step_and_its_score_are_those_of_weighted_least_squares(tmp_path):
    data = planted(users=43, items=29, ratings=400)
    train = data.train.assign(w=np.random.default_rng(0).uniform(0.1, 9, len(data.train)))
    problem, trainer = load(replace(data, train=train), tmp_path, 3, rank=3)
    factors = run_sweeps(trainer, Factors.initial(problem), Hyperparameters(0.5), 3).factors
    system = RatingObjective(problem).system(Hyperparameters(0.8, 1.5), problem.graphs())
    by_pair, prior = train.set_index(["user", "item"]), system.priors["user"]
    trained = list(zip(*training_triples(problem, "user")[:2], strict=True))
    (matrix, target), weights = (
        design(factors, "user"),
        by_pair.w[trained].to_numpy() / train.w.mean(),
    )
    normal = matrix.T * weights @ matrix + prior_precision(problem, prior, 43)
    for _ in range(12):
        factors = half_step(factors, "user", system.loss, prior, system.solver)
    expected = np.linalg.solve(normal, matrix.T @ (weights * target))
    np.testing.assert_allclose(whole(factors, "user").ravel(), expected, atol=1e-3)

    rest, scaling = by_pair.drop(trained).reset_index(), problem.scaling
    u, v = whole(factors, "user")[rest.user], whole(factors, "item")[rest.item]
    scores = scaling.mean + scaling.scale * ((u * v)[:, :-1].sum(axis=1) + u[:, -1] + v[:, -1])
    errors = scores.clip(scaling.lowest, scaling.highest) - rest.rating
    rmse = np.average(errors**2, weights=rest.w) ** 0.5
    assert system.loss.held_out_score(factors).value == pytest.approx(rmse, 1e-4)


@pytest.fixture(scope="module")
def drifted(data):
    """A third of the ratings are a year old, and say the opposite of today's."""
    is_old = np.arange(len(data.train)) % 3 == 0
    train = data.train.assign(
        rating=np.where(is_old, 6 - data.train.rating, data.train.rating),
        timestamp=1_700_000_000 - is_old * 365 * 86_400,
        trust=np.where(is_old, 0.001, 1),
    )
    return replace(data, train=train)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pmf", "grals", "kpmf", "graem", "graem-bayes"])
def test_every_method_discounts_old_ratings(drifted, tmp_path, method):
    settings = {"method": method, "sweeps": 40}
    plain, aged = (fit(drifted, tmp_path, **settings, **flags) for flags in ({}, {"half_life": 30}))
    assert aged.rmse() < 0.7 * plain.rmse()


def test_the_estimator_takes_a_column_of_weights(drifted):
    errors = []
    for weights in (None, "trust"):
        train = drifted.train[["user", "item", *filter(None, [weights])]]
        model = GRAEM(ridge=1, weight_column=weights).fit(train, drifted.train.rating)
        errors.append(pd.Series(model.predict(drifted.test) - drifted.test.rating).std())
    assert errors[1] < 0.7 * errors[0]
