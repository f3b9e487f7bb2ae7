"""The half-step: with the other side fixed, solve `(blkdiag(G_i) + Q) X = B` for one side.

It serves both sides and every method. The pieces' first sums add up to the squared training error
plus this side's prior energy.
"""

from graem_dask._cluster import cg
from graem_dask._cluster.blocks import Each, Piece, map_blocks
from graem_dask._kernels.jit import Matrix, Vector
from graem_dask._kernels.rows import solve_rows
from graem_dask._kernels.sparse import Rows, degrees, multiply
from graem_dask._model.factors import Factors
from graem_dask._model.prior import Prior
from graem_dask._model.problem import RatingsBlock
from graem_dask._settings import Side, other_side

# Each half-step starts from the last one's answer, so a few iterations keep up with it.
CG_STEPS = 3


def half_step(
    factors: Factors, side: Side, prior: Prior, everything: bool = False, steps: int = CG_STEPS
) -> Factors:
    """Describe the update of `side`. With `everything`, held-out ratings are trained on too."""
    problem = factors.problem
    runner, blocks = problem.runner, problem.sides[side]
    other = Each(factors.tables[other_side(side)])
    data = Each(blocks.ratings), everything, other, problem.scaling.biased, prior.ridge
    if prior.graph is None:
        return factors.with_side(side, map_blocks(runner, blocks.count, _solve_exactly, *data))
    own = Each(factors.pieces[side]), Each(factors.tables[side])
    systems = map_blocks(
        runner, blocks.count, _set_up, *data, prior.weight, Each(prior.graph), *own
    )
    return factors.with_side(
        side, cg.solve(blocks.for_graph, systems, prior.graph, problem.width, steps)
    )


def _solve_exactly(
    ratings: RatingsBlock, everything: bool, other: Matrix, biased: bool, ridge: Vector
) -> Piece:
    solved = solve_rows(ratings.training(everything), other, biased, ridge[None])
    return Piece(solved.solution, (solved.minimum,))


def _set_up(
    ratings: RatingsBlock,
    everything: bool,
    other: Matrix,
    biased: bool,
    ridge: Vector,
    weight: Vector,
    graph: Rows,
    start: Piece,
    own: Matrix,
) -> cg.System:
    pull = multiply(graph, own, weight)
    diagonal = degrees(graph)[:, None] * weight
    diagonal += ridge
    solved = solve_rows(ratings.training(everything), other, biased, diagonal, pull)
    assert solved.cholesky is not None
    return cg.System.at(start.rows, pull, solved.solution, solved.minimum, solved.cholesky, weight)
