"""The ranking objective against the whole weighted problem, written out densely."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from graem_dask._model.descent.training import after
from graem_dask._model.ranking import held_out
from graem_dask._model.ranking.hyperparameters import RankingHyperparameters
from graem_dask._model.ranking.objective import RankingObjective
from graem_dask._model.system.half_step import half_step
from graem_dask._sides import SIDES, other_side
from tests.dense_ranking import DenseRanking, ndcg
from tests.support import Data, fit, load, planted_clicks, training_triples, whole

HYPER = RankingHyperparameters(
    0.02,
    1.5,
    unseen_weight=0.2,
    popularity_exponent=0.125,
    confidence_exponent=2,
    user_neighbour_weight=0.4,
    item_neighbour_weight=0.2,
    co_occurrence_weight=0.5,
)
RANKING = {"objective": "ranking"}


def small(weighted):
    data = planted_clicks(users=43, items=29, clicks=420)
    weights = np.random.default_rng(0).uniform(0.2, 5, len(data.train))
    return replace(data, train=data.train.assign(w=weights)) if weighted else data


def started(tmp_path, blocks, weighted=True, sweeps=3):
    data = small(weighted)
    problem, trainer = load(data, tmp_path, blocks, "ranking", rank=5)
    objective = RankingObjective(problem)
    system = objective.system(HYPER, problem.graphs())
    fitted = trainer.run_sweeps(objective.initial(), system, "init", after(sweeps))
    trained = set(zip(*training_triples(problem, "user")[:2], strict=True))
    is_trained = np.array(
        [pair in trained for pair in zip(data.train.user, data.train.item, strict=True)]
    )
    return DenseRanking(data, is_trained, HYPER), system, fitted, trainer


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize(("blocks", "weighted"), [(1, False), (3, True)])
def test_the_half_step_reaches_the_dense_solution(tmp_path, side, blocks, weighted):
    dense, system, fitted, _ = started(tmp_path, blocks, weighted)
    factors, other = fitted.factors, whole(fitted.factors, other_side(side))
    expected = dense.solve(side, other) @ other.T
    for _ in range(40):
        factors = half_step(factors, side, system.loss, system.priors[side], system.solver)
        factors.problem.runner.start(factors.refs())
    assert abs(whole(fitted.factors, side) @ other.T - expected).max() > 0.01
    scores = whole(factors, side) @ whole(factors, other_side(side)).T
    np.testing.assert_allclose(scores, expected, atol=2e-4)


def test_the_objective_never_rises_and_is_recorded_nearly(tmp_path):
    dense, system, fitted, trainer = started(tmp_path, 2, sweeps=1)
    objectives = []
    for _ in range(12):
        fitted = trainer.run_sweeps(fitted.factors, system, "init", after(1))
        objectives.append(dense.objective(*(whole(fitted.factors, side) for side in SIDES)))
    assert (np.diff(objectives) < 0).all()
    assert trainer.history[-1]["objective"] == pytest.approx(objectives[-1], rel=1e-3)


@pytest.mark.parametrize("blocks", [1, 4])
def test_the_held_out_ndcg_is_that_of_brute_force(tmp_path, blocks):
    dense, _, fitted, _ = started(tmp_path, blocks)
    scores = whole(fitted.factors, "user") @ whole(fitted.factors, "item").T
    expected = ndcg(
        scores + dense.neighbours_term() + dense.co_occurrence_term(), dense.has, dense.held_out
    )
    assert fitted.score.value == pytest.approx(expected)
    assert expected != pytest.approx(ndcg(scores, dense.has, dense.held_out))
    popularity = np.tile(dense.has.sum(axis=0), (len(scores), 1))
    baselines = RankingObjective(fitted.factors.problem).baselines()
    assert baselines["popularity"].value == pytest.approx(
        ndcg(popularity, dense.has, dense.held_out)
    )


def test_a_big_catalogue_is_judged_on_few_users_and_items(tmp_path, monkeypatch):
    monkeypatch.setattr(held_out, "MOST_SCORES", 1200)
    monkeypatch.setattr(held_out, "MOST_CANDIDATES", 30)
    problem, _ = load(planted_clicks(), tmp_path, 2, "ranking")
    lists = held_out.HeldOutLists.of(problem, {})
    assert 25 < problem.runner.fetch_one(lists.users).seen.shape[0] < 55
    counts = np.concatenate([own.counts for own in problem.runner.fetch(lists.candidates)])
    most = np.sort(np.bincount(training_triples(problem, "item")[0]))[::-1]
    assert 27 <= len(counts) <= 33
    assert sorted(counts, reverse=True) == most[: len(counts)].tolist()


@pytest.fixture(scope="module")
def clicks():
    return planted_clicks(users=600, items=400, clicks=5000)


@pytest.mark.slow
def test_the_model_beats_popularity_and_the_graph_helps(clicks, tmp_path):
    with_graph, without = (fit(clicks, tmp_path, method=m, **RANKING) for m in ("graem", "pmf"))
    assert with_graph.ndcg() > 1.1 * without.ndcg()
    held = with_graph.summary["held_out"]
    assert held["ndcg"]["given_graph"] > held["ndcg"]["no_graph"] > held["ndcg"]["popularity"]
    assert set(held["rmse"].values()) == {None}
    assert with_graph.summary["graphs"]["user"]["kept"] > 0.9 * len(clicks.graphs["user"])


@pytest.mark.slow
def test_blocks_do_not_change_the_lists(clicks, tmp_path):
    one, *others = (fit(clicks, tmp_path, blocks, **RANKING).ndcg() for blocks in (1, 3, 16))
    assert others == pytest.approx([one, one], rel=0.01)


def test_given_settings_skip_the_search(tmp_path):
    given = {"ridge": 0.02, "graph_weight": 1, "unseen_weight": 0.1}
    summary = fit(planted_clicks(), tmp_path, **given, **RANKING).summary
    assert summary["sweeps"]["search"] == 0
    assert (
        summary.items()
        >= (given | {"popularity_exponent": 0.25, "user_neighbour_weight": 0}).items()
    )


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ({"method": "graem-bayes", **RANKING}, "use graem, grals or pmf"),
        ({"prune": "sign", **RANKING}, "use evidence"),
        ({"unseen_weight": 0.1}, "is for --objective ranking"),
    ],
)
def test_what_does_not_apply_is_refused(tmp_path, settings, remedy):
    with pytest.raises(ValueError, match=remedy):
        fit(planted_clicks(), tmp_path, **settings)


@pytest.mark.parametrize("pairs", [[(1, 2)], [(1, 2), (3, 2)], [(u, u) for u in range(30)]])
def test_tiny_input_gives_a_finite_model(tmp_path, pairs):
    result = fit(Data(pd.DataFrame(pairs, columns=["user", "item"])), tmp_path)
    assert result.summary["objective"] == "ranking"
    assert np.isfinite(result.zarr["user/factors"][:]).all()
