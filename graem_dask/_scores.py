"""Held-out scores. Each has a name and a direction, so whatever compares them serves any loss."""

from dataclasses import dataclass, replace

# The kinds of fit that a summary gives a score for, in the order in which they are run.
FITS = "no_graph", "given_graph", "pruned_graph"


@dataclass(frozen=True)
class Metric:
    key: str  # in JSON
    label: str  # in text
    higher_is_better: bool

    @property
    def held_out_key(self) -> str:
        """Its key in a sweep's record, and in a list of versions."""
        return f"held_out_{self.key}"

    def score(self, value: float | None) -> "Score | None":
        return None if value is None else Score(self, value)


RMSE = Metric("rmse", "RMSE", higher_is_better=False)
NDCG = Metric("ndcg", "NDCG", higher_is_better=True)
LIST_LENGTH = 20  # at which a fit's NDCG is taken
METRICS = {"rating": RMSE, "ranking": NDCG}  # by objective


@dataclass(frozen=True)
class Score:
    """A metric's value, which is never negative. Margins are shares of it."""

    metric: Metric
    value: float

    def __str__(self) -> str:
        return f"{self.metric.label} {self.value:.4f}"

    @property
    def cost(self) -> float:
        """Lower is better, whatever the metric."""
        return -self.value if self.metric.higher_is_better else self.value

    def beats(self, other: "Score") -> bool:
        return self.cost < other.cost

    def improved_by(self, share: float) -> "Score":
        factor = 1 + share if self.metric.higher_is_better else 1 - share
        return replace(self, value=self.value * factor)

    def is_worse_than(self, other: "Score", by: float = 0.0) -> bool:
        return other.improved_by(-by).beats(self)

    def is_near(self, other: "Score", within: float) -> bool:
        return abs(self.value - other.value) < within * other.value

    def change_from(self, before: "Score") -> str:
        """As in "the held-out RMSE rose from 0.9000 to 0.9500"."""
        verb = "rose" if self.value > before.value else "fell"
        change = f"from {before.value:.4f} to {self.value:.4f}"
        return f"the held-out {self.metric.label} {verb} {change}"


@dataclass(frozen=True)
class Gain:
    """What graphs add to a score, as shares of it."""

    share: float
    standard_error: float

    @property
    def is_clear(self) -> bool:
        return bool(self.share > 2 * self.standard_error)


def value_of(score: Score | None) -> float | None:
    return None if score is None else score.value
