"""Loads an earlier version as a warm start, and decides whether it may be used as one."""

from dataclasses import dataclass

import numpy as np

from graem_dask._cluster.blocks import each, map_blocks
from graem_dask._cluster.checkpoints import Checkpoints
from graem_dask._model.data.by_time import choose_holdout
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Problem
from graem_dask._model.output.outcome import PhaseSettings
from graem_dask._model.pruning.kept import Cutoff, Prunings, prune
from graem_dask._model.pruning.verdict import Verdict
from graem_dask._model.system.prior import Hyperparameters
from graem_dask._model.warm.carry_over import NEW, carried_factors, carried_verdicts
from graem_dask._settings.model import ModelSettings
from graem_dask._sides import SIDES, Side
from graem_dask._store.dataset import Dataset
from graem_dask._store.model import StoredModel

_MOST_GROWTH = 2  # the factor by which the data may grow or shrink before a new search is due


@dataclass(frozen=True)
class WarmStart:
    """An earlier version's factors and hyperparameters, aligned with this fit's nodes."""

    model: StoredModel
    # Not trained on the held-out ratings, which would otherwise leak into the held-out score.
    before_final: Factors
    no_graph: Factors | None  # from which edges are scored
    phase_settings: PhaseSettings

    @staticmethod
    def load(problem: Problem, model: StoredModel, kind: type[Hyperparameters]) -> "WarmStart":
        """Load `model`'s factors onto the workers, and its hyperparameters as the class `kind`."""
        # By time, all that is held out is newer than the model, so its final factors leak nothing.
        prefix = "" if problem.holdout.by == "time" else "before_final/"
        before_final, no_graph = carried_factors(problem, model, prefix), None
        if model.has("user", "no_graph/factors"):
            no_graph = carried_factors(problem, model, "no_graph/")
        starts = filter(None, (before_final, no_graph))
        pieces = [piece for start in starts for side in SIDES for piece in start.pieces[side]]
        # Read at once, so that a damaged model shows while a cold start is still possible.
        runner = problem.runner
        runner.fetch(map_blocks(runner, len(pieces), len, each(pieces)), keep=pieces)
        return WarmStart(model, before_final, no_graph, _stored_phase_settings(model, kind))

    def prunings(self, checkpoints: Checkpoints) -> Prunings:
        """Return the current graphs, pruned of the edges that the earlier version dropped."""
        problem, prunings = self.before_final.problem, {}
        for side in problem.graphs():
            verdicts = carried_verdicts(problem, self.model, side)
            prunings[side] = prune(problem, side, verdicts, Cutoff(NEW), None, checkpoints)
        return prunings

    @property
    def verdicts(self) -> dict[Side, Verdict]:
        """The earlier version's verdict on each of its graphs."""
        graphs = self.model.summary["graphs"].items()
        histograms = self.model.group.attributes.get("cosines", {})
        return {side: Verdict.stored(graph, histograms.get(side)) for side, graph in graphs}


def cold_start_reason(dataset: Dataset, settings: ModelSettings, model: StoredModel) -> str | None:
    """Return the reason why a fit cannot warm-start from `model`, or None if it can."""
    summary, before = model.summary, model.model_settings
    changed = [name for name, value in settings if value != getattr(before, name)]
    if changed := [name for name in changed if name != "sweeps"]:
        return f"these settings have changed: {', '.join(changed)}"
    had_edges = {side for side, graph in summary["graphs"].items() if graph["edges"]}
    if had_edges != {side for side, edges in dataset.edges.items() if edges.count}:
        return "a graph was added or removed"
    holdout, timeline = choose_holdout(dataset, settings, model), dataset.timeline()
    if holdout.by != model.holdout.by:
        return f"its holdout was {model.holdout.by!r}, and this fit's is {holdout.by!r}"
    if holdout.by == "time" and timeline and timeline.ages(np.array([holdout.start]))[0] > 0.5:
        return "most of the rows are newer than it"
    if holdout.by == "random" and not holdout.is_within(model.holdout):
        return "it was trained on ratings that are now held out"
    growth = dataset.statistics.count / model.group.attributes.get("found", summary)["ratings"]
    if not 1 / _MOST_GROWTH <= growth <= _MOST_GROWTH:
        return f"there are {growth:.2g} times as many ratings as its settings were found on"
    return None


def _stored_phase_settings(model: StoredModel, kind: type[Hyperparameters]) -> PhaseSettings:
    """Read each phase's hyperparameters from a stored model, or reconstruct them from its summary
    and history if it does not record them."""
    attributes, summary = model.group.attributes, model.summary
    if found := attributes.get("found"):
        by_phase = (kind(**found[name]) for name in ("no_graph", "given_graph", "final"))
        return PhaseSettings(found["ratings"], *by_phase)
    # Release 0.1 recorded only its sweeps.
    final = Hyperparameters(summary["ridge"], summary["graph_weight"])
    ridges = [sweep["ridge"] for sweep in attributes["history"] if sweep["phase"] == "init"]
    no_graph = Hyperparameters(ridges[-1] if ridges else final.ridge)
    return PhaseSettings(summary["ratings"], no_graph, final, final)
