"""The gain that a fit credits to its graphs, and the words that follow from it."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from graem_dask._kernels.keys import random_matching, stream
from graem_dask._model.data.shuffled import ShuffledGraph
from graem_dask._model.descent import gain
from graem_dask._model.descent.paired import Comparison, Moments
from graem_dask._model.pruning.verdict import Verdict, revise_by_gain
from graem_dask._model.rating.loss import SquaredError
from graem_dask._report import wording
from graem_dask._scores import RMSE, Gain
from tests.support import edges_of, fit, load, planted, planted_clicks


@pytest.mark.parametrize("count", [2, 6, 64, 1002])
def test_ends_are_matched_in_pairs(count):
    partners = np.empty(count, np.int64)
    for first in range(0, count, 50):
        random_matching(first, count, stream(0), partners[first : first + 50])

    np.testing.assert_array_equal(partners[partners], np.arange(count))
    assert (partners != np.arange(count)).all()


def test_a_shuffled_graph_keeps_the_degrees_and_nothing_else(data, tmp_path):
    stored = load(data, tmp_path)[0].dataset.graph("user")
    shuffled = ShuffledGraph(stored.indptr, 1.0, stream(0))
    parts = (shuffled.read(*span) for span in ((0, 70), (70, 150)))
    graph = sp.vstack([sp.csr_array(part[::-1], (len(part[0]) - 1, 150)) for part in parts])
    lost = np.diff(stored.indptr.read()) - graph.sum(axis=1)

    assert (graph != graph.T).nnz == 0
    assert (lost.min(), lost.sum() < 20) == (0, True)
    sources, targets = graph.nonzero()
    assert np.mean(sources // 10 == targets // 10) < 0.1


def test_the_standard_error_is_the_spread_over_samples_of_users(data, tmp_path):
    loss, rng, found = SquaredError(load(data, tmp_path)[0]), np.random.default_rng(0), []
    for _ in range(300):
        noise, effect = rng.normal(size=(2, 500))
        arms = [noise**2, (noise + 0.3 * effect) ** 2, (noise + 2 * effect) ** 2]
        found.append(gain._gain(Comparison.of(Moments.of(arms), RMSE), loss))

    shares = [own.share for own in found]
    assert np.mean(shares) == pytest.approx(1 - 1.09**-0.5, rel=0.1)
    assert np.mean([own.standard_error for own in found]) == pytest.approx(np.std(shares), rel=0.15)


@pytest.mark.parametrize("objective", ["rating", "ranking"])
@pytest.mark.slow
def test_only_a_real_graph_has_a_clear_gain(tmp_path, objective):
    data = planted(400, 300, 6000) if objective == "rating" else planted_clicks(900, 300, 5000)
    ends = data.graphs["user"][["source", "target"]].to_numpy()
    graphs = ends, np.random.default_rng(0).permutation(ends.ravel()).reshape(-1, 2), ends[:1]
    summaries = [
        fit(
            replace(data, graphs={"user": edges_of(own.tolist())}),
            tmp_path,
            objective=objective,
            rank=8,
        ).summary
        for own in graphs
    ]

    assert [own["held_out"]["gain"]["is_clear"] for own in summaries] == [True, False, False]
    assert [own["graphs"]["user"]["verdict"] == "useful" for own in summaries] == [
        True,
        False,
        False,
    ]
    assert wording.gain(summaries[0]).startswith("clear: +")
    assert "no clear gain" in wording.verdict(summaries[1], "user")


@pytest.mark.parametrize(
    "settings",
    [{"ridge": 1, "graph_weight": 1}, {"method": "pmf"}, {"method": "graem-bayes", "sweeps": 6}],
)
@pytest.mark.slow
def test_without_a_search_for_the_graphs_there_is_no_gain(data, tmp_path, settings):
    assert fit(data, tmp_path, **settings).summary["held_out"]["gain"] is None


@pytest.mark.slow
def test_a_warm_start_has_none_either(data, tmp_path):
    cold = fit(data, tmp_path, method="grals")
    warm = fit(data, tmp_path, start=cold.model, method="grals")
    assert [own.summary["held_out"]["gain"] is None for own in (cold, warm)] == [False, True]
    sweeps = [own["sweep"] for own in cold.zarr.attrs["history"] if own["phase"] == "gain"]
    assert sweeps == 3 * [*range(1, max(sweeps) + 1)]


@pytest.mark.parametrize(
    ("share", "before", "after"),
    [
        (0.021, "weak useful", "useful useful"),
        (0.021, "useless weak", "unknown useful"),
        (0.021, "useless unknown", "useful useful"),
        (0.019, "useful useless", "weak useless"),
    ],
)
def test_verdicts_follow_the_gain(share, before, after):
    verdicts = dict(zip(("user", "item"), map(Verdict, before.split()), strict=True))
    assert [
        own.word for own in revise_by_gain(Gain(share, 0.01), verdicts).values()
    ] == after.split()
