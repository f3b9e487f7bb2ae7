"""Held-out scores. Each has a name and a direction, so whatever compares them serves any loss."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

# The kinds of fit that a summary gives a score for, in the order in which they are run.
FITS = "no_graph", "given_graph", "pruned_graph"


@dataclass(frozen=True)
class Metric:
    """A measure of a model's quality, such as RMSE or NDCG, with its names and direction."""

    key: str  # in JSON
    label: str  # in text
    higher_is_better: bool

    @property
    def held_out_key(self) -> str:
        """Its key in a sweep's record, and in a list of versions."""
        return f"held_out_{self.key}"

    def score(self, value: float | None) -> "Score | None":
        """Wrap a value of this metric as a `Score`. None stays None."""
        return None if value is None else Score(self, value)


RMSE = Metric("rmse", "RMSE", higher_is_better=False)
NDCG = Metric("ndcg", "NDCG", higher_is_better=True)
LIST_LENGTH = 20  # at which a fit's NDCG is taken
METRICS = {"rating": RMSE, "ranking": NDCG}  # by objective


ACTIVITY = 0, 5, 20, 100  # the least number of training events of each class of users


class Breakdown(NamedTuple):
    """A mean over users, in detail. The lists have an entry for each class of ACTIVITY."""

    mean: float
    standard_error: float
    users: list[int]
    means: list[float]


@dataclass(frozen=True)
class Score:
    """A metric's value, which is never negative. Margins in comparisons are relative to it."""

    metric: Metric
    value: float
    breakdown: Breakdown | None = field(default=None, compare=False)

    def __str__(self) -> str:
        return f"{self.metric.label} {self.value:.4f}"

    @property
    def cost(self) -> float:
        """The value, negated if need be so that lower is better."""
        return -self.value if self.metric.higher_is_better else self.value

    def beats(self, other: "Score") -> bool:
        return self.cost < other.cost

    def improved_by(self, share: float) -> "Score":
        """Return this score made better by a fraction: 0.01 is 1% less RMSE, or 1% more NDCG."""
        factor = 1 + share if self.metric.higher_is_better else 1 - share
        return replace(self, value=self.value * factor)

    def is_worse_than(self, other: "Score", by: float = 0.0) -> bool:
        """Whether this is worse than `other` by more than the fraction `by` of `other`."""
        return other.improved_by(-by).beats(self)

    def is_near(self, other: "Score", within: float) -> bool:
        """Whether this differs from `other` by less than the fraction `within` of `other`."""
        return abs(self.value - other.value) < within * other.value

    def change_from(self, before: "Score") -> str:
        """Describe the change, as in "the held-out RMSE rose from 0.9000 to 0.9500"."""
        verb = "rose" if self.value > before.value else "fell"
        change = f"from {before.value:.4f} to {self.value:.4f}"
        return f"the held-out {self.metric.label} {verb} {change}"


@dataclass(frozen=True)
class Gain:
    """The relative improvement in the held-out score that the graphs bring, and its error."""

    share: float
    standard_error: float

    @property
    def is_clear(self) -> bool:
        """Whether the gain is significant: more than two standard errors above zero."""
        return bool(self.share > 2 * self.standard_error)


def ndcg_score(breakdown: Breakdown | None) -> Score | None:
    return None if breakdown is None else Score(NDCG, breakdown.mean, breakdown)


def value_of(score: Score | None) -> float | None:
    return None if score is None else score.value
