"""`--prune evidence` in whole fits, on graphs whose wrong edges are known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.metrics import roc_auc_score

from graem_dask._model.evidence import survey
from graem_dask._serve.folding.trust import weighted_by_trust
from graem_dask._serve.predictor import Predictor
from tests.support import Data, edges_of, fit, is_wrong, planted, planted_clicks, several_workers

USERS = 600
GIVEN = {"prune": "evidence", "rank": 3, "ridge": 0.3, "graph_weight": 0.5}


def with_edges(data, sources, targets):
    added = pd.DataFrame({"source": sources, "target": targets, "weight": 1})
    return replace(data, graphs=data.graphs | {"user": pd.concat([data.graphs["user"], added])})


@pytest.fixture(scope="module")
def noisy():
    junk = np.random.default_rng(1).integers(USERS, size=(2, USERS))
    return with_edges(planted(USERS, 200, 9000), *junk)


@pytest.fixture(scope="module")
def fitted(noisy, tmp_path_factory):
    return fit(noisy, tmp_path_factory.mktemp("evidence"), **GIVEN)


def test_wrong_edges_are_distrusted_and_their_share_is_told(fitted):
    edges, graph = fitted.edges("user"), fitted.summary["graphs"]["user"]

    assert roc_auc_score(~is_wrong(edges), edges.trust) > 0.97
    assert graph["random_share"] == pytest.approx(is_wrong(edges).mean(), abs=0.06)
    assert graph["is_trust_used"]
    assert graph["kept"] == edges.kept.sum() < len(edges)
    assert edges.trust[~edges.kept].max() < 0.021 > 0.019 < edges.trust[edges.kept].min()


def test_trust_predicts_better_than_the_given_weights(noisy, fitted, tmp_path):
    assert fitted.rmse() < 0.85 * fit(noisy, tmp_path, **GIVEN | {"prune": "none"}).rmse()


def test_the_stored_graph_has_the_new_weights_in_both_directions(fitted):
    edges, adjacency = fitted.edges("user").query("kept"), fitted.model.adjacency("user")

    assert (adjacency != adjacency.T).nnz == 0
    assert adjacency.nnz == 2 * len(edges)
    stored = adjacency[edges.source.to_numpy(), edges.target.to_numpy()]
    np.testing.assert_allclose(stored, edges.weight * edges.trust, rtol=1e-6)


@pytest.mark.parametrize("side", ["user", "item"])
def test_the_edges_command_gives_the_counts_of_brute_force(graem, noisy, fitted, tmp_path, side):
    assert graem("edges", fitted.store, "--side", side, "--out", tmp_path / "e.csv").status == 0
    edges, other = pd.read_csv(tmp_path / "e.csv"), "item" if side == "user" else "user"
    near, rated = ([set() for _ in range(USERS)] for _ in range(2))
    for source, target in zip(edges.source, edges.target, strict=True):
        near[source].add(target)
        near[target].add(source)
    for node, its in zip(noisy.train[side], noisy.train[other], strict=True):
        rated[node].add(its)

    for column, sets in (("common_neighbours", near), ("co_rated", rated)):
        pairs = zip(edges.source, edges.target, strict=True)
        assert edges[column].tolist() == [len(sets[i] & sets[j]) for i, j in pairs]
    assert edges.trust.between(0, 1).all()


def test_slices_of_blocks_give_the_same_evidence(noisy, fitted, tmp_path, monkeypatch):
    monkeypatch.setattr(survey, "least_memory", lambda runner: 2**21)
    result = fit(noisy, tmp_path, 3, several_workers(2), **GIVEN)
    for side in ("user", "item"):
        edges = result.edges(side), fitted.edges(side)
        pd.testing.assert_frame_equal(*edges, check_like=True, atol=0.02)


def test_nodes_that_link_to_anyone_are_listed(noisy, tmp_path):
    spammers, rng = [7, 311], np.random.default_rng(0)
    victims = np.concatenate([rng.choice(USERS, 250, replace=False) for _ in spammers])
    result = fit(with_edges(noisy, np.repeat(spammers, 250), victims), tmp_path, **GIVEN)
    edges, listed = result.edges("user"), result.summary["graphs"]["user"]["most_random"]

    assert {node["id"] for node in listed[:2]} == {*spammers}
    own = edges[(edges.source == listed[0]["id"]) | (edges.target == listed[0]["id"])]
    assert (listed[0]["edges"], listed[0]["trust"]) == (len(own), pytest.approx(own.trust.mean()))
    assert own.trust.mean() < 0.15


def test_trust_is_written_but_not_used_where_it_harms(noisy, tmp_path):
    """With next to no ridge, even random edges hold the factors together."""
    graph = edges_of(np.random.default_rng(0).integers(USERS, size=(2000, 2)).tolist())
    result = fit(
        Data(noisy.train, {"user": graph}),
        tmp_path,
        **GIVEN | {"ridge": 1e-4, "plain": True, "sweeps": 4},
    )
    edges, scores = result.edges("user"), result.summary["held_out"]["rmse"]

    assert not result.summary["graphs"]["user"]["is_trust_used"]
    assert edges.trust.mean() < 0.25
    assert edges.kept.all()
    assert result.model.adjacency("user").sum() == 2 * len(edges)
    assert scores["pruned_graph"] == scores["given_graph"]


@pytest.mark.parametrize("edges", [[(0, 1)], [(i, j) for i in range(30) for j in range(i)]])
def test_a_graph_with_nothing_to_learn_from_is_trusted(data, tmp_path, edges):
    result = fit(Data(data.train, {"user": edges_of(edges)}), tmp_path, **GIVEN)
    assert result.summary["graphs"]["user"]["random_share"] is None
    assert (result.edges("user").trust == 1).all()


@pytest.mark.slow
def test_it_is_the_default_under_ranking(tmp_path):
    clicks = planted_clicks(USERS, 200, 9000)
    default, kept = (
        fit(clicks, tmp_path, objective="ranking", **s) for s in ({}, {"prune": "none"})
    )
    edges = default.edges("user")

    assert roc_auc_score(~is_wrong(edges), edges.trust) > 0.97
    assert "trust" not in kept.edges("user")
    assert (
        default.summary["held_out"]["ndcg"]["pruned_graph"]
        >= kept.summary["held_out"]["ndcg"]["pruned_graph"]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [{}, {"method": "graem-bayes", "sweeps": 60, "ridge": None, "graph_weight": None}]
)
def test_a_warm_refit_judges_edges_that_are_new(noisy, tmp_path, method):
    first = fit(noisy, tmp_path, **GIVEN | method)
    more = with_edges(noisy, *np.random.default_rng(2).integers(USERS, size=(2, USERS)))
    warm = fit(more, tmp_path, start=first.model, **GIVEN | method)
    edges, graphs = warm.edges("user"), [own.summary["graphs"]["user"] for own in (first, warm)]

    assert warm.summary["warm_start"] == first.summary["version"]
    assert roc_auc_score(~is_wrong(edges), edges.trust) > 0.96
    assert graphs[1]["random_share"] > graphs[0]["random_share"] + 0.05
    assert all(graph["is_trust_used"] for graph in graphs)


def test_fold_in_trusts_new_edges_as_a_fit_would(noisy, tmp_path):
    strangers, given = np.arange(0, USERS, 10), noisy.graphs["user"]
    is_theirs = given.source.isin(strangers) | given.target.isin(strangers)
    known = Data(noisy.train[~noisy.train.user.isin(strangers)], {"user": given[~is_theirs]})
    model = fit(known, tmp_path, **GIVEN).model
    ids = np.append(model.array("user", "ids").read(), strangers)
    whole = sp.csr_array((given.weight, (given.source, given.target)), (USERS, USERS))
    graph = (sp.triu(whole + whole.T, 1) + sp.tril(whole + whole.T, -1)).tocsr()[strangers][:, ids]
    train = noisy.train
    ratings = sp.csr_array((train.rating, (train.user, train.item)))[strangers]

    rows = np.full(len(strangers), -1, np.int32)
    weighted = weighted_by_trust(model, Predictor.load(model), rows, ratings, graph.copy())
    row, column = graph.nonzero()
    trust, is_true = weighted[row, column] / graph[row, column], ids[column] // 10 == row
    assert roc_auc_score(is_true, trust) > 0.95
    assert trust[~is_true].mean() < 0.3 < 0.7 < trust[is_true].mean()


def test_a_known_user_is_folded_in_with_the_stored_trust(graem, noisy, fitted, tmp_path):
    noisy.train[noisy.train.user % 20 == 0].to_csv(history := tmp_path / "h.csv", index=False)
    noisy.graphs["user"].to_csv(edges := tmp_path / "e.csv", index=False)
    flags = "--history", history, "--user-graph", edges, "--out", tmp_path / "lists.csv"
    assert graem("recommend", fitted.store, *flags).status == 0
    lists, users, items = (
        pd.read_csv(tmp_path / "lists.csv"),
        fitted.zarr["user"],
        fitted.zarr["item"],
    )

    scores = (
        users["factors"][:] @ items["factors"][:].T + users["bias"][:][:, None] + items["bias"][:]
    )
    scaling = fitted.model.scaling
    expected = (scaling.mean + scaling.scale * scores).clip(scaling.lowest, scaling.highest)
    assert np.sqrt(np.mean((lists.score - expected[lists.user, lists.item]) ** 2)) < 0.03
