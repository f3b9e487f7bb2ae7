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
from graem_dask._model.data.problem import Graphs, Problem
from graem_dask._model.descent.training import Trainer, has_roughly_converged, is_large
from graem_dask._model.layout.blocks import ROW_COST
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
from graem_dask._model.rating.loss import SquaredError
from graem_dask._model.rating.objective import RatingObjective
from graem_dask._model.system.prior import Hyperparameters
from graem_dask._model.warm.start import WarmStart
from graem_dask._scores import Score
from graem_dask._sides import SIDES, Side, other_side

_MIN_SWEEPS, _MAX_SWEEPS = 100, 400
_BUDGET = 1.8e9  # sweeps times the cost of one, in ratings
_TERM_STEPS, _TERM_STEPS_OF_BIG_DATA = 6, 3
_STRETCH = 10  # sweeps between prunings, and between checkpoints
_LEVELS_FROM = 5  # sweeps: before the factors have formed, every row would look erratic


class _Schedule(NamedTuple):
    """The sweep, counted from the start, at which each stage of the chain ends."""

    pruning_ends: int
    burn_in_ends: int
    sampling_ends: int


@dataclass
class GibbsSampler:
    """Fits the Bayesian model by Gibbs sampling, from a cold start or an earlier version."""

    problem: Problem
    trainer: Trainer
    warm: WarmStart | None = None

    def run(self) -> Outcome:
        """Initialise, burn in and sample. Return the posterior means, and all else to store."""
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
        scores["pruned_graph" if problem.graphs() else "no_graph"] = self._evaluate(before_final)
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
        """Fit factors with no graph (PMF) by ALS.

        Returns None for a warm start that has no such factors: it has them only if the evidence
        rule needs them.
        """
        start = self.warm.no_graph if self.warm else Factors.initial(self.problem)
        if start is None:
            return None
        system = RatingObjective(self.problem).system(hyper, {})
        return self.trainer.run_sweeps(start, system, "init", has_roughly_converged).factors

    def _start(self, pruner: Pruner, pmf: Factors | None) -> tuple[Chain, dict[Side, Verdict]]:
        """Return the first state of the chain, and a verdict on each graph.

        They come from the earlier version, whose pruning is handed to `pruner`, or else from `pmf`.
        """
        graphs = self.problem.graphs()
        if not (warm := self.warm):
            assert pmf is not None
            return self._initial_chain(pmf, graphs), judge_graphs(pmf)
        if self.problem.method.rule != "evidence":
            pruner.carry_over(warm.prunings(self.trainer.checkpoints))
        graphs |= kept_graphs(pruner.prunings)
        return self._initial_chain(warm.before_final, graphs), warm.verdicts

    def _with_better_weights(
        self, start: Chain, pmf: Factors | None, sweeps: int
    ) -> tuple[Chain, Prunings]:
        """Choose between the given edge weights and trust-weighted ones, by held-out score.

        Runs a chain with each for `sweeps` sweeps, on the same random numbers. Returns the better
        chain and its prunings; a tie goes to trust.
        """
        problem, prunings = self.problem, by_trust(self.problem, pmf, self.trainer)
        graphs = kept_graphs(prunings)
        trusted = {side: prior_graph(problem, side, kept) for side, kept in graphs.items()}

        def burn_in_and_score(chain: Chain) -> tuple[Chain, Score | None]:
            chain, _ = self._run_sweeps(chain, sweeps // 3, "burn_in")
            chain, average = self._run_sweeps(chain, sweeps - chain.sweeps, "burn_in")
            return chain, self._evaluate(average.factors(problem)) if average.count else None

        as_given, given_score = burn_in_and_score(start)
        weighted, score = burn_in_and_score(replace(start, graphs=trusted))
        if given_score and score and given_score.beats(score):
            return as_given, with_trust_unused(problem, prunings)
        return weighted, prunings

    def _burn_in(self, chain: Chain, pruner: Pruner, schedule: _Schedule) -> tuple[Chain, Factors]:
        """Run the burn-in, pruning the graphs every few sweeps until `schedule.pruning_ends`.

        Returns the chain, and the mean of the samples since the last pruning.
        """
        problem = self.problem
        while (left := schedule.pruning_ends - chain.sweeps) > 0:
            chain, average = self._run_sweeps(chain, min(_STRETCH, left), "burn_in")
            if problem.graphs() and (chain.sweeps > _STRETCH or left <= _STRETCH):
                means = average.factors(problem)
                chain = pruner.pruned(chain, means, self._evaluate(means), (left - 1) // _STRETCH)
        chain, average = self._run_sweeps(chain, schedule.burn_in_ends - chain.sweeps, "burn_in")
        means = average.factors(problem) if average.count else chain.factors
        return chain, means.checkpointed(self.trainer.checkpoints)

    def _sample(self, chain: Chain, sweeps: int) -> tuple[Chain, Average]:
        """Train on every rating until sweep `sweeps`, and return the chain and its average.

        The first few sweeps, while the chain adapts to the held-out ratings, are not averaged.
        """
        terms = {side: term.values for side, term in chain.terms.items()}
        chain = chain.with_terms(terms, with_held_out=True)
        chain, _ = self._run_sweeps(chain, min(3, sweeps // 8), "sampling")
        return self._run_sweeps(chain, sweeps - chain.sweeps, "sampling")

    def _evaluate(self, means: Factors) -> Score | None:
        """Score `means` on the held-out ratings, and record and return that score."""
        score = SquaredError(self.problem).held_out_score(means)
        self.trainer.record_score(score)
        return score

    def _schedule(self) -> _Schedule:
        """Divide the sweeps among pruning, the rest of burn-in, and sampling.

        A warm start prunes for about half as long, and by default runs half as many sweeps in all.
        """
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
        """Return as many sweeps as a fixed budget of work allows, within bounds."""
        dataset = self.problem.dataset
        cost = dataset.statistics.count + ROW_COST * sum(map(dataset.nodes, SIDES))
        return int(np.clip(round(_BUDGET / cost, -1), _MIN_SWEEPS, _MAX_SWEEPS))

    def _initial_chain(self, start: Factors, kept: Graphs) -> Chain:
        """Return a chain at the factors `start`, with default priors and zero rated-items terms."""
        problem = self.problem
        ratings, learnt = problem.dataset.statistics.count, {}
        for side in SIDES:
            per_term_row = ratings / problem.dataset.nodes(other_side(side))
            learnt[side] = LearntPrior.initial(problem.columns, problem.spread, per_term_row)
        graphs = {side: prior_graph(problem, side, graph) for side, graph in kept.items()}
        chain = Chain(start.with_unit_levels(), learnt, 2 / problem.spread**2, graphs=graphs)
        if not problem.settings.rated_term:
            return chain
        zeros = Factors.zeros(problem).pieces
        terms = {side: zeros[other_side(side)] for side in SIDES}
        return chain.with_terms(terms, with_held_out=False)

    def _run_sweeps(self, chain: Chain, count: int, phase: str) -> tuple[Chain, Average]:
        """Run `count` Gibbs sweeps, with checkpoints. Return the chain and their average."""
        runner, average = self.problem.runner, Average()
        term_steps = _TERM_STEPS_OF_BIG_DATA if is_large(self.problem) else _TERM_STEPS
        if not count:
            return chain, average
        with self.trainer.reporter.phase(phase):
            for _ in range(count):
                chain, pending = chain.describe_sweep(chain.sweeps >= _LEVELS_FROM, term_steps)
                groups = pending["user"], pending["item"], average.describe_cross_products(chain)
                users, items, cross = fetch_sums(runner, groups, [*chain.refs(), *average.refs()])
                chain = chain.redrawn({"user": _check_finite(users), "item": _check_finite(items)})
                average = average.with_sample(chain, cross)
                hyper = chain.typical_hyperparameters()
                self.trainer.record(phase, chain.sweeps, hyper, None, None)
                if chain.sweeps % _STRETCH == 0:
                    chain, average = self._checkpointed(chain, average)
            runner.start(average.refs())
        return chain, average

    def _checkpointed(self, chain: Chain, average: Average) -> tuple[Chain, Average]:
        """Write the chain and the average to a checkpoint, and return copies that read from it."""
        factors = [chain.factors.pieces[side] for side in SIDES]
        terms = [term.values for term in chain.terms.values()]
        read = iter(self.trainer.checkpoints.save(*factors, *terms, *average.matrices.values()))
        saved_factors = Factors.of(self.problem, dict(zip(SIDES, read, strict=False)))
        chain = replace(chain, factors=saved_factors)
        chain = chain.with_terms(dict(zip(chain.terms, read, strict=False)), chain.with_held_out)
        return chain, replace(average, matrices=dict(zip(average.matrices, read, strict=True)))


def _check_finite(total: Sums) -> Sums:
    """Return `total`, or raise DivergedError if any of its sums is infinite or NaN."""
    if not all(np.isfinite(part).all() for part in total):
        raise DivergedError(
            "the sampler overflowed, so nothing was published; rescale huge ratings, or leave out "
            "--plain"
        )
    return total
