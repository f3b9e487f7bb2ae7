"""A ranking model through the commands and the estimator, against brute force."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from graem_dask import GRAEM
from graem_dask._model.ranking.hyperparameters import RankingHyperparameters
from graem_dask._progress import Reporter
from tests.dense_ranking import DenseRanking, ndcg
from tests.support import Data, edges_of, fit, planted_clicks, ratings_of, recommended

GIVEN = {"ridge": 0.02, "graph_weight": 1, "unseen_weight": 0.2, "neighbour_weight": 0.3}
LURKER = 160  # has edges, and no events


@pytest.fixture(scope="module")
def clicks():
    data = planted_clicks()
    graph = pd.concat([data.graphs["user"], edges_of([(3, LURKER, 1), (5, LURKER, 1)])])
    return Data(data.train, data.graphs | {"user": graph}, data.test)


@pytest.fixture(scope="module")
def fitted(clicks, tmp_path_factory):
    settings = GIVEN | {"co_occurrence_weight": 0.4, "prune": "none", "sweeps": 25}
    return fit(clicks, tmp_path_factory.mktemp("clicks"), objective="ranking", **settings)


@pytest.fixture(scope="module")
def truth(clicks, fitted):
    """Every score, and who has what."""
    dense = dense_model(clicks, fitted)
    products = fitted.zarr["user/factors"][:] @ fitted.zarr["item/factors"][:].T
    return products + dense.neighbours_term() + dense.co_occurrence_term(), dense.has > 0


def dense_model(clicks, fitted):
    hyper = RankingHyperparameters.of(fitted.summary)
    return DenseRanking(clicks, np.ones(len(clicks.train), bool), hyper)


@pytest.mark.parametrize("flags", [[], ["--include-seen"], ["--min-ratings=20"]])
def test_lists_are_those_of_brute_force(graem, fitted, truth, tmp_path, flags):
    (scores, has), (table, _) = truth, recommended(graem, fitted.store, tmp_path, "-k", 7, *flags)
    banned = has * ("--include-seen" not in flags) | (has.sum(0) < 20) * (
        "--min-ratings=20" in flags
    )
    expected = -np.sort(-np.where(banned, -np.inf, scores))[:, :7]
    np.testing.assert_allclose(table.score, expected.ravel(), atol=1e-5)
    np.testing.assert_allclose(table.score, scores[table.user, table.item], atol=1e-5)
    assert not banned[table.user, table.item].any()


def test_predict_and_evaluate_agree_with_them(graem, clicks, fitted, truth, tmp_path):
    (scores, has), test = truth, clicks.test
    graem("predict", fitted.store, fitted.files.test, "--out", tmp_path / "p.csv")
    predicted = pd.read_csv(tmp_path / "p.csv").prediction
    np.testing.assert_allclose(predicted, scores[test.user, test.item], atol=1e-5)
    for flags, rows in (([], test), (["--relevant=3"], test.query("plays >= 3"))):
        liked = np.zeros_like(scores)
        liked[rows.user, rows.item] = 1
        result = graem("evaluate", fitted.store, fitted.files.test, *flags, "--json").json
        assert result["ranking"]["ndcg"] == pytest.approx(ndcg(scores, has, liked))
    top = np.argsort(-np.where(has, -np.inf, scores))[liked.any(axis=1), :2]
    short = graem("evaluate", fitted.store, fitted.files.test, *flags, "-k2", "--json").json
    assert short["ranking"]["coverage"] == len(np.unique(top)) / 90
    assert "NDCG" in graem("evaluate", fitted.store, fitted.files.test).out


def test_users_with_no_events_get_their_neighbours_tastes_or_the_hits(
    graem, fitted, truth, tmp_path
):
    has = truth[1]
    edges_of([("new", 3), ("new", 5)]).to_csv(tmp_path / "e.csv", index=False)
    flags = f"--user={LURKER}", "--user=new", "--user=nobody", "--user-graph", tmp_path / "e.csv"
    table, result = recommended(graem, fitted.store, tmp_path, "-k", 5, *flags)
    lurker, new, nobody = (table[table.user == user] for user in (str(LURKER), "new", "nobody"))
    assert has[[3, 5]][:, lurker.item].any(axis=0).all()
    np.testing.assert_allclose(new.score, lurker.score, atol=1e-5)
    assert nobody.item.tolist() == np.argsort(-has.sum(axis=0), kind="stable")[:5].tolist()
    assert result["cold"] == 1


def test_folding_in_a_log_gives_the_dense_solution(graem, clicks, fitted, truth, tmp_path):
    log = clicks.train.loc[clicks.train.index.repeat(clicks.train.plays), ["user", "item"]]
    dense, items = dense_model(clicks, fitted), fitted.zarr["item/factors"][:]
    exact = (
        dense.solve("user", items) @ items.T + dense.neighbours_term() + dense.co_occurrence_term()
    )
    for history, scores, tolerance in (
        (log, exact, 0.002),
        (log[log.user % 3 == 0], truth[0], 0.01),
    ):
        history.to_csv(tmp_path / "h.csv", index=False)
        table, _ = recommended(graem, fitted.store, tmp_path, "--history", tmp_path / "h.csv")
        assert len(table) == 10 * history.user.nunique()
        assert np.sqrt(np.mean((table.score - scores[table.user, table.item]) ** 2)) < tolerance


def test_a_stores_objective_changes_only_when_it_is_named(graem, clicks, files, tmp_path):
    clicks.train[["user", "item"]].to_csv(pairs := tmp_path / "pairs.csv", index=False)
    out = "--out", tmp_path / "m", "--sweeps=2", "--ridge=0.1"

    def objective(*arguments):
        return graem("fit", *arguments, *out, "--json").json["objective"]

    assert objective(files.train) == "rating"
    assert "--objective ranking" in graem("fit", pairs, *out).refusal
    assert objective(pairs, "--objective=ranking") == objective(files.train) == "ranking"
    formats = [
        json.loads(f.read_text())["attributes"]["format_version"]
        for f in sorted(tmp_path.glob("m/versions/*/zarr.json"))
    ]
    assert formats == [1, 3, 3]
    assert re.search("RMSE.*NDCG", graem("versions", tmp_path / "m").out, re.DOTALL)
    assert graem("report", tmp_path / "m", "--out", tmp_path / "r.html").status == 0
    assert "Held-out NDCG" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    ("ratings", "sign"), [([1] * 4, "every rating is 1"), ([1, 1, 1, 2, 1, 1, 40], "like counts")]
)
def test_ratings_that_are_not_ratings_draw_a_warning(tmp_path, ratings, sign):
    rows = [(n % 3, n, rating) for n, rating in enumerate(ratings)]
    fit(Data(ratings_of(rows)), tmp_path, None, None, reporter := Reporter())
    assert any(sign in text and "--objective ranking" in text for text in reporter.warnings)


def test_a_barely_rated_item_in_most_lists_draws_a_warning(graem, data, tmp_path):
    rave = ratings_of([(0, 999, 30), (1, 999, 30)])
    store = fit(Data(pd.concat([data.train, rave])), tmp_path, ridge=3).store
    (warning,) = recommended(graem, store, tmp_path)[1]["warnings"]
    assert re.search("'999' has 2 rating.*--min-ratings.*--objective ranking", warning)
    table, result = recommended(graem, store, tmp_path, "--min-ratings=3")
    assert (result["warnings"], (table.item == 999).any()) == ([], False)
    out = tmp_path / "s.parquet"
    graem("similar", store, "--side=item", "-k200", "--min-ratings=3", "--out", out)
    assert set(pd.read_parquet(out).target) == set(range(110))


def test_the_estimator_ranks_bare_pairs(clicks):
    train, test = (table[["user", "item"]] for table in (clicks.train, clicks.test))
    model = clone(pickle.loads(pickle.dumps(GRAEM(**GIVEN)))).fit(pd.concat([train, train[:9]]))
    assert (model.rank, model.summary_["objective"], model.summary_["rank"]) == (
        None,
        "ranking",
        16,
    )
    scores = np.zeros((160, 90))
    scores[np.ix_(model.user_ids_, model.item_ids_)] = model.user_factors_ @ model.item_factors_.T
    has, liked = np.zeros((2, 160, 90))
    has[train.user, train.item], liked[test.user, test.item] = 1, 1
    assert model.score(test) == pytest.approx(ndcg(scores, has, liked))
    assert model.recommend(0, k=90, include_seen=True).shape == (90, 4)
    assert GRAEM(10, **GIVEN).fit(train.to_numpy()).summary_["rank"] == 10
