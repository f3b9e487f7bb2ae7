"""Event logs are read by what their columns hold, and the advice in each warning is run."""

import re
import shlex
from collections import Counter
from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from graem_dask._cli.main import run
from graem_dask._ingest.codes import sample_values
from graem_dask._store.dataset import Dataset
from graem_dask._store.location import Location
from graem_dask._tables.times import parse_times
from tests.forms import FORMS, text, written
from tests.support import ingest, stored_entries, stored_ratings

USERS, ITEMS = ["ann", "bob", "cy", "dee", "eli", "fay"], ["mug", "lamp", "rug", "vase", "fork"]
PAIRS = [(USERS[n % 6], ITEMS[n % 5]) for n in range(20)]
ONCE = dict.fromkeys(PAIRS, 1)
TITLES = dict(
    zip(ITEMS, ["red mug", "a tall lamp", "rug", "my blue vase set", "fork"], strict=True)
)


def log(row, header=None, delimiter=","):
    """A table with `row(n, user, item)` for each of PAIRS."""
    rows = [row(n, *pair) for n, pair in enumerate(PAIRS)]
    return text([header.split(","), *rows] if header else rows, delimiter)


def day(n):
    return f"2024-03-{1 + n % 28:02}"


def lists(join, header=("user", "item"), codes=str):
    rows = [(user, join([codes(i) for u, i in PAIRS if u == user])) for user in USERS]
    return [header, *rows] if header else rows


def coded(item):
    return f"n{ITEMS.index(item)}"


CODED = {(user, coded(item)): 1 for user, item in PAIRS}
CATEGORY = dict(zip(ITEMS, [4100200, 930017, 2750044, 4100200, 930017], strict=True))
# The content; flags; a pattern for the advice to follow, or None for no warning; the right result.
CASES = {
    "row numbers": (
        log(lambda n, u, i: (n + 1, u, i)),
        "",
        "--user-column 2 --item-column 3",
        ONCE,
    ),
    "row numbers before ratings": (
        log(lambda n, u, i: (n, u, i, 1 + n % 4)),
        "",
        "--user-column 2 --item-column 3",
        {pair: 1 + n % 4 for n, pair in enumerate(PAIRS)},
    ),
    "ids of rows": (
        log(lambda n, u, i: (f"e{7 * n}", u, i)),
        "",
        "--user-column 2 --item-column 3",
        ONCE,
    ),
    "one test row for each user": (
        log(lambda n, u, i: (n, i, 1 + n % 4)),
        "",
        None,
        {(n, i): 1 + n % 4 for n, (_, i) in enumerate(PAIRS)},
    ),
    "dates second": (
        log(lambda n, u, i: (u, day(n), i)),
        "",
        "--item-column 3 --time-column 2",
        ONCE,
    ),
    "Unix times first": (
        log(lambda n, u, i: (1710000000 + n // 2, u, i)),
        "",
        "--user-column 2 --item-column 3 --time-column 1",
        ONCE,
    ),
    "compact dates third": (log(lambda n, u, i: (u, i, 20240301 + n)), "", None, ONCE),
    "a category": (
        log(lambda n, u, i: (u, i, CATEGORY[i], 1710000000 + n)),
        "",
        "--rating-column none",
        ONCE,
    ),
    "a price": (log(lambda n, u, i: (u, i, 10.5 * len(i))), "", "--rating-column none", ONCE),
    "counts after a title": (
        log(lambda n, u, i: (u, i, TITLES[i], 3 ** (n % 7))),
        "--objective ranking",
        "--rating-column 4",
        {pair: 3 ** (n % 7) for n, pair in enumerate(PAIRS)},
    ),
    "blank quantities": (
        log(lambda n, u, i: (u, i, "" if n % 5 else 1), "user,item,quantity"),
        "--objective ranking",
        "(?<='quantity' is empty; )--rating-column none",
        ONCE,
    ),
    "times under another name": (
        log(lambda n, u, i: (u, i, day(n)), "user,item,seen on"),
        "",
        "--time-column 'seen on'",
        ONCE,
    ),
    "Hive": (
        log(lambda n, u, i: (u, TITLES[i], f"{day(n)} 10:00:00"), delimiter="\x01"),
        "",
        None,
        {(u, TITLES[i]): 1 for u, i in PAIRS},
    ),
    "Hive, by flag": (
        log(lambda n, u, i: (u, i), delimiter="\x01"),
        "--delimiter \x01",
        None,
        ONCE,
    ),
    "lists by spaces": (text(lists(" ".join, codes=coded), "\t"), "", "--layout lists", CODED),
    "lists of words": (text(lists("|".join, None)), "", "--layout lists", ONCE),
    "lists in brackets": (text(lists(str)), "", None, ONCE),
    "lists in Parquet": (FORMS["parquet"](lists(list)), "", None, ONCE),
    "lists as text in Parquet": (
        FORMS["parquet"](lists(",".join, codes=coded)),
        "",
        "--layout lists",
        CODED,
    ),
    "lists in JSON": (FORMS["jsonl"](lists(list, ("user", "items"))), "", "--layout lists", ONCE),
    **{
        f"{name} for a user": (
            text([("user", "item"), *PAIRS, *[(name, item) for item in ITEMS * 3]]),
            "",
            r"--missing-id=\S+",
            ONCE,
        )
        for name in ("NA", "\\N", "-1", "guest")
    },
}


@pytest.fixture
def ingested(tmp_path, capsys):
    def call(content, *flags):
        file, out = written(tmp_path / "log", content), tmp_path / "out"
        status = run(["ingest", str(file), "--out", str(out), *map(str, flags)])
        return Dataset.open(Location.of(out)) if status == 0 else capsys.readouterr().err

    return call


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_a_log_is_read_rightly_or_the_advice_makes_it_so(ingested, case):
    content, flags, advice, expected = CASES[case]
    flags = shlex.split(flags)
    if advice:
        flags += shlex.split(re.search(advice, " ".join(ingested(content, *flags).warnings))[0])
    dataset = ingested(content, *flags)
    assert (stored_ratings(dataset), dataset.warnings) == (expected, [])


@pytest.mark.parametrize(("case", "time"), [("dates second", 2), ("a category", 4)])
def test_values_that_rule_a_role_out_need_no_flag(ingested, case, time):
    dataset = ingested(CASES[case][0])
    assert stored_ratings(dataset) == ONCE
    assert dataset.summary()["inputs"]["ratings"]["columns"]["time"] == f"column {time}"


def test_without_its_placeholder_a_column_is_integers(ingested):
    content = "user,item\n40,7\nNA,7\n41,8\n"
    assert "the user 'NA' has 1 of the 3 rows" in ingested(content).warnings[0]
    dataset = ingested(content, "--missing-id", "NA")
    assert stored_ratings(dataset) == {(40, 7): 1, (41, 8): 1}
    assert dataset.summary()["inputs"]["ratings"]["left_out"] == {"missing_id": 1}


def test_words_above_dates_are_a_header(ingested):
    content = log(
        lambda n, u, i: (f"#{n // 2}", f"{u}@x.org", "paid", day(n), i),
        "Order,Contact,State,Made,Title",
    )
    assert "'Order', 'Contact', 'State'" in ingested(content)
    flags = "--user-column", "Contact", "--item-column", "Title"
    assert stored_ratings(ingested(content, *flags)) == {(f"{u}@x.org", i): 1 for u, i in PAIRS}


RING = [(11 + n, 11 + (n + 1) % 5) for n in range(5)]


@pytest.mark.parametrize(
    ("graph", "advice", "weight"),
    [
        ([(a, "same.maker" if a % 2 else "sequel.of", b) for a, b in RING], "1,3", 1),
        ([(a, a % 2, b) for a, b in RING], "1,3", 1),
        (
            [
                ("node1", "node2", "node1_code", "combined_score"),
                *((a, b, f"77.X{a}", 0.5) for a, b in RING),
            ],
            "node1,node2,combined_score",
            0.5,
        ),
    ],
)
def test_a_graph_s_hint_names_the_right_columns(ingested, tmp_path, graph, advice, weight):
    clicks = text([("user", "item"), *((u, 11 + ITEMS.index(i)) for u, i in PAIRS)])
    flags = ["--item-graph", written(tmp_path / "graph", text(graph, "\t"))]
    assert f"--item-graph-columns {advice}" in ingested(clicks, *flags).warnings[0]
    dataset = ingested(clicks, *flags, "--item-graph-columns", advice)
    edges = stored_entries(dataset, "item/graph", "item", "item")
    assert edges == dict.fromkeys(RING + [pair[::-1] for pair in RING], weight)


@pytest.mark.parametrize("form", ["%Y%m%d", "%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S"])
def test_dates_with_no_separators_are_not_unix_times(form):
    texts = [
        (datetime(2023, 12, 30, 23, 59, 58) + n * timedelta(31, 7)).strftime(form) for n in range(9)
    ]
    expected = [datetime.strptime(t, form).replace(tzinfo=UTC).timestamp() for t in texts]
    for column in (pa.array(texts), pa.array(map(int, texts))):
        assert parse_times(column).tolist() == parse_times(column, form).tolist() == expected
    for placeholder in ("?", "0"):
        assert parse_times(pa.array([placeholder, *texts])).tolist()[1:] == expected
    assert parse_times(pa.array([20240105, 20249999])).tolist() == [20240105, 20249999]


@pytest.mark.parametrize("command", ["split", "inspect", "ingest", "fit"])
def test_the_advice_in_a_refusal_works_in_that_command(graem, tmp_path, command):
    content = log(
        lambda n, u, i: (u, i, 1710000000 + n, 4.5 + n, "web"), "user,item,ts,price,channel"
    )
    line = [
        command,
        written(tmp_path / "log", content),
        *["--out", tmp_path / "o"] * (command != "inspect"),
    ]
    advice = re.search(r"events, give (.*)", graem(*line).refusal)[1]
    assert "'price' says how many" in graem(*line, *advice.split(), "--json").json["warnings"][0]


def test_serving_advises_no_flag_that_it_lacks(graem, tmp_path):
    model = tmp_path / "model"
    graem("fit", written(tmp_path / "r", log(lambda n, u, i: (u, i, 1 + n % 3))), "--out", model)
    odd = [
        written(tmp_path / name, t)
        for name, t in {
            "a": "p,q,r,s,t\nx,y,z,v,w\n",
            "b": "x\ny\n",
            "c": b"id,title\nmug,\x81\x8d\n",
        }.items()
    ]
    out = "--out", tmp_path / "o.csv"
    lines = [
        ["evaluate", model],
        ["recommend", model, "--history"],
        ["recommend", model, "--item-graph"],
        ["export", model, "--side=item", *out, "--item-features"],
        ["report", model, "--out", tmp_path / "o.html", "--labels"],
    ]
    advised = set()
    for line in lines:
        known = set(re.findall(r"--[a-z-]+", graem(line[0], "--help").out))
        for file in odd:
            advised |= (flags := set(re.findall(r"--[a-z-]+", graem(*line, file).err)))
            assert flags <= known
    assert len(advised) >= 3


def test_inspect_shows_each_column_s_profile(graem, tmp_path):
    content = log(
        lambda n, u, i: (n, u, i, CATEGORY[i], "buy" if n % 4 else "view", day(n)),
        "n,user,item,category_id,action,date",
    )
    file = written(
        tmp_path / "log.parquet", FORMS["parquet"]([line.split(",") for line in content.split()])
    )
    shown = graem("inspect", file, "--json").json["profiles"]
    assert [(p["role"], p["holds"], p["fixed_by"]) for p in shown] == [
        (None, "row numbers", None),
        ("user", "a few words", None),
        ("item", "a few words", None),
        (None, "whole numbers", "item"),
        ("event", "a few words", None),
        ("time", "times", None),
    ]
    assert "row numbers" in graem("inspect", file).out


SPARE = {
    "n": lambda n, user, item: n,
    "ts": lambda n, user, item: 1710000000 + 60 * n,
    "date": lambda n, user, item: day(n),
    "event_type": lambda n, user, item: ("view", "cart", "view")[n % 3],
    "category_id": lambda n, user, item: 930000 + item % 3,
    "session": lambda n, user, item: f"s-{n // 2}",
}


@settings(max_examples=60, phases=[Phase.generate])
@given(
    st.lists(st.tuples(st.integers(0, 5), st.integers(0, 7)), min_size=30, max_size=40),
    st.lists(st.sampled_from([*SPARE]), unique=True, max_size=4).flatmap(
        lambda spare: st.permutations(["user_id", "item_id", *spare])
    ),
    st.sampled_from([*FORMS]),
    st.booleans(),
)
@pytest.mark.slow
def test_an_event_log_in_any_form_and_order_gives_its_events(
    tmp_path_factory, pairs, names, form, has_header
):
    """With no header, nothing tells a user from an item, so flags name those two."""
    columns = SPARE | {"user_id": lambda n, u, i: f"u{u}", "item_id": lambda n, u, i: 500 + i}
    rows = [[columns[name](n, *pair) for name in names] for n, pair in enumerate(pairs)]
    has_header |= form.startswith(("parquet", "json", "joined"))
    flags = (
        {} if has_header else {f"{s}_column": 1 + names.index(f"{s}_id") for s in ("user", "item")}
    )
    folder = tmp_path_factory.mktemp("log")
    file = written(folder / f"log.{form}", FORMS[form]([names] * has_header + rows))
    dataset = ingest(file, folder / "out", objective=None, **flags)

    if dataset.objective == "rating":
        assert "--rating-column none" in " ".join(dataset.warnings)
        dataset = ingest(file, folder / "out", objective=None, rating_column="none", **flags)
    assert stored_ratings(dataset) == Counter((f"u{u}", 500 + i) for u, i in pairs)
    assert ("time" in dataset.summary()["inputs"]["ratings"]["columns"]) == bool(
        {"ts", "date"} & {*names}
    )


def test_the_share_of_a_code_is_estimated_rightly_from_a_sample():
    ratings = np.resize(np.float32([1, 2, 3, 4, 99]), 8000)
    assert sample_values(ratings)[99] == pytest.approx(1600, rel=0.1)
