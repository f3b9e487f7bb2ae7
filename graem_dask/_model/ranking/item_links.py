"""A sparse, directed graph between items that is made from users' events, on the workers.

Blocks of users hold the events. A task for a range of items asks them for the *contexts* of those
items' events, as in any exchange, adds those up, and keeps each item's strongest edges.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graem_dask._cluster.blocks import each, map_blocks
from graem_dask._cluster.refs import Ref, result_of
from graem_dask._cluster.runner import Runner
from graem_dask._cluster.writing import write_csr
from graem_dask._kernels.jit import Indices, Offsets, Vector
from graem_dask._kernels.ordering import counting_sort
from graem_dask._kernels.sequences import strongest_edges
from graem_dask._kernels.sparse import as_rows
from graem_dask._scoring.batches import ItemLinks
from graem_dask._store.arrays import Checksums
from graem_dask._store.location import Location


class Contexts(NamedTuple):
    """Some events, each of which links its item to those in `items[start:stop]`."""

    sources: Indices  # each event's item
    weights: Vector
    starts: Offsets
    stops: Offsets
    items: Indices  # -1 is no item


@dataclass(frozen=True)
class LinkGraph:
    """The graph's adjacency, in blocks of rows."""

    runner: Runner
    bounds: list[int]
    blocks: list[Ref[sp.csr_array]]

    def rows_of(self, sources: Indices) -> Ref[ItemLinks]:
        """Return a task for the edges from these items, which ascend."""
        blocks = each(self.blocks), each(self.bounds), sources
        rows = result_of(map_blocks(self.runner, len(self.blocks), _rows_in_block, *blocks))
        return self.runner.task(_joined, sources, rows, home=0)

    def write(self, root: Location, name: str) -> list[Ref[Checksums]]:
        """Describe the writing of the graph as the CSR matrix `name`."""
        blocks = map_blocks(self.runner, len(self.blocks), as_rows, each(self.blocks))
        return write_csr(self.runner, root, name, self.bounds, blocks)


def by_item(events: Offsets, items: Indices, count: int) -> tuple[Offsets, Offsets]:
    """Return these events in the order of their `items`, and where each of `count` items' begin."""
    records, starts = counting_sort(events.view(np.int32).reshape(-1, 2), items[events], count)
    return records.view(np.int64).ravel(), starts


def strongest_links(
    parts: list[Contexts], span: range, by_place: Vector, scales: Vector, keep: int
) -> tuple[sp.csr_array, Vector]:
    """Return the `keep` strongest edges from each item in `span`, and the total of all its edges.

    An event adds its weight times `by_place[n]` to the edge to the nth item of its context. The
    edges, but not the totals, are then multiplied by their targets' `scales`.
    """
    firsts = np.cumsum([0, *(len(part.items) for part in parts)])
    moved = (
        part._replace(starts=part.starts + first, stops=part.stops + first)
        for part, first in zip(parts, firsts, strict=False)
    )
    sources, *contexts = map(np.concatenate, zip(*moved, strict=True))
    order, indptr = by_item(np.arange(len(sources)), sources - np.int32(span.start), len(span))
    scores, totals = np.empty((len(span), keep), np.float32), np.zeros(len(span), np.float32)
    columns = np.full(scores.shape, -1, np.int32)
    sums, touched, strengths = (np.zeros(len(scales) + 1, kind) for kind in ("f4", "i4", "f4"))
    weights, starts, stops, items = contexts
    events = indptr, weights[order], starts[order], stops[order], items
    results = totals, scores, columns
    strongest_edges(span.start, *events, by_place, scales, sums, touched, strengths, *results)
    is_edge = columns >= 0
    arrays = scores[is_edge], columns[is_edge], np.append(0, is_edge.sum(axis=1).cumsum())
    return sp.csr_array(arrays, (len(span), len(scales))), totals


def with_rows_scaled(edges: sp.csr_array, scales: Vector) -> sp.csr_array:
    """Multiply each row by its scale, in place."""
    edges.data *= np.repeat(scales, np.diff(edges.indptr))
    return edges


def _rows_in_block(block: sp.csr_array, first: int, sources: Indices) -> sp.csr_array:
    return block[sources[(sources >= first) & (sources < first + block.shape[0])] - first]


def _joined(sources: Indices, rows: list[sp.csr_array]) -> ItemLinks:
    return ItemLinks(sources, sp.vstack(rows, "csr"))
