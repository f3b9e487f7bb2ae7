"""`GRAEM.top` against `recommend`, new nodes against a fit's own, and vectors against Faiss."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import faiss
import numpy as np
import pandas as pd
import pytest

from graem_dask import GRAEM
from tests.support import planted, planted_clicks

pytestmark = pytest.mark.slow

RATED = {"rank": 3, "ridge": 1, "graph_weight": 0.5}
RANKED = {
    "objective": "ranking",
    "rank": 12,
    "ridge": 0.01,
    "graph_weight": 0.5,
    "unseen_weight": 0.1,
}
KINDS = {
    "ratings": RATED | {"prune": "evidence", "item_ridge_ratio": 2},
    "plain": RATED | {"plain": True},
    "sampled": {"rank": 3, "method": "graem-bayes", "sweeps": 30},
    "clicks": RANKED,
    "clicks and neighbours": RANKED | {"neighbour_weight": 0.5, "co_occurrence_weight": 0.5},
}


def data_of(kind):
    data = planted_clicks() if "clicks" in kind else planted()
    data.train = data.train.rename(columns={"plays": "rating"})
    return data


def fitted(kind, train, graphs):
    return GRAEM(**KINDS[kind], user_graph=graphs["user"], item_graph=graphs["item"]).fit(train)


@pytest.fixture(scope="module", params=KINDS)
def case(request):
    data = data_of(request.param)
    return request.param, data, fitted(request.param, data.train, data.graphs)


def assert_same(found, frame):
    assert found[0].tolist() == frame.item.tolist()
    assert found[1] == pytest.approx(frame.score.to_numpy(), abs=2e-4)


@pytest.mark.filterwarnings("ignore:1 of the")
def test_top_gives_the_lists_of_recommend_from_eight_threads(case):
    model = pickle.loads(pickle.dumps(case[2]))  # so that they race to build its index
    users = [*map(str, model.user_ids_), "a stranger"]
    with ThreadPoolExecutor(8) as pool:
        found = [*pool.map(lambda user: model.top(user, 7), users)]
    lists = model.recommend(users, 7)
    for user, own in zip(users, found, strict=True):
        assert_same(own, lists[lists.user == user])
    assert_same(model.top(3.0, 5, include_seen=True), model.recommend(3, 5, include_seen=True))
    assert len(model.top(3, 1000)[0]) == len(model.item_ids_) - (case[1].train.user == 3).sum()


@pytest.mark.parametrize("user", [5, "new"])
def test_the_quick_fold_in_gives_the_lists_of_the_slow_one(case, user):
    _, data, model = case
    history = data.train[data.train.user == 40]
    found = model.top(
        user, 7, history=dict(zip(history.item, history.rating, strict=True)) | {"?": 1}
    )
    assert_same(found, model.recommend(k=7, history=history.assign(user=user)))
    with pytest.raises(ValueError, match="no number"):
        model.top(user, history={1: float("nan")})


def test_exported_vectors_give_the_lists_in_a_flat_index(graem, case, tmp_path):
    kind, data, model = case
    model.save(tmp_path / "m")
    vectors = {}
    for side, name in (("user", "u.parquet"), ("item", "i.csv")):
        said = graem(
            "export", tmp_path / "m", "--side", side, "--out", tmp_path / name, "--json"
        ).json
        table = (
            pd.read_parquet(tmp_path / name)
            if side == "user"
            else pd.read_csv(tmp_path / name, converters={"vector": json.loads})
        )
        assert table.id.tolist() == getattr(model, f"{side}_ids_").tolist()
        vectors[side] = np.array(table.vector.tolist(), np.float32)
    assert ("sparse terms (user_neighbour" in str(said["warnings"])) == ("neighbours" in kind)
    if "neighbours" not in kind:
        (index := faiss.IndexFlatIP(said["dimensions"])).add(vectors["item"])
        lists, (scores, rows) = model.recommend(k=5), index.search(vectors["user"], index.ntotal)
        for user, own, items in zip(model.user_ids_, scores, model.item_ids_[rows], strict=True):
            is_new = ~np.isin(items, data.train.item[data.train.user == user])
            assert_same((items[is_new][:5], own[is_new][:5]), lists[lists.user == user])


def test_a_new_item_with_a_known_one_s_ratings_and_edges_scores_like_it(case):
    kind, data, model = case
    edges, rows = model.item_graph_.tocoo(), data.train[data.train.item % 9 == 0]
    edges = pd.DataFrame({"source": edges.row, "target": edges.col, "weight": edges.data})
    longer = model.with_new(
        item_history=rows.assign(item=rows.item - 1000),
        item_graph=edges[edges.source % 9 == 0].eval("source = source - 1000"),
    )
    pairs = data.test[data.test.item % 9 == 0][["user", "item"]]
    known, new = model.predict(pairs), longer.predict(pairs.assign(item=pairs.item - 1000))
    assert np.std(new - known) < (0.3 if kind == "sampled" else 0.15) * np.std(known)

    user, item = rows.iloc[0][["user", "item"]].astype(int)
    lists = pickle.loads(pickle.dumps(longer)).recommend(user, 1000)
    assert (item - 1000 in lists.item.tolist(), (lists.item < 0).any()) == (False, True)
    assert_same(longer.top(user, 9), lists[:9])
    assert longer.item_graph_.shape == (len(longer.item_ids_),) * 2
    assert item in longer.similar("item", item - 1000, k=3).target.tolist()


@pytest.mark.parametrize("side", ["user", "item"])
@pytest.mark.parametrize("kind", ["ratings", "clicks"])
def test_features_place_new_nodes_in_their_community(graem, tmp_path, kind, side):
    data = data_of(kind)
    nodes = np.arange(data.train[side].max() + 1)
    features = pd.DataFrame({side: nodes, "group": [f"g{n // 10}" for n in nodes]})
    is_new = data.train[side] % 10 == 0
    GRAEM(**KINDS[kind] | {"prune": None}).fit(data.train[~is_new]).save(store := tmp_path / "m")
    features.to_csv(file := tmp_path / "f.csv", index=False)
    data.train[is_new].to_csv(test := tmp_path / "test.csv", index=False)
    flags, out = (f"--{side}-features", file), tmp_path / "out.csv"

    assert graem("predict", store, test, "--out", out, *flags, "--json").json["cold"] == 0
    if kind == "ratings":
        assert np.corrcoef(pd.read_csv(out).prediction, data.train.rating[is_new])[0, 1] > 0.6
    near = graem("similar", store, "--side", side, "--id=20", "-k8", *flags, "--json").json["table"]
    assert 2 in [row["target"] // 10 for row in near]
    lists = pd.DataFrame(graem("recommend", store, "-k200", *flags, "--json").json["table"])
    assert {*lists[side]} == {*nodes}
    features[::10].to_csv(file, index=False)
    assert "give those of the fit too" in graem("recommend", store, *flags).refusal
