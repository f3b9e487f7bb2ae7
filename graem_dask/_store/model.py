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

LISTS, SIMILAR = "recommendations.parquet", "similar_items.parquet"  # if a version's job asked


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
        """Return the scaling for these ratings: by their mean and std if the model has biases, and
        otherwise the identity.
        """
        # Equal ratings have no spread but rounding error, which must not be blown up.
        spread = ratings.std if ratings.highest > ratings.lowest else 1.0
        mean, scale = (ratings.mean, spread) if biased else (0.0, 1.0)
        return Scaling(mean, scale, ratings.lowest, ratings.highest, biased)

    @staticmethod
    def of_scores() -> "Scaling":
        """Return the identity scaling, unclipped, for a ranking model."""
        largest = float(np.finfo(np.float32).max)
        return Scaling(0.0, 1.0, -largest, largest, biased=False)

    def standardise(self, rating: Any) -> Any:
        return (rating - self.mean) / self.scale

    def unstandardise(self, scores: Any) -> Any:
        return self.mean + self.scale * scores.astype(np.float64)


@dataclass(frozen=True)
class StoredModel:
    """One version of a fitted model in storage: its arrays, settings and summary."""

    group: Group

    @staticmethod
    def open(root: Location, version: str | None = None) -> "StoredModel":
        """Open a version of the model store at `root`, by default the current one."""
        return StoredModel(ModelStore(root).open(version))

    @staticmethod
    def at(folder: Location) -> "StoredModel":
        """Open the version that is stored directly in `folder`."""
        return StoredModel(open_group(folder, FORMAT))

    @property
    def version(self) -> str:
        return self.summary["version"]

    @property
    def probe(self) -> Location:
        """A file that every version has, even before it is finished, to test access to storage
        with.
        """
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
        """The validation split: the ratings that its `before_final` factors were not trained on."""
        if self.newest is not None:
            return Holdout("time", self.group.attributes["holdout"]["since"])
        return Holdout("random", stop=self.summary["held_out"]["share"])

    @property
    def newest(self) -> float | None:
        """The time of the newest row that it was trained on, if it held out by time."""
        return self.group.attributes.get("holdout", {}).get("newest")

    @property
    def is_before_0_4(self) -> bool:
        """Whether a release before 0.4 wrote it."""
        return "holdout" not in self.group.attributes

    @property
    def mean_weight(self) -> float:
        """The mean weight of the rows that it was trained on."""
        return self.group.attributes.get("mean_weight", 1)

    @property
    def settings(self) -> dict[str, Any]:
        return self.group.attributes["settings"]

    @property
    def arguments(self) -> dict[str, Any]:
        """How its input was read, and any other arguments of the estimator that fitted it."""
        return self.group.attributes.get("arguments", {})

    @property
    def kinds_column(self) -> str | None:
        """The name of the column in which its fit found kinds of event."""
        return self.summary["inputs"]["ratings"]["columns"].get("event")

    @property
    def model_settings(self) -> ModelSettings:
        return ModelSettings(**self.settings).resolved(self.objective)

    @property
    def data_digest(self) -> str | None:
        """The hash of the ratings and graphs that it was fitted to; None if written by release
        0.1.
        """
        return self.group.attributes.get("data_digest")

    def with_additions(self, facts: Summary, checksums: Checksums) -> "StoredModel":
        """Return a copy of an unfinished version with more summary fields and checksums. Nothing is
        written.
        """
        attributes = self.group.attributes
        more = {"summary": self.summary | facts, "checksums": attributes["checksums"] | checksums}
        return StoredModel(Group(self.group.root, attributes | more))

    def size(self, side: Side) -> int:
        """Return the number of users or items."""
        return self.summary["users" if side == "user" else "items"]

    def adjacency(self, side: Side) -> sp.csr_array:
        """Return the adjacency matrix of the edges that pruning kept in this side's graph."""
        parts = (self.array(side, f"graph/{part}") for part in ("values", "indices", "indptr"))
        return sp.csr_array(tuple(part.read() for part in parts), (self.size(side),) * 2)

    def has(self, side: Side, name: str) -> bool:
        return f"{side}/{name}" in self.group

    def array(self, side: Side, name: str) -> StoredArray:
        return self.group.array(f"{side}/{name}")

    def added_ids(self, side: Side) -> pa.Array | None:
        """Return the ids of folded-in nodes. Only an `ExtendedModel` has any."""
        return None

    def added_entries(self, side: Side, name: str) -> sp.csr_array | None:
        """Return what fold-in adds to the sparse matrix `name`. Only an `ExtendedModel` has any."""
        return None


def readable(store: ModelStore, pointer: Pointer) -> Iterator[StoredModel]:
    """Yield the published versions whose manifests are intact, from the current one backwards."""
    for version in reversed(pointer.published):
        with suppress(DamagedStoreError):
            yield StoredModel.at(store.location(version))
