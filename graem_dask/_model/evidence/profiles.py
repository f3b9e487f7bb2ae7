"""Nodes' neighbours, rated lists and embeddings, from which pairs' features are computed."""

from typing import Any, NamedTuple

import numpy as np

from graem_dask._kernels.jit import Indices, IntMatrix, Matrix
from graem_dask._kernels.lanes import LANES
from graem_dask._kernels.pairs import LIST_TRAITS, Marks, Pairs, pair_features
from graem_dask._kernels.sparse import SparseRows, join_rows

# Applied to features before log1p. A shared node counts 1 / sqrt(its size), which is seldom near 1.
_SCALES = np.array([1, 1, 1, 1, 10, 10, 10], np.float32)


class Profiles(NamedTuple):
    """For some nodes of one side, a row each of all that their pairs' features depend on."""

    nodes: Indices  # in order
    neighbours: SparseRows  # sorted nodes, with their `list_weights`
    rated: SparseRows  # the same of the other side. A held-out rating has no weight
    sizes: Indices  # ratings that are trained on
    directions: Matrix  # for each kind, a unit vector of LANES numbers, and the neighbours' sum

    def take(self, rows: Indices) -> "Profiles":
        """Return a compact copy of the profiles at the positions `rows`."""
        neighbours, rated = self.neighbours.some(rows).packed(), self.rated.some(rows).packed()
        directions = self.directions.take(rows, axis=0)
        return Profiles(self.nodes[rows], neighbours, rated, self.sizes[rows], directions)

    def edges_of(self, nodes: Indices) -> SparseRows:
        """Return the neighbour lists of `nodes`, which must all have profiles here."""
        return self.neighbours.some(self.nodes.searchsorted(nodes)).packed()


def join_profiles(parts: list[Profiles]) -> Profiles:
    """Concatenate profiles, whose parts must be in the order of their nodes."""
    if len(parts) == 1:
        return parts[0]
    nodes, neighbours, rated, sizes, directions = zip(*parts, strict=True)
    lists = join_rows(neighbours), join_rows(rated)
    return Profiles(np.concatenate(nodes), *lists, np.concatenate(sizes), np.vstack(directions))


class PairFeatures(NamedTuple):
    """The features of some pairs of nodes, a row for each."""

    traits: Matrix  # LANES columns, of which the last is unused
    counts: IntMatrix  # common neighbours, co-rated nodes, and 1 for an edge

    @property
    def is_edge(self) -> Any:
        return self.counts[:, 2] > 0


class PairFeaturiser:
    """Computes the features of pairs of nodes.

    `profiles` must cover the pairs' ends, their skipped neighbours, and the sources' neighbours.
    """

    def __init__(self, profiles: Profiles, nodes: int, other_nodes: int) -> None:
        rows, near, rated = (np.zeros(size, np.int32) for size in (nodes, nodes, other_nodes))
        rows[profiles.nodes] = np.arange(len(profiles.nodes))
        self.profiles, self._marks = profiles, Marks(rows, near, rated)

    def describe(self, pairs: Pairs) -> PairFeatures:
        """Return the pairs' features, with sizes and overlaps on a log scale, and raw counts."""
        count, profiles = len(pairs.sources), self.profiles
        result = PairFeatures(np.zeros((count, LANES), np.float32), np.empty((count, 3), np.int32))
        lists = profiles.neighbours, profiles.rated
        pair_features(pairs, *lists, profiles.sizes, profiles.directions, self._marks, *result)
        amounts = result.traits[:, :LIST_TRAITS]
        amounts[:] = np.log1p(amounts * _SCALES)
        return result
