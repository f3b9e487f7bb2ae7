"""The scorer against dense sums, and a term that is added in one place."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from graem_dask import GRAEM
from graem_dask._kernels.lists import select_columns
from graem_dask._kernels.sparse_product import SparseProduct
from graem_dask._scoring.batches import DenseTerm, ItemEdges, Items, SparseTerm, Users, pattern
from graem_dask._scoring.scorer import Scorer, TopLists
from graem_dask._scoring.terms import TERMS, weighted_terms
from tests.support import planted_clicks

USERS, ITEMS, NEIGHBOURS = 9, 14, 5
WEIGHTS = {"cold_start_weight": 0.1, "user_neighbour_weight": 0.7, "item_neighbour_weight": 0.3}


@pytest.mark.parametrize("objective", TERMS)
def test_lists_pairs_and_each_term_s_value_equal_dense_sums(objective):
    rng = np.random.default_rng(0)

    def sparse(*shape):
        return (rng.random(shape) * (rng.random(shape) < 0.3)).astype("f4")

    u, v, user_bias, item_bias = (
        rng.standard_normal(shape).astype("f4") for shape in ((USERS, 3), (ITEMS, 3), USERS, ITEMS)
    )
    u[2], counts, seen = 0, rng.integers(9, size=ITEMS), sparse(USERS, ITEMS) > 0
    friends, theirs, edges = (
        sparse(USERS, NEIGHBOURS),
        sparse(NEIGHBOURS, ITEMS),
        sparse(ITEMS, ITEMS),
    )
    by_term = {
        "rating": {"item_bias": item_bias[None], "user_bias": user_bias[:, None]},
        "ranking": {
            "cold_start": 0.1 * np.outer(np.arange(USERS) == 2, counts),
            "user_neighbour": 0.7 * friends @ theirs,
            "item_neighbour": 0.3 * seen @ edges.T,
        },
    }[objective] | {"factors": u @ v.T}
    scores, terms = sum(by_term.values()), weighted_terms(objective, WEIGHTS)
    users = Users(
        u, user_bias, sp.csr_array(seen), SparseProduct(*map(sp.csr_array, (friends, theirs)))
    )
    lists = []
    for at in np.split(np.arange(ITEMS), [4]):
        items = Items(at, v[at], item_bias[at], counts[at], ItemEdges.of(sp.csr_array(edges[at])))
        scorer, (rows, columns) = (
            Scorer.of(terms, items),
            rng.integers([[USERS], [len(at)]], size=(2, 30)),
        )
        pairs = rows, at[columns]
        np.testing.assert_allclose(scorer.pairs(users, rows, columns), scores[pairs], atol=1e-5)
        values = scorer.values(users, rows, columns)
        assert values.keys() == by_term.keys()
        for name, expected in by_term.items():
            np.testing.assert_allclose(values[name], (expected + 0 * scores)[pairs], atol=1e-5)
        lists.append(scorer.top(users, 5, users.seen))
    best = np.argsort(-np.where(seen, -np.inf, scores), kind="stable")[:, :5]
    np.testing.assert_array_equal(TopLists.merged(lists, 5).items, best)


def _successors(users, items):
    following = sp.eye_array(users.seen.shape[1], k=1, format="csr", dtype="f4")
    return SparseProduct(pattern(users.seen), select_columns(following, items.rows))


TOYS = {
    "odd items": (
        DenseTerm("toy", lambda users: np.ones(len(users.bias)), lambda items: items.rows % 2, 50),
        lambda pairs, train: pairs.item % 2 == 1,
    ),
    "the item after one's own": (
        SparseTerm("toy", _successors, 50),
        lambda pairs, train: (1000 * pairs.user + pairs.item - 1).isin(
            1000 * train.user + train.item
        ),
    ),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:on held-out events")
@pytest.mark.parametrize("toy", TOYS)
def test_a_term_that_is_added_in_one_place_shows_everywhere(monkeypatch, toy):
    (term, applies), data = TOYS[toy], planted_clicks()
    train, test = (
        rows[["user", "item"]].reset_index(drop=True) for rows in (data.train, data.test)
    )
    settings = {"rank": 8, "ridge": 0.02, "unseen_weight": 0.2, "sweeps": 4}
    plain = GRAEM(**settings).fit(train)
    assert plain.item_ids_.tolist() == [*range(90)]
    favoured = test[applies(test, train)]
    plain_ndcg, plain_lists = plain.score(favoured), plain.recommend(k=1)
    monkeypatch.setitem(TERMS, "ranking", [*TERMS["ranking"], term])
    model = GRAEM(**settings).fit(train)
    np.testing.assert_array_equal(model.item_factors_, plain.item_factors_)

    added = model.predict(test) - plain.predict(test)
    np.testing.assert_allclose(added, 50 * applies(test, train), atol=1e-4)
    lists = model.recommend(k=1)
    assert applies(lists, train).mean() > 0.95 > 0.8 > applies(plain_lists, train).mean()
    tops = pd.DataFrame([np.concatenate(model.top(user, 1)) for user in lists.user])
    np.testing.assert_allclose(tops, lists[["item", "score"]], atol=1e-4)
    with_toy, without = (
        fitted.summary_["held_out"]["ndcg"]["no_graph"] for fitted in (model, plain)
    )
    assert with_toy < 0.9 * without
    assert model.evaluate(favoured)["ranking"]["ndcg"] > 1.1 * plain_ndcg
