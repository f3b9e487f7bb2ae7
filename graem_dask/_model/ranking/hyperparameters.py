"""The settings of a ranking model, and the weights that they give. docs/ranking.md has the model.

These are formulas on arrays, so that a fit and a fold-in share them. A node's *size* is its number
of events, plus one.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from graem_dask._kernels.jit import Vector
from graem_dask._model.system.prior import Hyperparameters
from graem_dask._sides import Side

_ACTIVITY_EXPONENT = 0.25


@dataclass(frozen=True, kw_only=True)
class RankingHyperparameters(Hyperparameters):
    unseen_weight: float
    popularity_exponent: float = 0.25
    confidence_exponent: float = 1.0
    user_neighbour_weight: float = 0.0
    item_neighbour_weight: float = 0.0

    @staticmethod
    def of(summary: Mapping[str, Any]) -> "RankingHyperparameters":
        names = (field.name for field in fields(RankingHyperparameters))
        return RankingHyperparameters(**{name: summary[name] for name in names})

    def discounts(self, side: Side, sizes: Vector) -> Vector:
        """A node's factor in its events' confidences."""
        return sizes ** np.float32(
            -_ACTIVITY_EXPONENT if side == "user" else -self.popularity_exponent
        )

    def shares(self, side: Side, sizes: Vector) -> Vector:
        """A node's factor in the weight of every pair, before it is scaled."""
        return sizes ** np.float32(
            1 - _ACTIVITY_EXPONENT if side == "user" else self.popularity_exponent
        )

    def strengths(self, numbers: Vector, least: float) -> Any:
        """A number's factor in its confidence. Plays run from 1 to 100,000: hence the log."""
        logs = np.log(np.maximum(numbers, np.float32(least))) - np.float32(np.log(least))
        return (1 + logs) ** np.float32(self.confidence_exponent)
