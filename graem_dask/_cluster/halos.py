"""An exchange in which each block is sent only its *halo*: the rows that it reads.

A worker's blocks take turns, so a thread holds one halo at a time, however big the matrix is.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from graem_dask._cluster.blocks import ByPlace, Piece, Place, each, map_blocks
from graem_dask._cluster.exchange import Exchange, HasRows, Numbering, as_piece, stack
from graem_dask._cluster.runner import Ref, result_of
from graem_dask._kernels.jit import Indices, Matrix
from graem_dask._kernels.sparse import SparseRows

R = TypeVar("R")
T = TypeVar("T")


class _Request(NamedTuple):
    """What one block reads of another."""

    source: int
    rows: Indices  # within the source


@dataclass(frozen=True)
class Halos(Exchange):
    nodes: list[Ref[Indices]]  # that each block reads, in order
    # By reading block, and by the source blocks that share a worker.
    _requests: dict[tuple[int, ...], Ref[list[_Request]]] = field(default_factory=dict)

    @property
    def numbering(self) -> Numbering:
        return Numbering(each(self.nodes), each(self.bounds))

    def tables(self, pieces: Sequence[Ref[HasRows]], width: int) -> ByPlace[Matrix]:
        return self.gathered(pieces, _some_rows, partial(stack, width=width))

    def gathered(
        self, parts: Sequence[Ref[R]], take: Callable[[R, Indices], R], join: Callable[[list[R]], T]
    ) -> ByPlace[T]:
        task, groups = self.runner.task, self.runner.by_worker(len(parts))

        def describe(place: Place) -> Ref[T]:
            picks = [
                task(
                    _pick,
                    take,
                    result_of([parts[source] for source in sources]),
                    result_of(self._request(place.block, sources)),
                    place.turn,
                    home=sources[0],
                )
                for sources in groups
            ]
            return task(_assemble, join, result_of(picks), home=place.block)

        return ByPlace(describe)

    def by_node(self, blocks: list[Ref[SparseRows]]) -> list[Ref[SparseRows]]:
        return map_blocks(self.runner, self.blocks, Numbering.by_node, self.numbering, each(blocks))

    def _request(self, block: int, sources: list[int]) -> Ref[list[_Request]]:
        """It is made where the block is, and stays where the sources are."""
        if (key := (block, *sources)) not in self._requests:
            spans = {source: range(*self.source_bounds[source : source + 2]) for source in sources}
            made = self.runner.task(_cut, result_of(self.nodes[block]), spans, home=block)
            self._requests[key] = self.runner.task(_receive, result_of(made), home=sources[0])
            self._requests[key].is_kept = True
        return self._requests[key]


def _cut(nodes: Indices, spans: dict[int, range]) -> list[_Request]:
    def within(span: range) -> Indices:
        first, stop = nodes.searchsorted(np.array([span.start, span.stop], np.int32))
        return nodes[first:stop] - np.int32(span.start)

    return [_Request(source, within(span)) for source, span in spans.items()]


def _receive(requests: list[_Request]) -> list[_Request]:
    return requests


def _pick(
    take: Callable[[R, Indices], R], parts: list[R], requests: list[_Request], turn: object
) -> dict[int, R]:
    return {own.source: take(part, own.rows) for part, own in zip(parts, requests, strict=True)}


def _assemble(join: Callable[[list[R]], T], picks: list[dict[int, R]]) -> T:
    by_source = {source: part for picked in picks for source, part in picked.items()}
    return join([by_source[source] for source in sorted(by_source)])


def _some_rows(part: HasRows, rows: Indices) -> HasRows:
    matrix, levels, _ = as_piece(part)
    return Piece(matrix.take(rows, axis=0), None if levels is None else levels[rows])
