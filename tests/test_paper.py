"""The paper's generator, and KPMF."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.harness import Bench
from benchmarks.paper import synthetic
from graem_dask import _holdout
from tests.support import Data, fit, is_wrong

pytestmark = pytest.mark.slow


def test_the_generator_has_the_papers_settings(graem, tmp_path):
    graem("synth", "paper", tmp_path)
    train, test = (pd.read_parquet(tmp_path / name) for name in ("train", "test"))
    assert (len(train), len(train.merge(test, on=["user", "item"]))) == (11_200, 0)
    assert train.user.value_counts().std() > 2 * 28**0.5  # even sampling would give Poisson's
    # Within a pair of blocks: the noise, and 2 * 40 * 40^-0.5 * 0.0001 from the factors' own.
    within = train.rating - train.groupby([train.user // 10, train.item // 10]).rating.transform(
        "mean"
    )
    cells = train.groupby([train.user // 10, train.item // 10]).ngroups
    assert (within**2).sum() / (len(train) - cells) == pytest.approx(0.01126, rel=0.06)
    assert train.rating.var() == pytest.approx(1, abs=0.15)
    for side in ("user", "item"):
        edges = pd.read_parquet(tmp_path / f"truth/{side}_graph.parquet")
        assert edges.corrupted.equals(is_wrong(edges))
        assert (len(edges), edges.corrupted.mean()) == (1800, 0.3)
        assert len(pd.read_parquet(tmp_path / f"true_graphs/{side}_graph.parquet")) == 1800
    assert (
        "--observed is for" in graem("synth", "planted", tmp_path / "x", "--observed=0.1").refusal
    )


def test_kpmf_is_the_map_under_the_regularised_laplacian_kernel(data, tmp_path, monkeypatch):
    """The gradient of |R - U V^T|^2 + ridge * tr(U^T K^-1 U), with K^-1 = I + gamma L, is zero."""
    train, settings = (
        data.train,
        {"method": "kpmf", "plain": True, "rank": 2, "ridge": 0.5, "gamma": 3},
    )
    monkeypatch.setattr(_holdout, "_USUAL_SHARE", 0)  # so that every sweep sees every rating
    result = fit(data, tmp_path, sweeps=150, **settings)
    users, items = (result.zarr[f"{side}/factors"][:].astype(float) for side in ("user", "item"))
    adjacency, errors = result.model.adjacency("user").toarray(), np.zeros((150, 110))
    user, item, rating = (train[name] for name in train)
    errors[user, item] = rating - (users[user] * items[item]).sum(axis=1)
    inverse_kernel = np.eye(150) + 3 * (np.diag(adjacency.sum(axis=1)) - adjacency)
    pull = errors @ items
    assert abs(pull - 0.5 * inverse_kernel @ users).max() < 0.01 * abs(pull).max()


def test_under_the_plain_model_a_node_with_nothing_known_is_like_a_stranger(data, tmp_path):
    result = fit(
        Data(data.train[data.train.user > 0], data.graphs),
        tmp_path,
        method="pmf",
        plain=True,
        ridge=1,
    )
    np.testing.assert_array_equal(
        result.zarr["user/factors"][0], result.zarr["user/unknown/factors"][0]
    )
    assert result.zarr["user/factors"][0].any()


def test_kpmf_searches_the_ridge_at_a_given_gamma(data, tmp_path):
    summary = fit(data, tmp_path, method="kpmf", gamma=3).summary
    assert summary["sweeps"]["search"]
    assert summary["graph_weight"] == pytest.approx(3 * summary["ridge"])


def test_kpmf_takes_the_pruned_graph_that_edges_writes(graem, data, tmp_path):
    pruned = fit(data, tmp_path, ridge=1, graph_weight=0.5)
    graem("edges", pruned.store, "--side=user", "--out", tmp_path / "a_plus.csv")
    flags = (
        "--user-graph",
        tmp_path / "a_plus.csv",
        "--method=kpmf",
        "--ridge=1",
        "--gamma=0.5",
        "--json",
    )
    summary, before = (
        graem("fit", pruned.files.train, "--out", tmp_path / "k", *flags).json,
        pruned.summary["graphs"]["user"],
    )
    assert summary["graphs"]["user"]["edges"] == summary["graphs"]["user"]["kept"] == before["kept"]
    assert summary["inputs"]["user_graph"]["left_out"] == {
        "not_kept": before["edges"] - before["kept"]
    }


def test_a_point_of_figure_two_runs_when_tiny(tmp_path):
    point = synthetic.Point(observed=0.5, rank=4)
    rows = synthetic._measure(point, synthetic._workload(Bench(tmp_path, scale=0.1), point, 0), 0)
    rmse = {row["method"]: row["rmse"] for row in rows}
    assert rmse["GRALS, true graph"] < rmse["GRALS"]
