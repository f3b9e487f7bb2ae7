"""Mixture pruning, and the verdict on a graph."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import mannwhitneyu, norm

from graem_dask._model.pruning.cosines import BIN_EDGES, Histograms
from graem_dask._model.pruning.mixture import NO_SPLIT, contested_probability, find_split
from graem_dask._model.pruning.verdict import judge
from tests.support import Data, fit, is_wrong, planted

RNG = np.random.default_rng(0)
RANDOM = RNG.normal(0, 0.35, 20_000)


def histograms(edges):
    return Histograms(*(np.histogram(scores, BIN_EDGES)[0] for scores in (edges, RANDOM)))


@pytest.mark.parametrize("share", [0.05, 0.3, 0.8])
def test_two_groups_get_their_true_posterior(share):
    scores = np.where(RNG.random(40_000) < share, 0.1, 1.6) + RNG.normal(0, 0.4, 40_000)
    points = np.linspace(0, 2, 9)
    low, high = share * norm.pdf(points, 0.1, 0.4), (1 - share) * norm.pdf(points, 1.6, 0.4)
    probability = contested_probability(points, find_split(histograms(scores)))
    np.testing.assert_allclose(probability, low / (low + high), atol=0.04)


@pytest.mark.parametrize(
    "scores",
    [
        RNG.normal(0.5, 0.4, 5000),
        RNG.gamma(4, 0.25, 5000),
        np.r_[RNG.normal(2.5, 0.2, 2000), RNG.normal(3.6, 0.2, 3000)],
        np.r_[RNG.normal(0, 0.2, 20), RNG.normal(2, 0.2, 30)],
        np.full(5000, 1.0),
    ],
    ids=["one group", "skewed", "both far from random", "too few", "all equal"],
)
def test_without_evidence_of_a_contested_group_the_graph_is_kept(scores):
    assert find_split(histograms(scores)) == NO_SPLIT


@pytest.mark.parametrize(
    ("shift", "count", "word"),
    [(0.3, 5000, "useful"), (0.04, 20_000, "weak"), (0, 5000, "useless"), (0, 60, "unknown")],
)
def test_the_verdict_follows_the_rank_sum_test(shift, count, word):
    scores = np.random.default_rng(1).normal(shift, 0.35, count)
    verdict = judge(histograms(scores))
    assert verdict.word == word
    assert verdict.auc == pytest.approx(mannwhitneyu(scores, RANDOM)[0] / count / 20_000, abs=0.005)


def test_a_fit_tells_a_random_graph_from_a_real_one(tmp_path):
    data = planted(users=400, items=300, ratings=9000)
    random = pd.DataFrame(RNG.integers(300, size=(6000, 2)), columns=["source", "target"])
    graphs = fit(
        Data(data.train, data.graphs | {"item": random}), tmp_path, 3, method="pmf"
    ).summary["graphs"]
    assert (graphs["user"]["verdict"], graphs["item"]["verdict"]) == ("useful", "useless")


@pytest.mark.slow
def test_under_graem_a_mixture_removes_more_than_the_sign_rule(graem, tmp_path):
    data = planted(users=400, items=300, ratings=8000)
    sign, mixture = (fit(data, tmp_path, prune=rule) for rule in ("sign", "mixture"))
    assert mixture.rmse() < sign.rmse()
    graem("edges", mixture.store.url, "--side=user", "--out", tmp_path / "e.csv")
    edges = pd.read_csv(tmp_path / "e.csv")
    assert list(edges) == ["source", "target", "weight", "score", "kept", "contested"]
    corrupted = is_wrong(edges)
    assert edges.contested[corrupted].mean() > 0.8 > 0.1 > edges.contested[~corrupted].mean()
