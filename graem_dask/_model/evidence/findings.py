"""The results of weighing one side's edges, and the conversion of a score to a trust."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from graem_dask._cluster.blocks import Pieces
from graem_dask._kernels.jit import Vector
from graem_dask._model.evidence.classifier import Classifier

LEAST_SCORE = -0.22  # a trust of 0.02
_SHARPNESS = 8


def trust_of(scores: Vector) -> Vector:
    """Convert edges' scores to trusts: weights between 0 and 1.

    A score is log z, where one in z edges like this one is random. The trust is
    `1 - (1 + z^8)^(-1/8)`: that is `1 - 1 / z`, smoothed near z = 1 to stay positive and
    increasing.
    """
    return -np.expm1(np.logaddexp(0, _SHARPNESS * scores) / -_SHARPNESS)


class Suspect(NamedTuple):
    """A node whose edges look random."""

    suspicion: float
    node: int
    edges: int
    trust: float  # their mean


@dataclass(frozen=True)
class Evidence:
    """What was found about one side's graph, apart from the edges' scores."""

    counts: Pieces  # for each entry of the input graph, its common neighbours and co-rated nodes
    random_share: float | None  # None if there were too few edges to learn from
    distrusted: float  # how many edges' worth of trust is missing
    suspects: list[Suspect]
    for_new_edges: Classifier  # scores edges at fold-in, with no embeddings
