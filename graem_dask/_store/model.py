"""The layout of a model version. docs/storage.md describes it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from graem_dask._errors import DamagedStoreError
from graem_dask._holdout import Holdout
from graem_dask._settings.model import ModelSettings, ObjectiveName
from graem_dask._sides import Side
from graem_dask._store.arrays import METADATA, Checksums, StoredArray
from graem_dask._store.dataset import RatingStatistics
from graem_dask._store.location import Location
from graem_dask._store.manifest import Group, open_group
from graem_dask._store.versions import FORMAT, ModelStore, Pointer
from graem_dask._summary import Summary

LISTS = "recommendations.parquet"  # in a version whose job asked for them


@dataclass(frozen=True)
class Scaling:
    """`rating = mean + scale * (biases + u . v)`, clipped to [lowest, highest]."""

    mean: float
    scale: float
    lowest: float
    highest: float
    biased: bool

    @staticmethod
    def of(ratings: RatingStatistics, biased: bool) -> "Scaling":
        # Equal ratings have no spread but rounding error, which must not be blown up.
        spread = ratings.std if ratings.highest > ratings.lowest else 1.0
        mean, scale = (ratings.mean, spread) if biased else (0.0, 1.0)
        return Scaling(mean, scale, ratings.lowest, ratings.highest, biased)

    @staticmethod
    def of_scores() -> "Scaling":
        """For a ranking model, whose scores are `u . v` as it stands."""
        largest = float(np.finfo(np.float32).max)
        return Scaling(0.0, 1.0, -largest, largest, biased=False)

    def standardise(self, rating: Any) -> Any:
        return (rating - self.mean) / self.scale

    def unstandardise(self, scores: Any) -> Any:
        return self.mean + self.scale * scores.astype(np.float64)


@dataclass(frozen=True)
class StoredModel:
    group: Group

    @staticmethod
    def open(root: Location, version: str | None = None) -> "StoredModel":
        return StoredModel(ModelStore(root).open(version))

    @staticmethod
    def at(folder: Location) -> "StoredModel":
        """The version whose own folder this is."""
        return StoredModel(open_group(folder, FORMAT))

    @property
    def version(self) -> str:
        return self.summary["version"]

    @property
    def probe(self) -> Location:
        """An object that every version has, even before it is finished."""
        return self.group.root / f"user/ids/{METADATA}"

    @property
    def objective(self) -> ObjectiveName:
        return self.summary.get("objective", "rating")

    @property
    def scaling(self) -> Scaling:
        return Scaling(**self.group.attributes["scaling"])

    @property
    def summary(self) -> Summary:
        return self.group.attributes["summary"]

    @property
    def holdout(self) -> Holdout:
        """The rows that its `before_final` factors were not trained on."""
        return Holdout("random", stop=self.summary["held_out"]["share"])

    @property
    def settings(self) -> dict[str, Any]:
        return self.group.attributes["settings"]

    @property
    def model_settings(self) -> ModelSettings:
        return ModelSettings(**self.settings).resolved(self.objective)

    @property
    def data_digest(self) -> str | None:
        """Of the ratings and graphs that it was fitted to. Release 0.1 kept none."""
        return self.group.attributes.get("data_digest")

    def with_more(self, facts: Summary, checksums: Checksums) -> "StoredModel":
        """Of a version that is being written: with more in its summary, and more objects."""
        attributes = self.group.attributes
        more = {"summary": self.summary | facts, "checksums": attributes["checksums"] | checksums}
        return StoredModel(Group(self.group.root, attributes | more))

    def size(self, side: Side) -> int:
        return self.summary["users" if side == "user" else "items"]

    def adjacency(self, side: Side) -> sp.csr_array:
        """The kept edges."""
        parts = (
            self.array(side, f"graph/{part}").read() for part in ("values", "indices", "indptr")
        )
        return sp.csr_array(tuple(parts), (self.size(side),) * 2)

    def has(self, side: Side, name: str) -> bool:
        return f"{side}/{name}" in self.group

    def array(self, side: Side, name: str) -> StoredArray:
        return self.group.array(f"{side}/{name}")

    def added_ids(self, side: Side) -> pa.Array | None:
        """Those that an `ExtendedModel` has beyond the stored ones."""
        return None

    def added_entries(self, side: Side, name: str) -> sp.csr_array | None:
        return None


def readable(store: ModelStore, pointer: Pointer) -> Iterator[StoredModel]:
    """The published versions whose manifests are whole, the current one first."""
    for version in reversed(pointer.published):
        with suppress(DamagedStoreError):
            yield StoredModel.at(store.location(version))
