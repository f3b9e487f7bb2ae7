"""The search for hyperparameters: paired comparisons, the line search, and its results."""

from itertools import groupby
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import rankdata, sem

from graem_dask._cluster.inline import InlineRunner
from graem_dask._model.descent.line_search import Trial, line_search
from graem_dask._model.descent.paired import Comparison, Moments, compare
from graem_dask._model.ranking.shortlists import Shortlists
from graem_dask._scores import NDCG, RMSE
from graem_dask._settings.model import ModelSettings
from tests.support import fit, planted, planted_clicks

pytestmark = pytest.mark.slow

USERS = 2000


def users_scores(rng, step, peak, curvature, noise):
    """Users differ far more than trials do."""
    of_users = np.random.default_rng(1).exponential(size=USERS)
    scores = of_users + 5 - curvature * (step - peak) ** 2 + noise * rng.normal(size=USERS)
    return scores.astype(np.float32)


def test_the_error_is_that_of_paired_differences_in_any_blocks():
    rng, runner = np.random.default_rng(0), InlineRunner()
    trials = [users_scores(rng, step, 1, 0.1, 0.2) for step in range(3)]
    blocks = [[runner.task(np.copy, part) for part in np.split(t, [300, 301])] for t in trials]
    gain, base = compare(runner, blocks, NDCG).gain(1, over=2), trials[2].mean()
    assert gain.share == pytest.approx(trials[1].mean() / base - 1, rel=1e-3)
    assert gain.standard_error == pytest.approx(sem(trials[1] - trials[2]) / base, rel=1e-3)
    assert compare(runner, blocks, RMSE).gain(1, over=2).share == pytest.approx(-gain.share)


@pytest.mark.parametrize("metric", [NDCG, RMSE])
@pytest.mark.parametrize(("peak", "steps_tried"), [(0.3, 3), (-0.45, 3), (2.4, 5), (-9, 5)])
def test_the_line_search_finds_a_planted_peak(metric, peak, steps_tried):
    rng, runner, tried = np.random.default_rng(0), InlineRunner(), []

    def trial_at(step):
        tried.append(step)
        scores = users_scores(rng, step, peak, 0.03 if metric == NDCG else -0.03, 0.02)
        factors = SimpleNamespace(problem=SimpleNamespace(runner=runner))
        return Trial(SimpleNamespace(factors=factors, step=step), [runner.task(np.copy, scores)])

    found = line_search(trial_at, range(-3, 4), metric)
    assert found.position == pytest.approx(max(peak, -3), abs=0.1)
    assert (found.fitted.step, len(tried)) == (round(max(peak, -3)), steps_tried)


def test_noise_moves_the_choice_less_than_it_moves_the_best_trial():
    rng, positions, winners = np.random.default_rng(0), [], []
    for _ in range(100):
        trials = [users_scores(rng, step, 0, 0, 1) for step in range(3)]
        comparison = Comparison.of(Moments.of(trials), NDCG)
        positions.append(comparison.best_position(start=1) - 1)
        winners.append(comparison.best - 1)
    assert np.abs(positions).mean() < 0.6 * np.abs(winners).mean()


def test_the_soft_ndcg_is_that_of_brute_force():
    rng, weights = np.random.default_rng(0), np.array([1, 0.5])
    items, values = rng.integers(-1, 4, (30, 41), np.int32), rng.integers(9, size=(30, 41, 2))
    is_hit = (rng.random(items.shape) < 0.1) & (items >= 0)
    relevant = is_hit.sum(axis=1) + 1
    ranks = rankdata(np.where(items < 0, np.inf, -values @ weights), axis=1) - 1
    gains = is_hit / np.log2(ranks + 2) / (1 + (ranks / 30) ** 2)
    ideals = [sum(1 / np.log2(np.arange(count) + 2)) for count in relevant]
    found = Shortlists(items, values.astype("f4"), is_hit, relevant).soft_ndcgs(weights)
    np.testing.assert_allclose(found, gains.sum(axis=1) / ideals, rtol=1e-5)


@pytest.fixture(scope="module")
def clicks():
    return planted_clicks(users=600, items=400, clicks=9000)


def test_seeds_give_nearly_the_same_lists_from_trials_of_equal_work(clicks, tmp_path):
    fits = [fit(clicks, tmp_path, objective="ranking", seed=seed) for seed in range(4)]
    scores = [each.ndcg() for each in fits]
    assert min(scores) > 0.95 * max(scores)
    history = fits[0].model.group.attributes["history"]
    numbers = [sweep["sweep"] for sweep in history if sweep["phase"] == "search"]
    after_warm_up = numbers[numbers.index(1, 1) :]
    assert {number for number, _ in groupby(after_warm_up)} == {1, 2}
    assert after_warm_up.count(1) == after_warm_up.count(2) >= 12


@pytest.mark.parametrize(
    ("shape", "noise"),
    [((400, 300, 8000), 0.2), ((900, 600, 30_000), 0.1), ((900, 600, 30_000), 0.8)],
)
def test_the_ridge_that_is_found_is_as_good_as_the_best_of_a_grid(tmp_path, shape, noise):
    data, settings = planted(*shape, noise=noise), {"method": "pmf", "rank": 4}
    grid = [fit(data, tmp_path, ridge=ridge, **settings).rmse() for ridge in (0.1, 0.4, 1.5, 6)]
    assert fit(data, tmp_path, **settings).rmse() < 1.05 * min(grid)


def settings_in(summary):
    names = ModelSettings.model_fields.keys() & summary.keys() - {"sweeps"}
    return {name: summary[name] for name in names if summary[name] is not None}


def test_a_ranking_summary_s_settings_repeat_its_fit(clicks, tmp_path):
    first = fit(clicks, tmp_path, objective="ranking")
    again = fit(clicks, tmp_path, **settings_in(first.summary))
    assert again.summary["sweeps"]["search"] == 0
    assert settings_in(again.summary) == settings_in(first.summary)
    assert again.ndcg() == pytest.approx(first.ndcg(), rel=0.02)


def test_a_rating_summary_s_settings_repeat_its_fit(tmp_path):
    """Users differ much, and factors explain nothing. So the ridge is high, and the biases' low."""
    data, rng = planted(users=600, items=300, ratings=4000), np.random.default_rng(0)
    biases = rng.normal(size=600)
    for table in (data.train, data.test):
        table.loc[:, "rating"] = 3 + biases[table.user] + 0.4 * rng.normal(size=len(table))
    first = fit(data, tmp_path, method="pmf")
    again = fit(data, tmp_path, **settings_in(first.summary))
    ridge_alone = fit(data, tmp_path, method="pmf", ridge=first.summary["ridge"])
    assert again.rmse() == pytest.approx(first.rmse(), rel=1e-3)
    assert ridge_alone.rmse() > 1.05 * first.rmse()


@pytest.mark.parametrize("other", [{"objective": "ranking"}, {"plain": True}])
def test_a_bias_ridge_is_refused_where_there_are_no_biases(tmp_path, other):
    with pytest.raises(ValueError, match="--user-bias-ridge is not for"):
        fit(planted(), tmp_path, user_bias_ridge=1, **other)


def test_a_given_graph_weight_raises_the_unseen_weight_as_a_tuned_one_does(tmp_path):
    data = planted_clicks()
    light, heavy = (
        fit(data, tmp_path / str(weight), objective="ranking", method="grals", graph_weight=weight)
        for weight in (0.5, 5)
    )
    assert heavy.summary["unseen_weight"] == pytest.approx(4 * light.summary["unseen_weight"])
