"""Ids such as 7.0, which pandas writes for 7 in a column that has a null; and very long ids."""

import re
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from benchmarks.harness import graem as measured
from benchmarks.nights import refit
from graem_dask import GRAEM
from graem_dask._tables.formats import lines, parquet
from tests.support import QUICK_JOB, ingest, stored_entries, stored_ratings


def folder_of(folder, *contents):
    folder.mkdir(exist_ok=True)
    for number, users in enumerate(contents):
        (folder / f"{number}.csv").write_text(
            "user,item,rating\n" + "".join(f"{u},5,3\n" for u in users)
        )
    return folder


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ([["1.0", "", "-20.0"]], [-20, 1]),
        ([["1", "2"], ["2.0", "", "3.0"]], [1, 2, 3]),
        ([["1", "guest"], ["1.0", "3.0"]], ["1", "3", "guest"]),
        ([["1", "1.0"]], ["1", "1.0"]),
        ([["2.0"], ["2.1"]], ["2.0", "2.1"]),
        ([["01.0", "2.0"]], ["01.0", "2.0"]),
    ],
)
def test_a_column_of_whole_floats_is_one_of_integers(tmp_path, files, expected):
    dataset = ingest(folder_of(tmp_path / "r", *files), tmp_path / "d")
    assert dataset.ids("user").read().tolist() == expected


def test_the_whole_column_decides_and_not_one_part_of_it(tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "PART_BYTES", 100)
    users = [*(f"{n}.0" for n in range(100)), "99.5"]
    dataset = ingest(folder_of(tmp_path / "r", users), tmp_path / "d")
    assert dataset.ids("user").read().tolist() == sorted(users)


@pytest.mark.parametrize(
    ("edges", "expected"),
    [("1,2.0\n2,2.0\n1,", {(1, 2), (2, 1)}), ("1.0,2.5", {("1.0", "2.5"), ("2.5", "1.0")})],
)
def test_a_graph_s_ids_are_read_like_the_ratings(tmp_path, edges, expected):
    (tmp_path / "g.csv").write_text(f"source,target\n{edges}\n")
    ratings = folder_of(tmp_path / "r", ["1.0", "2.0"])
    dataset = ingest(ratings, tmp_path / "d", user_graph=tmp_path / "g.csv")
    assert stored_entries(dataset, "user/graph", "user", "user").keys() == expected


def as_floats(table):
    return table.assign(user=table.user.astype(float).astype(str))


@pytest.mark.slow
def test_a_null_in_an_export_renames_nobody(graem, data, tmp_path):
    first = refit({"ratings": data.train}, tmp_path / "m", QUICK_JOB)
    assert (
        refit({"ratings": as_floats(data.train)}, tmp_path / "m", QUICK_JOB)["outcome"]
        == "unchanged"
    )
    as_floats(data.test).to_csv(tmp_path / "floats.csv", index=False)
    data.test.to_csv(tmp_path / "test.csv", index=False)
    scores = [
        graem("evaluate", tmp_path / "m", tmp_path / name, "-k5", "--json").json
        for name in ("floats.csv", "test.csv")
    ]
    assert scores[0]["rmse"] == scores[1]["rmse"] < 2 * first["held_out"]["rmse"]["no_graph"]
    assert scores[0]["ranking"]["ndcg"] == pytest.approx(scores[1]["ranking"]["ndcg"])


@pytest.mark.slow
def test_a_store_that_knows_them_as_text_goes_on_so(data, tmp_path):
    table = as_floats(data.train)
    refit({"ratings": pd.concat([table, table[:1].assign(user="0.5")])}, tmp_path / "m", QUICK_JOB)
    assert refit({"ratings": table}, tmp_path / "m", QUICK_JOB)["published"]
    assert GRAEM.load(tmp_path / "m").recommend(k=1).user[0] == "0.0"
    reasons = refit({"ratings": data.train}, tmp_path / "m", QUICK_JOB)["gate"]["reasons"]
    assert "now integers, and were text such as '0.0'" in str(reasons)


def long_ids(rows, distinct):
    names = pa.array([f"{n:0400}" for n in range(distinct)])
    return pa.DictionaryArray.from_arrays(np.arange(rows, dtype=np.int32) % distinct, names)


@pytest.mark.parametrize("is_categorical", [False, True])
def test_text_is_cut_into_batches_by_its_bytes(tmp_path, monkeypatch, is_categorical):
    monkeypatch.setattr(parquet, "_BATCH_BYTES", 10_000)
    monkeypatch.setattr(parquet, "_ROWS_OF_TEXT_AT_ONCE", 10)
    users = pa.DictionaryArray.from_arrays([3, None, 0, 1] * 30, [" a", "b" * 400, "unused", "a"])
    table = {"user": users if is_categorical else users.dictionary_decode(), "item": range(120)}
    pq.write_table(pa.table(table | {"rating": [2] * 120}), tmp_path / "r.parquet")
    expected = {(user.strip(), n): 2 for n, user in enumerate(users.to_pylist()) if user}
    assert stored_ratings(ingest(tmp_path / "r.parquet", tmp_path / "d")) == expected


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs the peak that Linux records")
@pytest.mark.parametrize("is_categorical", [False, True])
def test_long_ids_are_ingested_within_the_estimate(graem, tmp_path, is_categorical):
    table = pa.table({"user": long_ids(10**6, 2000), "item": np.arange(10**6) // 2000})
    pq.write_table(table, tmp_path / "r.parquet", store_schema=is_categorical)
    command = (
        "ingest",
        tmp_path / "r.parquet",
        "--out",
        tmp_path / "d",
        "--workers=1",
        "--threads=1",
    )
    refusal = graem(*command, "--memory-limit=100MB").refusal
    estimate = 1e9 * float(re.search(r"needs about ([0-9.]+) GB", refusal)[1])
    ingest(tmp_path / "r.parquet", tmp_path / "d", objective="ranking")  # compiles the kernels
    run = measured(*command, "--memory-limit=800MB")
    assert run.result["ratings"] == 10**6
    assert run.peak_of_children < estimate < 500e6


@pytest.mark.slow
def test_the_lists_ids_keep_their_type(data, tmp_path):
    def night(users, history=""):
        (tmp_path / "users.txt").write_text("\n".join(users))
        (tmp_path / "new.csv").write_text(f"user,item,rating\n1,900,3\n{history}")
        job = '[recommend]\nusers = "users.txt"\nitem_history = "new.csv"\nk = 200'
        return refit({"ratings": data.train}, tmp_path / "m", QUICK_JOB, job)

    first, second = night(["1", "2"]), night(["1.0", "2.0", "2"], "1.0,900.0,3\n2.0,5.0,3")
    lists = [pd.read_parquet(result["recommendations"]) for result in (first, second)]
    assert second["published"]
    assert (
        lists[0][["user", "item"]]
        .value_counts()
        .sort_index()
        .equals(lists[1][["user", "item"]].value_counts().sort_index())
    )
    (reason,) = night(["1", "2", "guest"])["gate"]["reasons"]
    assert "the lists' user ids are now text, because of 'guest'" in reason
