"""Small fits that are laid out as big ones would be, and how to compare their results."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from graem_dask._model.layout import sizing
from graem_dask._model.layout.blocks import Way, Ways
from graem_dask._summary import held_out_score
from tests.support import planted, planted_clicks

HALOS = Ways(Way.HALOS, Way.HALOS)
WAYS = {
    "halos": {"user": HALOS, "item": HALOS},
    "users stay": {"user": Ways(graph=Way.HALOS), "item": Ways(Way.TILES, most_blocks=2)},
    "items stay": {"user": Ways(Way.TILES, most_blocks=2), "item": Ways(graph=Way.HALOS)},
}
GIVEN = {"rank": 3, "ridge": 1, "graph_weight": 0.5, "sweeps": 3}
RANKING = {"objective": "ranking", "rank": 8, "ridge": 0.02, "unseen_weight": 0.2, "sweeps": 3}
FITS = {
    "sign by cg": GIVEN | {"covariance": "cg", "weight_column": "w"},
    "sign by cholesky": GIVEN | {"covariance": "cholesky"},
    "mixture": GIVEN | {"prune": "mixture", "plain": True},
    "evidence": GIVEN | {"prune": "evidence"},
    "matrix-free": GIVEN | {"method": "grals", "weight_column": "w"},
    "sampler": {"method": "graem-bayes", "rank": 2, "sweeps": 8},
    "ranking": RANKING
    | {
        "graph_weight": 1,
        "neighbour_weight": 0.5,
        "co_occurrence_weight": 0.5,
        "weight_column": "w",
    },
}


def force(monkeypatch, ways=None, is_matrix_free=False):
    """Lay small data out as big data would be."""
    plan = sizing._layouts

    def layouts(*arguments):
        for layout in plan(*arguments):
            yield layout._replace(is_matrix_free=is_matrix_free or layout.is_matrix_free)

    monkeypatch.setattr(sizing, "_layouts", layouts)
    if ways:
        monkeypatch.setattr(sizing, "choose_ways", lambda *_: WAYS[ways])


def weighted(kind):
    data = (
        planted_clicks(70, 40, 900)
        if kind == "ranking"
        else planted(70, 40, 2700 if kind == "sampler" else 1200)
    )
    weights = np.random.default_rng(0).uniform(0.5, 2, len(data.train))
    return replace(data, train=data.train.assign(w=weights))


def assert_alike(result, expected):
    def scores(fitted):
        users, items = (fitted.zarr[side] for side in ("user", "item"))
        biases = users["bias"][:][:, None] + items["bias"][:]
        return users["factors"][:] @ items["factors"][:].T + biases

    np.testing.assert_allclose(scores(result), scores(expected), atol=3e-3)
    for side in ("user", "item"):
        edges = result.edges(side), expected.edges(side)
        pd.testing.assert_frame_equal(*edges, check_like=True, atol=3e-3)
        counts = (fitted.zarr[f"{side}/rating_counts"][:] for fitted in (result, expected))
        np.testing.assert_array_equal(*counts)
        aucs = [fitted.summary["graphs"][side]["auc"] for fitted in (result, expected)]
        assert aucs[0] == pytest.approx(aucs[1], abs=0.01)
    if "std_scale" in expected.zarr:
        assert result.zarr["std_scale"][0] == pytest.approx(expected.zarr["std_scale"][0], 0.01)
    values = (held_out_score(fitted.summary).value for fitted in (result, expected))
    assert next(values) == pytest.approx(next(values), rel=2e-3)
