"""Whether explanations are true of the score, and similar items alike, on public logs."""

import warnings

import numpy as np
import pandas as pd

from benchmarks.harness import Bench, table
from graem_dask import GRAEM

_USERS = 60
_BUYERS = {"Under 5": 0, "5 to 19": 5, "20 to 99": 20, "100 or more": 100}


def _is_explained(model: GRAEM, history: pd.DataFrame) -> list[bool]:
    """For each of a new user's top 10: whether `because` is one of the two items whose loss from
    the history lowers its score most."""
    listed, items = (
        model.recommend(history=history.assign(user="new"), explain=True),
        history.item.unique(),
    )
    lesser = pd.concat(history[history.item != item].assign(user=f"less {item}") for item in items)
    scores = model.recommend(history=lesser, allow=listed.item).sort_values("score")
    lowest = scores.groupby("item").head(2).groupby("item").user.agg(set)
    return [f"less {row.because}" in lowest[row.item] for row in listed.itertuples()]


def explanations(bench: Bench) -> str:
    """Takes each item out of a history in turn, for 60 users with 5 to 100 items."""
    rows = []
    for name, features in (("online-retail", False), ("beauty", True), ("ml-1m", True)):
        folder = bench.original(f"timed/{name}")
        train = pd.read_parquet(folder / "train.parquet")
        sizes = train.groupby("user").item.nunique()
        users = sizes[sizes.between(5, 100)].sample(_USERS, random_state=0).index
        with warnings.catch_warnings(action="ignore"):
            model = GRAEM(item_features=folder / "item_features.parquet" if features else None)
            model.fit(train)
            hits = [
                hit for user in users for hit in _is_explained(model, train[train.user == user])
            ]
        rows.append([name, f"{np.mean(hits):.1%}"])
    return table(["Data", "`because` is one of the two"], rows)


def similar_items(bench: Bench) -> str:
    """The share of an item's ten neighbours that have a word of its title, on online-retail fitted
    with no features, by the item's number of buyers."""
    folder, rows = bench.original("timed/online-retail"), []
    train, features = (pd.read_parquet(folder / f"{n}.parquet") for n in ("train", "item_features"))
    tags, buyers = features.groupby("item").tag.agg(set), train.groupby("item").user.nunique()
    with warnings.catch_warnings(action="ignore"):
        model = GRAEM().fit(train)
        for measure in ("shrunk", "cosine"):
            pairs = model.similar(measure=measure)
            ends = (
                pairs[end].map(lambda item: tags.get(item, set())) for end in ("source", "target")
            )
            is_alike = pd.Series([bool(a & b) for a, b in zip(*ends, strict=True)])
            bands = pd.cut(pairs.source.map(buyers), [*_BUYERS.values(), np.inf], right=False)
            shares = is_alike.groupby(bands, observed=False).mean()
            rows.append([measure, *("none listed" if np.isnan(s) else f"{s:.1%}" for s in shares)])
    return table(["Buyers", *_BUYERS], rows)
