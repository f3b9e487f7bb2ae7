"""Whether tonight's new edges join nodes that an earlier version finds alike."""

from typing import NamedTuple

import numpy as np

from graem_dask._kernels.dense import unit_rows
from graem_dask._refit.drift import agreement
from graem_dask._refit.drift.agreement import LEAST_JUDGED, MOST_JUDGED, Agreement, Sample, some_of
from graem_dask._serve.sides import SideFactors
from graem_dask._sides import Side
from graem_dask._store.arrays import Array
from graem_dask._store.dataset import Dataset
from graem_dask._store.model import StoredModel
from graem_dask._store.views import BeforeFinalSweeps
from graem_dask._tables.ids import UNKNOWN


class NewEdges(NamedTuple):
    share: float  # of the edges between nodes that the version knew
    agreement: Agreement | None


def new_edges(dataset: Dataset, model: StoredModel, side: Side) -> NewEdges | None:
    """None if there are too few to judge."""
    graph, before = dataset.graph(side), model.summary["graphs"].get(side)
    if not (graph and before and min(before["edges"], dataset.edges[side].count) >= LEAST_JUDGED):
        return None
    sample, nodes = Sample.of(graph), SideFactors.load(BeforeFinalSweeps(model.group), side)
    ends = np.array([nodes.ids.join(dataset.ids(side), end) for end in sample[:2]], np.int64)
    ends = ends[:, some_of((ends[0] != UNKNOWN) & (ends[0] < ends[1]))]
    if ends.shape[1] < LEAST_JUDGED:
        return None
    keys, is_old, old = ends[0] * nodes.size + ends[1], np.zeros(ends.shape[1], bool), []
    chunks = (model.array(side, f"edges/{end}").open() for end in ("source", "target"))
    for source, target in zip(*chunks, strict=True):
        is_old |= np.isin(keys, source * np.int64(nodes.size) + target)
        step = -(-before["edges"] // MOST_JUDGED)
        old.append(np.array([source[::step], target[::step]]))
    new, usual = (_lift(nodes, edges) for edges in (ends[:, ~is_old], np.hstack(old)))
    return NewEdges(float(1 - is_old.mean()), agreement.lowest_ratio([new], [usual]))


def _lift(nodes: SideFactors, ends: Array) -> Agreement | None:
    """How often two edges' ends are nearer than if the edges traded one."""
    ends = ends[:, some_of(np.ones(ends.shape[1], bool))]
    vectors = (unit_rows(nodes.vectors(end)) for end in ends)
    return agreement.lift(agreement.swap_margins(*vectors), ends[0])
