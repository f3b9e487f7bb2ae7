"""The hyperparameters of implicit ALS, and the weights that they give. See docs/ranking.md.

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
    unseen_weight: float  # the mean weight of a pair in the all-pairs term; an event's is 1
    popularity_exponent: float = 0.25
    confidence_exponent: float = 1.0
    user_neighbour_weight: float = 0.0
    item_neighbour_weight: float = 0.0
    co_occurrence_weight: float = 0.0

    @staticmethod
    def of(summary: Mapping[str, Any]) -> "RankingHyperparameters":
        """Read the hyperparameters from a stored model's summary."""
        names = (field.name for field in fields(RankingHyperparameters))
        return RankingHyperparameters(**{name: summary[name] for name in names if name in summary})

    def discounts(self, side: Side, sizes: Vector) -> Vector:
        """Return each node's multiplier of its events' confidences, `size^-exponent`, which
        discounts active users and popular items. A size is a number of events, plus one."""
        exponent = _ACTIVITY_EXPONENT if side == "user" else self.popularity_exponent
        return sizes ** np.float32(-exponent)

    def shares(self, side: Side, sizes: Vector) -> Vector:
        """Return each node's unscaled weight in the all-pairs term: `size^0.75` for users, and
        `size^popularity_exponent` for items. A pair's weight is the product of its two nodes'."""
        exponent = 1 - _ACTIVITY_EXPONENT if side == "user" else self.popularity_exponent
        return sizes ** np.float32(exponent)

    def strengths(self, numbers: Vector, least: float) -> Any:
        """Return each event's multiplier of its confidence, from its value, such as a play count:
        `(1 + log(number / least))^confidence_exponent`. Plays run from 1 to 100,000: hence the log.
        """
        logs = np.log(np.maximum(numbers, np.float32(least))) - np.float32(np.log(least))
        return (1 + logs) ** np.float32(self.confidence_exponent)
