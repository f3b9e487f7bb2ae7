"""Ranking on logs that are cut by time: the lists, nightly runs, and what the time terms cost."""

import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import Bench, gigabytes, graem, run, table
from benchmarks.nights import refit
from graem_dask import GRAEM

CUT_AT_A_MOMENT = "movietweetings", "online-retail", "grocery"
LAST_EVENT_LEFT_OUT = "beauty", "toys", "ml-1m"
DAY = 86_400


def ndcg_of(lists: pd.DataFrame, relevant: pd.DataFrame, k: int = 20) -> float:
    """The mean over the users of `relevant`, computed without the product."""
    relevant, gains = relevant[["user", "item"]].drop_duplicates(), 1 / np.log2(np.arange(k) + 2)
    ideal = relevant.groupby("user").size().clip(upper=k).map(lambda size: gains[:size].sum())
    hits = lists[lists["rank"] <= k].merge(relevant)
    return float((gains[hits["rank"] - 1] / hits.user.map(ideal)).sum() / len(ideal))


def new_pairs(rows: pd.DataFrame, past: pd.DataFrame) -> pd.DataFrame:
    """The rows of returning users whose pairs are not in `past`."""
    pairs, seen = (pd.MultiIndex.from_frame(part[["user", "item"]]) for part in (rows, past))
    return rows[rows.user.isin(past.user) & ~pairs.isin(seen)]


def _parts(bench: Bench, name: str, *stems: str) -> list[pd.DataFrame]:
    return [pd.read_parquet(bench.original(f"timed/{name}/{stem}.parquet")) for stem in stems]


def _implicit(past: pd.DataFrame, relevant: pd.DataFrame, k: int) -> float:
    """implicit's best NDCG of three settings at rank 128, chosen on the test rows."""
    with tempfile.TemporaryDirectory() as folder:
        rows = pd.concat([past, relevant])
        codes = pd.DataFrame({side: pd.factorize(rows[side])[0] for side in ("user", "item")})
        codes[: len(past)].to_parquet(Path(folder, "train.parquet"))
        codes[len(past) :].to_parquet(Path(folder, "test.parquet"))
        peer = "-m", "benchmarks.peers", "implicit_lists", folder, 128, 10
        return max(run(*peer, *pair, k).result["ndcg"] for pair in ((0.01, 1), (30, 3), (50, 10)))


def _cases(bench: Bench, name: str, model: GRAEM) -> Iterator[list[Any]]:
    """Yield each case's name, and the NDCG of our lists, of the trending ones and of implicit's."""
    train, test = _parts(bench, name, "train", "test")
    if name in LAST_EVENT_LEFT_OUT:
        (history,) = _parts(bench, name, "history")
        ours = ndcg_of(model.recommend(history=history, k=10), test, 10)
        trending = _less_seen(model.top(None, 3000)[0], test.user, history)
        yield [name, ours, ndcg_of(trending, test, 10), _implicit(history, test, 10)]
        return
    is_returning = test.user.isin(train.user)
    cases = {name: (test[is_returning], False)}
    if name == "movietweetings":
        cases["Its cold users"] = test[~is_returning], False
    if name == "online-retail":
        cases["Its repeats"] = test[is_returning], True
    for case, (rows, include_seen) in cases.items():
        found = model.evaluate(rows[["user", "item"]], include_seen=include_seen)["ranking"]
        peer = _implicit(train, new_pairs(test, train), 20) if case == name else None
        yield [case, found["ndcg"], found["trending"]["ndcg"], peer]


def tomorrow(bench: Bench) -> str:
    """Test NDCG with no flag but the features: at 20 on the first three logs, and else at 10."""
    rows = []
    for name in (*CUT_AT_A_MOMENT, *LAST_EVENT_LEFT_OUT):
        folder = bench.original(f"timed/{name}")
        with warnings.catch_warnings(action="ignore"):
            model = GRAEM(item_features=folder / "item_features.parquet")
            held_out = model.fit(folder / "train.parquet").summary_["held_out"]["ndcg"]["model"]
            for case, *scores in _cases(bench, name, model):
                scores.append(held_out if case in CUT_AT_A_MOMENT else None)
                rows.append([case, *("" if score is None else f"{score:.4f}" for score in scores)])
    return table(["Data", "Ours", "Trending", "implicit", "Our summary's"], rows)


def _less_seen(items: Any, users: pd.Series, past: pd.DataFrame) -> pd.DataFrame:
    """For each user, the first 20 of `items` that they have not had."""
    seen, items = past.groupby("user").item.agg(set), list(items)
    rows = []
    for user in users.unique():
        unseen = [item for item in items[: 20 + len(seen[user])] if item not in seen[user]]
        rows += [(user, item, rank) for rank, item in enumerate(unseen[:20], 1)]
    return pd.DataFrame(rows, columns=["user", "item", "rank"])


def _next_day(store: Path, log: pd.DataFrame, end: int, days: int = 1) -> tuple[float, float]:
    """The NDCG@20 of a store's lists, and of a trending list with a half-life of three days."""
    past = log[log.timestamp < end]
    relevant = new_pairs(log[log.timestamp.between(end, end + days * DAY, "left")], past)
    trend = (0.5 ** ((end - past.timestamp) / (3 * DAY))).groupby(past.item).sum()
    trending = _less_seen(trend.sort_values(ascending=False).index, relevant.user, past)
    ours = GRAEM.load(store).recommend(relevant.user.unique(), 20)
    return ndcg_of(ours, relevant), ndcg_of(trending, relevant)


def timed_nights(bench: Bench) -> str:
    """Nightly runs on movietweetings, scored on the next day's returning users. Ten end 21 to 12
    days before its last event. Then thirty warm ones; their last five stand beside cold fits."""
    log, rows = pd.concat(_parts(bench, "movietweetings", "train", "test")), []

    def night(store: Path, days_before: int) -> tuple[bool, float, float]:
        end = log.timestamp.max() - days_before * DAY
        summary = refit({"ratings": log[log.timestamp < end]}, store, more="keep = 2")
        return summary["published"], *_next_day(store, log, end)

    with tempfile.TemporaryDirectory() as work:
        runs = {
            "Ten nights": [night(Path(work, "ten"), days) for days in range(21, 11, -1)],
            "Thirty warm nights": [night(Path(work, "warm"), days) for days in range(42, 11, -1)],
            "Cold fits": [night(Path(work, f"cold-{days}"), days) for days in range(16, 11, -1)],
        }
    for name, nights in runs.items():
        published, *scores = np.transpose(nights)
        ours, trending = (own[-5:].mean() if name != "Ten nights" else own.mean() for own in scores)
        rows.append([name, f"{published.sum():.0f} of {len(nights)}", f"{ours:.4f}", trending])
    return table(["Runs", "Published", "NDCG@20", "Trending"], rows)


def time_terms_cost(bench: Bench) -> str:
    """A whole default fit of `graem synth log`, and the top 10 of all its users."""
    workload, rows = bench.workload("log"), []
    for holdout in ("random", "time"):
        with tempfile.TemporaryDirectory(dir=bench.work) as store:
            fitted = graem("fit", workload / "train", "--out", store, "--holdout", holdout)
            listed = graem("recommend", store, "-k", 10, "--out", Path(store, "top.parquet"))
            ndcg = graem("evaluate", store, workload / "test").result["ranking"]["ndcg"]
        summary = fitted.result
        peak = f"{gigabytes(fitted.peak)} ({gigabytes(summary['memory']['estimate'])})"
        phases = ", ".join(
            f"{name} {took:.0f}" for name, took in summary["seconds"].items() if took
        )
        rows.append([holdout, fitted.seconds, listed.seconds, ndcg, peak, phases])
    header = "Holdout", "Fit (s)", "`recommend` (s)", "Test NDCG", "Peak (estimate)", "Phases (s)"
    return table(header, rows)
