"""A `graem-bayes` fit: burn in and prune with a slice held out, then sample on everything."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from graem_dask._cluster.sums import fetch_sums
from graem_dask._errors import DivergedError
from graem_dask._model.bayes.average import Average
from graem_dask._model.bayes.calibration import std_scale
from graem_dask._model.bayes.chain import Chain
from graem_dask._model.bayes.graph import prior_graph
from graem_dask._model.bayes.learnt_prior import LearntPrior, Sums
from graem_dask._model.bayes.pruner import Pruner
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.layout import ROW_COST
from graem_dask._model.data.problem import Graphs, Problem
from graem_dask._model.descent.training import Trainer, is_large
from graem_dask._model.output.outcome import (
    Extras,
    Outcome,
    PhaseSettings,
    no_graph_extras,
    no_scores,
)
from graem_dask._model.pruning.by_trust import by_trust, with_trust_unused
from graem_dask._model.pruning.kept import Prunings, kept_graphs
from graem_dask._model.pruning.verdict import Verdict, judge_graphs
from graem_dask._model.rating.coordinate_search import has_formed
from graem_dask._model.rating.loss import SquaredError
from graem_dask._model.rating.objective import RatingObjective
from graem_dask._model.system.prior import Hyperparameters
from graem_dask._model.warm.start import WarmStart
from graem_dask._scores import Score
from graem_dask._sides import SIDES, Side, other_side

_LEAST_SWEEPS, _MOST_SWEEPS = 100, 400
_BUDGET = 1.8e9  # sweeps times the cost of one, in ratings
_TERM_STEPS, _TERM_STEPS_OF_BIG_DATA = 6, 3
_STRETCH = 10  # sweeps between prunings, and between checkpoints
_LEVELS_FROM = 5  # sweeps: before the factors have formed, every row would look erratic


class _Schedule(NamedTuple):
    """In sweeps from the start."""

    pruning_ends: int
    burn_in_ends: int
    sampling_ends: int


@dataclass
class GibbsSampler:
    problem: Problem
    trainer: Trainer
    warm: WarmStart | None = None

    def run(self) -> Outcome:
        problem, settings, reporter = self.problem, self.problem.settings, self.trainer.reporter
        if settings.ridge or settings.graph_weight is not None:
            reporter.warn("graem-bayes learns its own ridge and graph weight, whatever is given")
        schedule, pruner = self._schedule(), Pruner(problem.method, self.trainer)
        pmf_settings = Hyperparameters(6 * problem.spread)
        with reporter.phase("init"):
            pmf = self._pmf(pmf_settings)
            chain, verdicts = self._start(pruner, pmf)
        if problem.method.rule == "evidence" and problem.graphs():
            chain, pruner.prunings = self._with_better_weights(chain, pmf, schedule.pruning_ends)
        chain, before_final = self._burn_in(chain, pruner, schedule)
        scores = no_scores()
        scores["pruned_graph" if problem.graphs() else "no_graph"] = self._measured(before_final)
        chain, average = self._sample(chain, schedule.sampling_ends)

        unknown, extras = average.for_storage(problem)
        extras |= Extras(constants={"std_scale": np.array([std_scale(average, before_final)])})
        extras |= no_graph_extras(pmf) if pmf else Extras()
        ratings, typical = problem.dataset.statistics.count, chain.typical_hyperparameters()
        if self.warm:
            ratings = self.warm.phase_settings.ratings
        return Outcome(
            final=average.factors(problem),
            before_final=before_final,
            unknown=unknown,
            phase_settings=PhaseSettings(ratings, pmf_settings, typical, typical),
            prunings=pruner.prunings,
            verdicts=verdicts,
            scores=scores,
            extras=extras,
        )

    def _pmf(self, hyper: Hyperparameters) -> Factors | None:
        """The fit with no graph. A warm start has one only if the evidence needs it."""
        start = self.warm.no_graph if self.warm else Factors.initial(self.problem)
        if start is None:
            return None
        system = RatingObjective(self.problem).system(hyper, {})
        return self.trainer.descend(start, system, "init", has_formed).factors

    def _start(self, pruner: Pruner, pmf: Factors | None) -> tuple[Chain, dict[Side, Verdict]]:
        """From an earlier version, or else from PMF."""
        graphs = self.problem.graphs()
        if not (warm := self.warm):
            assert pmf is not None
            return self._begin(pmf, graphs), judge_graphs(pmf)
        if self.problem.method.rule != "evidence":
            pruner.carry_over(warm.prunings(self.trainer.checkpoints))
        return self._begin(warm.before_final, graphs | kept_graphs(pruner.prunings)), warm.verdicts

    def _with_better_weights(
        self, start: Chain, pmf: Factors | None, sweeps: int
    ) -> tuple[Chain, Prunings]:
        """Run one chain with the given weights and one with trust, on the same random numbers."""
        problem, prunings = self.problem, by_trust(self.problem, pmf, self.trainer)
        trusted = {side: prior_graph(problem, side, own.graph) for side, own in prunings.items()}

        def tried(chain: Chain) -> tuple[Chain, Score | None]:
            chain, _ = self._sweep(chain, sweeps // 3, "burn_in")
            chain, average = self._sweep(chain, sweeps - chain.sweeps, "burn_in")
            return chain, self._measured(average.factors(problem)) if average.count else None

        (as_given, to_beat), (weighted, score) = map(tried, (start, replace(start, graphs=trusted)))
        if to_beat and score and to_beat.beats(score):
            return as_given, with_trust_unused(problem, prunings)
        return weighted, prunings

    def _burn_in(self, chain: Chain, pruner: Pruner, schedule: _Schedule) -> tuple[Chain, Factors]:
        """Also return the mean of the samples since the last pruning."""
        problem = self.problem
        while (left := schedule.pruning_ends - chain.sweeps) > 0:
            chain, average = self._sweep(chain, min(_STRETCH, left), "burn_in")
            if problem.graphs() and (chain.sweeps > _STRETCH or left <= _STRETCH):
                means = average.factors(problem)
                chain = pruner.pruned(chain, means, self._measured(means), (left - 1) // _STRETCH)
        chain, average = self._sweep(chain, schedule.burn_in_ends - chain.sweeps, "burn_in")
        means = average.factors(problem) if average.count else chain.factors
        return chain, means.checkpointed(self.trainer.checkpoints)

    def _sample(self, chain: Chain, sweeps: int) -> tuple[Chain, Average]:
        """On every rating. The first few sweeps, as the held-out ones sink in, are not averaged."""
        terms = {side: term.values for side, term in chain.terms.items()}
        chain = chain.with_terms(terms, with_held_out=True)
        chain, _ = self._sweep(chain, min(3, sweeps // 8), "sampling")
        return self._sweep(chain, sweeps - chain.sweeps, "sampling")

    def _measured(self, means: Factors) -> Score | None:
        score = SquaredError(self.problem).held_out_score(means)
        self.trainer.record_score(score)
        return score

    def _schedule(self) -> _Schedule:
        sweeps = self.problem.settings.sweeps or self._default_sweeps()
        burn_in = min(sweeps // 2, max(50, sweeps // 3))
        pruning = burn_in - burn_in // 5 if self.problem.graphs() else burn_in // 2
        if not self.warm:
            return _Schedule(pruning, burn_in, sweeps)
        # The held-out error falls with the samples behind it, so it gets as many as in a cold fit.
        shorter = min(pruning, max(_STRETCH, pruning // 2 // _STRETCH * _STRETCH))
        sampling = self.problem.settings.sweeps or sweeps // 2
        return _Schedule(shorter, burn_in - pruning + shorter, sampling)

    def _default_sweeps(self) -> int:
        dataset = self.problem.dataset
        cost = dataset.statistics.count + ROW_COST * sum(map(dataset.nodes, SIDES))
        return int(np.clip(round(_BUDGET / cost, -1), _LEAST_SWEEPS, _MOST_SWEEPS))

    def _begin(self, start: Factors, kept: Graphs) -> Chain:
        problem = self.problem
        shares = {
            side: problem.dataset.statistics.count / problem.dataset.nodes(other_side(side))
            for side in SIDES
        }
        learnt = {
            side: LearntPrior.initial(problem.columns, problem.spread, shares[side])
            for side in SIDES
        }
        graphs = {side: prior_graph(problem, side, graph) for side, graph in kept.items()}
        chain = Chain(start.with_unit_levels(), learnt, 2 / problem.spread**2, graphs=graphs)
        zeros, sides = (
            Factors.zeros(problem).pieces,
            SIDES if self.problem.settings.rated_term else (),
        )
        return chain.with_terms(
            {side: zeros[other_side(side)] for side in sides}, with_held_out=False
        )

    def _sweep(self, chain: Chain, count: int, phase: str) -> tuple[Chain, Average]:
        """Run `count` sweeps, and average their samples."""
        runner, average = self.problem.runner, Average()
        term_steps = _TERM_STEPS_OF_BIG_DATA if is_large(self.problem) else _TERM_STEPS
        if not count:
            return chain, average
        with self.trainer.reporter.phase(phase):
            for _ in range(count):
                chain, pending = chain.swept(chain.sweeps >= _LEVELS_FROM, term_steps)
                groups = pending["user"], pending["item"], average.describe_facing(chain)
                users, items, facing = fetch_sums(runner, groups, [*chain.refs(), *average.refs()])
                chain = chain.redrawn({"user": _finite(users), "item": _finite(items)})
                average = average.with_sample(chain, facing)
                self.trainer.record(
                    phase, chain.sweeps, chain.typical_hyperparameters(), None, None
                )
                if chain.sweeps % _STRETCH == 0:
                    chain, average = self._checkpointed(chain, average)
            runner.start(average.refs())
        return chain, average

    def _checkpointed(self, chain: Chain, average: Average) -> tuple[Chain, Average]:
        values = [term.values for term in chain.terms.values()]
        matrices = [
            *(chain.factors.pieces[side] for side in SIDES),
            *values,
            *average.matrices.values(),
        ]
        read = iter(self.trainer.checkpoints.save(*matrices))
        chain = replace(
            chain, factors=Factors.of(self.problem, dict(zip(SIDES, read, strict=False)))
        )
        chain = chain.with_terms(dict(zip(chain.terms, read, strict=False)), chain.with_held_out)
        return chain, replace(average, matrices=dict(zip(average.matrices, read, strict=True)))


def _finite(total: Sums) -> Sums:
    if not all(np.isfinite(part).all() for part in total):
        raise DivergedError(
            "the sampler overflowed, so nothing was published; rescale huge ratings, or leave out "
            "--plain"
        )
    return total
