"""The state of the Gibbs sampler, and one sweep of it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from graem_dask._cluster.blocks import Piece, Pieces, each
from graem_dask._cluster.refs import Ref
from graem_dask._kernels.keys import stream
from graem_dask._kernels.sparse import column_products, degrees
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

# A sample, unlike an optimum, is not near the last one, so it takes more iterations.
_DRAW_STEPS = 6
# Users differ more in how erratic they are than items do.
LEVEL_SHAPES: dict[Side, float] = {"user": 3, "item": 9}


@dataclass(frozen=True)
class Term:
    """One side's rated-items term."""

    values: Pieces  # Y
    offsets: Pieces  # P Y
    weights: Pieces  # the diagonal of P^T P

    @staticmethod
    def of(rated: RatedTerm, values: Pieces) -> "Term":
        return Term(values, rated.offsets(values), rated.column_weights())


@dataclass(frozen=True)
class Chain:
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
        terms = {
            side: Term.of(RatedTerm(self.problem, side, with_held_out), values[side])
            for side in values
        }
        return replace(self, terms=terms, with_held_out=with_held_out)

    def refs(self) -> Iterator[Ref[Any]]:
        yield from self.factors.refs()
        for term in self.terms.values():
            yield from (*term.values, *term.offsets, *term.weights)

    def swept(self, levels: bool, term_steps: int) -> tuple["Chain", dict[Side, list[Ref[Sums]]]]:
        """Describe draws of both sides. `redrawn` ends the sweep, once their sums are here."""
        chain, sums = replace(self, sweeps=self.sweeps + 1), {}
        for side in SIDES:
            chain = chain._with_drawn_factors(side, levels)
            if side in chain.terms:
                chain = chain._with_drawn_term(side, term_steps)
            sums[side] = chain._describe_sums(side)
        return chain, sums

    def redrawn(self, sums: dict[Side, Sums]) -> "Chain":
        problem, rng = self.problem, np.random.default_rng([self.problem.seed, self.sweeps])
        learnt = {}
        for side, own in self.learnt.items():
            rows, term_rows = (problem.dataset.nodes(name) for name in (side, other_side(side)))
            learnt[side] = own.redrawn(
                sums[side], rows, term_rows, self.graphs.get(side), problem.spread, rng
            )
        ratings = problem.counts.ratings - (0 if self.with_held_out else problem.counts.held_out)
        rate = sums["item"].squared_error / 2 + problem.spread**2
        return replace(self, learnt=learnt, precision=rng.standard_gamma(ratings / 2 + 1) / rate)

    def prior(self, side: Side) -> Prior:
        own, graph, term = self.learnt[side], self.graphs.get(side), self.terms.get(side)
        ridge, weight, mean = map(_single, (own.ridge, own.weight, own.mean))
        return Prior(
            ridge, weight, graph.edges if graph else None, mean, term.offsets if term else None
        )

    def typical_hyperparameters(self) -> Hyperparameters:
        """The median column's settings, over the noise precision as in the other methods."""
        weights = [self.learnt[side].weight for side in self.graphs] or [np.zeros(1)]
        ridge = np.median([own.ridge for own in self.learnt.values()])
        return Hyperparameters(
            float(ridge / self.precision), float(np.median(weights) / self.precision)
        )

    def _key(self, *labels: str) -> np.uint64:
        return stream(self.problem.seed, "gibbs", self.sweeps, *labels)

    def _with_drawn_factors(self, side: Side, levels: bool) -> "Chain":
        noise = Noise(self.precision, LEVEL_SHAPES[side] if levels else None, self._key(side))
        loss, solver = (
            SquaredError(self.problem, self.with_held_out),
            CholeskySolver(_DRAW_STEPS, noise),
        )
        return replace(self, factors=half_step(self.factors, side, loss, self.prior(side), solver))

    def _with_drawn_term(self, side: Side, steps: int) -> "Chain":
        own, term, graph = self.learnt[side], self.terms[side], self.graphs.get(side)
        typical = own.ridge + own.weight * (graph.mean_degree if graph else 0)
        draw = TermDraw(_single(own.term_ridge), _single(typical), self._key(side, "term"))
        rated, prior = RatedTerm(self.problem, side, self.with_held_out), self.prior(side)
        deviations = prior.deviations(self.factors, side)
        values = rated.redrawn(term.values, term.weights, deviations, prior, draw, steps)
        term = Term(values, rated.offsets(values), term.weights)
        return replace(self, terms=self.terms | {side: term})

    def _describe_sums(self, side: Side) -> list[Ref[Sums]]:
        sides, prior = self.problem.sides, self.prior(side)
        deviations, block_prior = prior.deviations(self.factors, side)
        drawn = each(self.factors.pieces[side])
        sums = sides[side].map(_sums, drawn, each(deviations), block_prior)
        if side in self.terms:
            sums += sides[other_side(side)].map(_term_sums, each(self.terms[side].values))
        return sums


def _single(values: np.ndarray) -> Any:
    return values.astype(np.float32)


def _sums(drawn: Piece, deviations: Piece, prior: BlockPrior) -> Sums:
    rows = deviations.rows
    roughness = zeros = np.zeros(rows.shape[1])
    if prior.graph is not None and prior.sums is not None:
        roughness = column_products(rows, degrees(prior.graph)[:, None] * rows - prior.sums.rows)
    total = column_products(rows, np.ones_like(rows))
    return Sums(total, column_products(rows, rows), roughness, zeros, drawn.sums.squared_error)


def _term_sums(term: Piece) -> Sums:
    zeros = np.zeros(term.rows.shape[1])
    return Sums(zeros, zeros, zeros, column_products(term.rows, term.rows), 0)
