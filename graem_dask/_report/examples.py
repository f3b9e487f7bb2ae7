"""A ranking model's lists for a sample of users: how far they spread, and some to read."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from graem_dask._cluster.runner import Runner
from graem_dask._ids.index import IdIndex
from graem_dask._progress import Reporter
from graem_dask._serve.lists.recommend import recommend
from graem_dask._serve.lists.request import Request
from graem_dask._serve.lists.similar import Similarity, similar
from graem_dask._serve.output import MemorySink
from graem_dask._serve.sides import StoredMatrix
from graem_dask._store.arrays import Array
from graem_dask._store.model import StoredModel

Rows = list[dict[str, Any]]

_SAMPLED_USERS, _LIST_LENGTH = 2000, 10
_USERS_SHOWN, _LINES = 12, 5
_ITEMS_SHOWN = 0, 0.01, 0.05, 0.15, 0.3, 0.5  # by their place among all, from the most popular
_BANDS = {"The top 1% of items": 0.01, "The next 9%": 0.1, "The other 90%": 1}


class Reach(NamedTuple):
    """How far the sampled users' lists spread over the catalogue."""

    users: int
    k: int
    items: int  # that are in any list
    bands: list[tuple[str, float, float]]  # by popularity: the share of the lists, and of the log


class UserExample(NamedTuple):
    user: int | str
    total: int  # of their items
    own: list[int | str]  # the latest first, if the model has times
    listed: Rows


class Examples(NamedTuple):
    reach: Reach
    users: list[UserExample]
    neighbours: dict[int | str, Rows]

    @staticmethod
    def of(runner: Runner, model: StoredModel, with_users: bool) -> "Examples":
        counts, items = (model.array(side, "rating_counts").read() for side in ("user", "item"))
        sample = np.random.default_rng(0).permutation(np.flatnonzero(counts))[:_SAMPLED_USERS]
        by_popularity = np.argsort(-items, kind="stable")
        shown = sample[np.argsort(counts[sample], kind="stable")]
        shown = shown[
            np.unique(((np.arange(_USERS_SHOWN) + 0.5) / _USERS_SHOWN * len(shown)).astype(int))
        ]
        return Examples(
            _reach(runner, model, np.sort(sample), items, by_popularity),
            _users(runner, model, shown, counts) if with_users else [],
            _neighbours(runner, model, by_popularity),
        )


def _table(write: Callable[..., Any], runner: Runner, model: StoredModel, asked: Any) -> pa.Table:
    write(runner, model, asked, sink := MemorySink(), Reporter())
    return sink.table


def _reach(
    runner: Runner, model: StoredModel, users: Array, counts: Array, by_popularity: Array
) -> Reach:
    request = Request(_LIST_LENGTH, IdIndex.of(model, "user").take(users))
    listed = _table(recommend, runner, model, request)["item"].combine_chunks()
    in_lists = np.bincount(IdIndex.of(model, "item").find(listed), minlength=len(counts))
    ends = np.ceil(np.array([*_BANDS.values()]) * len(counts)).astype(int) - 1
    shares = (
        np.diff(n[by_popularity].cumsum()[ends], prepend=0) / max(1, n.sum())
        for n in (in_lists, counts)
    )
    bands = [*zip(_BANDS, *shares, strict=True)]
    return Reach(len(users), _LIST_LENGTH, int(np.count_nonzero(in_lists)), bands)


def _users(runner: Runner, model: StoredModel, rows: Array, counts: Array) -> list[UserExample]:
    ids, items = IdIndex.of(model, "user").take(rows), IdIndex.of(model, "item")
    lists = _table(recommend, runner, model, Request(_LINES, ids, explain=True)).to_pylist()
    name = "events" if model.has("user", "events/indptr") else "rated"
    own, examples = StoredMatrix(model, "user", name)[rows], []
    for at, user in enumerate(ids.to_pylist()):
        latest = [*dict.fromkeys(own.indices[own.indptr[at] : own.indptr[at + 1]][::-1])][:_LINES]
        listed = [row for row in lists if row["user"] == user]
        names = items.take(np.array(latest, int)).to_pylist()
        examples.append(UserExample(user, int(counts[rows[at]]), names, listed))
    return examples


def _neighbours(runner: Runner, model: StoredModel, by_popularity: Array) -> dict[int | str, Rows]:
    places = np.unique((np.array(_ITEMS_SHOWN) * len(by_popularity)).astype(int))
    asked = IdIndex.of(model, "item").take(by_popularity[places])
    found: dict[int | str, Rows] = {}
    table = _table(similar, runner, model, Similarity("item", _LINES, asked, measure="shrunk"))
    for row in table.to_pylist():
        found.setdefault(row["source"], []).append(row)
    return found
