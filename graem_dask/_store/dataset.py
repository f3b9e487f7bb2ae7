"""The layout of an ingested data set. docs/storage.md describes it."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from graem_dask._errors import InputError
from graem_dask._settings.model import ObjectiveName
from graem_dask._sides import SIDES, Side
from graem_dask._store.arrays import METADATA, Array, Checksums, StoredArray
from graem_dask._store.location import Location
from graem_dask._store.manifest import Format, Group, open_group, write_group
from graem_dask._summary import Summary
from graem_dask._timeline import Seconds, Timeline

FORMAT = Format("graem-dask data set", 3)
TIMELINE, DISLIKED = "user/timeline", "user/disliked"
_CSR_PARTS = ("indptr", "indices", "values")


@dataclass(frozen=True)
class RatingStatistics:
    count: int
    mean: float
    std: float
    lowest: float
    highest: float
    # The sum of the ratings' weights, if they have any. The mean and std are then weighted.
    weight: float | None = None

    @property
    def total_weight(self) -> float:
        return self.count if self.weight is None else self.weight

    @property
    def mean_weight(self) -> float:
        return self.total_weight / self.count


@dataclass(frozen=True)
class EdgeStatistics:
    count: int  # undirected edges
    weight: float  # the sum of their weights


@dataclass(frozen=True)
class StoredCsr:
    indptr: StoredArray
    indices: StoredArray
    values: StoredArray

    def read(self, start: int, stop: int) -> tuple[Array, Array, Array]:
        """Return rows [start, stop), with offsets that begin at 0."""
        indptr = self.indptr.read(start, stop + 1)
        first, last = int(indptr[0]), int(indptr[-1])
        return indptr - first, self.indices.read(first, last), self.values.read(first, last)


@dataclass(frozen=True)
class StoredEvents:
    """Every input row with its time, in the order of the ratings. A pair's repeats are adjacent."""

    matrix: StoredCsr
    times: StoredArray
    weights: StoredArray | None
    newest: float

    def read(self, span: range) -> tuple[Array, Array, Seconds]:
        """Return the row, counted from the span's first, the column and the time of each event.
        A time that is unreadable or stray is minus infinity, and so the oldest."""
        indptr = self.matrix.indptr.read(span.start, span.stop + 1)
        rows = np.repeat(np.arange(len(span), dtype=np.int32), np.diff(indptr))
        columns, times = (
            array.read(*indptr[[0, -1]].tolist()) for array in (self.matrix.indices, self.times)
        )
        return rows, columns, np.where(times <= self.newest, times, -np.inf)

    def read_numbers(self, span: range) -> tuple[Array, Array | None]:
        """Return the same events' values, and any weights."""
        first, stop = self.matrix.indptr.take(np.array([span.start, span.stop])).tolist()
        weights = self.weights.read(first, stop) if self.weights else None
        return self.matrix.values.read(first, stop), weights

    @staticmethod
    def pair_starts(rows: Array, columns: Array) -> Array:
        """Return where each distinct pair's events begin."""
        return np.flatnonzero(np.diff(rows, prepend=-1) | np.diff(columns, prepend=-1))


@dataclass(frozen=True)
class Dataset:
    """An ingested data set in storage: each side's ids, ratings in CSR form, and optional graph."""

    group: Group

    @staticmethod
    def open(root: Location) -> "Dataset":
        return Dataset(open_group(root, FORMAT))

    @staticmethod
    def finish(
        root: Location,
        objective: ObjectiveName,
        nodes: dict[Side, int],
        edges: dict[Side, EdgeStatistics],
        statistics: RatingStatistics,
        inputs: dict[str, Any],
        warnings: list[str],
        arguments: dict[str, Any],
        checksums: Checksums,
    ) -> "Dataset":
        """Complete a data set whose arrays are written, by writing its manifest, and return it.

        It is stamped with the oldest format that holds it, so that older releases can read it.
        """
        attributes = {
            "nodes": nodes,
            "ratings": {name: n for name, n in asdict(statistics).items() if n is not None},
            "edges": {side: asdict(graph) for side, graph in edges.items()},
            "inputs": inputs,
            "warnings": warnings,
            "arguments": arguments,
        }
        if objective == "rating" and statistics.weight is None:
            return Dataset(write_group(root, FORMAT.at(1), attributes, checksums))
        kind = FORMAT if f"{DISLIKED}/indptr/{METADATA}" in checksums else FORMAT.at(2)
        return Dataset(write_group(root, kind, attributes | {"objective": objective}, checksums))

    @property
    def objective(self) -> ObjectiveName:
        """The objective it was ingested for. Under `ranking`, its values are positive sums of
        events.
        """
        return self.group.attributes.get("objective", "rating")

    @property
    def statistics(self) -> RatingStatistics:
        return RatingStatistics(**self.group.attributes["ratings"])

    @property
    def edges(self) -> dict[Side, EdgeStatistics]:
        """The edge count and total weight for each side that was given a graph."""
        graphs = self.group.attributes["edges"].items()
        return {side: EdgeStatistics(**graph) for side, graph in graphs}

    @property
    def warnings(self) -> list[str]:
        """The warnings that were raised when it was ingested."""
        return self.group.attributes.get("warnings", [])

    def nodes(self, side: Side) -> int:
        """Return the number of users or items."""
        return self.group.attributes["nodes"][side]

    def ids(self, side: Side) -> StoredArray:
        return self.group.array(f"{side}/ids")

    def keys(self, side: Side) -> StoredArray:
        """Return the 64-bit hash of each user's or item's id, in row order."""
        return self.group.array(f"{side}/keys")

    def ratings(self, side: Side) -> StoredCsr:
        return self._csr(f"{side}/ratings")

    def weights(self, side: Side) -> StoredCsr | None:
        """Return a matrix with the ratings' sparsity pattern and their weights as values; None if
        unweighted.
        """
        if self.statistics.weight is None:
            return None
        return replace(self.ratings(side), values=self.group.array(f"{side}/ratings/weights"))

    @property
    def decay_from(self) -> float | None:
        """The time from which a half-life has decayed the weights, if one has."""
        return self.summary()["inputs"]["ratings"].get("decay_from")

    def timeline(self) -> Timeline | None:
        """Read the quantiles of the events' times. None if the data set keeps no times."""
        return Timeline(self.group.array(TIMELINE).read()) if TIMELINE in self.group else None

    def events(self, side: Side) -> StoredEvents:
        """Return every row with its time, by user or by item. There must be a timeline."""
        name, newest = f"{side}/events", float(self.group.array(TIMELINE).read()[-1])
        weights = self.group.array(f"{name}/weights") if f"{name}/weights" in self.group else None
        return StoredEvents(self._csr(name), self.group.array(f"{name}/times"), weights, newest)

    def dislikes(self) -> StoredCsr | None:
        """Return each user's disliked items, which have no events; None if there are none."""
        return self._csr(DISLIKED) if f"{DISLIKED}/indptr" in self.group else None

    @property
    def arguments(self) -> dict[str, Any]:
        """The settings of its ingest that a model records."""
        return self.group.attributes.get("arguments", {})

    def graph(self, side: Side) -> StoredCsr | None:
        return self._csr(f"{side}/graph") if side in self.edges else None

    def summary(self) -> Summary:
        ratings = self.statistics
        return {
            "objective": self.objective,
            "users": self.nodes("user"),
            "items": self.nodes("item"),
            "ratings": ratings.count,
            "rating_values": {n: getattr(ratings, n) for n in ("lowest", "highest", "mean")},
            "graphs": {side: {"edges": edges.count} for side, edges in self.edges.items()},
            "inputs": self.group.attributes["inputs"],
        }

    def _csr(self, name: str) -> StoredCsr:
        return StoredCsr(*(self.group.array(f"{name}/{part}") for part in _CSR_PARTS))


def is_dataset(root: Location) -> bool:
    return (root / METADATA).exists() or (root / f"user/ratings/indptr/{METADATA}").exists()


def check_replaceable(root: Location) -> None:
    """Raise InputError unless `root` is new, empty, or holds only a complete or partial data
    set.
    """
    if root.is_file():
        raise InputError(f"{root} is a file; give --out a new or an empty folder")
    names = set(root.children()) - {"scratch"}
    begun = any((root / f"{side}/keys").exists() for side in SIDES)
    if names and not (begun and names <= {METADATA, *SIDES}):
        raise InputError(f"{root} holds other files; give --out a new or an empty folder")


def clear(root: Location) -> None:
    """Remove a data set, the manifest first so that a partly removed one cannot be opened."""
    for name in (METADATA, *reversed(SIDES)):
        (root / name).remove()
