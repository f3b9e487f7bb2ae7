"""Builds a finished fit's summary, and the attributes that are stored with its version."""

from collections import Counter
from dataclasses import asdict, dataclass
from typing import Any, cast

import numpy as np

from graem_dask._model.data.by_time import FEW_RETURNING, choose_holdout
from graem_dask._model.data.problem import Problem
from graem_dask._model.output.outcome import Outcome
from graem_dask._model.pruning.kept import Pruning
from graem_dask._model.pruning.verdict import Verdict
from graem_dask._progress import Reporter
from graem_dask._scores import FITS, NDCG, RMSE, Metric, value_of
from graem_dask._sides import SIDES, Side
from graem_dask._summary import GraphSummary, Summary
from graem_dask._timeline import iso_time

_PHASES = (
    "ingest load search init m_step e_step gain final blend burn_in sampling write add recommend "
    "similar"
)


@dataclass(frozen=True)
class Trained:
    """A finished fit, before it is written: its data, its result, and a record of each sweep."""

    problem: Problem
    outcome: Outcome
    history: list[dict[str, Any]]
    metric: Metric

    def summary(self) -> Summary:
        """Return the fit's JSON summary: sizes, hyperparameters, held-out scores and sweeps."""
        problem, phases = self.problem, Counter(sweep["phase"] for sweep in self.history)
        gain, blend = self.outcome.gain, self.outcome.blend
        counts, is_by_time = problem.counts, problem.holdout.by == "time"
        return {
            "method": self.problem.settings.method,
            **problem.dataset.summary(),
            "objective": problem.settings.objective or "rating",
            "graphs": {side: self._graph(side) for side in problem.dataset.edges},
            "rank": problem.rank,
            **cast(Summary, asdict(self.outcome.phase_settings.final)),
            **self._bias_ridges(),
            "held_out": {
                "by": problem.holdout.by,
                "since": iso_time(problem.holdout.start) if is_by_time else None,
                "share": counts.held_out / counts.ratings if is_by_time else problem.holdout.stop,
                "ratings": problem.counts.held_out,
                "rmse": self._scores(RMSE),
                "ndcg": self._scores(NDCG, "popularity", "trending")
                | {"model": value_of(self.outcome.score) if self.metric == NDCG else None},
                "gain": asdict(gain) | {"is_clear": gain.is_clear} if gain else None,
            },
            "blend": blend.summary() if blend else None,
            "last_night": None,
            "sweeps": dict.fromkeys(("search", "init", "e_step", "final"), 0) | phases,
            "blocks": {side: problem.sides[side].count for side in SIDES},
            "recommendations": None,
            "lists": None,
            "similar_items": None,
        }

    def _bias_ridges(self) -> Summary:
        """Return the biases' L2 regularisation, where it was learnt or given."""
        constants = self.outcome.extras.constants
        user, item = (constants.get(f"{side}/bias_ridge", [None])[0] for side in SIDES)
        return {"user_bias_ridge": user and float(user), "item_bias_ridge": item and float(item)}

    def _scores(self, metric: Metric, *baselines: str) -> dict[str, float | None]:
        """Return the metric's value for each baseline and kind of fit; None where not measured."""
        scores = self.outcome.scores if metric == self.metric else {}
        return {fit: value_of(scores.get(fit)) for fit in (*baselines, *FITS)}

    def _holdout(self) -> dict[str, Any]:
        """Return what a later fit needs to hold out in the same way."""
        dataset, holdout = self.problem.dataset, self.problem.holdout
        if holdout.by == "random":
            could_be = choose_holdout(dataset, self.problem.settings).by
            return FEW_RETURNING if could_be == "time" else {}
        timeline = dataset.timeline()
        assert timeline is not None
        return {"since": holdout.start, "newest": timeline.newest}

    def _decay(self) -> dict[str, float] | None:
        """Return what a fold-in needs to weight dated rows as this fit did, under a half-life."""
        newest = self.problem.dataset.decay_from
        return None if newest is None else {"newest": newest}

    def attributes(self, summary: Summary) -> dict[str, Any]:
        """Return the version's stored metadata: scaling, settings, history and summary."""
        verdicts = self.outcome.verdicts.items()
        return {
            "scaling": asdict(self.problem.scaling),
            "settings": self.problem.settings.stored(),
            "data_digest": self.problem.dataset.group.digest(),
            "found": asdict(self.outcome.phase_settings),
            "holdout": self._holdout(),
            "decay": self._decay(),
            "mean_weight": self.problem.dataset.statistics.mean_weight,
            "blend": self.outcome.blend.stored() if self.outcome.blend else None,
            "breakdowns": {
                name: score.breakdown._asdict()
                for name, score in (self.outcome.scores | {"model": self.outcome.score}).items()
                if score and score.breakdown and name not in FITS
            },
            "summary": summary,
            "history": self.history,
            "cosines": {
                side: np.array(verdict.histograms).tolist()
                for side, verdict in verdicts
                if verdict.histograms
            },
        }

    def _graph(self, side: Side) -> GraphSummary:
        """Summarise one side's graph: its edges, how many were kept, and the verdict on it."""
        edges, pruning = self.problem.dataset.edges[side].count, self.outcome.prunings.get(side)
        verdict = self.outcome.verdicts.get(side, Verdict("unknown"))
        return {
            "edges": edges,
            "kept": pruning.kept if pruning else edges * self.problem.method.uses_graphs,
            "covariance": pruning.cutoff.covariance_solver if pruning else None,
            "verdict": verdict.word,
            "auc": verdict.auc,
            **self._evidence(side, pruning),
        }

    def _evidence(self, side: Side, pruning: Pruning | None) -> GraphSummary:
        """Return the share of edges that look random, and the nodes whose edges are least trusted.

        The values are None unless the graph was pruned by the evidence rule.
        """
        if not (pruning and pruning.evidence):
            return {"random_share": None, "is_trust_used": None, "most_random": None}
        suspects = pruning.evidence.suspects
        nodes = np.array([suspect.node for suspect in suspects], int)
        ids = self.problem.dataset.ids(side).take(nodes)
        return {
            "random_share": pruning.evidence.random_share,
            "is_trust_used": pruning.cutoff.weighs,
            "most_random": [
                {"id": name, "edges": suspect.edges, "trust": suspect.trust}
                for name, suspect in zip(ids.tolist(), suspects, strict=True)
            ],
        }


def timing(reporter: Reporter) -> Summary:
    """Return the summary's "seconds" entry: the time spent in each phase."""
    return {"seconds": {phase: round(reporter.seconds[phase], 3) for phase in _PHASES.split()}}
