"""`--explain` against taking each item out of a history in turn."""

import numpy as np
import pandas as pd
import pytest

from graem_dask import GRAEM
from graem_dask._scoring.terms import TERMS
from graem_dask._serve.lists.explain import REASONS
from tests.support import planted, planted_clicks, planted_log

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]

RANKED = {"objective": "ranking", "ridge": 0.01, "unseen_weight": 0.1, "graph_weight": 0.5}
KINDS = {
    "ratings": (planted, {"rank": 3, "ridge": 1, "graph_weight": 0.5}),
    "sampled": (planted, {"rank": 3, "method": "graem-bayes", "sweeps": 30}),
    "clicks": (planted_clicks, RANKED | {"rank": 24}),
    "sparse terms": (
        planted_clicks,
        RANKED | {"rank": 8, "neighbour_weight": 0.3, "co_occurrence_weight": 0.5},
    ),
    "log": (planted_log, RANKED | {"rank": 16}),
}


def share_explained(model, histories, include_seen=False):
    """How often `because` is one of the two items whose loss lowers the listed one's score most."""
    lists, hits = (
        model.recommend(k=5, history=histories, explain=True, include_seen=include_seen),
        [],
    )
    for user, own in histories.groupby("user"):
        listed, items = lists[lists.user == user], own.item.unique()
        lesser = pd.concat(own[own.item != i].assign(user=f"{n}-less") for n, i in enumerate(items))
        scores = model.recommend(
            k=999, history=lesser, allow=listed.item, include_seen=include_seen
        )
        for row in listed.itertuples():
            lowest = scores[scores.item == row.item].nsmallest(2, "score").user
            hits.append(row.because in {items[int(name.removesuffix("-less"))] for name in lowest})
    return np.mean(hits)


@pytest.mark.parametrize("kind", KINDS)
def test_because_names_an_item_whose_loss_lowers_the_score_most(kind):
    make, settings = KINDS[kind]
    data = make()
    model = GRAEM(**settings, item_graph=data.graphs["item"]).fit(data.train)
    sizes = data.train.groupby("user").item.transform("nunique")
    histories = data.train[(sizes > 5) & (data.train.user % 10 == 0) & (data.train.user < 160)]
    strangers = histories.assign(user=-1 - histories.user)
    assert share_explained(model, strangers) >= 0.9
    if kind == "log":
        assert share_explained(model, strangers, include_seen=True) >= 0.9
    stored = model.recommend(histories.user, 5, explain=True)
    both = stored.merge(model.recommend(k=5, history=histories, explain=True), on=["user", "item"])
    assert (both.because_x == both.because_y).mean() > 0.8
    assert len(
        stored.merge(
            histories.rename(columns={"item": "because"})[["user", "because"]].drop_duplicates()
        )
    ) == len(stored)


@pytest.mark.parametrize(
    ("term", "reason"),
    [("co_occurrence", "together"), ("item_neighbour", "similar"), ("user_neighbour", "friends")],
)
def test_the_reason_is_the_term_that_outweighs_the_others(term, reason):
    data = planted_clicks()
    weights = {"neighbour_weight": 0, "co_occurrence_weight": 0, f"{term}_weight": 1000}
    graphs = {f"{side}_graph": edges for side, edges in data.graphs.items()}
    model = GRAEM(**RANKED, rank=4, prune="none", **weights, **graphs).fit(data.train)
    lists = model.recommend([3, 4, 5, "nobody"], 2, explain=True)
    assert lists.reason.tolist() == [reason] * 6 + ["popular"] * 2
    assert lists.because[6:].isna().all()


def test_every_term_that_can_change_a_list_has_a_reason():
    starts = tuple(start for of_reason in REASONS.values() for start in of_reason)
    names = {term.name for terms in TERMS.values() for term in terms}
    assert [name for name in names if not name.startswith(starts)] == ["user_bias"]
