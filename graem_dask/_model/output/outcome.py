"""What a method hands over to be stored and summarised."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from graem_dask._cluster.blocks import Pieces
from graem_dask._model.data.factors import Factors
from graem_dask._model.pruning.kept import Prunings
from graem_dask._model.pruning.verdict import Verdict
from graem_dask._model.system.prior import Hyperparameters
from graem_dask._scores import FITS, Gain, Score
from graem_dask._sides import Side
from graem_dask._store.arrays import Array

Scores = dict[str, Score | None]  # on held-out ratings, by kind of fit


def no_scores() -> Scores:
    return dict.fromkeys(FITS)


@dataclass(frozen=True)
class PhaseSettings:
    """The settings of each phase, for a warm start to use again."""

    ratings: int  # how many there were when these were found
    no_graph: Hyperparameters
    given_graph: Hyperparameters
    final: Hyperparameters


@dataclass(frozen=True)
class Extras:
    """What a method stores beside its factors, by name."""

    matrices: dict[str, Factors] = field(default_factory=dict)
    columns: dict[str, dict[Side, Pieces]] = field(default_factory=dict)  # a number for each node
    constants: dict[str, Array] = field(default_factory=dict)  # small; these names are whole paths

    def __or__(self, other: "Extras") -> "Extras":
        return Extras(
            self.matrices | other.matrices,
            self.columns | other.columns,
            self.constants | other.constants,
        )


def no_graph_extras(pmf: Factors) -> Extras:
    """The fit with no graph, if a warm start will score edges from it."""
    is_needed = pmf.problem.method.scores_by_pmf and pmf.problem.graphs()
    return Extras({"no_graph": pmf} if is_needed else {})


@dataclass(frozen=True)
class Outcome:
    final: Factors  # trained on every rating
    before_final: Factors  # before the held-out ratings joined
    unknown: Mapping[Side, Array]  # the row that stands for an unknown id; it may be a task's
    phase_settings: PhaseSettings
    prunings: Prunings
    verdicts: dict[Side, Verdict]
    scores: Scores
    extras: Extras = field(default_factory=Extras)
    gain: Gain | None = None
