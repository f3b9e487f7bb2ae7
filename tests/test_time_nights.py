"""Nightly runs on a log with times: last night's score, the weights that carry over, the gate."""

import shutil

import numpy as np
import pandas as pd
import pytest

from benchmarks.nights import bad_days, refit
from graem_dask import GRAEM
from graem_dask._progress import Reporter
from graem_dask._refit.metrics import recorded
from tests.support import RELEASED, planted, planted_log

pytestmark = pytest.mark.slow

MODEL = "rank = 16\nridge = 0.01\nunseen_weight = 0.1\n"


@pytest.fixture(scope="module")
def log():
    data = planted_log(1500, 300, 40_000)
    return pd.concat([data.train, data.test]).assign(day=lambda rows: rows.time // 86_400 - 19_723)


def until(log, day):
    return log[log.day < day].drop(columns="day")


def of_day(log, day):
    return log[log.day == day].drop(columns="day")


@pytest.fixture(scope="module")
def first_night(log, tmp_path_factory):
    refit({"ratings": until(log, 90)}, store := tmp_path_factory.mktemp("first") / "m", MODEL)
    return store


@pytest.fixture
def store(first_night, tmp_path):
    return shutil.copytree(first_night, tmp_path / "m")


def test_last_night_s_score_is_that_of_the_published_lists_on_the_new_events(log, store):
    day = of_day(log, 90)
    expected = GRAEM.load(store).evaluate(day[day.user.isin(until(log, 90).user)])["ranking"]
    with recorded(store.parent / "night.prom", str(store), Reporter()) as summary:
        summary |= refit({"ratings": until(log, 91)}, store, MODEL)
    night = summary["last_night"]
    assert (summary["outcome"], night["users"]) == ("published", expected["users"])
    assert night["ndcg"] == pytest.approx(expected["ndcg"])
    assert night["trending"] == pytest.approx(expected["trending"]["ndcg"])
    assert pd.Timestamp(summary["held_out"]["since"]).timestamp() == until(log, 90).time.max()
    lines = (store.parent / "night.prom").read_text().splitlines()
    (line,) = (line for line in lines if "last_night_ndcg{" in line and '"model"' in line)
    assert float(line.split()[-1]) == pytest.approx(night["ndcg"], rel=1e-4)


def test_warm_nights_are_published_and_keep_up_with_a_cold_fit(log, store, tmp_path):
    nights = [refit({"ratings": until(log, day)}, store, MODEL) for day in range(91, 97)]
    assert [night["outcome"] for night in nights] == ["published"] * 6
    assert nights[-1]["blend"]["weights"] != nights[0]["blend"]["weights"]
    refit({"ratings": until(log, 96)}, tmp_path / "cold", MODEL)
    future = log[log.day >= 96][["user", "item"]]
    warm, cold = (GRAEM.load(m).evaluate(future)["ranking"] for m in (store, tmp_path / "cold"))
    assert warm["ndcg"] > 0.96 * cold["ndcg"] > cold["trending"]["ndcg"]


@pytest.mark.parametrize("fault", ["swapped", "random items"])
def test_a_corrupt_day_is_held_back(log, store, fault):
    days = bad_days(pd.concat([of_day(log, 90), of_day(log, 91)]))
    summary = refit({"ratings": pd.concat([until(log, 90), days[fault]])}, store, MODEL)
    assert (summary["published"], summary["gate"]["passed"]) == (False, False)
    assert "agree" in " ".join(summary["gate"]["reasons"])


@pytest.mark.parametrize("late", ["three new rows", "only old rows"])
def test_a_night_with_next_to_nothing_to_judge_keeps_the_weights(log, store, late):
    before, rows = GRAEM.load(store).summary_["blend"]["weights"], of_day(log, 90)[:3]
    rows = rows.assign(time=until(log, 90).time.min()) if late == "only old rows" else rows
    summary = refit({"ratings": pd.concat([until(log, 90), rows])}, store, MODEL)
    assert summary["outcome"] == "published"
    weights = [[*of.values()] for of in (summary["blend"]["weights"], before)]
    assert np.allclose(*weights, atol=0.3)


@pytest.mark.parametrize(("first", "then"), [("random", "time"), ("time", "random")])
def test_a_change_of_holdout_does_not_hold_a_night_back(log, tmp_path, first, then):
    for day, holdout in ((90, first), (91, then)):
        summary = refit(
            {"ratings": until(log, day)}, tmp_path / "m", f'{MODEL}holdout = "{holdout}"'
        )
    assert (summary["outcome"], summary["held_out"]["by"]) == ("published", then)


def test_the_first_night_by_time_after_release_0_3_is_published(tmp_path):
    shutil.unpack_archive(RELEASED / "0.3.0.tar.gz", tmp_path)
    names = {"ratings": "train", "user_graph": "user_graph", "item_graph": "item_graph"}
    tables = {key: pd.read_csv(tmp_path / f"ranking/{name}.csv") for key, name in names.items()}
    tables["ratings"]["time"] = 1_700_000_000 + 60 * tables["ratings"].index
    model = "rank = 8\nneighbour_weight = 0.3"
    strict = "[recommend]\nk = 3\n[gate]\nmax_list_change = 0.1"
    summary = refit(tables, tmp_path / "ranking/model", model, strict)
    assert (summary["outcome"], summary["held_out"]["by"]) == ("published", "time")
    assert summary["gate"]["against"] is not None


def test_a_night_whose_times_are_all_equal_is_held_back_and_not_remembered(log, store):
    flat = until(log, 91).assign(time=log.time.min())
    assert "could be used before" in str(refit({"ratings": flat}, store, MODEL)["gate"]["reasons"])
    refit({"ratings": flat}, store := store.with_name("first-flat"), MODEL)
    assert refit({"ratings": until(log, 91)}, store, MODEL)["held_out"]["by"] == "time"


def test_a_log_whose_latest_users_are_all_new_still_starts_warm(log, tmp_path):
    rows = until(log, 90).assign(time=lambda rows: 1.7e9 + 3600 * (rows.user // 10))
    nights = [refit({"ratings": rows[rows.user < n]}, tmp_path / "m", MODEL) for n in (1450, 1500)]
    assert (nights[1]["held_out"]["by"], nights[1]["warm_start"]) == (
        "random",
        nights[0]["version"],
    )


def test_a_lucky_quiet_night_does_not_hold_back_the_next(log, store):
    (best,), _ = GRAEM.load(store).top(0, 1)
    lucky = pd.DataFrame({"user": [0], "item": best, "time": until(log, 90).time.max() + 1})
    quiet = refit({"ratings": pd.concat([until(log, 90), lucky])}, store, MODEL)
    strict = "[gate]\nmin_agreement = 0.6"
    after = refit({"ratings": pd.concat([until(log, 91), lucky])}, store, MODEL, strict)
    assert quiet["held_out"]["ndcg"]["model"] > 2 * after["last_night"]["ndcg"]
    assert after["outcome"] == "published"


@pytest.mark.parametrize("are_old_rows_scrambled", [False, True])
def test_ratings_by_time_are_gated_on_the_latest_rows(tmp_path, are_old_rows_scrambled):
    rows, model = planted(ratings=7000).train, 'ridge = 1\nholdout = "time"'
    rows = rows.assign(time=1_700_000_000 + 60 * np.arange(len(rows)))
    old, new = rows[:-500], rows[-500:]
    refit({"ratings": old}, tmp_path / "m", model)
    if are_old_rows_scrambled:
        old = old.assign(rating=np.roll(old.rating, 1))
    gate = refit({"ratings": pd.concat([old, new])}, tmp_path / "m", model)["gate"]
    assert gate["passed"] != are_old_rows_scrambled
    assert ("on the latest rows" in str(gate["reasons"])) == are_old_rows_scrambled
