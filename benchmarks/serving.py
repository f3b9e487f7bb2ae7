"""One request at a time, lists under rules, and new items with no refit."""

import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.harness import Bench, graem, table
from graem_dask import GRAEM

_USERS, _ITEMS, _EVENTS = 20_000, 27_000, 1_000_000
_RANKING = {"objective": "ranking", "rank": 256, "ridge": 0.01, "unseen_weight": 0.1}


def _milliseconds(*calls: Callable[[int], Any]) -> list[float]:
    """Medians over many users. The calls take turns."""

    def timed(call: Callable[[int], Any], user: int) -> float:
        started = time.perf_counter()
        call(user)
        return 1000 * (time.perf_counter() - started)

    rounds = [[timed(call, user) for call in calls] for user in range(300)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def top(bench: Bench) -> str:
    """Milliseconds for one user's top 10 of 27,000 items, on one thread. NumPy's are of a product,
    a mask of the rated items and `argpartition`."""
    rng, rows = np.random.default_rng(0), []
    pairs = {"user": rng.integers(_USERS, size=_EVENTS), "item": rng.integers(_ITEMS, size=_EVENTS)}
    ratings = pd.DataFrame(pairs).assign(rating=rng.integers(1, 6, _EVENTS))
    graph = rng.integers(_USERS, size=(10 * _USERS, 2))
    rated = ratings.groupby("user").item.unique()
    with_graph = {"user_graph": graph, "method": "grals", "graph_weight": 0.5}
    models = {
        "Ratings, rank 10": {"ridge": 6},
        "`graem-bayes`, rank 10": {"method": "graem-bayes"},
        "Ranking, rank 256": _RANKING,
        "And a neighbours' term": _RANKING | with_graph | {"neighbour_weight": 0.5},
    }
    for label, settings in models.items():
        with threadpool_limits(1):
            rows.append([label, *_requests(GRAEM(sweeps=2, **settings).fit(ratings), [*rated])])
    log = pd.read_parquet(bench.workload("log", 0.1) / "train")
    log["item"] = log.item * 10 + log.user % 10  # as many items as the others have
    with threadpool_limits(1):
        model = GRAEM(sweeps=2, **_RANKING).fit(log)
        rated = pd.Series(pd.factorize(log.item, sort=True)[0]).groupby(log.user).unique()
        rows.append(["Ranking with trend and successors", *_requests(model, [*rated])])
    header = (
        "Model",
        "`top`",
        "NumPy",
        "`allow`: the same list",
        "`allow`: a new array",
        "20 recent events",
    )
    return table(header, rows)


def _requests(model: GRAEM, rated: list[np.ndarray]) -> list[float]:
    def by_numpy(user: int) -> np.ndarray:
        scores = model.item_factors_ @ model.user_factors_[user]
        scores[rated[user]] = -np.inf
        return np.argpartition(scores, -10)[-10:]

    shuffled = np.random.default_rng(0).permutation(model.item_ids_)
    half, halves = shuffled[::2].tolist(), (shuffled[::2].copy(), shuffled[1::2].copy())

    def allowing(user: int) -> Any:
        return model.top(user, allow=half)

    def allowing_others(user: int) -> Any:
        return model.top(user, allow=halves[user % 2])

    def folding(user: int) -> Any:
        return model.top(user, recent=dict.fromkeys(range(user, user + 20), 4))

    return _milliseconds(model.top, by_numpy, allowing, allowing_others, folding)


def rules(bench: Bench) -> str:
    """Seconds of whole commands that list the top 10 of every user of ml20m, under each rule. The
    commands take turns. Groups by popularity are the hardest for a cap."""
    workload, rng, columns = bench.workload("ml20m"), np.random.default_rng(0), []
    train = pd.read_parquet(workload / "train")
    users, items = train.user.unique(), train.item.value_counts().index.to_numpy()
    with tempfile.TemporaryDirectory(dir=bench.work) as name:
        folder, places = Path(name), np.arange(len(items))
        tables = {
            "few": {"item": items, "group": places * 5 // len(items)},
            "many": {"item": items, "group": rng.integers(500, size=len(items))},
            "tenth": {"user": np.sort(users)[::10]},
            "own": {"user": users.repeat(100), "item": rng.choice(items, 100 * len(users))},
        }
        for stem, given in tables.items():
            pd.DataFrame(given).to_parquet(folder / stem)
        cases = {
            "None": (),
            "At most 2 from each of 5 groups by popularity": ("--groups=few", "--most-per-group=2"),
            "At most 1 from each of 500 random groups": ("--groups=many", "--most-per-group=1"),
            "100 candidates for each user": ("--candidates=own",),
            "`--explain`, for a tenth of the users": ("--explain", "--users=tenth"),
        }
        for objective in ("rating", "ranking"):
            graem("fit", workload / "train", "--objective", objective, "--out", folder / objective)
            command = "recommend", objective, "--out=top.parquet"
            for flags in cases.values():  # compiles the kernels
                graem(*command, *flags, f"--user={users[0]}", cwd=folder)
            times: dict[str, list[float]] = {label: [] for label in cases}
            for _ in range(bench.repeats):
                for label, flags in cases.items():
                    times[label].append(graem(*command, *flags, cwd=folder).seconds)
            columns.append(map(statistics.median, times.values()))
    return table(["Rule", "Ratings", "Ranking"], zip(cases, *columns, strict=True))


def new_items(bench: Bench) -> str:
    """MovieLens 100k with a tenth of the films unseen: the RMSE on all their ratings, as the mean
    over some such tenths. The features are each film's date and genres."""
    folder, results = bench.public("ml-100k"), []
    ratings = pd.concat(pd.read_csv(folder / f"{name}.csv") for name in ("train", "test"))
    films = pd.read_csv(bench.original("ml-100k/u.item"), sep="|", encoding="latin-1")
    features = films.iloc[:, [0, 2, *range(5, 24)]].set_axis(["item", *range(20)], axis=1)
    for seed in range(bench.repeats):
        is_new = np.random.default_rng(seed).random(len(films) + 1) < 0.1
        train, test = ratings[~is_new[ratings.item]], ratings[is_new[ratings.item]]
        bare, of_old = (
            GRAEM(item_features=own).fit(train) for own in (None, features[~is_new[1:]])
        )
        models = [bare, GRAEM(item_features=features).fit(train)]
        models += [own.with_new(item_features=features) for own in (of_old, bare)]
        results.append([model.evaluate(test)["rmse"] for model in models])
    labels = (
        "Unknown",
        "Features in the fit",
        "Added to a fit with the others' features",
        "Added to a fit with none",
    )
    errors = np.mean(results, axis=0)
    shares = (errors[0] - errors) / (errors[0] - errors[1])
    rows = (
        [name, f"{e:.4f}", f"{share:.0%}"]
        for name, e, share in zip(labels, errors, shares, strict=True)
    )
    return table(["The new films", "RMSE", "Share of the gain"], rows)
