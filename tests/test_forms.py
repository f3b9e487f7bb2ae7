"""Every form of a table gives the clean file's matrix, or a message that names the flag."""

import gzip
import io
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from graem_dask._errors import InputError
from graem_dask._progress import Reporter
from graem_dask._tables.formats import lines, parquet
from tests import forms
from tests.forms import FORMS, written
from tests.support import Data, fit, ingest, ratings_of, stored_entries, stored_ratings

HEADER = "user", "item", "rating"
CLEAN = {(1, 2): 3.5, (4, 5): 1}
MATRIX = np.array([[5, np.nan, 0, 2.5], [np.nan, 4, np.nan, 1], [3, np.nan, 2, np.nan]])


def read(tmp_path, content, name="r.csv", **flags):
    return stored_ratings(ingest(written(tmp_path / name, content), tmp_path / "out", **flags))


def cells(rows, columns):
    return {(rows[i], columns[j]): MATRIX[i, j] for i, j in np.argwhere(~np.isnan(MATRIX))}


def saved(save):
    save(buffer := io.BytesIO())
    return buffer.getvalue()


IDS = st.sampled_from(
    [7, 12, 2**53 + 1, "007", "NA", "null", "用户", "a b", 'x,"y";|', "l\nm", "#t", "user", "Movie"]
)
ROWS = st.tuples(IDS, IDS, st.sampled_from([0, 1, 2.5, -3, None]), st.integers(0, 3))


@settings(max_examples=60)
@given(
    st.lists(
        st.tuples(
            st.sampled_from(list(FORMS)), st.permutations(range(4)), st.lists(ROWS, max_size=12)
        ),
        min_size=1,
        max_size=4,
    ),
    st.integers(1, 3),
    st.sampled_from(["latest", "mean"]),
)
@pytest.mark.slow
def test_any_table_in_any_forms_and_parts_gives_one_matrix(tmp_path_factory, parts, blocks, rule):
    folder, names = tmp_path_factory.mktemp("parts"), ("userId", "Movie_ID", "score", "timestamp")
    parts[0][2].append((7, 7, 1, 0))
    for number, (form, order, rows) in enumerate(parts, start=9):
        if rows:  # among numbers alone #t is a comment, and escapes must show on a whole line
            rows.append(('x,"y";|', 'x,"y";|', 1, 0))
        table = [[row[at] for at in order] for row in (names, *rows)]
        written(folder / f"part-{number}.{form}", FORMS[form](table))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lines, "PART_BYTES", 60)
        patch.setattr(parquet, "PART_ROWS", 5)
        dataset = ingest(folder, tmp_path_factory.mktemp("out"), blocks, duplicates=rule)

    every, seen = [row for *_, rows in parts for row in rows], {}
    for user, item, rating, _ in sorted(every, key=lambda row: row[3]):
        if rating is not None:
            seen.setdefault((str(user), str(item)), []).append(rating)
    expected = {pair: np.mean(all_) if rule == "mean" else all_[-1] for pair, all_ in seen.items()}
    found = {
        (str(user), str(item)): value for (user, item), value in stored_ratings(dataset).items()
    }
    assert found == pytest.approx(expected)
    account = dataset.summary()["inputs"]["ratings"]
    assert account["rows"] == len(every) + account["left_out"].get("repeated_header", 0)
    assert account["rows"] == len(expected) + sum(account["left_out"].values())


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_each_form_serves_ratings_and_edges(tmp_path, form):
    graph = written(
        tmp_path / f"g.{form}", FORMS[form]([("trustee", "weight", "truster"), (4, 2, 1)])
    )
    ratings = written(tmp_path / f"r.{form}", FORMS[form]([HEADER, (1, 2, 3.5), (4, 5, 1)]))
    dataset = ingest(ratings, tmp_path / "out", user_graph=graph)
    assert stored_ratings(dataset) == CLEAN
    assert stored_entries(dataset, "user/graph", "user", "user") == {(1, 4): 2, (4, 1): 2}


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        (
            '{"user": 1.0, "item": "2", "rating": "3.5"}\n\n{"item": 5, "user": 4e0, "rating": 1}',
            {},
        ),
        (
            forms.workbook(
                notes=[["Read me"]],
                data=[[], [None, "Title"], [None, *HEADER], [None, 1.0, 2, 3.5], [None, 4, 5, 1]],
            ),
            {},
        ),
        (forms.workbook(a=[HEADER, (9, 9, 9)], b=[HEADER, (1, 2, 3.5), (4, 5, 1)]), {"sheet": "b"}),
        (
            "n,what,who\n3.5,2,1\n1,5,4\n",
            {"user_column": "Who", "item_column": "what", "rating_column": "n"},
        ),
        ("2,1,9,3.5\n5,4,9,1\n", {"user_column": 2, "item_column": 1, "rating_column": 4}),
        (
            "0,1,2\n1,2,3.5\n4,5,1\n",
            {"header": "yes", "user_column": "0", "item_column": "1", "rating_column": "2"},
        ),
        ('"User-ID";"ISBN";"Book-Rating"\n"1";"2";"3.5"\n"4";"5";"1"\n', {}),
        ("reviewerID,asin,grade\n1,2,3.5\n4,5,1\n", {}),
        ("user,item,rating,timestamp_ms\n1,2,3.5,9\n4,5,1,9\n1,2,7,8\n", {}),
        ("1~2~3.5\n4~5~1\n", {"delimiter": "~"}),
        ("1;2;3,500\n4;5;1,000\n", {"decimal": "comma"}),
        ("1,2,3.5\n1,9,good\n1,8,inf\n1,7\n4,5,1\n", {"on_bad_rows": "skip"}),
        (
            '{"user":1,"item":2,"rating":3.5}\n{"user":\n{"user":4,"item":5,"rating":1}',
            {"on_bad_rows": "skip"},
        ),
    ],
)
def test_untidy_files_and_flags_give_the_clean_matrix(tmp_path, content, flags):
    assert read(tmp_path, content, **flags) == CLEAN


def test_a_legacy_encoding_and_thousands_can_be_named(tmp_path):
    content = 'Иван,1,"1,234.5"\n'.encode("cp1251")
    assert read(tmp_path, content, encoding="cp1251", decimal="point") == {("Иван", 1): 1234.5}


def test_a_partitioned_folder_gives_its_key_as_a_column(tmp_path):
    table = ratings_of([(1, "a/b", 3.5), (4, "007", 1)])
    table.to_parquet(tmp_path / "r", partition_cols=["item"])
    assert stored_ratings(ingest(tmp_path / "r", tmp_path / "out")) == {
        (1, "a/b"): 3.5,
        (4, "007"): 1,
    }


def test_sparse_matrices_keep_zeros_and_do_not_sum_repeats(tmp_path):
    matrix = sp.coo_array(([2.0, 0, 5], ([0, 2, 0], [1, 0, 1])), (3, 4))
    market, npz = (
        saved(lambda f: scipy.io.mmwrite(f, matrix)),
        saved(lambda f: sp.save_npz(f, matrix)),
    )
    assert read(tmp_path, npz) == read(tmp_path, market, first_index=0) == {(0, 1): 5, (2, 0): 0}
    assert read(tmp_path, gzip.compress(market)) == {(1, 2): 5, (3, 1): 0}
    assert read(tmp_path, saved(lambda f: scipy.io.mmwrite(f, MATRIX))) == cells(
        [1, 2, 3], [1, 2, 3, 4]
    )

    graph = written(
        tmp_path / "g.mtx", "%%MatrixMarket matrix coordinate pattern symmetric\n3 3 1\n3 1\n"
    )
    dataset = ingest(written(tmp_path / "r.mtx", market), tmp_path / "out", user_graph=graph)
    assert stored_entries(dataset, "user/graph", "user", "user") == {(1, 3): 1, (3, 1): 1}
    with pytest.raises(InputError, match="--first-index"):
        read(tmp_path, npz, user_graph=graph)


CELL_LINES, DRUGS = ["A549", "007", "HeLa"], ["d1", "d 2", "d3", "NA"]
LABELLED = pd.DataFrame(MATRIX, CELL_LINES, DRUGS)
NUMBERED = pd.DataFrame(MATRIX, [11, 12, 13], [101, 102, 103, 104])


@pytest.mark.parametrize(
    ("content", "labels"),
    [
        (LABELLED.to_csv(), LABELLED),
        (LABELLED.to_csv(sep="\t", na_rep="NaN", index_label="cell line"), LABELLED),
        (LABELLED.to_csv(sep=";", decimal=","), LABELLED),
        (LABELLED.to_csv(na_rep="NA", index_label=False), LABELLED),
        (LABELLED.T.to_csv(index_label="item"), LABELLED),
        (LABELLED.to_parquet(), LABELLED),
        (saved(LABELLED.to_excel), LABELLED),
        (NUMBERED.to_csv(), NUMBERED),
        (NUMBERED.to_csv(index_label="user"), NUMBERED),
        (pd.DataFrame(MATRIX).to_csv(), pd.DataFrame(MATRIX)),
        (pd.DataFrame(MATRIX).to_csv(header=False, index=False), pd.DataFrame(MATRIX)),
        (NUMBERED.rename_axis("COSMIC_ID").reset_index().to_csv(), NUMBERED),
        (LABELLED.rename_axis("line").reset_index().to_parquet(), LABELLED),
        (LABELLED.to_csv(index=False), LABELLED.reset_index(drop=True)),
        (LABELLED.to_csv(index_label="item").replace("\n", "\nuser,,,,\n", 1), LABELLED),
    ],
    ids=range(15),
)
def test_a_dense_matrix_is_found_and_its_blanks_are_missing(tmp_path, content, labels):
    assert read(tmp_path, content) == cells(labels.index, labels.columns)


def test_a_matrix_wider_than_the_first_look_is_read(tmp_path):
    wide = pd.DataFrame(np.nan, ["a", "b"], [f"item-{n:020}" for n in range(4000)])
    wide.iloc[1, -1] = 2
    assert read(tmp_path, wide.to_csv()) == {("b", wide.columns[-1]): 2}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("cell,a,b,c\nx,1,2,3\ny,4,5,6\n", "--layout matrix"),
        ((",".join("012345" * 3) + "\n") * 3, "--layout matrix"),
        (
            LABELLED.to_csv().replace("2.5", "high") + "".join(f"c{n},1,,,\n" for n in range(9)),
            "line 2, column 'NA': the value 'high'",
        ),
        ('1,2,"1,234"\n', "--decimal"),
        ("1,2,good\n", "line 1: .*--on-bad-rows skip"),
        ('"who" "joke" "grade"\n"1" 1 10 4\n"2" 2 11 3\n"3" 2 10 3\n', "--rating-column"),
        ("a,b,c,d\n1,2,x,4\n", "--rating-column"),
        (
            '{"user":1,"item":2,"rating":3}\n\n{"user":1,"item":3,"rating":"x"}',
            "line 3: the rating",
        ),
        ('{"user":1,"item":2,"rating":3}\n[1]\n', "line 2: it is not one JSON object"),
        ('[{"user":1,"item":2,"rating":3}, {"user"', "element 2 is broken"),
        (forms.workbook(a=[HEADER, (1, 2, 3)], b=[HEADER, (1, 2, 3)]), "--sheet one of: a, b"),
        (forms.workbook(a=[HEADER, (1, 2, 3), (1, 3, "x")]), "sheet 'a', row 3"),
        (forms.workbook(a=[HEADER])[:900], "cannot be read"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 3\n", "as Matrix Market"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 99999999999\n1 1 3\n", "more entries"),
        (saved(lambda file: np.savez(file, x=MATRIX)), "as SciPy's .npz"),
        (f"1,2,3\n{'x' * 5000},2,3\n", "line 2: the user is longer than 4,096"),
        ("1,2,3\n" * 20_000 + "x" * 2**24 + ",2,3\n", "line 20001: it is longer"),
        ("x" * (2**24 + 9), "line 1: it is longer"),
        (gzip.compress(b"1,2,3\n" + b"\n" * 2**27, 6), "expands more than 500"),
    ],
    ids=range(20),
)
def test_what_is_ambiguous_or_beyond_a_limit_is_refused_by_name(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("late", "early", "flags"),
    [
        (1_700_000_000, 999_999_999, {}),
        (1_700_000_000, 1_600_000_000_000, {}),
        ("2024-01-02T00:00:00+00:00", "2024-01-02T01:00:00+02:00", {}),
        ("2024-01-02 10:00", "", {}),
        ("01.02.2024", "02.01.2024", {}),
        ("01/02/2024", "02/01/2024", {"time_format": "%d/%m/%Y"}),
        (datetime(2024, 2, 1), datetime(2024, 1, 2), {}),
    ],
)
@pytest.mark.parametrize("form", ["csv", "parquet", "xlsx"])
@pytest.mark.slow
def test_the_latest_rating_wins_by_its_time(tmp_path, form, late, early, flags):
    content = FORMS[form]([(*HEADER, "date"), (1, 2, 5, late), (1, 2, 3, early)])
    assert read(tmp_path, content, **flags) == {(1, 2): 5}


def test_the_other_rules_for_repeats(tmp_path):
    bare, reporter = "a::2::5::978300760\na::2::2::978300000\n", Reporter()
    assert read(tmp_path, bare) == {("a", 2): 5}
    assert read(tmp_path, bare, time_column="none") == {("a", 2): 2}
    with pytest.raises(InputError, match="user 'a' rates item '2' more than once"):
        read(tmp_path, bare, duplicates="error")
    slashes = "user,item,rating,date\n1,2,5,01/02/2024\n1,2,3,02/01/2024\n"
    assert read(tmp_path, slashes, reporter=reporter) == {(1, 2): 3}
    assert "--time-format" in reporter.warnings[0]


def test_skipped_rows_are_all_accounted_for(tmp_path):
    file, reporter = (
        written(tmp_path / "r.csv", "1,2,3\n1,2,4\n1,3\n1,4,x\n1,5,\n1,6,-inf\n"),
        Reporter(),
    )
    account = ingest(file, tmp_path / "out", None, reporter, on_bad_rows="skip").summary()["inputs"]
    left_out = {"bad": 3, "incomplete": 1, "repeated": 1}
    assert account["ratings"].items() >= {"rows": 6, "used": 1, "left_out": left_out}.items()
    assert ["line 3" in reporter.warnings[0], "line 4" in reporter.warnings[1]] == [True, True]


def test_swapped_sides_are_pointed_out(graem, tmp_path):
    train = ratings_of([(n % 10, n, 3 + n % 2) for n in range(40)])
    result = fit(
        Data(train, {"user": pd.DataFrame({"source": range(39), "target": range(1, 40)})}),
        tmp_path,
        reporter=(reporter := Reporter()),
        ridge=1,
        graph_weight=1,
    )
    assert "sides are not swapped" in reporter.warnings[0]
    model = fit(Data(train), tmp_path, ridge=1).store
    train[["item", "user", "rating"]].to_csv(result.files.test, header=False, index=False)
    assert (
        "--user-column" in graem("evaluate", model, result.files.test, "--json").json["warnings"][0]
    )
    flags = "--user-column=2", "--item-column=1", "--json"
    assert graem("evaluate", model, result.files.test, *flags).json["cold"] == 0


def test_formulas_round_trip_with_a_warning_or_are_written_as_text(graem, tmp_path):
    users = ["=1+1", "-5", "@x", "007", 'a,"b"']
    result = fit(Data(ratings_of([(user, 1, 3) for user in users])), tmp_path, ridge=1)
    command = "predict", result.store, result.files.train, "--out", tmp_path / "p.csv", "--json"
    assert "--spreadsheet-safe" in graem(*command).json["warnings"][0]
    assert pd.read_csv(tmp_path / "p.csv", dtype=str).user.tolist() == users
    assert (
        graem(
            "predict", result.store, tmp_path / "p.csv", "--out", tmp_path / "q.parquet", "--json"
        ).json["cold"]
        == 0
    )
    assert not graem(*command, "--spreadsheet-safe").json["warnings"]
    assert pd.read_csv(tmp_path / "p.csv", dtype=str).user.tolist() == [
        "'=1+1",
        "-5",
        "'@x",
        *users[3:],
    ]
