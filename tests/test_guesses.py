"""What is guessed from a file's first lines is checked, and each flag that is advised works."""

import re
import shlex
import uuid
from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from graem_dask._errors import InputError
from graem_dask._progress import Reporter
from graem_dask._tables.formats import lines
from tests import forms
from tests.forms import FORMS, written
from tests.support import ingest, stored_entries, stored_ratings

NAMES = "ada", "ben", "cat", "dov", "eli", "fay"
NUMBERED = [f"user{n}" for n in range(1, 7)]
PATH = {("ada", "ben"): 1, ("ben", "cat"): 1, ("cat", "dov"): 1}


def rated_by(users):
    rows = [
        (user, item, 1 + (at + n) % 5)
        for at, user in enumerate(users)
        for n, item in enumerate("xy")
    ]
    return forms.text([("user", "item", "rating"), *rows])


class Ingested:
    """Each side table is given as its content."""

    def __init__(self, folder, ratings, **flags):
        for name in {"user_graph", "user_features"} & flags.keys():
            flags[name] = written(folder / name, flags[name])
        reporter, file = Reporter(), written(folder / "ratings", ratings)
        self.dataset = ingest(file, folder / "out", reporter=reporter, **flags)
        self.warnings, self.summary = " ".join(reporter.warnings), self.dataset.summary()
        self.account = [*self.summary["inputs"].values()][-1]

    @property
    def ratings(self):
        return stored_ratings(self.dataset)

    @property
    def edges(self):
        entries = stored_entries(self.dataset, "user/graph", "user", "user").items()
        return {(i, j): weight for (i, j), weight in entries if i < j}


def advised(message, choice=0):
    """The settings for one of the pieces of advice in a message."""
    runs = re.findall(r"--[a-z-]+[ =][^\s,;]+(?: --[a-z-]+ [^\s,;]+)*", message)
    words = shlex.split(runs[choice].replace("=", " "))
    return {
        flag[2:].replace("-", "_"): value
        for flag, value in zip(words[::2], words[1::2], strict=True)
    }


USUAL_WORDS = st.sampled_from(["Movie", "Member", "user", "item", "id", "book", "red", "blue"])


@settings(max_examples=40)
@given(
    st.lists(st.tuples(USUAL_WORDS, USUAL_WORDS), min_size=4, max_size=4),
    st.sampled_from([NAMES, NUMBERED, range(6)]),
    st.booleans(),
)
@pytest.mark.slow
def test_a_value_that_is_a_usual_name_makes_no_header(tmp_path_factory, values, ids, has_numbers):
    values = [*values, ("red", "red"), ("red", "blue")]
    rows = [
        (own, *words, *[7 * n] * has_numbers)
        for n, (own, words) in enumerate(zip(ids, values, strict=True))
    ]
    table = forms.text([("account_no", "status", "mood", *["age"] * has_numbers), *rows])
    found = Ingested(tmp_path_factory.mktemp("f"), rated_by(ids), user_features=table)

    assert (found.account["columns"], found.account["used"]) == ({"id": "account_no"}, 6)


def test_an_edge_between_usual_names_is_an_edge(tmp_path):
    edges = [("user5", "user6"), ("user1", "user2"), ("user3", "user4"), ("user2", "user3")]
    for order in (edges, edges[1:] + edges[:1]):
        found = Ingested(tmp_path, rated_by(NUMBERED), user_graph=forms.text(order))
        assert (found.edges, found.warnings) == (dict.fromkeys(edges, 1), "")


def test_every_line_is_accounted_for(tmp_path, monkeypatch):
    content = (
        'Export\n\n# by night\nuser,item,rating\na,x,1\n\n# more\n"b\nc",x,2\n'
        "user,item,rating\nd,x,\ne,x\nf,y,3"
    )
    for part_bytes in (2**20, 9):
        monkeypatch.setattr(lines, "PART_BYTES", part_bytes)
        account = Ingested(tmp_path, content, on_bad_rows="skip").account
        assert account["other_lines"] == {
            "header": 1,
            "title": 1,
            "comment": 2,
            "blank": 2,
            "continued": 1,
        }
        assert account["left_out"] == {"repeated_header": 1, "incomplete": 1, "bad": 1}
        assert account["rows"] + sum(account["other_lines"].values()) == content.count("\n") + 1


@settings(max_examples=25)
@given(
    st.integers(3, 420),
    st.sampled_from([5, 230, None]),
    st.sampled_from(["csv", "parquet"]),
    st.integers(0, 1),
)
@pytest.mark.slow
def test_numbered_columns_of_any_width_are_features(tmp_path_factory, width, count, form, first):
    rng, ids = np.random.default_rng(width), range(first, first + (count or width))
    centres = rng.normal(size=(2, width)) + np.array([[5], [-5]])
    vectors = (centres[np.array(ids) % 2] + 0.1 * rng.normal(size=(len(ids), width))).round(3)
    table = [
        ("user", *map(str, range(first, first + width))),
        *((n, *row) for n, row in zip(ids, vectors.tolist(), strict=True)),
    ]
    found = Ingested(
        tmp_path_factory.mktemp("f"), rated_by(ids), user_features=FORMS[form](table), neighbours=1
    )

    assert found.summary["users"] == len(ids)
    assert len(found.account["features"]) == width


def test_sparse_features_are_not_similarities_but_a_flag_can_say_so(tmp_path):
    table = pd.DataFrame(np.eye(300, 250, k=-240) + np.eye(300, 250, k=210)).rename_axis("user")
    assert (
        "features" in Ingested(tmp_path, rated_by(range(300)), user_features=table.to_csv()).account
    )
    told = Ingested(
        tmp_path, rated_by(range(300)), user_features=table.to_csv(), user_feature_form="matrix"
    )
    assert told.edges.keys() == {(n, n + 240) for n in range(60)} | {
        (n, n + 210) for n in range(40)
    }


def test_a_graph_s_matrix_must_be_square(tmp_path):
    matrix = forms.text(np.random.default_rng(0).random((30, 20)).round(2).tolist())
    with pytest.raises(InputError, match="30 rows and 20 columns"):
        Ingested(tmp_path, rated_by(range(30)), user_graph=matrix)


FRIENDS = {"ada": ["ben"], "ben": ["ada", "cat"], "cat": ["dov", "ben"], "dov": []}


def friends(join):
    return [("user_id", "friends"), *((user, join(own)) for user, own in FRIENDS.items())]


GRAPHS = {
    "commas": forms.text(friends(lambda own: ", ".join(own) or "None")),
    "spaces": forms.text(friends(" ".join)),
    "python": forms.text(friends(str)),
    "json": forms.json_lines(friends(list)),
    "parquet": forms.parquet(friends(list)),
    "networkx": "ada ben {}\nben cat {'weight': 1, 'since': 2020}\n"
    "cat dov {'weight': np.float64(1.0)}\n",
    "indented": "\tada\tben\t1\n\tben\tcat\t1\n\tcat\tdov\t1\n",
    "titled": "Friends, as of March\nsource,target\nada,ben\nben,cat\ncat,dov\n",
    "joined": 'source,target\nada,ben\n"source","target"\nben,cat\ncat,dov\n',
}


@pytest.mark.parametrize("form", GRAPHS)
def test_each_form_of_a_graph_gives_its_edges(tmp_path, form):
    assert Ingested(tmp_path, rated_by(NAMES), user_graph=GRAPHS[form]).edges == PATH


def test_networkx_s_weights_and_a_short_banner_are_read(tmp_path):
    banner = "%MatrixMarket matrix coordinate real symmetric\n3 3 2\n2 1 4\n3 2 0.5\n"
    for graph in ("1 2 {'weight': 4}\n2 3 {'weight': 0.5}\n", banner):
        assert Ingested(tmp_path, rated_by([1, 2, 3]), user_graph=graph).edges == {
            (1, 2): 4,
            (2, 3): 0.5,
        }


def test_an_unrated_id_written_as_the_rated_ones_are_is_no_list(tmp_path):
    graph = 'source,target\n1,16\n1,"1,002"\n16,"1,16"\n'
    ratings = 'user,item,rating\n1,x,3\n16,x,4\n"1,002",x,5\n'
    read = Ingested(tmp_path, ratings, user_graph=graph)
    assert set(read.edges) == {("1", "16"), ("1", "1,002"), ("1,16", "16")}


def test_ids_with_commas_are_no_lists(tmp_path):
    graph = forms.text([("source", "target"), ("Alien", "Matrix, The")])
    assert [*Ingested(tmp_path, rated_by(["Alien", "Matrix, The"]), user_graph=graph).edges] == [
        ("Alien", "Matrix, The")
    ]


MATRIX = "3,1.5,2,4,1\n4,2.5,1,1,2\n"
CELLS = {
    (row, column): float(v)
    for row, line in enumerate(MATRIX.split())
    for column, v in enumerate(line.split(","))
}
STARS = [(n % 7, n // 7, 1 + n % 5) for n in range(35)]
CODED = {
    code: forms.text([("user", "item", "rating"), *STARS, *((n, 9, code) for n in range(7))])
    for code in (99, -1)
}
TRUE_STARS = {(user, item): stars for user, item, stars in STARS}
LATE_LISTS = 'source,target\nada,ben\nada,ben\nben,cat\ncat,"dov,ben"\n'
ADVICE = {
    "a header taken for an edge": (
        rated_by(NAMES[:4]),
        {"user_graph": "who,whom\nada,ben\nben,cat\ncat,dov\n"},
        PATH,
    ),
    "an edge taken for a header": (
        rated_by(["from", "to", "up"]),
        {"user_graph": "from,to\nto,up\n"},
        {("from", "to"): 1, ("to", "up"): 1},
    ),
    "lists that the first rows hid": (rated_by(NAMES), {"user_graph": LATE_LISTS}, PATH),
    "ids taken for lists": (
        rated_by(["1", "2", "1,002"]),
        {"user_graph": 'source,target\n1,"1,002"\n2,1\n'},
        {("1", "1,002"): 1, ("1", "2"): 1},
    ),
    "a narrow matrix": (MATRIX, {}, CELLS),
    "a narrow matrix of whole numbers": (
        MATRIX.replace(".5", ""),
        {},
        {at: v // 1 for at, v in CELLS.items()},
    ),
    "items first": (
        forms.text([("i", f"u{n}", 3 + n % 2) for n in range(4)]),
        {},
        {(f"u{n}", "i"): 3 + n % 2 for n in range(4)},
    ),
    "99": (CODED[99], {}, TRUE_STARS),
    "-1": (CODED[-1], {}, TRUE_STARS),
    "zeros in a matrix": (
        forms.text(
            [
                ("user", *range(10, 24)),
                *((f"u{n}", *[0] * n, n + 1, *[0] * (13 - n)) for n in range(4)),
            ]
        ),
        {},
        {(f"u{n}", 10 + n): n + 1 for n in range(4)},
    ),
    "numbered columns": ("0,1,2\n5,6,3\n7,8,4\n", {}, {(5, 6): 3, (7, 8): 4}),
    "a bad row": ("user,item,rating\n1,2,3\n1,3,x\n", {}, {(1, 2): 3}),
    "thousands": ('user,item,rating\n1,2,"1,250"\n', {}, {(1, 2): 1.25}),
    "bare pairs": ("user,item\n1,2\n1,2\n", {}, {(1, 2): 2}),
    "repeats": ("1,2,3\n1,2,4\n", {"duplicates": "error"}, {(1, 2): 4}),
}


@pytest.mark.parametrize("case", ADVICE)
@pytest.mark.slow
def test_following_the_advice_gives_the_right_result(tmp_path, case):
    ratings, flags, expected = ADVICE[case]
    try:
        message = Ingested(tmp_path, ratings, **flags).warnings
    except InputError as refusal:
        message = str(refusal)
    advice = advised(message, -(case == "bare pairs"))
    found = Ingested(tmp_path, ratings, **flags | advice)

    assert (found.edges if "user_graph" in flags else found.ratings) == expected
    assert (
        " ".join(f"--{name.replace('_', '-')} {v}" for name, v in advice.items())
        not in found.warnings
    )


@pytest.mark.parametrize(
    ("ratings", "flags", "cause"),
    [
        ("7:\n1,3,2005-01-02\n", {}, "as the Netflix Prize"),
        (rated_by([1, 2]), {"user_graph": '*Vertices 2\n1 "a"\n2 "b"\n*Edges\n1 2\n'}, "Pajek"),
        (rated_by([1, 2]), {"user_graph": "source,target\n1,\n2,\n"}, "none could be read"),
        (
            rated_by([1, 2]),
            {"user_graph": "1,2\n", "user_graph_form": "square"},
            "no word 'square'",
        ),
    ],
)
def test_what_is_not_read_is_refused_by_name(tmp_path, ratings, flags, cause):
    with pytest.raises(InputError, match=cause):
        Ingested(tmp_path, ratings, **flags)


def test_escapes_that_come_late_are_read_from_the_start(tmp_path):
    rows = [("a\\b", 0, 1), *((n, 0, 2) for n in range(9000)), ('5" tall', 0, 3), ("x", 0, r"\N")]
    content = forms.text(rows, doublequote=False, escapechar="\\", quoting=1).replace(
        "\\\\N", "\\N"
    )
    assert Ingested(tmp_path, content).ratings == {(str(u), i): r for u, i, r in rows[:-1]}


def test_a_backslash_that_escapes_nothing_stays(tmp_path):
    rows = [("user", "item", "rating"), ("C:\\", "a\\", 1), ('say \\"hi"', "b", 2)]
    assert Ingested(tmp_path, forms.text(rows, quoting=1)).ratings == {
        (u, i): r for u, i, r in rows[1:]
    }


def test_the_only_id_column_left_is_taken_with_a_warning(tmp_path):
    found = Ingested(tmp_path, "user_id,venue_id,stars,useful\nada,v,4,0\n")
    assert (found.ratings, "'venue_id' is taken for the item" in found.warnings) == (
        {("ada", "v"): 4},
        True,
    )


def test_uuids_and_old_timestamps_in_parquet(tmp_path):
    user, years = uuid.UUID(int=5), np.array(["9999", "2020"], "datetime64[us]")
    for kind in (pa.uuid(), pa.binary(16)):
        table = pa.table(
            {
                "user": pa.array([user.bytes] * 2, kind),
                "item": [1, 1],
                "rating": [5, 1],
                "ts": years,
            }
        )
        pq.write_table(table, file := tmp_path / "r.parquet", use_deprecated_int96_timestamps=True)
        assert Ingested(tmp_path, file.read_bytes()).ratings == {(str(user), 1): 5}


TAGS = {
    "ada": "jazz folk",
    "ben": "jazz",
    "cat": "metal punk",
    "dov": "metal",
    "eli": "opera soul",
    "fay": "opera",
}
PAIRED = {("ada", "ben"), ("cat", "dov"), ("eli", "fay")}
LONG = [(user, tag) for user, tags in TAGS.items() for tag in tags.split()]
FEATURES = {
    "multi, by spaces": [("user", "taste"), *TAGS.items()],
    "tags, in long form": [("user", "taste"), *LONG],
    "tags with values, in long form": [
        ("user", "taste", "plays"),
        *((*row, 3 + n % 2) for n, row in enumerate(LONG)),
    ],
    "number": [
        ("user", "taste"),
        *zip(NAMES, ["9,5", "12", "1\xa0200,5", "1\xa0210", "5 000", "5 020,25"], strict=True),
    ],
    "date": [
        ("user", "taste"),
        *zip(NAMES, [f"20{10 * (n // 2):02}-0{n + 1}-02" for n in range(6)], strict=True),
    ],
}


@pytest.mark.parametrize("kind", FEATURES)
@pytest.mark.parametrize("form", ["csv", "parquet"])
@pytest.mark.slow
def test_each_form_of_features_is_read_and_named(tmp_path, kind, form):
    found = Ingested(
        tmp_path, rated_by(NAMES), user_features=FORMS[form](FEATURES[kind]), neighbours=1
    )
    assert (found.edges.keys(), found.account["features"], found.warnings) == (
        PAIRED,
        {"taste": kind},
        "",
    )


def test_doubtful_features_are_read_as_before_until_a_flag_is_given(tmp_path):
    cities = [("user", "city"), *zip(NAMES, ["New York", "York", "New Delhi"] * 2, strict=True)]
    codes = [("user", "group"), *((user, sum(tag.encode())) for user, tag in LONG)]
    for table, flags, kinds in (
        (cities, {"user_feature_columns": "city:multi"}, ("category", "multi, by spaces")),
        (codes, {"user_feature_form": "long"}, ("number", "tags, in long form")),
    ):
        found = (
            Ingested(tmp_path, rated_by(NAMES), user_features=forms.text(table), **f)
            for f in ({}, flags)
        )
        assert tuple(kind for own in found for kind in own.account["features"].values()) == kinds


def test_inspect_shows_how_a_table_would_be_read(graem, tmp_path):
    file = written(tmp_path / "r.txt", "Export\nada\tx\t4\t1700000000\nben\ty\t?\t1700000001\n")
    shown = graem("inspect", file, "--missing=?", "--json").json
    assert shown["first_rows"] == [
        {"user": "ada", "item": "x", "rating": "4", "time": "1700000000"}
    ]
    assert Counter(shown["left_out"]) + Counter(shown["other_lines"]) == {"missing": 1, "title": 1}
    assert "by position: user 'ada', item 'x'" in graem("inspect", file, "--missing=?").out
    tags = written(tmp_path / "f.csv", forms.text(FEATURES["tags, in long form"]))
    assert "tags, in long form: 'taste'" in graem("inspect", tags, "--as=user-features").out
    as_graph = graem("inspect", tags, "--as=user-graph", "--objective=ranking")
    assert "is read as edges" in as_graph.out


def test_a_summary_gives_the_ratings_range_and_mean(graem, tmp_path):
    said = graem(
        "ingest", written(tmp_path / "r.csv", "a,x,1\nb,x,4\n"), "--out", tmp_path / "o"
    ).out
    assert "ratings from 1 to 4, mean 2.5" in said


def test_numbers_that_may_be_misread_draw_a_warning(tmp_path):
    assert "may mark thousands" in Ingested(tmp_path, "a;x;30\na;y;1.200\n").warnings
    for stray in ("about 40", "inf"):
        rows = zip(NAMES, [21, 35, stray, 52, 60, 77], "xyxyxy", strict=True)
        features = forms.text([("user", "age", "group"), *rows])
        assert repr(stray) in Ingested(tmp_path, rated_by(NAMES), user_features=features).warnings


def test_a_row_of_totals_draws_a_warning(tmp_path):
    rows = [(f"u{n % 7}", f"i{n % 11}", 1 + n % 5) for n in range(60)]
    for name, more in (("plain", []), ("total", [("Total", "all", 180)])):
        pd.DataFrame(rows + more, columns=["user", "item", "rating"]).to_csv(
            tmp_path / name, index=False
        )
        ingest(tmp_path / name, tmp_path / "d", reporter=(reporter := Reporter()))
        assert ("sum of all the others" in str(reporter.warnings)) == bool(more)
