"""The paper's own generator. docs/paper.md says what is chosen here where the paper is silent."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.random import Generator

from graem_dask._sides import SIDES
from graem_dask._store.arrays import Array
from graem_dask._store.location import Location
from graem_dask._synth.files import write_graph, write_table
from graem_dask._synth.shapes import Shape

_CONCENTRATION = 2  # of the Dirichlet over rows, and of that over columns
_TEST_SHARE = 0.025  # of the cells


def write_paper_workload(
    shape: Shape, out: Location, corrupted: float, rng: Generator
) -> dict[str, Any]:
    """Write the paper's synthetic ratings and corrupted graphs, and return their counts.

    Also writes true_graphs/, which has every edge that the factors were drawn with.
    """
    factors, graphs = {}, {}
    for side, count in zip(SIDES, (shape.users, shape.items), strict=True):
        block = np.arange(count) // shape.community
        # A draw from N(0, (w L + g I)^-1), where L is the Laplacian of one clique for each block.
        centres = rng.normal(scale=shape.rank**-0.25, size=(block[-1] + 1, shape.rank))
        factors[side] = centres[block] + rng.normal(scale=shape.jitter, size=(count, shape.rank))
        true, given = _graphs(block, corrupted, rng)
        write_table(true, out / f"true_graphs/{side}_graph.parquet")
        graphs[side] = write_graph(given, out, side)

    cells = shape.users * shape.items
    test = min(max(1, round(_TEST_SHARE * cells)), cells - shape.ratings)
    odds = np.outer(*(rng.dirichlet(np.full(len(factors[side]), _CONCENTRATION)) for side in SIDES))
    drawn = rng.choice(cells, shape.ratings + test, replace=False, p=odds.ravel())
    user, item = np.divmod(rng.permutation(drawn), shape.items)
    rating = np.einsum("ij,ij->i", factors["user"][user], factors["item"][item])
    rating += rng.normal(scale=shape.noise, size=len(rating))
    table = pa.table({"user": user, "item": item, "rating": rating.astype(np.float32)})
    write_table(table[:test], out / "test/part-0000.parquet")
    write_table(table[test:], out / "train/part-0000.parquet")
    return {"train": shape.ratings, "test": test, "graphs": graphs}


def _graphs(block: Array, corrupted: float, rng: Generator) -> tuple[pa.Table, pa.Table]:
    """Return the true graph, which has a clique for each block, and a corrupted copy.

    In the copy, a `corrupted` share of the edges are replaced by edges between blocks.
    """
    source, target = np.triu_indices(len(block), 1)
    is_false = block[source] != block[target]
    pairs = pa.table({"source": source, "target": target, "corrupted": is_false})
    true, false = np.flatnonzero(~is_false), np.flatnonzero(is_false)
    replaced = min(round(corrupted * len(true)), len(false))
    chosen = rng.permutation(true)[replaced:], rng.choice(false, replaced, replace=False)
    return pairs.take(true).drop_columns("corrupted"), pairs.take(np.sort(np.concatenate(chosen)))
