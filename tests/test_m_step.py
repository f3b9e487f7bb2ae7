import sys
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from graem_dask._cluster.exchange import Exchange
from graem_dask._cluster.inline import InlineRunner
from graem_dask._kernels.sparse import SparseRows
from graem_dask._model.data.factors import Factors
from graem_dask._model.pruning import cholesky, covariance
from graem_dask._model.pruning.covariance import Posterior
from graem_dask._model.pruning.m_step import MStep
from graem_dask._model.rating.loss import SquaredError
from graem_dask._model.rating.prior import make_priors
from graem_dask._model.system.prior import Hyperparameters
from graem_dask._settings.model import ModelSettings
from tests.dense_rating import dense_terms
from tests.support import Data, edges_of, fit, load, planted, ratings_of, run_sweeps

SPARSE = planted(ratings=700)  # few ratings, so that the covariance decides many edges
SIGMA = 0.9


class Scene:
    def __init__(self, folder, blocks, **settings):
        self.problem, self.trainer = load(SPARSE, folder, blocks, rank=4, **settings)
        start = Factors.initial(self.problem)
        self.factors = run_sweeps(self.trainer, start, Hyperparameters(2), 8).factors
        self.prior = make_priors(self.problem, Hyperparameters(0.3, 1), self.problem.graphs())[
            "user"
        ]

    def prune(self, previous=None, **settings):
        problem = replace(self.problem, settings=ModelSettings(**settings))
        step = MStep(self.trainer, SquaredError(problem), SIGMA, 0)
        return step.run(replace(self.factors, problem=problem), "user", self.prior, previous)

    def scores(self, pruning):
        return np.concatenate(self.problem.runner.fetch(pruning.scores))

    def check(self, previous=None, looseness=1, **settings):
        graph = previous.graph if previous else self.prior.graph
        spread, product = dense_terms(self.factors, "user", self.prior, SIGMA, graph)
        exact = spread + product
        assert ((product >= 0) != (exact >= 0)).mean() > 0.05
        runs = np.array([self.scores(self.prune(previous, seed=n, **settings)) for n in range(9)])
        assert ((runs >= 0) == (exact >= 0)).mean() >= 1 - 0.03 * looseness
        # With no bias, the mean of nine runs has a third of the error of one.
        one = np.linalg.norm(runs - exact, axis=1).mean()
        assert np.linalg.norm(runs.mean(axis=0) - exact) < 0.45 * one
        assert one < 0.25 * looseness * np.linalg.norm(spread)


@pytest.mark.parametrize("solver", ["cholesky", "cg"])
@pytest.mark.parametrize(("blocks", "plain"), [(1, False), (3, False), (2, True)])
def test_both_samplers_agree_with_a_dense_inverse(tmp_path, solver, blocks, plain):
    Scene(tmp_path, blocks, plain=plain).check(covariance=solver)


@pytest.mark.parametrize("solver", ["cholesky", "cg"])
def test_a_later_round_scores_every_input_edge_under_the_kept_ones(tmp_path, solver):
    scene = Scene(tmp_path, 2)
    first = scene.prune(covariance=solver, tau=0.02)
    scene.check(first, covariance=solver)
    assert scene.prune(first, covariance=solver).kept > first.kept


def test_a_big_graphs_fewer_samples_have_no_bias(tmp_path, monkeypatch):
    monkeypatch.setattr(covariance, "BIG_GRAPH", 10)
    Scene(tmp_path, 2).check(looseness=2)


def test_superlu_stands_in_for_cholmod(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", None)
    Scene(tmp_path, 1).check(covariance="cholesky")


def test_samples_do_not_depend_on_blocks_or_sampler(tmp_path):
    one, many = Scene(tmp_path / "one", 1), Scene(tmp_path / "many", 7)
    expected = one.scores(one.prune(covariance="cholesky"))
    np.testing.assert_allclose(many.scores(many.prune(covariance="cg")), expected, atol=2e-3)
    assert abs(one.scores(one.prune(covariance="cholesky", seed=1)) - expected).max() > 1e-2


def symmetric_rows(source, target, nodes):
    half = sp.coo_array((np.ones(len(source), np.float32), (source, target)), (nodes, nodes))
    matrix = (half + half.T).tocsr()
    return SparseRows.of(
        matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data
    )


def test_auto_takes_cg_only_where_the_factor_would_fill_in():
    runner, rng, nodes = InlineRunner(), np.random.default_rng(0), 20_000
    order = rng.permutation(nodes)
    chain = symmetric_rows(order[:-1], order[1:], nodes)
    tangle = symmetric_rows(*rng.integers(nodes, size=(2, 4 * nodes)), nodes)
    small_tangle = symmetric_rows(*rng.integers(1500, size=(2, 50_000)), nodes)
    for graph, expected in ((chain, "cholesky"), (tangle, "cg"), (small_tangle, "cg")):
        blocks = [runner.task(SparseRows, *graph)]
        exchange, size = Exchange(runner, [0, nodes], [0, nodes]), nodes + len(graph.indices) // 2
        assert Posterior(exchange, blocks, size, [], None, None).choose_solver() == expected


def test_the_envelope_of_a_clique_is_the_whole_triangle():
    clique = symmetric_rows(*np.triu_indices(30, 1), 30)
    assert cholesky.envelope_operations([clique]) == sum(height**2 for height in range(1, 31))


def two_camps():
    """Even users like even items, and odd users odd ones."""
    rows = [(u, i, 5 if (u + i) % 2 == 0 else 1) for u in range(12) for i in range(21)]
    return Data(ratings_of(rows), {"user": edges_of([(0, 1), (0, 2), (3, 5), (4, 7), (6, 99)])})


@pytest.mark.parametrize("settings", [{}, {"plain": True}, {"covariance": "cg"}, {"em_rounds": 3}])
@pytest.mark.slow
def test_opposite_tastes_are_cut_apart_and_like_ones_stay_joined(tmp_path, settings):
    edges = fit(two_camps(), tmp_path, **settings).edges("user").set_index(["source", "target"])
    expected = {(0, 1): False, (0, 2): True, (3, 5): True, (4, 7): False, (6, 99): True}
    assert edges.kept.to_dict() == expected


def test_tau_is_the_threshold_and_prune_none_only_scores(tmp_path, data):
    fixed = {"ridge": 1, "graph_weight": 1, "sweeps": 5}
    strict = fit(data, tmp_path, tau=0.05, **fixed).edges("item")
    assert list(strict.kept) == list(strict.score >= 0.05)
    assert strict.score.between(0, 0.05).any()
    lenient = fit(data, tmp_path, prune="none", **fixed).edges("item")
    assert lenient.kept.all()
    assert list(lenient.score) == list(strict.score)
