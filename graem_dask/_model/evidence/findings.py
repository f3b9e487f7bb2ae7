"""What the evidence says of one side's graph."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from graem_dask._cluster.blocks import Pieces
from graem_dask._kernels.jit import Vector
from graem_dask._model.evidence.classifier import Classifier

LEAST_SCORE = -0.22  # a trust of 0.02
_SHARPNESS = 8


def trust_of(scores: Vector) -> Vector:
    """A score is log z, where chance explains one in z edges like this one. That leaves
    `1 - 1 / z`, which is rounded off near z = 1 so that it stays above 0, and rises."""
    return -np.expm1(np.logaddexp(0, _SHARPNESS * scores) / -_SHARPNESS)


class Suspect(NamedTuple):
    """A node whose edges look random."""

    suspicion: float
    node: int
    edges: int
    trust: float  # their mean


@dataclass(frozen=True)
class Evidence:
    counts: Pieces  # for each entry of the input graph, its common neighbours and co-rated nodes
    random_share: float | None  # None if there were too few edges to learn from
    distrusted: float  # how many edges' worth of trust is missing
    suspects: list[Suspect]
    for_new_edges: Classifier  # gives log z from the lists alone
