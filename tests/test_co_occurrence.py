"""The item-to-item graph against dense sums, and its two samples against the whole."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from graem_dask._model.ranking import co_occurrence
from graem_dask._model.ranking.hyperparameters import RankingHyperparameters
from tests.dense_ranking import DenseRanking
from tests.support import Data, fit, load, planted_clicks, training_triples

HYPER = RankingHyperparameters(0.02, unseen_weight=0.2)


def graph_and_truth(tmp_path, blocks, with_held_out=True):
    data = planted_clicks()
    problem, _ = load(data, tmp_path, blocks, "ranking")
    trained = set(zip(*training_triples(problem, "user")[:2], strict=True))
    pairs = zip(data.train.user, data.train.item, strict=True)
    dense = DenseRanking(data, np.array([with_held_out or p in trained for p in pairs]), HYPER)
    graph = co_occurrence.co_occurrence_graph(problem, with_held_out)
    return sp.vstack(problem.runner.fetch(graph.blocks)).toarray(), dense.co_occurrence()


@pytest.mark.parametrize(("blocks", "with_held_out"), [(1, True), (3, False)])
def test_the_graph_is_that_of_dense_sums(tmp_path, blocks, with_held_out):
    np.testing.assert_allclose(*graph_and_truth(tmp_path, blocks, with_held_out), rtol=1e-5)


def test_each_item_keeps_its_strongest_edges(tmp_path, monkeypatch):
    monkeypatch.setattr(co_occurrence, "EDGES_OF_AN_ITEM", 5)
    found, truth = graph_and_truth(tmp_path, 2)
    assert (found > 0).sum(axis=1).max() == 5
    np.testing.assert_allclose(np.sort(found)[:, -5:], np.sort(truth)[:, -5:], rtol=1e-5)


@pytest.mark.parametrize("limit", [("_BASKET_SIZE", 8), ("_BASKETS_OF_AN_ITEM", 10)])
def test_samples_are_right_on_average_and_the_same_in_any_blocks(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(co_occurrence, *limit)
    (found, truth), (in_three, _) = (graph_and_truth(tmp_path / str(n), n) for n in (1, 3))
    assert (found > 0).sum() < 0.9 * (truth > 0).sum()
    assert found.sum() == pytest.approx(truth.sum(), rel=0.05)
    np.testing.assert_allclose(found, in_three, rtol=1e-5)


def test_the_term_finds_what_a_low_rank_cannot(tmp_path):
    """Items are bought in 150 small sets, which four factors cannot tell apart."""
    rng = np.random.default_rng(0)
    items = 4 * rng.integers(150, size=(900, 2, 1)) + np.arange(4)
    table = pd.DataFrame({"user": np.arange(900).repeat(8), "item": items.ravel()})
    is_test = rng.random(len(table)) < 0.15
    data, settings = Data(table[~is_test], test=table[is_test]), {"objective": "ranking", "rank": 4}
    default = fit(data, tmp_path / "default", **settings)
    without = fit(data, tmp_path / "without", co_occurrence_weight=0, **settings)
    assert default.ndcg() > 3 * without.ndcg()
    assert "item/co_occurrence" in default.zarr
    assert "item/co_occurrence" not in without.zarr
