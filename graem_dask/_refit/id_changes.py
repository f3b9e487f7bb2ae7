"""Detects changes in ids between a model version and new data, which would break downstream
joins.
"""

from typing import NamedTuple

import pyarrow as pa

from graem_dask._ids.arrays import UNKNOWN, first_non_integer, from_stored
from graem_dask._ids.index import IdIndex
from graem_dask._sides import Side
from graem_dask._store.arrays import StoredArray
from graem_dask._store.dataset import Dataset
from graem_dask._store.model import StoredModel


class IdChanges(NamedTuple):
    lost_share: float  # the share of the version's ids that the new data lacks
    lost: str | int | None  # an example of a lost id
    gained: str | int | None  # an example of an id that the version lacks
    new_type: str | None  # "text" or "integers", if that has changed
    non_integer_id: str | int | None  # an id that makes, or made, them text


def id_changes(dataset: Dataset, model: StoredModel, side: Side) -> IdChanges:
    """Compare samples of one side's ids in `dataset` and `model`: which are lost or gained, and
    whether their type changed between integers and text.
    """
    now, before = IdIndex(dataset.ids(side)), IdIndex.of(model, side)
    new, old = now.sample(), before.sample()
    lost, gained = old.filter(_are_missing(old, now)), new.filter(_are_missing(new, before))
    changes = IdChanges(len(lost) / len(old), _first(lost), _first(gained), None, None)
    if new.type == old.type:
        return changes
    new_type, texts = ("integers", before) if new.type == pa.int64() else ("text", now)
    return changes._replace(new_type=new_type, non_integer_id=_first_non_integer(texts.fitted))


def _are_missing(ids: pa.Array, index: IdIndex) -> pa.Array:
    return pa.array(index.find(ids) == UNKNOWN)


def _first(ids: pa.Array) -> str | int | None:
    return ids[0].as_py() if len(ids) else None


def _first_non_integer(stored: StoredArray) -> str | int | None:
    """Return the first stored id that does not spell an integer, or None."""
    return next(filter(None, (first_non_integer(from_stored(ids)) for ids in stored.open())), None)
