"""The neighbours' term, which is added to a score and is not trained.

A user's score for an item gains from each neighbour who has that item, and from each neighbour of
the item that the user has. A neighbour adds `1 / sqrt(the node's degree * the neighbour's size)`.
"""

import numpy as np
import scipy.sparse as sp

from graem_dask._kernels.jit import Vector
from graem_dask._kernels.lists import Bonus, some_columns
from graem_dask._kernels.ordering import distinct


def scaled_edges(edges: sp.csr_array, sizes: Vector) -> sp.csr_array:
    """Some nodes' edges as terms. `sizes` are the columns'. Only relative weights count."""
    counts, degrees = np.diff(edges.indptr), edges.sum(axis=1)
    scales = np.divide(np.sqrt(counts), degrees, out=np.zeros(len(counts)), where=degrees > 0)
    values = edges.data * np.repeat(scales, counts) / np.sqrt(sizes[edges.indices].clip(1))
    return sp.csr_array((values.astype(np.float32), edges.indices, edges.indptr), edges.shape)


def pattern(events: sp.csr_array) -> sp.csr_array:
    return sp.csr_array(
        (np.ones(events.nnz, np.float32), events.indices, events.indptr), events.shape
    )


def item_term(seen: sp.csr_array, edges: sp.csr_array) -> Bonus:
    """For users with these events, and items with these edges as terms."""
    ends = distinct(edges.indices)
    return Bonus(some_columns(seen, ends), some_columns(edges, ends).T.tocsr())


def joined(terms: list[tuple[float, Bonus]]) -> Bonus | None:
    """The weighted sum of the terms."""
    if not (used := [(weight, term) for weight, term in terms if weight]):
        return None
    left = sp.hstack([term.left * np.float32(weight) for weight, term in used], format="csr")
    return Bonus(left, sp.vstack([term.right for _, term in used], format="csr"))
