"""What a fit says of itself: its summary, and the attributes of its version."""

from collections import Counter
from dataclasses import asdict, dataclass
from typing import Any, cast

import numpy as np

from graem_dask._model.data.problem import Problem
from graem_dask._model.output.outcome import Outcome
from graem_dask._model.pruning.kept import Pruning
from graem_dask._model.pruning.verdict import Verdict
from graem_dask._progress import Reporter
from graem_dask._scores import FITS, NDCG, RMSE, Metric, value_of
from graem_dask._sides import SIDES, Side
from graem_dask._summary import GraphSummary, Summary

_PHASES = "ingest load search init m_step e_step gain final burn_in sampling write recommend"


@dataclass(frozen=True)
class Trained:
    problem: Problem
    outcome: Outcome
    history: list[dict[str, Any]]
    metric: Metric

    def summary(self) -> Summary:
        problem, phases = self.problem, Counter(sweep["phase"] for sweep in self.history)
        gain = self.outcome.gain
        return {
            "method": self.problem.settings.method,
            **problem.dataset.summary(),
            "objective": problem.settings.objective or "rating",
            "graphs": {side: self._graph(side) for side in problem.dataset.edges},
            "rank": problem.rank,
            **cast(Summary, asdict(self.outcome.phase_settings.final)),
            "held_out": {
                "by": problem.holdout.by,
                "share": problem.holdout.stop,
                "ratings": problem.counts.held_out,
                "rmse": self._scores(RMSE),
                "ndcg": self._scores(NDCG, "popularity"),
                "gain": asdict(gain) | {"is_clear": gain.is_clear} if gain else None,
            },
            "sweeps": dict.fromkeys(("search", "init", "e_step", "final"), 0) | phases,
            "blocks": {side: problem.sides[side].count for side in SIDES},
            "recommendations": None,
            "lists": None,
        }

    def _scores(self, metric: Metric, *baselines: str) -> dict[str, float | None]:
        """What was not measured is null."""
        scores = self.outcome.scores if metric == self.metric else {}
        return {fit: value_of(scores.get(fit)) for fit in (*baselines, *FITS)}

    def attributes(self, summary: Summary) -> dict[str, Any]:
        verdicts = self.outcome.verdicts.items()
        return {
            "scaling": asdict(self.problem.scaling),
            "settings": self.problem.settings.stored(),
            "data_digest": self.problem.dataset.group.digest(),
            "found": asdict(self.outcome.phase_settings),
            "summary": summary,
            "history": self.history,
            "cosines": {
                side: np.array(verdict.histograms).tolist()
                for side, verdict in verdicts
                if verdict.histograms
            },
        }

    def _graph(self, side: Side) -> GraphSummary:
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
        if not (pruning and pruning.evidence):
            return {"random_share": None, "is_trust_used": None, "most_random": None}
        suspects = pruning.evidence.suspects
        ids = self.problem.dataset.ids(side).take(np.array([own.node for own in suspects], int))
        return {
            "random_share": pruning.evidence.random_share,
            "is_trust_used": pruning.cutoff.weighs,
            "most_random": [
                {"id": name, "edges": own.edges, "trust": own.trust}
                for name, own in zip(ids.tolist(), suspects, strict=True)
            ],
        }


def timing(reporter: Reporter) -> Summary:
    return {"seconds": {phase: round(reporter.seconds[phase], 3) for phase in _PHASES.split()}}
