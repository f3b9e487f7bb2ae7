"""From files to blocks, checked by reading the data set with plain Zarr."""

import bz2
import gzip

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from graem_dask._errors import InputError
from graem_dask._progress import Reporter
from graem_dask._store import arrays
from graem_dask._tables.formats import lines, parquet
from tests.forms import written, zipped
from tests.support import ingest, ratings_of, stored_entries, stored_ratings

CLEAN = "user,item,rating\n1,2,3.5\n4,5,1\n"


def ratings_in(tmp_path, text, **options):
    return stored_ratings(ingest(written(tmp_path / "r.csv", text), tmp_path / "out", **options))


@given(
    st.lists(
        st.tuples(
            st.integers(-3, 12),
            st.sampled_from(["a", "7", "07", "é", "x,y", "l\nm"]),
            st.integers(0, 5),
        ),
        min_size=1,
        max_size=60,
    ),
    st.integers(1, 4),
    st.integers(1, 5),
)
@pytest.mark.slow
def test_any_parts_and_blocks_give_the_last_rating_of_each_pair(
    tmp_path_factory, rows, parts, blocks
):
    folder, table = tmp_path_factory.mktemp("parts"), ratings_of(rows)
    for number, chosen in enumerate(np.array_split(np.arange(len(rows)), parts), start=8):
        part, file = table.iloc[chosen], folder / f"part-{number}"
        part.to_csv(f"{file}.csv", index=False) if number % 2 else part.to_parquet(
            f"{file}.parquet"
        )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(arrays, "_CHUNK_VALUES", 7)
        patch.setattr(lines, "PART_BYTES", 24)
        patch.setattr(parquet, "PART_ROWS", 5)
        dataset = ingest(folder, tmp_path_factory.mktemp("out"), blocks)
    expected = {(user, item): rating for user, item, rating in rows}
    assert {(u, str(i)): r for (u, i), r in stored_ratings(dataset).items()} == expected
    statistics, values = dataset.statistics, list(expected.values())
    assert (statistics.mean, statistics.std) == pytest.approx((np.mean(values), np.std(values)))


def test_ids_are_kept_exactly(tmp_path):
    users = [
        "7",
        "007",
        "7.0",
        "+7",
        "-0",
        "NA",
        "null",
        "nan",
        "用户",
        "=1+1",
        "18446744073709551615",
    ]
    items = [2**53 + 1, 2**53, -(2**63), 2**63 - 1]
    rows = [(user, items[number % 4], number) for number, user in enumerate(users)]
    text = ratings_of(rows).to_csv(index=False)
    assert ratings_in(tmp_path, text) == {(user, item): rating for user, item, rating in rows}


@pytest.mark.parametrize(
    "column",
    [
        pa.array([5, 12], pa.uint8()),
        pa.array([5.0, 12.0]),
        pa.array(["5", "12"]),
        pa.array([b"5", b"12"]),
        pa.array(["5", "12"]).dictionary_encode(),
        pa.array([5, 12], pa.decimal128(20, 0)),
    ],
)
def test_a_whole_number_is_the_same_id_in_any_type(tmp_path, column):
    pq.write_table(
        pa.table({"user": column, "item": [1, 1], "rating": [0, 2]}), tmp_path / "r.parquet"
    )
    graph = written(tmp_path / "g.csv", "source,target\n12,5\n")
    dataset = ingest(tmp_path / "r.parquet", tmp_path / "out", user_graph=graph)
    assert stored_ratings(dataset) == {(5, 1): 0, (12, 1): 2}
    assert dataset.nodes("user") == 2


@pytest.mark.parametrize("blocks", [1, 3])
def test_graphs_become_symmetric_without_loops_or_repeats(tmp_path, blocks):
    ratings = written(tmp_path / "r.csv", "user,item,rating\na,1,3\nb,1,4\n")
    rows = ["a,b,2", "b,a,0.5", "a,b,1", "z,z,1", "c,b,4", "a,d,-1", "a,e,0", "a,,1"]
    graph, reporter = (
        written(tmp_path / "g.csv", "\n".join(["source,target,weight", *rows])),
        Reporter(),
    )
    dataset = ingest(ratings, tmp_path / "out", blocks, reporter, user_graph=graph)
    expected = {("a", "b"): 2, ("b", "a"): 2, ("b", "c"): 4, ("c", "b"): 4}
    assert stored_entries(dataset, "user/graph", "user", "user") == expected
    assert dataset.nodes("user") == 3
    account = dataset.summary()["inputs"]["user_graph"]
    left_out = {"incomplete": 1, "self_loops": 1, "negative": 1, "weightless": 1, "repeated": 2}
    assert (account["rows"], account["used"], account["left_out"]) == (8, 2, left_out)
    assert len(reporter.warnings) == 2


def test_rows_with_an_empty_field_are_counted_and_make_no_node(tmp_path):
    reporter, text = Reporter(), "user,item,rating\n1,2,0\nx,2,\n,2,4\n3, ,4\n4,2,NA\n"
    assert ratings_in(tmp_path, text, reporter=reporter) == {(1, 2): 0}
    assert "left out 4 row(s)" in reporter.warnings[0]


def test_a_folder_or_a_glob_skips_markers_and_empty_parts(tmp_path):
    written(tmp_path / "in/day=1/a.csv", "user,item,rating\n1,2,3\n")
    written(tmp_path / "in/day=2/a.csv", "rating,item,user\n5,2,1\n4,3,1\n")
    for name, text in (("_SUCCESS", "x"), ("day=1/.a.csv.crc", "x"), ("empty.csv", "")):
        written(tmp_path / "in" / name, text)
    pd.DataFrame().to_parquet(tmp_path / "in/none.parquet")
    for source in ("in", "in/*", "in/*/*.csv"):
        assert stored_ratings(ingest(tmp_path / source, tmp_path / "out")) == {(1, 2): 5, (1, 3): 4}


@pytest.mark.parametrize(
    "text",
    [
        "1,2,3.5\n4,5,1",
        "\ufeffuserId,movieId,rating,note\r\n1,2,3.5,a\r\n\r\n4,5,1,b\r\n",
        "Rating\tItem ID\tUser ID\n3.5\t2\t1\n1\t5\t4\n",
        '"user";"item";"rating"\n"1";"2";"3.5"\n 4 ; 5 ; 1 \n  \n',
        "who|what|rating\n1|2|3.5\n4|5|1e0\n",
        "1::2::3.5::978300760\n4::5::1::978302109\n",
        "  1   2 3.5 \n4 \t5  1\n",
        "user;item;rating\n1;2;3,5\n4;5;1\n",
        "sep=;\nuser;item;rating\n1;2;3,5\n4;5;1\n",
        "user,item,rating\r1,2,3.5\r4,5,1\r",
        "Ratings of each user and item\n\nuser,item,rating\n1,2,3.5\n4,5,1\n",
        "Export,,\n,,\nuser,item,rating\n1,2,3.5\n4,5,1\n",
        "My export\n1,2,3.5\n4,5,1\n",
        "# it's a 5\" disk, a, b\n1,2,3.5\n#7,7,7\n4,5,1\n% end",
        "# item user rating\n2 1 3.5\n5 4 1\n",
        'user,item,rating,note\n1,2,3.5,"a\n# b\nc"\n4,5,1,12" vinyl\n',
        'user item rating\n"1" 1 2 3.5\n"2" 4 5 1\n',
        "user,item,rating\n1,2,3.5,\n4,5,1,\n",
        "ann,Heat,NA\n1,2,3.5\n4,5,1\n",
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        gzip.compress(CLEAN.encode("utf-16"), mtime=0),
        bz2.compress(CLEAN.encode()),
        pa.compress(CLEAN.encode(), "zstd", asbytes=True),
        zipped(CLEAN),
    ],
)
@pytest.mark.parametrize("part_bytes", [7, 2**20])
@pytest.mark.slow
def test_ordinary_dialects(tmp_path, monkeypatch, text, part_bytes):
    monkeypatch.setattr(lines, "PART_BYTES", part_bytes)
    assert ratings_in(tmp_path, text) == {(1, 2): 3.5, (4, 5): 1}


def test_a_hashtag_is_an_id_and_not_a_comment(tmp_path):
    text = "user,item,rating\n#a,1,2\n# note, with, commas\nb,1,3\n"
    assert ratings_in(tmp_path, text) == {("#a", 1): 2, ("b", 1): 3}


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("zoë,1,2\n".encode("cp1252"), "Windows-1252"),
        ("zoë,1,2\nTotal,1,2\n", "line 2 is read"),
        ("zoë,1,2\nZoe\u0308,1,2\n", "look alike"),
        ("who,item,rating\nzoë,1,2\n", "'who' is taken for the user"),
        ('zoë,1,2\n"a,1,3\nb",1,4\n', "line 2: the user spans lines"),
    ],
)
def test_a_doubtful_reading_comes_with_a_warning(tmp_path, text, warning):
    reporter = Reporter()
    assert ratings_in(tmp_path, text, reporter=reporter)["zoë", 1] == 2
    assert warning in reporter.warnings[0]


@pytest.mark.parametrize("part_bytes", [16, 2**20])
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1,2,good", "the rating 'good' is not a number"),
        ("1,2,inf", "the rating inf is infinite"),
        ("1,2,1e39", "the rating 1e39 is infinite or beyond"),
        ("1,2", "it has 2 field"),
        ('1,2,"3', "a quote opens here"),
        ('1,2,"1,234"', "in the rating 1,234, the comma may"),
        ("1,2,3,4", "it has 4 field"),
    ],
)
def test_a_bad_row_is_refused_by_file_and_line(tmp_path, monkeypatch, part_bytes, line, cause):
    monkeypatch.setattr(lines, "PART_BYTES", part_bytes)
    text = "user,item,rating\n" + "1,2,3\n\n" * 10 + f"{line}\n4,5,1\n"
    with pytest.raises(InputError, match=rf"r\.csv, line 22: {cause}"):
        ratings_in(tmp_path, text)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("r.csv", "", "has no row"),
        ("r.csv", "user,item,rating\n", "has no row"),
        ("r.csv", "user,item,timestamp\n1,2,3\n", "no column for the rating"),
        ("r.csv", "user,item,rating,rating\n1,2,3,4\n", "two columns for the rating"),
        ("r.csv", "1,2\n3,4\n", "has 2 column"),
        ("r.csv", ",0,1,2\n0,7,8,3\n1,7,9,4\n", "no column for the user"),
        ("r.csv", "user,timestamp,rating\n1,2,3\n", "no column for the item"),
        ("r.csv", "ann,Heat, the film,4\nbob,Up,3\ncy,Up,2\n", "line 2: it has 3 field"),
        ("r.csv", '1,1,4,"great\n2,2,3,ok\n3,3,5,"bad\n4,4,1,x\n5,4,1,x', "line 1: a quote opens"),
        ("r.csv", "é,1,2\nè,1,2\n".encode() + b"\xff,1,2", "line 3: the byte 0xff"),
        ("r.csv.gz", gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cannot be read as gzip"),
        ("r.parquet", "user,item,rating\n1,2,3\n", "cannot be read as Parquet"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, name, text, cause):
    with pytest.raises(InputError, match=cause):
        ingest(written(tmp_path / name, text), tmp_path / "out")


def test_parts_that_contradict_each_other_are_refused(tmp_path):
    written(tmp_path / "in/0.csv", "item,user,rating\n101,1,1\n")
    written(tmp_path / "in/1.csv", "102,2,2\n")
    with pytest.raises(InputError, match=r"1\.csv has no header"):
        ingest(tmp_path / "in", tmp_path / "out")


def test_a_column_that_may_hold_weights_is_pointed_out(tmp_path):
    reporter, graph = Reporter(), written(tmp_path / "g.csv", "user1,user2,sign\n1,4,-1\n")
    ingest(written(tmp_path / "r.csv", CLEAN), tmp_path / "out", None, reporter, user_graph=graph)
    assert "if 'sign' holds weights" in reporter.warnings[0]


def test_fractional_ids_are_refused_by_row(tmp_path):
    ratings_of([(1, 1, 3), (2.5, 1, 4)]).to_parquet(tmp_path / "r.parquet")
    with pytest.raises(InputError, match=r"row 2: the user 2\.5"):
        ingest(tmp_path / "r.parquet", tmp_path / "out")


def test_a_graph_that_shares_no_id_is_refused_and_the_old_data_set_stays(tmp_path):
    ratings = written(tmp_path / "r.csv", "user,item,rating\n5,1,3\n6,1,4\n")
    old = ingest(ratings, tmp_path / "out")
    graph = written(tmp_path / "g.csv", "source,target\n05,06\n")
    with pytest.raises(InputError, match=r"like '05', '06', and the ratings have '5', '6'"):
        ingest(ratings, tmp_path / "out", user_graph=graph)
    assert stored_ratings(old) == {(5, 1): 3, (6, 1): 4}
