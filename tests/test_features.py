"""Graphs from features and from similarities, against brute force."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from graem_dask._errors import InputError
from graem_dask._ingest.features import search
from graem_dask._kernels.top_k import TopK
from graem_dask._progress import Reporter
from tests.forms import FORMS, written
from tests.support import ingest, stored_entries

RNG = np.random.default_rng(0)


def build(tmp_path, content, name="item_features", rated=(0, 1), **flags):
    """Return the item graph's entries, and the account of the file."""
    ratings = written(
        tmp_path / "r.csv", "user,item,rating\n" + "".join(f"u,{i},3\n" for i in rated)
    )
    dataset = ingest(ratings, tmp_path / "out", **{name: written(tmp_path / "f", content)}, **flags)
    return stored_entries(dataset, "item/graph", "item", "item"), dataset.summary()["inputs"][name]


def brute_force(points, k):
    distances = cdist(points, points)
    np.fill_diagonal(distances, np.inf)
    pairs = {(i, int(j)) for i, row in enumerate(np.argsort(distances)[:, :k]) for j in row}
    return pairs | {(j, i) for i, j in pairs}


def standard(points):
    return (points - points.mean(axis=0)) / points.std(axis=0)


@given(st.integers(1, 200), st.integers(1, 12), st.integers(1, 150), st.integers(0, 99))
def test_the_running_top_k_equals_a_sort(columns, k, tile, seed):
    scores = np.random.default_rng(seed).choice([-np.inf, *range(30)], (3, columns)).astype("f4")
    best = TopK(3, k)
    for first in range(0, columns, tile):
        best.offer(scores[:, first : first + tile].copy(), first)
    for row, found in zip(scores, best.ranked()[1], strict=True):
        expected = [at for at in np.argsort(-row, kind="stable")[:k] if row[at] > -np.inf]
        assert found.tolist() == expected + [-1] * (k - len(expected))


def test_numbers_in_any_units_give_the_nearest_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(search, "_TILE_COLUMNS", 70)
    points = RNG.standard_normal((300, 5)) * [1, 1000, 0.01, 5, 1] + 50
    graph, account = build(tmp_path, pd.DataFrame(points).add_prefix("x").to_csv(), neighbours=4)
    assert set(graph) == brute_force(standard(points), 4)
    assert (account["used"], account["exact"]) == (300, True)


def test_the_approximate_search_finds_nearly_all(tmp_path, monkeypatch):
    monkeypatch.setattr(search, "_MOST_EXACT_WORK", 0)
    points = RNG.standard_normal((3000, 11))
    table = pd.DataFrame({"embedding": list(points), "id": range(3000)})
    graph, account = build(tmp_path, table.to_parquet())
    expected = brute_force(standard(points), 10)
    assert not account["exact"]
    assert len(expected & set(graph)) / len(expected) == pytest.approx(account["recall"], abs=0.04)
    assert account["recall"] >= 0.95


def films(count=60):
    """Three kinds of film, which every useful column tells apart."""
    genres = ["Action|War", "Comedy|Romance|Kids", "Noir"]
    rows = [
        (
            n,
            f"Film {n}, The",
            1950 + 30 * (n % 3) + n % 7 if n % 10 else None,
            genres[n % 3],
            "xyz"[n % 3],
            "same",
        )
        for n in range(count)
    ]
    return [("movieId", "title", "year", "genres", "studio", "note"), *rows]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_mixed_columns_in_each_form_give_the_clean_files_graph(tmp_path, form):
    header, *rows = films()
    clean, _ = build(tmp_path, FORMS["csv"](films()), neighbours=5)
    graph, account = build(tmp_path, FORMS[form]([header, *rows[::-1]]), neighbours=5)
    assert graph == clean
    assert all(i % 3 == j % 3 for i, j in graph)
    kinds = [kind.split(":")[0] for kind in account["features"].values()]
    assert kinds == ["unused", "number", "multi", "category", "unused"]


def test_files_laid_out_like_movielens_need_no_flag(tmp_path):
    _, *rows = films()
    one_m = "".join(f"{row[0]}::Léon {row[0]} (1994)::{row[3]}\n" for row in rows).encode("latin-1")
    twenty_m = FORMS["csv"]([("movieId", "title", "genres"), *((r[0], r[1], r[3]) for r in rows)])
    flags = "".join(
        f"{r[0]}|T {r[0]}|01-Jan-1995||" + "|".join("01"[g == r[0] % 3] for g in range(3)) + "\n"
        for r in rows
    )
    for content in (one_m, twenty_m, flags, "movie_id|title|date|video|a|b|c|\n" + flags):
        graph, account = build(tmp_path, content)
        assert account["used"] == 60
        assert all(i % 3 == j % 3 for i, j in graph)


def test_columns_and_their_kinds_can_be_chosen(tmp_path):
    rows = [("size", "shelf", "label"), *((n // 20, n % 3, n) for n in range(60))]
    graph, account = build(
        tmp_path, FORMS["csv"](rows), item_feature_columns="label:id,shelf:category"
    )
    assert account["features"] == {"shelf": "category"}
    assert all(i % 3 == j % 3 for i, j in graph)
    with pytest.raises(InputError, match=r"no column 'shlef'.*--item-feature-columns"):
        build(tmp_path, FORMS["csv"](rows), item_feature_columns="shlef")


@pytest.mark.parametrize("levels", [2, 200, 1500])
@pytest.mark.slow
def test_equal_rows_and_equal_distances_make_no_hubs(tmp_path, levels):
    content = "item,colour\n" + "".join(f"{n},c{n % levels}\n" for n in range(3000))
    flags = {"neighbours": 20 if levels == 200 else 10}
    graph, _ = build(tmp_path, content, **flags)
    degrees = Counter(source for source, _ in graph)
    assert len(degrees) == 3000
    assert (
        flags["neighbours"]
        <= min(degrees.values())
        <= max(degrees.values())
        <= 4.5 * flags["neighbours"]
    )
    assert all((n, n + levels) in graph for n in range(9)) or levels == 2
    assert (
        graph
        == build(tmp_path, content, blocks=3, **flags)[0]
        != build(tmp_path, content, seed=1, **flags)[0]
    )


def test_every_row_of_features_is_accounted_for(tmp_path):
    content, reporter = "id,x\n0,1\n1,2\n1,9\n,3\n2,\n3,8\n4,0\n", Reporter()
    graph, account = build(tmp_path, content, neighbours=1, reporter=reporter)
    assert set(graph) == {(0, 4), (4, 0), (1, 3), (3, 1)}
    assert account["left_out"] == {"repeated": 1, "incomplete": 1, "featureless": 1}
    assert (account["rows"], account["used"], len(reporter.warnings)) == (7, 4, 3)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,x\n00,1\n01,2\n", "like '00', '01', and the ratings have '0', '1'"),
        ("id,title\n0,a\n1,b\n", "no column that tells nodes apart"),
        ("id,x\n", "it has no rows"),
        ("id\n0\n1\n", "no column beside the id"),
    ],
)
def test_useless_features_are_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        build(tmp_path, content)


def test_the_id_is_not_taken_from_row_numbers_or_from_a_feature(tmp_path):
    table = pd.DataFrame({"anime_id": [3, 2, 1, 0], "track": [1, 1, 9, 8]})
    renamed = table.rename(columns={"anime_id": "id"})[["track", "id"]]
    indexed = table[["track"]].set_axis(pd.RangeIndex(3, -1, -1, name="anime_id"))
    for content in (table.to_csv(), table.to_parquet(), indexed.to_parquet(), renamed.to_csv()):
        assert set(build(tmp_path, content, neighbours=1)[0]) == {(0, 1), (1, 0), (2, 3), (3, 2)}


@pytest.mark.parametrize("form", ["jsonl", "csv", "parquet"])
def test_an_embedding_is_numbers_in_any_form(tmp_path, form):
    points = RNG.standard_normal((30, 4))
    rows = [("id", "vector"), *enumerate(points.tolist()), (30, [])]
    assert set(build(tmp_path, FORMS[form](rows), neighbours=3)[0]) == brute_force(
        standard(points), 3
    )


def test_amounts_that_are_not_read_as_numbers_are_pointed_out(tmp_path):
    content, reporter = (
        "id;price;x\n" + "".join(f"{n};${n}.50;{n}\n" for n in range(30)),
        Reporter(),
    )
    build(tmp_path, content, reporter=reporter)
    assert "'$0.50' are not read as numbers" in reporter.warnings[0]


def test_features_and_a_graph_are_joined(tmp_path):
    edges = written(tmp_path / "g.csv", "source,target,weight\n0,3,2\n3,0,2\n")
    graph, _ = build(tmp_path, "id,x\n0,1\n1,2\n2,8\n3,9\n", neighbours=1, item_graph=edges)
    assert {pair: w for pair, w in graph.items() if pair[0] < pair[1]} == {
        (0, 1): 1,
        (2, 3): 1,
        (0, 3): 2,
    }


@pytest.mark.parametrize("name", ["item_graph", "item_features"])
def test_a_similarity_matrix_keeps_each_rows_largest(tmp_path, name):
    points = RNG.standard_normal((30, 3))
    matrix = pd.DataFrame(np.exp(-cdist(points, points)))
    bare = (
        [matrix.to_csv(header=h, index=False) for h in (False, True)]
        if name == "item_graph"
        else []
    )
    for content in (
        matrix.to_csv(),
        matrix[::-1].rename(columns=str).to_parquet(index=True),
        *bare,
    ):
        graph, account = build(tmp_path, content, name, neighbours=3)
        assert graph == pytest.approx({(i, j): matrix[i][j] for i, j in brute_force(points, 3)})
        assert account["rows"] == 900


def test_an_adjacency_matrix_keeps_every_edge(tmp_path):
    graph, _ = build(tmp_path, pd.DataFrame(1 - np.eye(15, dtype=int)).to_csv(), "item_graph")
    assert len(graph) == 15 * 14


@pytest.mark.slow
def test_worker_processes_build_the_same_graph(graem, cluster, tmp_path):
    clean, _ = build(tmp_path, FORMS["csv"](films()), seed=3)
    flags = "--item-features", tmp_path / "f", "--seed=3", "--scheduler", cluster.address
    assert (
        "multi: 'genres'" in graem("fit", tmp_path / "r.csv", "--out", tmp_path / "m", *flags).out
    )
    graem("edges", tmp_path / "m", "--side=item", "--out", tmp_path / "e.csv")
    edges = pd.read_csv(tmp_path / "e.csv")
    assert set(zip(edges.source, edges.target, strict=True)) == {(i, j) for i, j in clean if i < j}
