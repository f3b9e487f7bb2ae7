"""The form that an objective gives a fit's data and factors, before there is a problem to solve."""

from dataclasses import dataclass, replace

from graem_dask._kernels.lanes import padded
from graem_dask._settings.model import ModelSettings
from graem_dask._store.dataset import RatingStatistics
from graem_dask._store.model import Scaling


@dataclass(frozen=True)
class Form:
    has_targets: bool  # ratings to be predicted, which kernels put beside the factors
    has_bias: bool
    has_row_matrices: bool  # a row's own system can be formed, and so solved exactly
    bytes_per_entry: int  # of the ratings, as a fit holds them
    bytes_per_weight: int  # more, if rows have weights
    bytes_while_weighing: int

    @staticmethod
    def of(settings: ModelSettings) -> "Form":
        form = _FORMS[settings.objective or "rating"]
        return replace(form, has_bias=False) if settings.plain else form

    def columns(self, rank: int) -> int:
        return rank + self.has_bias

    def table_width(self, columns: int) -> int:
        return padded(columns + self.has_targets)

    def scaling(self, ratings: RatingStatistics) -> Scaling:
        return Scaling.of(ratings, self.has_bias) if self.has_targets else Scaling.of_scores()


_FORMS = {
    "rating": Form(
        has_targets=True,
        has_bias=True,
        has_row_matrices=True,
        bytes_per_entry=8,
        bytes_per_weight=4,
        bytes_while_weighing=0,
    ),
    # Beside its index and number, an event has a weight, and confidences for two settings.
    "ranking": Form(
        has_targets=False,
        has_bias=False,
        has_row_matrices=False,
        bytes_per_entry=20,
        bytes_per_weight=0,
        bytes_while_weighing=12,
    ),
}
