"""An exchange in which each block asks the other workers for its *halo*: the rows that it reads.

It asks inside the task that uses them, so a thread holds only one halo at a time.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

from graem_dask._cluster.blocks import ByPlace, Place, each, map_blocks
from graem_dask._cluster.exchange import Exchange, HasRows, Numbering, stack, take_rows
from graem_dask._cluster.refs import Ref, result_of
from graem_dask._cluster.sources import Sources
from graem_dask._kernels.jit import Indices, Matrix
from graem_dask._kernels.sparse import SparseRows

R = TypeVar("R")
T = TypeVar("T")


@dataclass(frozen=True)
class Halos(Exchange):
    """An exchange in which each block's table holds only the rows that the block reads."""

    nodes: list[Ref[Indices]] = field(default_factory=list)  # that each block reads, in order

    @property
    def numbering(self) -> Numbering:
        return Numbering(each(self.nodes), each(self.bounds))

    def reading(self, nodes: list[Ref[Indices]]) -> "Halos":
        """Return an exchange whose blocks read these sorted nodes, and start computing them."""
        self.runner.start(nodes)
        return replace(self, nodes=nodes)

    def tables(self, pieces: Sequence[Ref[HasRows]], width: int) -> ByPlace[Matrix]:
        return self.gathered(pieces, take_rows, partial(stack, width=width), 4 * width)

    def gathered(
        self,
        parts: Sequence[Ref[R]],
        take: Callable[[R, Indices], R],
        join: Callable[[list[R]], T],
        row_bytes: float,
    ) -> ByPlace[T]:
        """Describe, for each block, a task that fetches the rows that it reads: `take` picks them
        from each part on that part's worker, and `join` stacks them.
        """
        sources = result_of(self.runner.offered(parts, self.source_bounds))

        def describe(place: Place) -> Ref[T]:
            nodes = result_of(self.nodes[place.block])
            return self.runner.task(_halo, sources, nodes, take, join, home=place.block)

        return ByPlace(describe)

    def by_node(self, blocks: list[Ref[SparseRows]]) -> list[Ref[SparseRows]]:
        return map_blocks(self.runner, self.blocks, Numbering.by_node, self.numbering, each(blocks))


def _halo(
    sources: Sources[R],
    nodes: Indices,
    take: Callable[[R, Indices], R],
    join: Callable[[list[R]], T],
) -> T:
    """Fetch the rows of the sorted `nodes` from the workers that hold them, as one table."""
    return join(sources.look_up(take, nodes))
