"""The result of a fit, as it is handed over to be stored and summarised."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from graem_dask._cluster.blocks import Pieces
from graem_dask._model.data.factors import Factors
from graem_dask._model.pruning.kept import Prunings
from graem_dask._model.pruning.verdict import Verdict
from graem_dask._model.ranking.item_links import LinkGraph
from graem_dask._model.system.prior import Hyperparameters
from graem_dask._model.time.blend import Blend
from graem_dask._model.time.signals import TimeSignals
from graem_dask._scores import FITS, Gain, Score
from graem_dask._sides import Side
from graem_dask._store.arrays import Array

Scores = dict[str, Score | None]  # on held-out ratings, by kind of fit


def no_scores() -> Scores:
    return dict.fromkeys(FITS)


@dataclass(frozen=True)
class PhaseSettings:
    """The hyperparameters that each phase used, stored so that a warm start can skip the search."""

    ratings: int  # the data set's size when these were found
    no_graph: Hyperparameters
    given_graph: Hyperparameters
    final: Hyperparameters


@dataclass(frozen=True)
class Extras:
    """Further arrays that a method stores beside its factors, by name."""

    matrices: dict[str, Factors] = field(default_factory=dict)
    columns: dict[str, dict[Side, Pieces]] = field(default_factory=dict)  # a number for each node
    constants: dict[str, Array] = field(default_factory=dict)  # small; these names are whole paths
    links: dict[str, LinkGraph] = field(default_factory=dict)  # likewise

    def __or__(self, other: "Extras") -> "Extras":
        return Extras(
            self.matrices | other.matrices,
            self.columns | other.columns,
            self.constants | other.constants,
            self.links | other.links,
        )


def no_graph_extras(pmf: Factors) -> Extras:
    """Return the no-graph factors as an extra to store, if a later warm start will need them to
    score edges. Otherwise return no extras."""
    is_needed = pmf.problem.method.scores_by_pmf and pmf.problem.graphs()
    return Extras({"no_graph": pmf} if is_needed else {})


@dataclass(frozen=True)
class Outcome:
    """Everything that a fit produced: factors, pruned graphs, hyperparameters and scores."""

    final: Factors  # trained on every rating
    before_final: Factors  # before the held-out ratings were trained on
    unknown: Mapping[Side, Array]  # the fallback row for an unknown id; it may be a task's result
    phase_settings: PhaseSettings
    prunings: Prunings
    verdicts: dict[Side, Verdict]
    scores: Scores
    extras: Extras = field(default_factory=Extras)
    gain: Gain | None = None
    signals: TimeSignals | None = None  # of all events, under ranking by time
    blend: Blend | None = None

    @property
    def score(self) -> Score | None:
        """The held-out score of the model that is served: the blend's, or else the last fit's."""
        return next(filter(None, map(self.scores.get, ("model", *reversed(FITS)))), None)
