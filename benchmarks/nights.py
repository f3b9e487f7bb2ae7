"""A week of nightly refits, each beside a cold fit of the same night's data."""

import shutil
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import date
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.datasets import text_table
from benchmarks.harness import Bench, table
from graem_dask._cluster.inline import InlineRunner
from graem_dask._progress import Reporter
from graem_dask._refit.job_file import read_job
from graem_dask._refit.run import Refit
from graem_dask._serve.evaluation.evaluate import evaluate
from graem_dask._serve.evaluation.ranking_quality import ranking_quality
from graem_dask._store.location import Location
from graem_dask._store.model import StoredModel
from graem_dask._summary import held_out_score
from graem_dask._tables.kinds import KIND_FOR, Reading
from graem_dask._tables.reader import open_table

NIGHTS, GROWTH = 7, 1.02
_HEADER = "Data", "Published", "Sweeps", "Cold sweeps", "And its search", "Worst ratio"
Tables = dict[str, pd.DataFrame]  # by a job's keys: ratings, user_graph and item_graph


def week(whole: Tables, seed: int = 0) -> Iterator[Tables]:
    """Night 0, and seven more. Each brings 2% more users with all that is theirs, and 2% more
    ratings and edges of the others. The last has everything."""
    rng = np.random.default_rng(seed)
    users = whole["ratings"]["user"].unique()
    joined = pd.Series(rng.random(len(users)), users)
    arrivals = {}
    for name, rows in whole.items():
        ends = {"ratings": ["user"], "user_graph": ["source", "target"]}.get(name, [])
        times = [rows[end].map(joined).fillna(0) for end in ends]
        arrivals[name] = np.max([rng.random(len(rows)), *times], axis=0)
    for night in range(NIGHTS + 1):
        now = GROWTH ** (night - NIGHTS)
        yield {name: rows[arrivals[name] <= now] for name, rows in whole.items()}


def refit(tables: Tables, store: Path, model: str = "", more: str = "") -> dict[str, Any]:
    """Write the night's files and a job, and run it. `model` and `more` are lines of the job."""
    store.parent.mkdir(parents=True, exist_ok=True)
    for name, rows in tables.items():
        rows.to_parquet(store.parent / f"{name}.parquet", index=False)
    data = "\n".join(f'{name} = "{name}.parquet"' for name in tables)
    job = store.with_suffix(".toml")
    job.write_text(f'[data]\n{data}\n[model]\n{model}\n[output]\nstore = "{store.name}"\n{more}')
    opened = Refit.open(read_job(Location.of(job), date.today()), Reporter())
    return opened.run(InlineRunner(), force=False)


@dataclass(frozen=True)
class Night:
    outcome: str
    sweeps: int
    cold_sweeps: int  # not counting its search, or the measuring of its gain
    cold_search_sweeps: int
    test_change: float  # against the cold fit's, as a share
    held_out_change: float


def compare(
    whole: Tables, test: Path, folder: Path, model: str = "", count: int = NIGHTS
) -> list[Night]:
    """Warm fits against cold ones, on the first nights of a week."""

    def score(store: Path) -> float:
        stored = StoredModel.open(Location.of(store))
        pairs = open_table(Location.of(test), Reading(KIND_FOR[stored.objective]))
        if stored.objective == "ranking":
            return ranking_quality(InlineRunner(), stored, pairs, 20, None, Reporter())["ndcg"]
        return evaluate(InlineRunner(), stored, pairs, Reporter())["rmse"]

    first, *later = islice(week(whole), count + 1)
    refit(first, folder / "warm", model)
    results = []
    for number, tables in enumerate(later):
        stores = folder / "warm", folder / f"cold-{number}"
        warm, cold = (refit(tables, store, model) for store in stores)
        searching = cold["sweeps"]["search"] + cold["sweeps"].get("gain", 0)
        results.append(
            Night(
                warm["outcome"],
                sum(warm["sweeps"].values()),
                sum(cold["sweeps"].values()) - searching,
                searching,
                score(stores[0]) / score(stores[1]) - 1,
                held_out_score(warm).value / held_out_score(cold).value - 1,
            )
        )
    return results


def row(name: str, folder: Path, model: str) -> list[str]:
    def read(stem: str) -> pd.DataFrame:
        (path,) = folder.glob(f"{stem}*")
        return pd.read_csv(path) if path.suffix == ".csv" else pd.read_parquet(path)

    graphs = {file.stem: read(file.stem) for file in folder.glob("*_graph.*")}
    with tempfile.TemporaryDirectory() as work:
        found = compare(
            {"ratings": read("train")} | graphs, next(folder.glob("test*")), Path(work), model
        )

    def span(field: str, form: str) -> str:
        values = [getattr(night, field) for night in found]
        return " to ".join(dict.fromkeys(format(end, form) for end in (min(values), max(values))))

    return [
        name,
        str(sum(night.outcome == "published" for night in found)),
        span("sweeps", "d"),
        span("cold_sweeps", "d"),
        span("cold_search_sweeps", "d"),
        f"{max(night.sweeps / night.cold_sweeps for night in found):.2f}",
        span("test_change", "+.2%"),
        span("held_out_change", "+.2%"),
    ]


def nights(bench: Bench) -> str:
    """Seven warm refits, each against a cold fit of the same data; ranges over the nights."""
    names = "ml-100k", "flixster", "douban", "filmtrust"
    folders = {name: bench.public(name) for name in names} | {"planted": bench.workload("planted")}
    rows = [row(name, folder, "") for name, folder in folders.items()]
    rows.append(row("planted, `--prune mixture`", folders["planted"], 'prune = "mixture"'))
    rows.append(row("ml-100k, `graem-bayes`", folders["ml-100k"], 'method = "graem-bayes"'))
    return table((*_HEADER, "Test RMSE", "Held-out RMSE"), rows)


def ranking_nights(bench: Bench) -> str:
    """The same under `ranking`, for seven warm refits with 2% more events each."""
    folders = {"lastfm": bench.clicks("lastfm"), "ml-100k": bench.public("ml-100k")}
    rows = [row(name, folder, 'objective = "ranking"') for name, folder in folders.items()]
    return table((*_HEADER, "Test NDCG", "Held-out NDCG"), rows)


def bad_days(day: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Ways in which a day's rows can go wrong."""
    rng, days = np.random.default_rng(0), {}
    if "rating" in day:
        days = {f"all {stars}": day.assign(rating=stars) for stars in (1, 5)}
        days["reversed"] = day.assign(rating=day.rating.min() + day.rating.max() - day.rating)
    days["swapped"] = day.assign(user=day.item, item=day.user)
    return days | {"random items": day.assign(item=rng.integers(day.item.max(), size=len(day)))}


def gate(bench: Bench) -> str:
    """The last 15 days of MovieLens 100k, of 2,000 rows each; and each of three, gone wrong."""
    names = ["user", "item", "rating", "time"]
    files = (bench.original(f"ml-100k/u1.{part}") for part in ("base", "test"))
    log = pd.concat(text_table(file, names) for file in files)
    log, rows = log.sort_values("time", kind="stable"), []
    for objective, columns in (("rating", names[:3]), ("ranking", names[:2])):
        results = defaultdict(list)
        with tempfile.TemporaryDirectory() as work:
            refit({"ratings": log[columns][:70_000]}, store := Path(work, "model"))
            for end in range(70_000, 100_000, 2000):
                past, day = log[columns][:end], log[columns][end : end + 2000]
                for name, bad in bad_days(day).items() if end % 10_000 == 2000 else ():
                    copy = shutil.copytree(store, Path(work, f"{name}-{end}"))
                    results[name].append(refit({"ratings": pd.concat([past, bad])}, copy))
                results["honest"].append(refit({"ratings": pd.concat([past, day])}, store))
        rows += [[objective, name, *_gate_figures(own)] for name, own in results.items()]
    return table(["Objective", "Day", "Published", "Agreement", "RMSE over expected"], rows)


def honest_nights(bench: Bench) -> str:
    """Nights that must all be published: the last days of two public logs, and the nights on which
    generated clicks pass 5 and 10 million, where the share that is held out halves."""
    rows = []
    for name, days in (("movietweetings", 38), ("online-retail", 19)):
        log = pd.concat(
            pd.read_parquet(bench.original(f"timed/{name}/{part}.parquet"))
            for part in ("train", "test")
        )
        dates = pd.to_datetime(log.timestamp, unit="s").dt.normalize()
        ends = np.unique(dates)[-days - 1 :]
        for holdout in ("time", "random"):
            nights = (log[dates <= end] for end in ends)
            rows.append([f"{name}, {holdout}", *_published(nights, f'holdout = "{holdout}"')])
    clicks = pd.read_parquet(bench.workload("ml20m") / "train", columns=["user", "item"])
    clicks = clicks.sample(frac=1, random_state=0)
    for size in (5_000_000, 10_000_000):
        nights = (clicks[: round(size * share)] for share in (0.99, 1.01, 1.03))
        rows.append([f"Across {size:,} events", *_published(nights, "rank = 64")])
    header = "Log", "Published", "The summary's NDCG, at worst", "On the same rows", "Reasons"
    return table(header, rows)


def _published(nights: Iterable[pd.DataFrame], model: str = "") -> list[str]:
    with tempfile.TemporaryDirectory() as work:
        store, more = Path(work, "model"), "keep = 2\n[recommend]"
        gates = [refit({"ratings": log}, store, model, more)["gate"] for log in nights][1:]
    changes = (
        [gate["ndcg"] / gate["ndcg_before"] - 1 for gate in gates],
        [same["score"] / same["score_before"] - 1 for gate in gates if (same := gate["same_rows"])],
    )
    passed = f"{sum(gate['passed'] for gate in gates)} of {len(gates)}"
    reasons = " / ".join(reason for gate in gates for reason in gate["reasons"])
    return [passed, *(f"{min(some):+.1%}" if some else "" for some in changes), reasons]


def _gate_figures(runs: list[dict[str, Any]]) -> list[str]:
    new = [run["gate"]["new_rows"] for run in runs]
    agreements = [own["agreement"] for own in new if own["agreement"] is not None]
    errors = [own["rmse"] / own["expected_rmse"] for own in new if own["rmse"]]
    spans = (f"{min(own):.2f} to {max(own):.2f}" if own else "" for own in (agreements, errors))
    return [f"{sum(run['published'] for run in runs)} of {len(runs)}", *spans]
