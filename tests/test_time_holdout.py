"""Which rows a fit by time holds out, what it does with odd times, and that nothing leaks."""

import numpy as np
import pandas as pd
import pytest

from graem_dask._progress import Notice, Reporter
from tests.support import QUICK_LOG, Data, fit, planted, planted_log

pytestmark = pytest.mark.slow

DAY = 86_400


@pytest.fixture(scope="module")
def log():
    return planted_log()


@pytest.fixture(scope="module")
def fitted(log, tmp_path_factory):
    return fit(Data(log.train, {}, log.test), tmp_path_factory.mktemp("log"), **QUICK_LOG)


def fit_and_warnings(rows, folder, **settings):
    events = []
    found = fit(Data(rows), folder, None, None, Reporter(events.append), **QUICK_LOG | settings)
    return found, "\n".join(event.text for event in events if isinstance(event, Notice))


def since_of(fitted):
    return fitted.model.holdout.start


def test_the_latest_new_pairs_are_held_out(log, fitted):
    held_out, firsts = fitted.summary["held_out"], log.train.groupby(["user", "item"]).time.min()
    assert (held_out["by"], held_out["ratings"]) == ("time", (firsts >= since_of(fitted)).sum())
    assert (log.train.time >= since_of(fitted)).mean() == pytest.approx(0.1, abs=0.005)
    assert pd.Timestamp(held_out["since"]).timestamp() == since_of(fitted)


def test_trend_and_order_are_found_and_the_summary_foretells_the_test(log, fitted, tmp_path):
    at_random = fit(Data(log.train, {}, log.test), tmp_path, holdout="random", **QUICK_LOG)
    ndcg, adds = fitted.summary["held_out"]["ndcg"], fitted.summary["blend"]["adds"]
    assert adds["successors"] > 0.1 > adds["trend"] > 0.002
    assert fitted.ndcg() > 1.5 * at_random.ndcg()
    assert ndcg["model"] == pytest.approx(fitted.ndcg(), rel=0.3)
    assert ndcg["model"] > ndcg["trending"] > ndcg["popularity"]


def test_at_random_a_fit_is_that_of_the_log_without_its_times(log, tmp_path):
    timed = fit(Data(log.train), tmp_path / "a", holdout="random", **QUICK_LOG)
    bare = fit(Data(log.train[["user", "item"]]), tmp_path / "b", **QUICK_LOG)
    assert (timed.summary["held_out"], timed.summary["blend"]) == (bare.summary["held_out"], None)
    assert np.array_equal(timed.zarr["user/factors"][:], bare.zarr["user/factors"][:])
    assert "trend" not in timed.zarr["item"]


def test_shuffled_times_cost_at_most_two_percent(tmp_path):
    data = planted_log(2000, 400, 50_000)
    rows = data.train.sample(frac=1, random_state=0).assign(time=data.train.time.to_numpy())
    shuffled = Data(rows[5000:], {}, rows[:5000])
    by_time, at_random = (
        fit(shuffled, tmp_path / holdout, holdout=holdout, **QUICK_LOG)
        for holdout in ("time", "random")
    )
    assert by_time.ndcg() > 0.98 * at_random.ndcg()


def test_a_planted_leak_reaches_no_term_and_no_setting(log, tmp_path):
    """Every late event is of one of two items, which before were just like 998 others, with one
    stranger's event each. Whatever saw the late events would put them first, and score near 1."""
    early = log.train[log.train.time < log.train.time.quantile(0.9)]
    rare = np.arange(500, 1500)
    stranger = pd.DataFrame({"user": -rare, "item": rare, "time": early.time.min()})
    users = np.resize(early.user.unique(), (len(early) + len(rare)) // 9 - 10)
    times = early.time.max() + 1 + np.arange(len(users))
    late = pd.DataFrame({"user": users, "item": 1000 + users % 2, "time": times})
    found = fit(Data(pd.concat([stranger, early, late]), log.graphs), tmp_path, rank=16)
    assert late.time.min() - DAY < since_of(found) <= late.time.min()
    assert found.summary["sweeps"]["search"] > 0
    assert found.summary["blend"] is not None
    assert max(found.summary["held_out"]["ndcg"].values()) < 0.1
    assert found.zarr["item/trend"][:, 0].argmax() >= 200  # what is served has seen them


def test_late_repeats_do_not_leak_into_the_counts_that_are_judged(log, fitted, tmp_path):
    rows, is_late = log.train.copy(), log.train.time >= since_of(fitted)
    firsts = rows[~is_late].groupby("user").item.first()
    is_repeat = is_late & rows.duplicated(["user", "item"]) & rows.user.isin(firsts.index)
    is_repeat &= rows.groupby(["user", "item"]).time.transform("min") < since_of(fitted)
    rows.loc[is_repeat, "item"] = rows.user[is_repeat].map(firsts)
    assert (rows.item != log.train.item).sum() > 30
    moved = fit(Data(rows), tmp_path, **QUICK_LOG)
    assert moved.summary["held_out"] == fitted.summary["held_out"]
    assert (moved.zarr["user/events/indices"][:] != fitted.zarr["user/events/indices"][:]).any()


@pytest.mark.parametrize("stray", ["2099-01-01", "2025-06-01", "0001-01-01"])
def test_a_few_stray_dates_move_neither_the_holdout_nor_the_trend(log, fitted, tmp_path, stray):
    dated = log.train.assign(time=pd.to_datetime(log.train.time, unit="s").astype(str))
    strays = dated[:20].assign(item=dated.item.value_counts().index[-1], time=f"{stray} 00:00:00")
    found, warnings = fit_and_warnings(pd.concat([dated, strays]), tmp_path)
    assert since_of(found) == pytest.approx(since_of(fitted), abs=DAY / 4)
    assert found.zarr["item/trend"][:] == pytest.approx(fitted.zarr["item/trend"][:], abs=0.01)
    assert ("after all the rest" in warnings) == (stray > "2")


@pytest.mark.parametrize(
    ("change", "settings", "cause"),
    [
        (lambda rows: rows.assign(time=rows.time.max()), {}, "all equal, or nearly"),
        (lambda rows: rows.assign(time=rows.time.clip(upper=rows.time.quantile(0.2))), {}, "equal"),
        (lambda rows: rows.assign(time=1.7e9 + 3600 * (rows.user // 10)), {}, "by new users"),
        (lambda rows: rows.assign(time="01/02/2024 10:00"), {}, "--time-format"),
        (lambda rows: rows[["user", "item"]], {"holdout": "time"}, "--time-column"),
    ],
)
def test_unusable_times_fall_back_with_their_cause(log, tmp_path, change, settings, cause):
    found, warnings = fit_and_warnings(change(log.train), tmp_path, **settings)
    assert (found.summary["held_out"]["by"], found.summary["blend"]) == ("random", None)
    assert cause in warnings


def test_a_window_is_counted_from_the_newest_real_time(log, tmp_path):
    rows = pd.concat([log.train, log.train[:3].assign(time=4_070_908_800)])
    found, _ = fit_and_warnings(rows, tmp_path, window=30)
    is_old = rows.time < log.train.time.max() - 30 * DAY
    assert found.summary["inputs"]["ratings"]["left_out"]["before_window"] == is_old.sum()
    assert found.summary["ratings"] == len(rows[~is_old].drop_duplicates(["user", "item"]))


def test_ratings_are_held_out_by_time_only_on_request(tmp_path):
    rows = planted().train
    rows = rows.assign(time=1_700_000_000 + 60 * np.arange(len(rows)))
    rows.loc[rows.index[-300:], "rating"] += 3
    usual, by_time = (
        fit(Data(rows), tmp_path / str(holdout), ridge=1, holdout=holdout).summary["held_out"]
        for holdout in (None, "time")
    )
    assert (usual["by"], by_time["by"]) == ("random", "time")
    assert by_time["rmse"]["no_graph"] > 2.8 > 1.5 > usual["rmse"]["no_graph"]


def test_a_given_neighbour_weight_is_not_replaced_in_silence(log, tmp_path):
    notices = []
    fit(log, tmp_path, None, None, Reporter(notices.append), neighbour_weight=0.5, **QUICK_LOG)
    assert "--neighbour-weight is replaced" in str(notices)
