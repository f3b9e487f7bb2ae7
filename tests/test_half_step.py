"""The half-step against the paper's Kronecker system, written out densely."""

import numpy as np
import pytest
import scipy.sparse.linalg

from graem_dask._model.data.factors import Factors
from graem_dask._model.rating.loss import SquaredError
from graem_dask._model.rating.objective import RatingObjective
from graem_dask._model.rating.prior import make_priors
from graem_dask._model.system.cholesky_solver import CholeskySolver
from graem_dask._model.system.half_step import half_step
from graem_dask._model.system.matrix_free_solver import MatrixFreeSolver
from graem_dask._model.system.prior import Hyperparameters
from graem_dask._sides import SIDES
from tests.dense_rating import design, prior_precision
from tests.support import load, planted, run_sweeps, training_triples, triples, whole

HYPER = Hyperparameters(ridge=0.8, graph_weight=1.5)
SMALL = planted(users=43, items=29, ratings=400)


def kronecker_system(factors, side, prior):
    matrix, target = design(factors, side)
    precision = prior_precision(factors.problem, prior, factors.problem.dataset.nodes(side))
    return matrix.T @ matrix + precision, matrix.T @ target


def started(tmp_path, blocks, **settings):
    problem, trainer = load(SMALL, tmp_path, blocks, rank=3, **settings)
    start = Factors.initial(problem)
    return problem, run_sweeps(trainer, start, Hyperparameters(0.5), 3).factors


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize(
    ("blocks", "plain"),
    [(1, False), (3, False), (3, True), pytest.param(50, False, marks=pytest.mark.slow)],
)
@pytest.mark.parametrize("graph", [True, False])
def test_it_reaches_the_dense_solution(tmp_path, side, blocks, plain, graph):
    problem, factors = started(tmp_path, blocks, plain=plain)
    prior = make_priors(problem, HYPER, problem.graphs() if graph else {})[side]
    expected = np.linalg.solve(*kronecker_system(factors, side, prior))
    for _ in range(8 if graph else 1):
        factors = half_step(factors, side, SquaredError(problem), prior, CholeskySolver(5))
    np.testing.assert_allclose(whole(factors, side).ravel(), expected, atol=1e-3)


@pytest.mark.parametrize(("side", "plain"), [("user", False), ("item", True)])
def test_the_matrix_free_solver_reaches_it_too(tmp_path, side, plain):
    problem, factors = started(tmp_path, 2, plain=plain)
    prior, solver = make_priors(problem, HYPER, problem.graphs())[side], MatrixFreeSolver(3, 0)
    expected = np.linalg.solve(*kronecker_system(factors, side, prior))
    for _ in range(120):
        factors = half_step(factors, side, SquaredError(problem), prior, solver)
        problem.runner.start(factors.refs())
    np.testing.assert_allclose(whole(factors, side).ravel(), expected, atol=2e-3)


@pytest.mark.parametrize("steps", [1, 2, 3, 4])
@pytest.mark.parametrize("blocks", [1, 4])
def test_its_steps_are_those_of_textbook_preconditioned_cg(tmp_path, steps, blocks):
    problem, factors = started(tmp_path, blocks)
    prior = make_priors(problem, HYPER, problem.graphs())["user"]
    matrix, right = kronecker_system(factors, "user", prior)
    own_blocks = np.kron(np.eye(43), np.ones((problem.columns, problem.columns)))
    start, preconditioner = whole(factors, "user").ravel(), np.linalg.inv(matrix * own_blocks)
    expected, _ = scipy.sparse.linalg.cg(
        matrix, right, start, rtol=0, maxiter=steps, M=preconditioner
    )
    stepped = half_step(factors, "user", SquaredError(problem), prior, CholeskySolver(steps))
    result = whole(stepped, "user").ravel()
    assert abs(expected - np.linalg.solve(matrix, right)).max() > 5e-3
    np.testing.assert_allclose(result, expected, atol=5e-4)


def dense_objective(factors, priors):
    matrix, target = design(factors, "user")
    total = ((matrix @ whole(factors, "user").ravel() - target) ** 2).sum()
    for side in SIDES:
        x = whole(factors, side)
        total += x.ravel() @ prior_precision(factors.problem, priors[side], len(x)) @ x.ravel()
    return total


@pytest.mark.parametrize("blocks", [1, 3])
@pytest.mark.parametrize("hyper", [HYPER, Hyperparameters(2), Hyperparameters(0.01, 100)])
def test_the_objective_never_rises_and_is_recorded_truly(tmp_path, blocks, hyper):
    problem, trainer = load(SMALL, tmp_path, blocks, rank=3)
    factors, graphs, objectives = Factors.initial(problem), problem.graphs(), []
    for _ in range(15):
        factors = run_sweeps(trainer, factors, hyper, 1, graphs).factors
        objectives.append(
            dense_objective(factors, RatingObjective(problem).system(hyper, graphs).priors)
        )
    assert (np.diff(objectives) <= 1e-6 * objectives[0]).all()
    assert objectives[-1] < objectives[0]
    assert [sweep["objective"] for sweep in trainer.history] == pytest.approx(objectives, rel=1e-3)


def test_the_held_out_error_is_that_of_ratings_left_out_on_both_sides(tmp_path):
    problem, trainer = load(SMALL, tmp_path, 3, rank=3)
    fitted = run_sweeps(trainer, Factors.initial(problem), Hyperparameters(1), 4)
    by_user, by_item = (training_triples(problem, side) for side in SIDES)
    trained = set(zip(by_user[0], by_user[1], strict=True))
    assert trained == set(zip(by_item[1], by_item[0], strict=True))

    rest = SMALL.train[
        [pair not in trained for pair in zip(SMALL.train.user, SMALL.train.item, strict=True)]
    ]
    blocks = problem.runner.fetch(problem.sides["user"].ratings)
    assert (
        len(rest)
        == problem.counts.held_out
        == len(triples([block.held_out() for block in blocks])[0])
    )
    u, v = whole(fitted.factors, "user")[rest.user], whole(fitted.factors, "item")[rest.item]
    ratings = SMALL.train.rating
    score = (u[:, :-1] * v[:, :-1]).sum(axis=1) + u[:, -1] + v[:, -1]
    predicted = (ratings.mean() + ratings.std(ddof=0) * score).clip(ratings.min(), ratings.max())
    assert fitted.score.value == pytest.approx(((predicted - rest.rating) ** 2).mean() ** 0.5, 1e-4)
