"""Whether tonight's ids are still those that a version knows. Its readers join on them."""

from typing import NamedTuple

import pyarrow as pa

from graem_dask._sides import Side
from graem_dask._store.arrays import StoredArray
from graem_dask._store.dataset import Dataset
from graem_dask._store.model import StoredModel
from graem_dask._tables.id_index import IdIndex
from graem_dask._tables.ids import UNKNOWN, first_non_integer, from_stored


class IdChanges(NamedTuple):
    lost_share: float  # of the version's ids
    lost: str | int | None  # one of those
    gained: str | int | None  # one that it lacks
    now_type: str | None  # "text" or "integers", if that has changed
    odd_one: str | int | None  # an id that makes, or made, them text


def id_changes(dataset: Dataset, model: StoredModel, side: Side) -> IdChanges:
    now, before = IdIndex(dataset.ids(side)), IdIndex.of(model, side)
    new, old = now.sample(), before.sample()
    lost, gained = old.filter(_are_missing(old, now)), new.filter(_are_missing(new, before))
    changes = IdChanges(len(lost) / len(old), _first(lost), _first(gained), None, None)
    if new.type == old.type:
        return changes
    now_type, texts = ("integers", before) if new.type == pa.int64() else ("text", now)
    return changes._replace(now_type=now_type, odd_one=_first_non_integer(texts.fitted))


def _are_missing(ids: pa.Array, among: IdIndex) -> pa.Array:
    return pa.array(among.find(ids) == UNKNOWN)


def _first(ids: pa.Array) -> str | int | None:
    return ids[0].as_py() if len(ids) else None


def _first_non_integer(stored: StoredArray) -> str | int | None:
    return next(filter(None, (first_non_integer(from_stored(ids)) for ids in stored.open())), None)
