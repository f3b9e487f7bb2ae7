"""The state of the Gibbs sampler, and one sweep of it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from graem_dask._cluster.blocks import Piece, Pieces, each
from graem_dask._cluster.refs import Ref
from graem_dask._kernels.dense import column_products
from graem_dask._kernels.keys import stream
from graem_dask._kernels.sparse import degrees
from graem_dask._model.bayes.graph import PriorGraph
from graem_dask._model.bayes.learnt_prior import LearntPrior, Sums
from graem_dask._model.bayes.rated_term import RatedTerm, TermDraw
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Problem
from graem_dask._model.rating.loss import SquaredError
from graem_dask._model.system.cholesky_solver import CholeskySolver, Noise
from graem_dask._model.system.half_step import half_step
from graem_dask._model.system.prior import BlockPrior, Hyperparameters, Prior
from graem_dask._sides import SIDES, Side, other_side

# A sample, unlike an optimum, is not near the last one, so it takes more CG iterations.
_CG_STEPS_PER_DRAW = 6
# Shapes of the Gamma prior on a row's noise level: its multiple of the noise precision.
# Users differ more in how erratic they are than items do.
LEVEL_SHAPES: dict[Side, float] = {"user": 3, "item": 9}


@dataclass(frozen=True)
class Term:
    """One side's rated-items term: the prior mean `P Y` of SVD++, for the rating pattern P."""

    values: Pieces  # Y
    offsets: Pieces  # P Y
    weights: Pieces  # the diagonal of P^T P


@dataclass(frozen=True)
class Chain:
    """One state of the Gibbs sampler: factors, the priors' parameters and the noise precision."""

    factors: Factors
    learnt: dict[Side, LearntPrior]
    precision: float  # of the noise, overall
    terms: dict[Side, Term] = field(default_factory=dict)
    graphs: dict[Side, PriorGraph] = field(default_factory=dict)
    with_held_out: bool = False
    sweeps: int = 0

    @property
    def problem(self) -> Problem:
        return self.factors.problem

    def with_terms(self, values: dict[Side, Pieces], with_held_out: bool) -> "Chain":
        """Return the chain with each side's rated-items term rebuilt from its Y in `values`.

        `with_held_out` says whether the held-out ratings are trained on from here.
        """
        terms = {}
        for side, pieces in values.items():
            rated = RatedTerm(self.problem, side, with_held_out)
            terms[side] = Term(pieces, rated.offsets(pieces), rated.column_weights())
        return replace(self, terms=terms, with_held_out=with_held_out)

    def refs(self) -> Iterator[Ref[Any]]:
        """Yield the task results that the next sweep needs in the workers' memory."""
        yield from self.factors.refs()
        for term in self.terms.values():
            yield from (*term.values, *term.offsets, *term.weights)

    def describe_sweep(
        self, levels: bool, term_steps: int
    ) -> tuple["Chain", dict[Side, list[Ref[Sums]]]]:
        """Describe one Gibbs sweep's draws of both sides' factors and rated-items terms.

        Returns the new chain, and tasks for each side's sufficient statistics. Once those are
        fetched, `redrawn` ends the sweep. `levels` says whether rows' noise levels are drawn too.
        """
        chain, sums = replace(self, sweeps=self.sweeps + 1), {}
        for side in SIDES:
            chain = chain._with_drawn_factors(side, levels)
            if side in chain.terms:
                chain = chain._with_drawn_term(side, term_steps)
            sums[side] = chain._describe_sums(side)
        return chain, sums

    def redrawn(self, sums: dict[Side, Sums]) -> "Chain":
        """End a sweep: draw both priors' parameters and the noise precision, given `sums`."""
        problem, rng = self.problem, np.random.default_rng([self.problem.seed, self.sweeps])
        learnt = {}
        for side, prior in self.learnt.items():
            rows, term_rows = (problem.dataset.nodes(name) for name in (side, other_side(side)))
            learnt[side] = prior.redrawn(
                sums[side], rows, term_rows, self.graphs.get(side), problem.spread, rng
            )
        ratings = problem.counts.trained_on(self.with_held_out)
        rate = sums["item"].squared_error / 2 + problem.spread**2
        return replace(self, learnt=learnt, precision=rng.standard_gamma(ratings / 2 + 1) / rate)

    def prior(self, side: Side) -> Prior:
        """Return a side's current Gaussian prior, in the form that the ALS half-step takes."""
        learnt, graph, term = self.learnt[side], self.graphs.get(side), self.terms.get(side)
        ridge, weight, mean = map(_float32, (learnt.ridge, learnt.weight, learnt.mean))
        return Prior(
            ridge, weight, graph.edges if graph else None, mean, term.offsets if term else None
        )

    def typical_hyperparameters(self) -> Hyperparameters:
        """Return the median ridge and graph weight over all columns.

        They are divided by the noise precision, to be in the units of the ALS methods.
        """
        weights = [self.learnt[side].weight for side in self.graphs] or [np.zeros(1)]
        ridge = np.median([learnt.ridge for learnt in self.learnt.values()])
        return Hyperparameters(
            float(ridge / self.precision), float(np.median(weights) / self.precision)
        )

    def _key(self, *labels: str) -> np.uint64:
        """Return the key of a random stream that is unique to this sweep and `labels`."""
        return stream(self.problem.seed, "gibbs", self.sweeps, *labels)

    def _with_drawn_factors(self, side: Side, levels: bool) -> "Chain":
        """Draw a side's factors given all else: an ALS half-step with a noisy right-hand side."""
        noise = Noise(self.precision, LEVEL_SHAPES[side] if levels else None, self._key(side))
        loss = SquaredError(self.problem, self.with_held_out)
        solver = CholeskySolver(_CG_STEPS_PER_DRAW, noise)
        return replace(self, factors=half_step(self.factors, side, loss, self.prior(side), solver))

    def _with_drawn_term(self, side: Side, steps: int) -> "Chain":
        """Draw the Y of a side's rated-items term given its factors, by `steps` steps of CG."""
        learnt, term, graph = self.learnt[side], self.terms[side], self.graphs.get(side)
        typical = learnt.ridge + learnt.weight * (graph.mean_degree if graph else 0)
        draw = TermDraw(_float32(learnt.term_ridge), _float32(typical), self._key(side, "term"))
        rated, prior = RatedTerm(self.problem, side, self.with_held_out), self.prior(side)
        deviations = prior.deviations(self.factors, side)
        values = rated.redrawn(term.values, term.weights, deviations, prior, draw, steps)
        term = Term(values, rated.offsets(values), term.weights)
        return replace(self, terms=self.terms | {side: term})

    def _describe_sums(self, side: Side) -> list[Ref[Sums]]:
        """Describe tasks whose results add up to the sufficient statistics of a side's prior."""
        sides, prior = self.problem.sides, self.prior(side)
        deviations, block_prior = prior.deviations(self.factors, side)
        drawn = each(self.factors.pieces[side])
        sums = sides[side].map(_prior_sums, drawn, each(deviations), block_prior)
        if side in self.terms:
            sums += sides[other_side(side)].map(_term_sums, each(self.terms[side].values))
        return sums


def _float32(values: np.ndarray) -> Any:
    return values.astype(np.float32)


def _prior_sums(drawn: Piece, deviations: Piece, prior: BlockPrior) -> Sums:
    """Return a block's sufficient statistics. For each column r of `deviations`, these are
    `sum(r)`, `r^T r` and `r^T L r`; the draw's squared error is passed on with them.
    """
    rows = deviations.rows
    roughness = zeros = np.zeros(rows.shape[1])
    if prior.graph is not None and prior.sums is not None:
        roughness = column_products(rows, degrees(prior.graph)[:, None] * rows - prior.sums.rows)
    total = column_products(rows, np.ones_like(rows))
    return Sums(total, column_products(rows, rows), roughness, zeros, drawn.sums.squared_error)


def _term_sums(term: Piece) -> Sums:
    """Return a block's sum of squares for each column of Y, with zeros for the other sums."""
    zeros = np.zeros(term.rows.shape[1])
    return Sums(zeros, zeros, zeros, column_products(term.rows, term.rows), 0)
