"""Whole fits, with no cluster."""

import itertools

import numpy as np
import pandas as pd
import pytest

from graem_dask._errors import GraemError
from graem_dask._holdout import Holdout
from graem_dask._progress import Reporter
from graem_dask._store.location import Location
from graem_dask._store.versions import ModelStore
from tests.support import Data, edges_of, fit, is_wrong, load, planted, ratings_of, triples

FIXED = {"ridge": 1, "graph_weight": 0.5}


@pytest.fixture(scope="module")
def sparse_fits(tmp_path_factory):
    data = planted(users=400, items=300, ratings=6000)
    methods = ("pmf", "grals", "graem")
    return {name: fit(data, tmp_path_factory.mktemp(name), method=name) for name in methods}


@pytest.mark.slow
def test_the_graph_helps_and_pruning_helps_more(sparse_fits):
    pmf, grals, graem = (result.rmse() for result in sparse_fits.values())
    assert graem < 0.97 * grals
    assert grals < 0.97 * pmf
    errors = sparse_fits["graem"].summary["held_out"]["rmse"]
    assert errors["pruned_graph"] < errors["given_graph"] < errors["no_graph"]


def test_it_is_mostly_corrupted_edges_that_go(sparse_fits):
    edges = sparse_fits["graem"].edges("user")
    corrupted = is_wrong(edges)
    assert edges.kept[~corrupted].mean() > 0.9
    assert edges.kept[corrupted].mean() < 0.75


def test_the_search_escapes_settings_that_shrink_every_factor_away(sparse_fits, tmp_path):
    data = planted(users=400, items=300, ratings=6000)
    usual = fit(data, tmp_path, method="grals", ridge=6, graph_weight=0.5)
    assert usual.summary["sweeps"]["search"] == 0
    assert sparse_fits["grals"].rmse() < 0.6 * usual.rmse()


def test_the_main_phases_end_near_the_best_trial_and_their_objective_never_rises(sparse_fits):
    history = pd.DataFrame(sparse_fits["graem"].zarr.attrs["history"])
    phases = [phase for phase, _ in itertools.groupby(history.phase)]
    assert phases == ["search", "init", "search", "e_step", "gain", "final"]
    for phase in ("init", "e_step", "final"):
        assert (history.objective[history.phase == phase].pct_change().dropna() < 1e-5).all()
    before_gain = history[history.phase.isin(["search", "e_step"])]
    assert before_gain.held_out_rmse.iloc[-1] < 1.02 * before_gain.held_out_rmse.min()


@pytest.mark.parametrize(
    ("settings", "init", "e_step"),
    [({}, 7, 7), ({"em_rounds": 2}, 7, 14), ({"method": "grals"}, 0, 7), ({"method": "pmf"}, 7, 0)],
)
@pytest.mark.slow
def test_sweeps_are_exact(tmp_path, data, settings, init, e_step):
    summary = fit(data, tmp_path, sweeps=7, **FIXED, **settings).summary
    assert summary["sweeps"] == {"search": 0, "init": init, "e_step": e_step, "final": 3}
    assert summary["ridge"] == 1


@pytest.mark.parametrize("given", [{"ridge": 0.7}, {"graph_weight": 0.3}, {"ridge": 1e5}])
@pytest.mark.slow
def test_a_given_setting_stays_while_the_other_is_searched(tmp_path, data, given):
    summary = fit(data, tmp_path, **given).summary
    assert summary.items() >= given.items()
    assert summary["sweeps"]["search"] > 4


@pytest.mark.parametrize("blocks", [2, 3, 16, 500])
@pytest.mark.slow
def test_planted_factors_are_recovered_under_any_blocking(tmp_path, blocks):
    data = planted(users=40, items=30, ratings=900)
    results = [
        fit(data, tmp_path, count, rank=3, sweeps=6, ridge=0.3, graph_weight=0.1)
        for count in (1, blocks)
    ]
    assert results[0].summary["blocks"] == {"user": 1, "item": 1}
    assert results[1].summary["blocks"] == {"user": min(blocks, 40), "item": min(blocks, 30)}
    assert results[1].rmse() == pytest.approx(results[0].rmse(), abs=1e-4)
    assert results[1].rmse() < 0.25


@pytest.mark.slow
def test_the_seed_alone_decides_the_result(tmp_path, data):
    shuffled = Data(data.train.sample(frac=1, random_state=0), data.graphs)
    runs = (data, 5), (shuffled, 5), (data, 6)
    first, again, other = (
        fit(d, tmp_path, 3, seed=seed, sweeps=3, **FIXED).zarr for d, seed in runs
    )
    for name in ("user/factors", "item/bias", "user/edges/score"):
        np.testing.assert_array_equal(first[name][:], again[name][:])
        assert not np.allclose(first[name][:], other[name][:])


@pytest.mark.slow
def test_units_of_ratings_and_weights_do_not_matter(tmp_path, data):
    def rescaled(table):
        return table.assign(rating=1000 + 64 * table.rating)

    graphs = {side: edges.assign(weight=edges.weight * 1024) for side, edges in data.graphs.items()}
    scaled = fit(Data(rescaled(data.train), graphs, rescaled(data.test)), tmp_path / "scaled")
    assert scaled.rmse() / 64 == pytest.approx(fit(data, tmp_path).rmse(), rel=0.01)


def test_the_held_out_slice_depends_on_the_ids_alone(tmp_path, data):
    def held_out(train, name, blocks):
        problem, _ = load(Data(train), tmp_path / name, blocks)
        ratings = problem.runner.fetch(problem.sides["user"].ratings)
        rows = triples([block.held_out() for block in ratings])
        ids = [
            problem.dataset.ids(side).read()[at]
            for side, at in zip(("user", "item"), rows, strict=False)
        ]
        return {(str(user), str(item)) for user, item in zip(*ids, strict=True)}

    today = held_out(data.train, "today", 1)
    grown = pd.concat([ratings_of([("new", 3, 4.0)]), data.train[::-1]])
    assert held_out(grown, "tomorrow", 4) - {("new", "3")} == today
    assert len(today) == pytest.approx(len(data.train) / 10, rel=0.2)
    assert Holdout.for_fit(10**9).stop * 10**9 < 500_000


@pytest.mark.parametrize("method", ["grals", "graem"])
def test_a_node_without_ratings_takes_after_its_neighbours(tmp_path, data, method):
    friends = pd.concat([data.graphs["user"], edges_of([(900, friend, 1) for friend in range(8)])])
    result = fit(
        Data(data.train, {"user": friends}), tmp_path, method=method, ridge=0.5, graph_weight=1
    )
    factors = result.zarr["user/factors"][:]
    assert result.zarr["user/rating_counts"][-1] == 0
    assert np.linalg.norm(factors[-1]) > 0.2
    np.testing.assert_allclose(factors[-1], factors[:8].sum(axis=0) / 8.5, atol=0.01)


def test_each_side_s_biases_get_the_ridge_that_their_spread_calls_for(tmp_path):
    rng, spreads, noise = np.random.default_rng(0), {"user": 0.3, "item": 0.9}, 0.8
    user, item = np.divmod(rng.choice(1500**2, 20_000, replace=False), 1500)
    biases = {side: spread * rng.standard_normal(1500) for side, spread in spreads.items()}
    rating = biases["user"][user] + biases["item"][item] + noise * rng.standard_normal(len(user))
    data = Data(ratings_of({"user": user, "item": item, "rating": rating}))

    stored = fit(data, tmp_path / "searched", 3, method="pmf", rank=2).zarr
    for side, spread in spreads.items():
        assert stored[f"{side}/bias_ridge"][0] == pytest.approx((noise / spread) ** 2, rel=0.25)
    assert "user/bias_ridge" not in fit(data, tmp_path / "given", ridge=5, sweeps=1).zarr


def test_the_plain_model_has_no_biases_and_no_scaling(tmp_path, data):
    result = fit(data, tmp_path, plain=True)
    group = result.zarr
    assert (group.attrs["scaling"]["mean"], group.attrs["scaling"]["scale"]) == (0, 1)
    assert not group["user/bias"][:].any()
    predicted = (group["user/factors"][:] @ group["item/factors"][:].T)[
        data.test.user, data.test.item
    ]
    assert ((predicted - data.test.rating) ** 2).mean() ** 0.5 < 0.3
    stranger = group["user/unknown/factors"][0] @ group["item/factors"][:].T
    assert stranger.mean() == pytest.approx(data.train.rating.mean(), abs=0.1)


GRID = [(u, i, (u * i) % 5 + 1) for u in range(6) for i in range(4)]
CHAIN = edges_of([(0, 1), (1, 2), (2, 3)])
DEGENERATE = {
    "rank above the size": (GRID, CHAIN, {"rank": 70}),
    "one user": ([(0, i, i % 5) for i in range(200)], CHAIN, {}),
    "one item": ([(u, 0, u % 5) for u in range(200)], CHAIN, {}),
    "one rating": ([(0, 0, 4)], CHAIN, {}),
    "equal ratings": ([(u, i, 3.3) for u in range(20) for i in range(15)], CHAIN, {}),
    "all zero": ([(u, i, 0) for u in range(20) for i in range(15)], CHAIN, {}),
    "an empty graph": (GRID, edges_of([]), {}),
    "only self-loops": (GRID, edges_of([(1, 1)]), {}),
    "every edge lost": (GRID, CHAIN, {"prune": "sign", "tau": 1e9, "em_rounds": 2}),
    "more blocks than rows": (GRID, CHAIN, {"blocks": 64, "covariance": "cg"}),
    "no graph weight": (GRID, CHAIN, {"graph_weight": 0}),
    "almost no ridge": (GRID, CHAIN, {"ridge": 1e-4, "graph_weight": 1e-4}),
    "a vast graph weight": (GRID, CHAIN, {"ridge": 1, "graph_weight": 1e6}),
}


@pytest.mark.parametrize("case", DEGENERATE)
@pytest.mark.parametrize("model", [{}, {"plain": True}, {"method": "graem-bayes", "sweeps": 12}])
@pytest.mark.slow
def test_degenerate_input_gives_a_finite_model(tmp_path, case, model):
    rows, edges, settings = DEGENERATE[case]
    data = Data(ratings_of(rows), {"user": edges})
    result = fit(data, tmp_path, **model, **settings)
    arrays = [node for _, node in result.zarr.members(max_depth=None) if hasattr(node, "shape")]
    assert all(np.isfinite(array[:]).all() for array in arrays)
    assert result.rmse() <= np.ptp(data.train.rating) + 1e-6
    if case == "every edge lost":
        assert (
            result.summary["graphs"]["user"]["kept"]
            == len(result.zarr["user/graph/indices"][:])
            == 0
        )


@pytest.mark.parametrize(
    ("model", "setting", "has_effect"),
    [
        ({}, {"tau": 0.05}, True),
        ({"method": "graem-bayes", "prune": "sign"}, {"tau": 0.05}, True),
        ({"prune": "none"}, {"covariance": "cg"}, True),
        ({"prune": "mixture"}, {"tau": 0.05}, False),
        ({"method": "graem-bayes"}, {"em_rounds": 2}, False),
        ({"method": "grals"}, {"covariance": "cg"}, False),
    ],
)
@pytest.mark.slow
def test_a_setting_is_named_if_it_changes_nothing(tmp_path, data, model, setting, has_effect):
    model, reporter = model | {"ridge": 1, "graph_weight": 0.5, "sweeps": 4}, Reporter()
    without = fit(data, tmp_path / "without", **model).model.group.digest()
    given = fit(
        data, tmp_path / "given", reporter=reporter, **model, **setting
    ).model.group.digest()
    assert (given != without) == has_effect
    assert any("has no effect" in warning for warning in reporter.warnings) != has_effect


def test_a_fit_that_overflows_is_not_published(tmp_path, data):
    good = fit(data, tmp_path, sweeps=2, **FIXED)
    huge = Data(data.train.assign(rating=data.train.rating * 1e30))
    with pytest.raises(GraemError, match="nothing was published"):
        fit(huge, tmp_path, plain=True, **FIXED)
    store = ModelStore(Location.of(tmp_path / "model"))
    assert store.names() == [store.current()] == [good.summary["version"]]
    assert store.root.children() == ["current.json", "versions"]
