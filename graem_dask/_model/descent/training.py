"""The ALS training loop: sweeps of two half-steps, measured, recorded and checkpointed."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, field
from typing import Any

from graem_dask._cluster.checkpoints import Checkpoints
from graem_dask._errors import DivergedError
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Problem
from graem_dask._model.descent.balance import Balance
from graem_dask._model.descent.measures import Measures, balance_under, measure
from graem_dask._model.system.half_step import System, half_step
from graem_dask._model.system.prior import Hyperparameters
from graem_dask._progress import Reporter
from graem_dask._scores import Metric, Score, value_of
from graem_dask._sides import SIDES

Stop = Callable[[list[Measures]], bool]  # a stopping rule, given a phase's sweeps so far

_BIG_DATA = 2_000_000  # ratings; from this many on, sweeps are expensive
_TOLERANCE = 1e-4
_MOST_SWEEPS, _MOST_COLD_SWEEPS = 100, 30
_LEAST_BALANCE_GAIN = 3e-5  # as a fraction of the objective
_CHECKPOINT_EVERY = 24  # half-steps


def is_large(problem: Problem) -> bool:
    return problem.dataset.statistics.count >= _BIG_DATA


def after(sweeps: int) -> Stop:
    """Return a stopping rule that stops after a fixed number of sweeps."""
    return lambda measures: len(measures) >= sweeps


def converged(measures: list[Measures], tolerance: float = _TOLERANCE) -> bool:
    """Return whether the last sweep lowered the objective by at most the fraction `tolerance`, or
    the limit on sweeps is reached."""
    if len(measures) < 2:
        return False
    before, now = measures[-2].objective, measures[-1].objective
    return before - now <= tolerance * abs(now) or len(measures) >= _MOST_SWEEPS


def has_roughly_converged(measures: list[Measures]) -> bool:
    """Return whether a fit from random factors has roughly converged, or used up its sweeps."""
    return converged(measures, tolerance=1e-3) or len(measures) >= _MOST_COLD_SWEEPS


def until_score_settles(start: Score | None, change: float) -> Stop:
    """Return a stopping rule that stops on convergence, or once a sweep changes the held-out score
    by less than the fraction `change`. `start` is the score before the first sweep, so that one
    sweep can be enough for a warm start."""

    def stop(measures: list[Measures]) -> bool:
        before, now = [start, *(sweep.score for sweep in measures)][-2:]
        return converged(measures) or bool(before and now and now.is_near(before, change))

    return stop


def _worthwhile_balance(measures: Measures) -> Balance | None:
    """Return the sweep's rescaling between the sides, if it lowers the objective enough to
    apply."""
    balance, least = measures.balance, _LEAST_BALANCE_GAIN * abs(measures.objective)
    return balance if balance and balance.gain > least else None


@dataclass(frozen=True)
class Fitted:
    """Factors, with the hyperparameters that they were fitted with and their held-out score."""

    factors: Factors
    hyper: Hyperparameters
    score: Score | None  # on held-out ratings
    sweeps: Sequence[Measures] = ()  # the measures of the sweeps that led to it

    def beats(self, other: "Fitted") -> bool:
        """Return whether both fits have held-out scores, and this one's is better."""
        return bool(self.score and other.score and self.score.beats(other.score))


def score_of(result: Fitted | Measures) -> Score:
    """Return a held-out score that must exist, as in a search, which needs held-out ratings."""
    assert result.score is not None
    return result.score


@dataclass
class Trainer:
    """Runs ALS sweeps, and keeps their history, checkpoints and progress reports."""

    checkpoints: Checkpoints
    reporter: Reporter
    metric: Metric
    history: list[dict[str, Any]] = field(default_factory=list)
    replayed: int = 0  # sweeps of a crashed run that were replayed from its journal

    @property
    def has_searched(self) -> bool:
        return any(sweep["phase"] == "search" for sweep in self.history)

    def run_sweeps(
        self, factors: Factors, system: System, phase: str, stop: Stop, is_scored: bool = True
    ) -> Fitted:
        """Run ALS sweeps (users, then items) until `stop`, and return the factors with their
        held-out score. Between sweeps, the factors are checkpointed and rebalanced when that is
        due. Without `is_scored`, a score that would cost extra is not taken."""
        measures: list[Measures] = []
        if system.is_balanced and self.history:
            # New hyperparameters shift the best scale between the sides, and the first sweep would
            # be spent on that alone.
            factors = factors.balanced(balance_under(factors, system).transform)
        while not (measures and stop(measures)):
            if factors.half_steps >= _CHECKPOINT_EVERY:
                factors = factors.checkpointed(self.checkpoints)
            if measures and (balance := _worthwhile_balance(measures[-1])):
                factors = factors.balanced(balance.transform)
            for side in SIDES:
                factors = half_step(factors, side, system.loss, system.priors[side], system.solver)
            measures.append(latest := measure(factors, system))
            self.record(phase, len(measures), system.hyper, latest.objective, latest.score)
        score = measures[-1].score
        if is_scored and not system.loss.is_scored_each_sweep:
            self.record_score(score := system.loss.held_out_score(factors))
        return Fitted(factors.with_tables_released(), system.hyper, score, measures)

    def m_step(self) -> AbstractContextManager[None]:
        """Mark in the history that an M-step follows, and return a context that times it."""
        for sweep in self.history[-1:]:
            sweep["then_m_step"] = True
        return self.reporter.phase("m_step")

    def record(
        self,
        phase: str,
        sweep: int,
        hyper: Hyperparameters,
        objective: float | None,
        score: Score | None,
    ) -> None:
        """Add a sweep to the history, and report it unless it is being replayed after a crash.
        Raise DivergedError if its objective or score is not finite."""
        setting = f"ridge {hyper.ridge:.3g}, graph weight {hyper.graph_weight:.3g}"
        if not math.isfinite((objective or 0) + (value_of(score) or 0)):
            raise DivergedError(
                f"the fit overflowed at {setting}, so nothing was published; rescale huge ratings "
                "or edge weights, raise --ridge, or leave out --plain"
            )
        when = {"phase": phase, "sweep": sweep, "seconds": round(self.reporter.elapsed, 3)}
        self.history.append(when | asdict(hyper) | {"objective": objective})
        self.record_score(score)
        if self.checkpoints.is_replaying:
            self.replayed += 1
            return
        if self.replayed and len(self.history) == self.replayed + 1:
            self.reporter.note(f"Went on from a checkpoint, after {self.replayed} sweeps.")
        held_out = f", held-out {score}" if score else ""
        self.reporter.progress(f"sweep {sweep} at {setting}{held_out}")

    def record_score(self, score: Score | None) -> None:
        """Store the held-out score in the history's latest sweep, if there is one."""
        for sweep in self.history[-1:]:
            sweep[self.metric.held_out_key] = value_of(score)
