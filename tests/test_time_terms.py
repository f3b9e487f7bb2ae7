"""Trend, successors and the blend of a stored model, against plain loops over the log."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse as sp

from graem_dask import GRAEM
from graem_dask._model.ranking.shortlists import Shortlists
from graem_dask._model.time.blend import cross_validated_ndcgs
from graem_dask._model.time.softmax import fit_softmax
from graem_dask._progress import Reporter
from tests.layouts import force
from tests.support import QUICK_LOG, Data, as_flags, fit, planted_log, several_workers

pytestmark = pytest.mark.slow

ITEMS = 90  # fewer than an item keeps of its successors


@pytest.fixture(scope="module")
def log():
    """Times are distinct, and few enough for the timeline to hold them all."""
    data = planted_log(250, ITEMS, 4000)
    rows = data.train.drop_duplicates("time").sort_values("time")
    assert rows.item.nunique() == ITEMS
    return Data(rows, {}, data.test)


@pytest.fixture(scope="module")
def fitted(log, tmp_path_factory):
    return fit(log, tmp_path_factory.mktemp("log"), **QUICK_LOG)


@pytest.fixture(scope="module")
def model(fitted):
    return GRAEM.load(fitted.store.url)


def with_ages(rows):
    repeats = rows.groupby(["user", "item"]).time.transform("size")
    return rows.assign(age=np.arange(len(rows))[::-1] / len(rows), weight=(3 / repeats).clip(0, 1))


def dense_trend(rows):
    sums = [
        np.bincount(rows.item, rows.weight * 0.5 ** (rows.age / half), ITEMS)
        for half in (0.003, 0.02, 0.15)
    ]
    return np.transpose(sums) / np.sum(sums, axis=1)


def dense_successors(rows):
    edges, arriving = np.zeros((ITEMS, ITEMS)), np.zeros(ITEMS)
    for _, own in rows.groupby("user"):
        items, weights = own.item.to_numpy(), (own.weight * 0.25**own.age).to_numpy()
        for a, b in np.ndindex(len(own), len(own)):
            if 0 < b - a <= 10:
                step = 0.8 ** (b - a)
                edges[items[a], items[b]] += weights[a] * step * (items[a] != items[b])
                arriving[items[b]] += weights[b] * step
    return edges / np.sqrt(1 + edges.sum(axis=1))[:, None] / (1 + arriving) ** 0.3


def stored_successors(fitted):
    parts = (fitted.zarr[f"item/successors/{part}"][:] for part in ("values", "indices", "indptr"))
    items = fitted.summary["items"]
    return sp.csr_array(tuple(parts), (items, items))


def dense_rating(fitted, rows, user, weights):
    trend, successors, own = dense_trend(rows), dense_successors(rows), rows[rows.user == user]
    row = fitted.zarr["user/ids"][:].tolist().index(user)

    def recent(decay, length):
        steps = decay ** np.arange(min(length, len(own)))
        return np.bincount(own.item[::-1][:length], steps / np.sqrt(steps.sum()), ITEMS)

    memories = {"last": recent(0, 1), "latest": recent(0.7, 16), "all": recent(0.97, 48)}
    floors = {"fast": 1e-4, "medium": 3e-5, "slow": 1e-5}
    terms = {
        "factors": fitted.zarr["item/factors"][:] @ fitted.zarr["user/factors"][row],
        "count": np.log1p(rows.groupby("item").user.nunique().to_numpy()),
        **{f"trend_{n}": np.log1p(trend[:, at] / floors[n]) for at, n in enumerate(floors)},
        **{f"after_{name}": np.sqrt(items @ successors) for name, items in memories.items()},
        "own": np.isin(np.arange(ITEMS), own.item),
        "own_count": np.sqrt(np.bincount(own.item, None, ITEMS)),
        "own_by_age": np.sqrt(np.bincount(own.item, 0.5 ** (own.age / 0.15), ITEMS)),
        "own_by_order": np.sqrt(memories["all"]),
    }
    return sum(weight * terms[name] for name, weight in weights.items())


def test_trend_and_successors_are_the_sums_over_the_log(log, fitted):
    rows = with_ages(log.train)
    assert fitted.zarr["item/trend"][:] == pytest.approx(dense_trend(rows), rel=1e-3, abs=1e-9)
    assert stored_successors(fitted).toarray() == pytest.approx(dense_successors(rows), rel=1e-3)


@pytest.mark.parametrize("include_seen", [False, True])
def test_lists_equal_brute_force_in_every_way_of_asking(log, fitted, model, include_seen):
    rows, blend = with_ages(log.train), fitted.summary["blend"]
    weights = blend["weights_with_seen" if include_seen else "weights"]
    assert all(weights[term] for term in ("factors", "trend_fast", "after_last"))
    for user in (3, 77):
        scores = dense_rating(fitted, rows, user, weights)
        if not include_seen:
            pairs = pd.DataFrame({"user": user, "item": range(ITEMS)})
            assert model.predict(pairs) == pytest.approx(scores, abs=2e-3)
            scores[rows.item[rows.user == user]] = -np.inf
        best = np.argsort(-scores)[:8]
        listed = model.recommend([user], 8, include_seen=include_seen)
        items, top_scores = model.top(user, 8, include_seen=include_seen)
        assert listed.item.tolist() == items.tolist() == best.tolist()
        assert listed.score.to_numpy() == pytest.approx(scores[best], abs=2e-3)
        assert top_scores == pytest.approx(scores[best], abs=2e-3)


def test_an_unknown_user_gets_what_is_trending(log, model):
    trending = np.argsort(-dense_trend(with_ages(log.train))[:, 1])[:5].tolist()
    with pytest.warns(UserWarning, match="trending"):
        assert model.recommend([-1], 5).item.tolist() == trending
    assert model.top(-1, 5)[0].tolist() == trending


@pytest.mark.parametrize("ways", [None, "halos", "users stay"])
def test_lists_are_the_same_on_one_block_and_on_many(tmp_path, monkeypatch, spread, ways):
    data, settings = planted_log(250, 150, 5000), QUICK_LOG | {"method": "grals"}
    data.train["time"] -= data.train.time % (3 * 86_400)  # ties, which no file's order may break
    one = fit(data, tmp_path / "one", 1, **settings)
    force(monkeypatch, ways)
    data.train = data.train.sample(frac=1, random_state=0)
    many = fit(data, tmp_path / "many", 7, several_workers(3), **settings)
    assert abs(stored_successors(one) - stored_successors(many)).max() < 1e-5
    lists = [GRAEM.load(fitted.store.url).recommend(k=5) for fitted in (one, many)]
    assert (lists[0].item == lists[1].item).mean() > 0.99
    assert lists[0].score.to_numpy() == pytest.approx(lists[1].score.to_numpy(), abs=0.02)


def test_a_history_s_newest_event_counts_at_once_whatever_the_order_of_its_rows(log, fitted, model):
    successors, own = stored_successors(fitted).toarray(), log.train[log.train.user == 3]
    is_fresh = ~np.isin(np.arange(ITEMS), own.item)
    source = ((successors * is_fresh).max(axis=1) * is_fresh).argmax()
    target = (successors[source] * is_fresh).argmax()
    newest = pd.DataFrame({"user": [3], "item": source, "time": log.train.time.max() + 60})
    listed = model.recommend(history=pd.concat([newest, own]), k=3)
    misdated = pd.concat([newest, own[1:], own[:1].assign(time=4_070_908_800)])
    assert model.recommend(history=misdated, k=3).item.tolist() == listed.item.tolist()
    assert listed.item[0] == target != model.top(3, 1)[0][0]
    assert model.top(3, 3, history=[*own.item, source])[0].tolist() == listed.item.tolist()


def test_an_item_with_features_and_no_events_is_listed():
    data = planted_log(600, 200, 12_000)
    tags = pd.DataFrame({"item": np.arange(200), "tag": [f"t{n // 10}" for n in range(200)]})
    rows = data.train[data.train.item != 55]
    lists = GRAEM(item_features=tags, **QUICK_LOG).fit(rows).recommend(k=40)
    fans = rows.user[rows.item // 10 == 5].value_counts()
    assert (lists.item == 55).any()
    assert lists.user[lists.item == 55].isin(fans.index).mean() > 0.9


@pytest.mark.parametrize("oddity", ["robot", "basket"])
def test_a_robot_or_a_huge_basket_does_not_dominate(tmp_path, oddity):
    data, rng = planted_log(1000, 300, 30_000), np.random.default_rng(0)
    if oddity == "robot":
        times = rng.choice(data.train.time, 60_000)
        odd = pd.DataFrame({"user": -1, "item": np.resize([0, 1], len(times)), "time": times})
    else:
        items = np.arange(3000) % 1500
        odd = pd.DataFrame({"user": -1, "item": items, "time": data.train.time.quantile(0.5)})
    usual = fit(Data(data.train, {}, data.test), tmp_path / "usual", **QUICK_LOG)
    found = fit(Data(pd.concat([data.train, odd]), {}, data.test), tmp_path / "odd", **QUICK_LOG)
    assert found.ndcg() > 0.95 * usual.ndcg()
    assert stored_successors(found)[0, 1] < np.median(stored_successors(usual).max(axis=1).data)
    assert found.zarr["item/trend"][:2, 1] == pytest.approx(
        usual.zarr["item/trend"][:2, 1], abs=1e-3
    )


def test_a_term_that_does_not_help_is_left_out_and_not_stored(tmp_path):
    """Only the trend is planted: everyone takes one of the few items of the moment."""
    rng, times = np.random.default_rng(0), np.arange(8000)
    rows = {
        "user": rng.integers(800, size=8000),
        "item": times // 1600 * 30 + rng.integers(30, size=8000),
    }
    found = fit(Data(pd.DataFrame(rows).assign(time=1.7e9 + 60 * times)), tmp_path, **QUICK_LOG)
    assert found.summary["blend"]["adds"]["successors"] is None
    assert "successors" not in found.zarr["item"]
    assert found.summary["held_out"]["ndcg"]["model"] > 0.2


def test_a_co_occurrence_weight_is_said_to_have_no_effect(log, tmp_path):
    found = fit(
        log, tmp_path, reporter=(reporter := Reporter()), **QUICK_LOG, co_occurrence_weight=1
    )
    assert not found.summary["co_occurrence_weight"]
    assert any("--co-occurrence-weight has no effect" in line for line in reporter.warnings)


def test_evaluate_counts_the_repeats_that_it_leaves_out_or_judges_them(log, model):
    test, seen = log.test[["user", "item"]], set(zip(log.train.user, log.train.item, strict=True))
    repeats = sum(pair in seen for pair in zip(test.user, test.item, strict=True))
    new, all_rows = (model.evaluate(test, include_seen=s)["ranking"] for s in (False, True))
    assert (new["seen_left_out"], all_rows["seen_left_out"]) == (repeats, 0)
    lists = model.recommend(test.user.unique(), 20, include_seen=True)
    hits = len(lists.merge(test.drop_duplicates()))
    assert all_rows["precision"] == pytest.approx(hits / len(lists))
    assert new["ndcg"] > new["trending"]["ndcg"] > new["popularity"]["ndcg"]


def test_evaluate_warns_if_the_trending_list_wins(log, model):
    test = pd.DataFrame({"user": log.train.user.unique(), "item": model.top(-1, 1)[0][0]})
    with pytest.warns(UserWarning, match="a list of the trending items 1.0000"):
        model.evaluate(test)


def test_exported_vectors_carry_the_trend_and_say_what_they_lack(graem, log, fitted, tmp_path):
    vectors = {}
    for side in ("user", "item"):
        out = tmp_path / f"{side}.parquet"
        assert "after_last" in graem("export", fitted.store.url, "--side", side, "--out", out).err
        vectors[side] = np.stack(pd.read_parquet(out).vector)
    weights = {n: w for n, w in fitted.summary["blend"]["weights"].items() if "after" not in n}
    expected = dense_rating(fitted, with_ages(log.train), 0, weights)
    assert vectors["item"] @ vectors["user"][0] == pytest.approx(expected, abs=2e-3)


def test_a_fit_on_a_cluster_gives_the_same_blend_and_shows_it(
    graem, cluster, spread, fitted, tmp_path
):
    flags = as_flags(QUICK_LOG)
    out = graem(
        "fit", fitted.files.train, "--out", tmp_path, "--scheduler", cluster.address, *flags
    ).out
    weights = GRAEM.load(tmp_path).summary_["blend"]["weights"]
    assert weights == pytest.approx(fitted.summary["blend"]["weights"], abs=0.05)
    graem("report", tmp_path, "--out", page := tmp_path / "report.html")
    trending = f"{fitted.summary['held_out']['ndcg']['trending']:.4f}"
    assert trending in out
    assert trending in page.read_text()
    adds = re.search(r"successors (\+0\.\d+)", out)[1]
    assert f'come next</td><td class="number">{adds}' in page.read_text()


def test_the_softmax_s_weights_are_those_that_scipy_finds():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(400, 30, 3)).astype(np.float32)
    chosen = (values @ [1.0, -0.5, 0] + rng.gumbel(size=(400, 30))).argmax(axis=1)
    is_hit = np.arange(30) == chosen[:, None]

    def loss(weights):
        logits, extra = values @ weights, weights - [1, 0, 0]
        return (np.log(np.exp(logits).sum(axis=1)) - logits[is_hit]).sum() + extra @ extra

    found = fit_softmax(
        Shortlists(np.zeros(is_hit.shape, int), values, is_hit, np.ones(400, int)), None
    )
    assert found.mean == pytest.approx(scipy.optimize.minimize(loss, np.zeros(3)).x, abs=0.01)


def test_weights_that_only_fit_noise_do_not_raise_the_reported_score():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(60, 100, 40)).astype(np.float32)
    is_hit = np.arange(100) == rng.integers(100, size=(60, 1))
    examples = Shortlists(np.zeros(is_hit.shape, int), values, is_hit, np.ones(60, int))
    reported = cross_validated_ndcgs(examples, None, [np.ones(40, bool)]).mean()
    assert examples.ndcg(fit_softmax(examples, None).mean) > 0.17 > 0.12 > reported


def two_tastes(date="2024-06-01"):
    """Each of four users has three of the kitchen's four items, and so do four campers."""
    kitchen, camp = ["kettle", "mug", "teapot", "tray"], ["tent", "stove", "rope", "boots"]
    rows = [
        (f"{group}{n}", item, date)
        for group, items in (("a", kitchen), ("b", camp))
        for n in range(4)
        for item in items[:n] + items[n + 1 :]
    ]
    return pd.DataFrame(rows, columns=["user", "item", "date"])


def dated(user, items, date):
    return pd.DataFrame({"user": user, "item": items, "date": date})


def test_rows_dated_in_the_future_do_not_erase_the_weights_of_the_rest():
    rows = pd.concat([two_tastes(), dated("cy", ["mug", "tray"], "2099-01-01")])
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        model = GRAEM(half_life=30, rank=2).fit(rows)
    assert "2 row(s) are dated" in str(caught[0].message)
    assert model.recommend(["b0", "b1", "a0"], 1).item.tolist() == ["tent", "stove", "kettle"]


def test_a_history_is_aged_by_the_model_s_half_life():
    old, new = dated("ann", ["kettle", "mug", "teapot"], "2022-06-01"), two_tastes()
    history = pd.concat([old, dated("ann", ["tent", "stove"], "2024-06-01")])
    with warnings.catch_warnings(action="ignore"):
        model = GRAEM(half_life=30, rank=2).fit(pd.concat([new, history]))
    fitted, folded = model.recommend(["ann"], 2), model.recommend(history=history, k=2)
    assert set(fitted.item) == set(folded.item) == {"boots", "rope"}


@pytest.mark.parametrize("holdout", [None, "random"])
def test_an_unknown_user_s_list_follows_the_half_life(holdout):
    old = dated(["a0", "a1", "a2", "a3"], "calendar2022", "2022-01-05")
    rows = pd.concat([old, dated(["b0", "b1", "b2"], "calendar2024", "2024-01-05")])
    with warnings.catch_warnings(action="ignore"):
        model = GRAEM(half_life=7, holdout=holdout).fit(rows)
    assert model.top("new", 2)[0].tolist() == ["calendar2024", "calendar2022"]
