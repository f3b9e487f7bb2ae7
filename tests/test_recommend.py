"""Rankings against brute force, and fold-in against the trained model."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import ndcg_score

from graem_dask._kernels import lists
from graem_dask._serve import sides
from graem_dask._serve.lists import batching as ranking
from tests.forms import written
from tests.support import Data, fit, ratings_of, recommended

QUICK = {"ridge": 1, "graph_weight": 0.5}


@pytest.fixture(scope="module")
def fitted(data, tmp_path_factory):
    """User 0 has rated everything."""
    train = pd.concat([ratings_of([(0, item, 3) for item in range(110)]), data.train])
    return fit(Data(train, data.graphs, data.test), tmp_path_factory.mktemp("fit"), **QUICK)


def all_scores(fitted):
    """Unclipped, with a last row for an unknown user; and NaN for rated items."""
    group = fitted.zarr
    users, bias = (
        np.pad(group["user/factors"][:], ((0, 1), (0, 0))),
        np.append(group["user/bias"][:], 0),
    )
    scores = (
        users.astype(float) @ group["item/factors"][:].T + bias[:, None] + group["item/bias"][:]
    )
    train = pd.read_csv(fitted.files.train)
    scores[train.user, train.item] = np.nan
    return group.attrs["scaling"]["mean"] + group.attrs["scaling"]["scale"] * scores


def best(scores, k):
    return [
        int(item) for item in np.argsort(-scores, kind="stable")[:k] if np.isfinite(scores[item])
    ]


@pytest.mark.parametrize("few_scores", [0, 2**20], ids=["by tiles", "by sorting"])
@given(st.integers(1, 9), st.integers(1, 30), st.integers(1, 40), st.integers(0, 99))
def test_best_columns_equal_brute_force_with_ties(few_scores, users, items, k, seed):
    rng = np.random.default_rng(seed)
    left, right = (rng.integers(-1, 2, (rows, 3)).astype("f4") for rows in (users, items))
    banned = rng.random((users, items)) < [[1], *[[0.3]] * (users - 1)]
    links = [(rng.random(shape) < 0.2).astype("f4") for shape in ((users, 5), (5, items))]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lists, "_FEW_SCORES", few_scores)
        patch.setattr(lists, "_GROUPS", 3)
        patch.setattr(lists, "_TILE_ROWS", 4)
        patch.setattr(lists, "_TILE_COLUMNS", 8)
        added = [lists.SparseProduct(*map(sp.csr_array, links), weight=2)]
        tops, columns = lists.top_k_columns(left, right, sp.csr_array(banned), k, added)
    products = left @ right.T + 2 * links[0] @ links[1]
    for top, found, scores in zip(tops, columns, np.where(banned, np.nan, products), strict=True):
        assert found[found >= 0].tolist() == best(scores, k)
        assert top[found >= 0].tolist() == scores[best(scores, k)].tolist()


@pytest.mark.slow
def test_memory_does_not_grow_with_users_times_items():
    def peak(size):
        factors, nothing = (
            np.random.default_rng(0).random((size, 4), "f4"),
            sp.csr_array((size, size)),
        )
        tracemalloc.start()
        lists.top_k_columns(factors, factors, nothing, 10)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    peak(1)
    assert peak(16_000) < 4 * peak(4_000) < 16_000**2 * 4 / 100


@pytest.mark.parametrize("k", [3, 500])
def test_every_user_gets_the_best_unrated_items(graem, cluster, fitted, tmp_path, monkeypatch, k):
    monkeypatch.setattr(sides, "_ENTRIES_AT_ONCE", 200)
    monkeypatch.setattr(ranking, "_MOST_BLOCK_ROWS", 16)
    where = ["--scheduler", cluster.address] * (k == 3)
    (table, result), scores = (
        recommended(graem, fitted.store, tmp_path, "-k", k, *where),
        all_scores(fitted),
    )
    assert list(table) == ["user", "item", "rank", "score"]
    assert (result["users"], result["rows"], set(table.user)) == (
        150,
        len(table),
        set(range(1, 150)),
    )
    for user, own in table.groupby("user"):
        assert own["rank"].tolist() == list(range(1, len(best(scores[user], k)) + 1))
        np.testing.assert_allclose(own.score, scores[user, best(scores[user], k)], atol=1e-5)
    np.testing.assert_allclose(table.score, scores[table.user, table.item], atol=1e-5)


def test_lists_of_users_and_items(graem, fitted, tmp_path):
    flags = [
        *("--user=7", "--users", written(tmp_path / "u.txt", "new one, too\n3\n7\n")),
        *(
            "--allow",
            written(tmp_path / "a.csv", "title,movieId\n" + "".join(f"x,{n}\n" for n in range(40))),
        ),
        *(
            "--exclude",
            written(tmp_path / "e.txt", "item\n" + "".join(f"{n}\n" for n in (*range(20), 999))),
        ),
    ]
    (table, result), scores = recommended(graem, fitted.store, tmp_path, *flags), all_scores(fitted)
    scores[:, :20] = scores[:, 40:] = np.nan
    lists = table.groupby("user", sort=False).item.agg(list)
    assert [*lists.items()] == [
        (name, best(scores[row], 10)) for name, row in (("7", 7), ("new one, too", -1), ("3", 3))
    ]
    assert (result["cold"], "'999'" in result["warnings"][0]) == (1, True)
    nothing = "--allow", written(tmp_path / "n.txt", "x\n"), "--out", tmp_path / "r.csv"
    assert "no item is left" in graem("recommend", fitted.store, *nothing).refusal
    assert (
        "the input"
        in graem(
            "recommend", fitted.store, "--users", tmp_path / "a.csv", "--out", tmp_path / "a.csv"
        ).refusal
    )


@pytest.mark.parametrize("as_strangers", [False, True])
@pytest.mark.parametrize(
    ("settings", "tolerance"),
    [
        (QUICK, 0.01),
        (QUICK | {"method": "pmf"}, 0.01),
        (QUICK | {"plain": True}, 0.01),
        (QUICK | {"item_weight_ratio": 4, "item_ridge_ratio": 0.5}, 0.01),
        ({"method": "graem-bayes", "sweeps": 200}, 0.05),
    ],
    ids=["graem", "pmf", "plain", "ratios", "bayes"],
)
def test_folding_in_trained_users_gives_their_predictions(
    graem, data, tmp_path, settings, tolerance, as_strangers
):
    """The tolerance is of the root mean square difference, for ratings with a spread of 0.85. The
    items moved once more after the users were last solved, and the sampler's are averages."""
    result, chosen = fit(data, tmp_path, **settings), range(0, 150, 4)
    rename = {user: f"new-{user}" for user in chosen} if as_strangers else {}
    history = data.train[data.train.user.isin(chosen)]
    history.assign(user=[rename.get(u, u) for u in history.user]).to_csv(
        tmp_path / "h.csv", index=False
    )
    flags = ["--history", tmp_path / "h.csv"]
    if as_strangers:
        edges = result.edges("user").query("kept")[["source", "target", "weight"]]
        edges.assign(
            **{e: [rename.get(u, u) for u in edges[e]] for e in ("source", "target")}
        ).to_csv(tmp_path / "e.csv", index=False)
        flags += ["--user-graph", tmp_path / "e.csv"]
    table, summary = recommended(graem, result.store, tmp_path, "-k", 110, *flags)
    users = table.user.astype(str).str.removeprefix("new-").astype(int)
    assert (len(table), summary["cold"]) == (110 * len(chosen) - len(history), 0)
    assert (
        np.sqrt(np.mean((table.score.to_numpy() - all_scores(result)[users, table.item]) ** 2))
        < tolerance
    )


def test_a_history_of_unknown_items_is_refused(graem, fitted, tmp_path):
    history = written(tmp_path / "h.csv", "new,05,4\n")
    assert (
        "such as '05'"
        in graem(
            "recommend", fitted.store, "--history", history, "--out", tmp_path / "r.csv"
        ).refusal
    )


@pytest.mark.parametrize("side", ["user", "item"])
def test_similar_gives_the_largest_cosines(graem, fitted, tmp_path, side):
    graem(
        "similar",
        fitted.store,
        "--side",
        side,
        "--measure=cosine",
        "-k",
        4,
        "--out",
        tmp_path / "s.csv",
    )
    table, factors = (
        pd.read_csv(tmp_path / "s.csv"),
        fitted.zarr[f"{side}/factors"][:].astype(float),
    )
    factors -= factors.mean(axis=0)
    factors /= np.linalg.norm(factors, axis=1, keepdims=True)
    cosines = factors @ factors.T - 9 * np.eye(len(factors))
    np.testing.assert_allclose(table.score, np.sort(cosines)[:, :-5:-1].ravel(), atol=1e-5)
    np.testing.assert_allclose(table.score, cosines[table.source, table.target], atol=1e-5)
    one = "similar", fitted.store, "--side", side, "-k", 999, "--out", tmp_path / "s.csv", "--json"
    assert (
        graem(*one, "--id=3").json["rows"]
        == len(pd.read_csv(tmp_path / "s.csv"))
        == len(factors) - 1
    )
    assert "knows 0 of" in graem(*one, "--id=x").refusal


def test_evaluate_gives_errors_by_user_and_ranking_quality(graem, data, tmp_path):
    train = data.train[(data.train.user > 29) | (data.train.user > 9) & (data.train.item < 30)]
    result = fit(Data(train, data.graphs, data.test), tmp_path, **QUICK)
    found = graem(
        "evaluate", result.store, result.files.test, "-k", 5, "--relevant", 3.2, "--json"
    ).json
    graem("predict", result.store, result.files.test, "--out", tmp_path / "p.csv")
    squares = (pd.read_csv(tmp_path / "p.csv").prediction - data.test.rating) ** 2
    counts = data.test.user.map(train.user.value_counts()).fillna(0)
    for name, chosen in (
        ("cold", counts == 0),
        ("light", counts.between(1, 10)),
        ("other", counts > 10),
    ):
        assert found["by_user"][name] == pytest.approx(
            {"pairs": chosen.sum(), "rmse": squares[chosen].mean() ** 0.5}
        )

    liked, scores = np.zeros((150, 110)), all_scores(result)[:-1]
    liked[data.test.user, data.test.item] = data.test.rating >= 3.2
    popularity = np.bincount(train.item) - np.arange(110) / 1000 + 0 * scores
    for measures, by in ((found["ranking"], scores), (found["ranking"]["popularity"], popularity)):
        truth, by = liked[liked.any(axis=1)], np.nan_to_num(by[liked.any(axis=1)], nan=-99)
        hits = np.take_along_axis(truth, np.argsort(-by)[:, :5], axis=1).sum(axis=1)
        assert measures["precision"] == pytest.approx(hits.mean() / 5)
        assert measures["recall"] == pytest.approx((hits / truth.sum(axis=1)).mean())
        assert measures["ndcg"] == pytest.approx(ndcg_score(truth, by, k=5))
    assert "not seen" in graem("evaluate", result.store, result.files.train, "-k", 5).refusal
    shown = graem("evaluate", result.store, result.files.test, "-k", 5).out
    assert "popularity" in shown
    assert "other users" in shown
    data.test[counts > 10].to_csv(tmp_path / "others.csv", index=False)
    assert "other users" not in graem("evaluate", result.store, tmp_path / "others.csv").out
