"""The shapes and memory costs that an objective implies, which are needed before data is loaded."""

from dataclasses import dataclass, replace

from graem_dask._kernels.lanes import padded
from graem_dask._settings.model import ModelSettings
from graem_dask._store.dataset import RatingStatistics
from graem_dask._store.model import Scaling


@dataclass(frozen=True)
class Form:
    """How an objective (rating or ranking) shapes the factor matrices, and its bytes per rating."""

    has_targets: bool  # explicit ratings, for which kernels need a column beside the factors
    has_bias: bool
    has_row_matrices: bool  # a row's normal equations can be formed, and so solved exactly
    bytes_per_entry: int  # memory for each rating, throughout a fit
    bytes_per_weight: int  # extra memory for each rating, if the input has weights
    bytes_while_weighing: int  # extra memory for each rating, while confidences are computed

    @staticmethod
    def of(settings: ModelSettings) -> "Form":
        form = _FORMS[settings.objective or "rating"]
        return replace(form, has_bias=False) if settings.plain else form

    def columns(self, rank: int) -> int:
        """Return the number of columns in a factor matrix: the rank, plus one for a bias."""
        return rank + self.has_bias

    def table_width(self, columns: int) -> int:
        """Return the width of a factor matrix as kernels read it, padded for SIMD."""
        return padded(columns + self.has_targets)

    def scaling(self, ratings: RatingStatistics) -> Scaling:
        """Return how ratings are standardised for the fit. Implicit feedback is left as it is."""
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
    # Beside its index and value, an event has a weight, and confidences for two trials.
    "ranking": Form(
        has_targets=False,
        has_bias=False,
        has_row_matrices=False,
        bytes_per_entry=20,
        bytes_per_weight=0,
        bytes_while_weighing=12,
    ),
}
