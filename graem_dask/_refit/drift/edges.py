"""Graph drift: whether new edges join nodes whose factors are similar in an earlier model
version.
"""

from typing import NamedTuple

import numpy as np

from graem_dask._ids.arrays import UNKNOWN
from graem_dask._kernels.dense import unit_rows
from graem_dask._refit.drift import agreement
from graem_dask._refit.drift.agreement import MAX_SAMPLE, MIN_SAMPLE, Agreement, Sample, sample_true
from graem_dask._serve.sides import SideFactors
from graem_dask._sides import Side
from graem_dask._store.arrays import Array
from graem_dask._store.dataset import Dataset
from graem_dask._store.model import StoredModel
from graem_dask._store.views import BeforeFinalSweeps


class NewEdges(NamedTuple):
    share: float  # of the edges between nodes that the version knew
    agreement: Agreement | None


def new_edges(dataset: Dataset, model: StoredModel, side: Side) -> NewEdges | None:
    """Estimate the share of a graph's edges that `model` did not have, and how well they agree with
    its factors relative to its old edges. Return None if there are too few edges to judge.
    """
    graph, before = dataset.graph(side), model.summary["graphs"].get(side)
    if not (graph and before and min(before["edges"], dataset.edges[side].count) >= MIN_SAMPLE):
        return None
    sample, nodes = Sample.of(graph), SideFactors.load(BeforeFinalSweeps(model.group), side)
    ends = np.array([nodes.ids.join(dataset.ids(side), end) for end in sample[:2]], np.int64)
    ends = ends[:, sample_true((ends[0] != UNKNOWN) & (ends[0] < ends[1]))]
    if ends.shape[1] < MIN_SAMPLE:
        return None
    keys, is_old, old = ends[0] * nodes.size + ends[1], np.zeros(ends.shape[1], bool), []
    chunks = (model.array(side, f"edges/{end}").open() for end in ("source", "target"))
    for source, target in zip(*chunks, strict=True):
        is_old |= np.isin(keys, source * np.int64(nodes.size) + target)
        step = -(-before["edges"] // MAX_SAMPLE)
        old.append(np.array([source[::step], target[::step]]))
    new, usual = (_edge_lift(nodes, edges) for edges in (ends[:, ~is_old], np.hstack(old)))
    return NewEdges(float(1 - is_old.mean()), agreement.lowest_ratio([new], [usual]))


def _edge_lift(nodes: SideFactors, ends: Array) -> Agreement | None:
    """Return how much more often than not two edges' ends are closer, by cosine, than if the edges
    swapped an end. `ends` holds the sources and targets, in shape (2, edges).
    """
    ends = ends[:, sample_true(np.ones(ends.shape[1], bool))]
    vectors = (unit_rows(nodes.vectors(end)) for end in ends)
    return agreement.lift(agreement.swap_margins(*vectors), ends[0])
