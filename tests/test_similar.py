"""Similar users and items, against dense matrices."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from graem_dask import GRAEM
from graem_dask._serve.lists import nearest
from tests.support import planted_clicks, planted_log

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]

RANKED = {"objective": "ranking", "rank": 12, "ridge": 0.01, "unseen_weight": 0.1}


def over_the_largest(weights):
    return weights / weights.max(axis=1, keepdims=True).clip(1e-30)


@pytest.mark.parametrize("side", ["user", "item"])
def test_scores_and_support_follow_the_formula(monkeypatch, side):
    monkeypatch.setattr(nearest, "_ENTRIES_AT_ONCE", 3000)
    data = planted_log()
    model = GRAEM(**RANKED, graph_weight=0.5, item_graph=data.graphs["item"]).fit(data.train)
    has = pd.crosstab(data.train.user, data.train.item).clip(upper=1)
    has = has.reindex(index=model.user_ids_, columns=model.item_ids_, fill_value=0).to_numpy()
    support, factors = (
        has @ has.T if side == "user" else has.T @ has,
        getattr(model, f"{side}_factors_"),
    )
    factors = factors / np.linalg.norm(factors, axis=1, keepdims=True)
    scores = factors @ factors.T * (support + 1) / (support + 3)
    if side == "item":
        follows = over_the_largest(model._predictor.successors[:-1].toarray())
        edges = over_the_largest(model.item_graph_.toarray())
        scores = (scores + edges / 2 + follows * support / (support + 3) / 4) / 1.75
    found, ids = model.similar(side, k=4), pd.Index(getattr(model, f"{side}_ids_"))
    pairs = ids.get_indexer(found.source), ids.get_indexer(found.target)
    np.testing.assert_array_equal(found.support, support[pairs])
    np.testing.assert_allclose(found.score, scores[pairs], atol=1e-5)
    np.fill_diagonal(scores, -1)
    best = np.sort(scores)[pairs[0], -found["rank"]]
    assert np.isclose(found.score, best, atol=1e-5).mean() > 0.97


def test_items_with_one_buyer_get_neighbours_only_from_a_graph():
    train = planted_clicks().train[["user", "item"]]
    train = pd.concat([train, pd.DataFrame({"user": 3, "item": [900, 901]})])
    model = GRAEM(**RANKED).fit(train)
    assert model.similar(ids=900, k=1, measure="cosine").score[0] > 0.99
    with pytest.warns(UserWarning, match=r"1 of the 2 items get no neighbour"):
        assert {*model.similar(ids=[900, 5]).source} == {5}
    model = GRAEM(**RANKED, item_graph=[(900, 7), (1, 2)], method="grals", graph_weight=1).fit(
        train
    )
    assert model.similar(ids=900).target.tolist() == [7]


def test_a_model_of_an_earlier_release_keeps_the_cosine(graem, tmp_path):
    shutil.unpack_archive(Path(__file__).parent / "released/0.3.0.tar.gz", tmp_path)
    asked = "similar", tmp_path / "ranking/model", "--side=item", "--json"
    assert graem(*asked).json["table"] == graem(*asked, "--measure=cosine").json["table"]
    assert "support" in graem(*asked, "--measure=shrunk").json["table"][0]
