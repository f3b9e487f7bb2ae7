"""The sampler's draws against exact Gaussian conditionals, and whole fits against planted truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from graem_dask import GRAEM
from graem_dask._cluster.blocks import Piece, ranges
from graem_dask._kernels.keys import stream
from graem_dask._model.bayes.graph import RATIOS, prior_graph
from graem_dask._model.bayes.rated_term import RatedTerm, TermDraw
from graem_dask._model.data.factors import Factors
from graem_dask._model.rating.loss import SquaredError
from graem_dask._model.system.cholesky_solver import CholeskySolver, Noise
from graem_dask._model.system.half_step import half_step
from graem_dask._model.system.prior import Deviations, Prior
from tests.support import (
    Data,
    edges_of,
    fit,
    is_wrong,
    laplacian,
    load,
    planted,
    training_triples,
    whole,
)

USERS, ITEMS, COLUMNS, DRAWS = 5, 4, 3, 1500
RIDGE, WEIGHT, MEAN = np.float32([[1, 2, 0.5], [3, 1, 2], [0.4, -0.3, 0.2]])


class Tiny:
    def __init__(self, folder, blocks, with_graph):
        graph = edges_of([(0, 1, 1), (1, 2, 2), (0, 2, 0.5), (2, 4, 1)])
        data = Data(planted(USERS, ITEMS, 13).train, {"user": graph})
        self.problem, _ = load(data, folder, blocks, rank=COLUMNS - 1)
        self.rng = np.random.default_rng(0)
        edges = self.problem.graphs()["user"]
        self.prior = Prior(RIDGE, WEIGHT, edges if with_graph else None, MEAN)
        graph_term = np.kron(laplacian(self.problem, edges), np.diag(WEIGHT))
        self.precision = np.kron(np.eye(USERS), np.diag(RIDGE)) + with_graph * graph_term

    def normal(self, rows):
        return self.rng.standard_normal((rows, COLUMNS), dtype=np.float32)

    def pieces(self, side, rows, root_levels=None):
        spans = [slice(span.start, span.stop) for span in ranges(self.problem.sides[side].bounds)]
        task = self.problem.runner.task
        return [
            task(Piece, rows[span], None if root_levels is None else root_levels[span])
            for span in spans
        ]

    def deviations(self, rows):
        pieces = self.pieces("user", rows)
        return Deviations(pieces, self.prior.about(self.problem, "user", pieces))


def assert_drawn_from(draws, precision, right_side):
    """Whitened by the exact conditional, the draws must have mean 0 and covariance I."""
    white = (draws - np.linalg.solve(precision, right_side)) @ np.linalg.cholesky(precision)
    np.testing.assert_allclose(white.mean(axis=0), 0, atol=4 / DRAWS**0.5)
    np.testing.assert_allclose(np.cov(white.T), np.eye(len(precision)), atol=5 / DRAWS**0.5)


@pytest.mark.parametrize(("blocks", "with_graph"), [(1, False), (1, True), (2, True)])
@pytest.mark.slow
def test_factors_are_drawn_from_their_exact_conditional(tmp_path, blocks, with_graph):
    tiny, overall = Tiny(tmp_path, blocks, with_graph), 1.7
    users, items, offsets = tiny.normal(USERS), tiny.normal(ITEMS), tiny.normal(USERS)
    levels = np.float32([0.3, 1, 2, 4])
    pieces = {"user": tiny.pieces("user", users), "item": tiny.pieces("item", items, levels**0.5)}
    factors, loss = Factors.of(tiny.problem, pieces), SquaredError(tiny.problem)
    prior, draws = replace(tiny.prior, offsets=tiny.pieces("user", offsets)), []
    for number in range(DRAWS):
        solver = CholeskySolver(6, Noise(overall, None, stream(number)))
        draws.append(whole(half_step(factors, "user", loss, prior, solver), "user").ravel())

    user, item, rating = training_triples(tiny.problem, "user")
    design = np.zeros((len(user), USERS, COLUMNS))
    design[np.arange(len(user)), user] = np.c_[items[item, :-1], np.ones(len(user))]
    design = design.reshape(len(user), -1)
    weighted = design.T * overall * levels[item]
    right_side = weighted @ (rating - items[item, -1]) + tiny.precision @ (MEAN + offsets).ravel()
    assert_drawn_from(np.array(draws), weighted @ design + tiny.precision, right_side)


@pytest.mark.slow
def test_the_rated_term_is_drawn_from_its_exact_conditional(tmp_path):
    tiny = Tiny(tmp_path, 1, with_graph=True)
    user, item, _ = training_triples(tiny.problem, "user")
    pattern = np.zeros((USERS, ITEMS))
    pattern[user, item] = np.bincount(user)[user] ** -0.5
    users, term, term_ridge = tiny.normal(USERS), tiny.normal(ITEMS), np.float32([2, 1, 4])
    rated, runner = RatedTerm(tiny.problem, "user", with_held_out=False), tiny.problem.runner
    rest = tiny.deviations((users - pattern @ term).astype(np.float32))
    given, draws = (tiny.pieces("item", term), rated.column_weights(), rest, tiny.prior), []
    for number in range(DRAWS):
        draw = TermDraw(term_ridge, RIDGE + WEIGHT, stream(number))
        draws.append(runner.fetch(rated.redrawn(*given, draw, steps=ITEMS))[0].rows.ravel())
    spread = np.kron(pattern, np.eye(COLUMNS))
    precision = spread.T @ tiny.precision @ spread + np.kron(np.eye(ITEMS), np.diag(term_ridge))
    assert_drawn_from(
        np.array(draws), precision, spread.T @ tiny.precision @ (users - MEAN).ravel()
    )


@pytest.mark.parametrize("blocks", [1, 3])
def test_log_determinants_agree_with_dense_ones(tmp_path, data, blocks):
    problem, _ = load(data, tmp_path, blocks)
    given = laplacian(problem, problem.graphs()["user"])
    graph = prior_graph(problem, "user", problem.graphs()["user"])
    normalised, degrees = laplacian(problem, graph.edges), np.maximum(np.diag(given), 1e-9)
    np.testing.assert_allclose(
        np.triu(normalised, 1), np.triu(given / np.outer(degrees, degrees) ** 0.5, 1), atol=1e-6
    )
    exact = [np.linalg.slogdet(np.eye(150) + ratio * normalised)[1] for ratio in RATIOS]
    np.testing.assert_allclose(graph.log_determinants, exact, rtol=0.02)


@pytest.fixture(scope="module")
def sparse():
    return planted(users=400, items=300, ratings=8000)


@pytest.fixture(scope="module")
def sampled(sparse, tmp_path_factory):
    return fit(sparse, tmp_path_factory.mktemp("bayes"), method="graem-bayes", sweeps=200)


@pytest.mark.slow
def test_it_removes_most_corrupted_edges_and_beats_graem(sampled, sparse, tmp_path):
    edges = pd.concat([sampled.edges("user"), sampled.edges("item")])
    corrupted = is_wrong(edges)
    # With three factors, many pairs of communities are alike by chance.
    assert edges.kept[corrupted].mean() < 0.4
    assert edges.kept[~corrupted].mean() > 0.9
    assert list(edges.kept) == list(edges.contested <= 0.5)
    assert sampled.rmse() < 0.97 * fit(sparse, tmp_path).rmse()


def test_std_is_calibrated_and_larger_for_strangers(graem, sampled, sparse, tmp_path):
    strangers = sparse.test[:50].assign(user=9999)
    pd.concat([sparse.test, strangers]).to_csv(tmp_path / "pairs.csv", index=False)
    graem("predict", sampled.store.url, tmp_path / "pairs.csv", "--out", tmp_path / "p.csv")
    table = pd.read_csv(tmp_path / "p.csv")
    assert list(table) == ["user", "item", "prediction", "cold", "std"]
    known, cold = table[~table.cold], table[table.cold]
    assert 0.85 < (abs(known.prediction - sparse.test.rating) <= 1.645 * known["std"]).mean() < 0.96
    assert (cold["std"].to_numpy() > known["std"][:50]).all()


@pytest.mark.slow
def test_intervals_cover_nine_tenths_though_the_noise_is_not_gaussian():
    """Noise of +1 or -1 lies within 1.645 standard deviations every time."""
    data, rng = planted(300, 110, 20_000, noise=0), np.random.default_rng(0)
    train, test = (
        table.assign(rating=table.rating + rng.choice([-1, 1], len(table)))
        for table in (data.train, data.test)
    )
    model = GRAEM(3, method="graem-bayes", sweeps=60, rated_term=False).fit(train)
    predictions, std = model.predict(test, return_std=True)
    assert (abs(predictions - test.rating) <= 1.645 * std).mean() == pytest.approx(0.9, abs=0.025)


@pytest.mark.slow
def test_an_erratic_user_gets_a_higher_noise_level(tmp_path, data):
    rng, train = np.random.default_rng(0), data.train.copy()
    erratic = train.user < 10
    train.loc[erratic, "rating"] += rng.standard_normal(erratic.sum())
    noise = fit(Data(train), tmp_path, method="graem-bayes", sweeps=60).zarr["user/variance/noise"][
        :
    ]
    assert noise[:10].min() > 2 * np.median(noise)


@pytest.mark.slow
def test_the_rated_term_learns_from_what_was_rated(tmp_path):
    """Users pick items of their own camp, and the values do not give the camp away."""
    rng = np.random.default_rng(0)
    user = np.repeat(np.arange(1500), 3)
    item = 2 * rng.integers(10, size=len(user)) + user % 2
    picked = pd.DataFrame(
        {"user": user, "item": item, "rating": 3 + rng.standard_normal(len(user))}
    )
    shared = pd.DataFrame({"user": np.arange(1500), "item": 99})
    shared["rating"] = 2 + 2 * (shared.user % 2) + 0.3 * rng.standard_normal(1500)
    data = Data(pd.concat([picked, shared[300:]]), test=shared[:300])
    on, off = (
        fit(data, tmp_path, method="graem-bayes", rank=3, sweeps=80, rated_term=term)
        for term in (True, False)
    )
    assert on.rmse() < 0.7 * off.rmse()
    assert "rated_term" not in off.zarr["item"]


@pytest.mark.parametrize(
    ("settings", "count"),
    [({}, 9), ({"prune": "sign"}, 3), ({"plain": True}, 3), ({"sweeps": 1}, 3)],
)
@pytest.mark.slow
def test_blocks_do_not_change_the_chain(tmp_path, data, settings, count):
    settings = {"method": "graem-bayes", "sweeps": 12} | settings
    one, many = (fit(data, tmp_path, blocks, **settings) for blocks in (1, count))
    sweeps = one.summary["sweeps"]
    assert sweeps.get("burn_in", 0) + sweeps["sampling"] == settings["sweeps"]
    assert many.rmse() == pytest.approx(one.rmse(), rel=0.005)
