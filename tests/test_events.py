"""Reading clicks, counts and lists, and rows' weights."""

import numpy as np
import pandas as pd
import pytest

from graem_dask._errors import InputError
from graem_dask._progress import Reporter
from tests.forms import written
from tests.support import ingest, stored_ratings, weights_of

DAY = 86_400
NOW = 1_700_000_000
LOG = {(1, 10): 2, (1, 11): 1, (2, 10): 1}


def read(tmp_path, text, objective=None, **flags):
    file = written(tmp_path / "log.csv", text)
    return ingest(file, tmp_path / "out", objective=objective, **flags)


@pytest.mark.parametrize(
    "text",
    [
        "user,item\n1,10\n1,11\n2,10\n1,10\n",
        "1 10\n1 11\n2 10\n1 10\n",
        f"1,10,{NOW}\n1,11,{NOW}\n2,10,{NOW}\n1,10,{NOW}\n",
        "1,10,view\n1,11,cart\n2,10,view\n1,10,view\n",
        "user,item,kind\n1,10,view\n1,11,cart\n2,10,view\n1,10,view\n",
        f"timestamp,visitorid,event,itemid,orderid\n{NOW},1,a,10,\n{NOW},1,a,11,7\n"
        f"{NOW},2,a,10,\n{NOW},1,b,10,\n",
    ],
)
def test_a_table_with_no_number_is_a_log_whose_repeats_add_up(tmp_path, text):
    dataset = read(tmp_path, text)
    assert (dataset.objective, stored_ratings(dataset)) == ("ranking", LOG)
    assert dataset.group.attributes["format_version"] == 2


@pytest.mark.parametrize("header", ["user,item,plays\n", "user,item,n\n", "a,b,c\n", ""])
@pytest.mark.slow
def test_numbers_are_ratings_unless_ranking_is_named(tmp_path, header):
    text = header + "1,10,1\n1,11,1\n2,10,1\n1,10,1\n3,10,0\n"
    rated = read(tmp_path, text)
    assert (rated.objective, rated.group.attributes["format_version"]) == ("rating", 1)
    counted = read(tmp_path, text, "ranking", reporter=(reporter := Reporter()))
    assert stored_ratings(counted) == LOG
    assert "1 row(s) whose number is 0" in reporter.warnings[-1]
    assert stored_ratings(read(tmp_path, text, "ranking", duplicates="latest"))[1, 10] == 1
    bare = read(tmp_path, text, user_column=1, item_column=2, rating_column="none")
    assert stored_ratings(bare) == LOG | {(3, 10): 1}


def test_numbers_that_might_be_ratings_are_not_dropped_in_silence(tmp_path):
    text = "user,item,price,note\n1,10,3.5,a\n"
    with pytest.raises(InputError, match="give --objective ranking"):
        read(tmp_path, text)
    assert "if 'price' says how many" in read(tmp_path, text, "ranking").warnings[0]


def test_parquet_tells_a_number_from_a_text_column(tmp_path):
    for third, objective in ((["a", "b"], "ranking"), ([1.5, 2], "rating")):
        pd.DataFrame({"user": [1, 2], "item": [3, 4], "x": third}).to_parquet(
            tmp_path / "t.parquet"
        )
        assert (
            ingest(tmp_path / "t.parquet", tmp_path / "out", objective=None).objective == objective
        )


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("1 10 11 12\n2 10\n3 11 12\n4\n", {}),
        ("1\t10 11 12 \r\n2\t10\r\n3\t11 12\r\n", {}),
        ("1,10,11,12\n2,10,,\n3,11,12,\n", {"layout": "lists"}),
        ("who what\n1 10 11 12\n2 10\n3 11 12\n", {"layout": "lists", "header": "yes"}),
    ],
)
def test_a_line_for_each_user_lists_their_items(tmp_path, text, flags):
    pairs = [(1, 10), (1, 11), (1, 12), (2, 10), (3, 11), (3, 12)]
    assert stored_ratings(read(tmp_path, text, **flags)) == dict.fromkeys(pairs, 1)


def test_titles_with_spaces_and_broken_rows_are_not_lists(tmp_path):
    titles = read(tmp_path, "ann,The Long Good Bye\nbob,Up\ncy,A Room with a View\n")
    assert titles.nodes("item") == 3
    with pytest.raises(InputError, match="line 3"):
        read(tmp_path, "1 10 4\n1 11 5\n2 10 3 9 9\n2 11 1\n")


@pytest.mark.parametrize(
    ("objective", "rule", "value", "weight"),
    [("rating", "latest", 5, 1), ("rating", "mean", 2, 2), ("ranking", None, 8 / 3, 3)],
)
def test_a_repeated_pair_gets_one_weight(tmp_path, objective, rule, value, weight):
    text = "user,item,rating,w\n1,10,1,3\n1,10,5,1\n2,10,4,0.5\n3,10,4,0\n"
    dataset = read(
        tmp_path, text, objective, weight_column="w", **{"duplicates": rule} if rule else {}
    )
    assert stored_ratings(dataset) == pytest.approx({(1, 10): value, (2, 10): 4})
    assert weights_of(dataset) == {(1, 10): weight, (2, 10): 0.5}
    assert dataset.statistics.mean == pytest.approx(np.average([value, 4], weights=[weight, 0.5]))


@pytest.mark.parametrize("weight", ["-1", "inf", "nan", "", "heavy"])
def test_a_weight_that_is_negative_or_not_finite_is_a_bad_row(tmp_path, weight):
    text = f"user,item,rating,w\n1,10,1,3\n2,10,5,{weight}\n"
    with pytest.raises(InputError, match="line 3: the weight"):
        read(tmp_path, text, weight_column="w")
    skipped = read(tmp_path, text, weight_column="w", on_bad_rows="skip")
    assert skipped.summary()["inputs"]["ratings"]["left_out"] == {"bad": 1}


@pytest.mark.parametrize("objective", ["rating", "ranking"])
def test_weights_halve_with_age_and_a_far_future_date_ages_nothing(tmp_path, objective):
    ages = [0, 10, 20, 35, -30_000]
    rows = "".join(f"{user},1,4,2,{NOW - age * DAY}\n" for user, age in enumerate(ages))
    dataset = read(
        tmp_path, f"user,item,rating,w,ts\n{rows}", objective, half_life=10, weight_column="w"
    )
    assert [*weights_of(dataset).values()] == pytest.approx([2, 1, 0.5, 2**-2.5, 2])
    assert "1 row(s) are dated up to 30,000 days after" in dataset.warnings[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [("user,item\n1,2\n", "--time-column"), ("user,item,date\n1,2,01/02/2024\n", "--time-format")],
)
def test_a_half_life_needs_times(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text, half_life=7)


def test_blank_rows_need_no_time_and_a_point_for_thousands_draws_a_warning(tmp_path):
    (tmp_path / "e.csv").write_text(
        "user;item;plays;timestamp;w\n7;1;1.140;2024-10-30;1,5\n;;;;\n5;2;809;2024-01-17;1\n"
    )
    flags, reporter = {"half_life": 90, "weight_column": "w"}, Reporter()
    dataset = ingest(tmp_path / "e.csv", tmp_path / "d", None, reporter, 0, "ranking", **flags)
    assert dataset.statistics.count == 2
    assert "1.140 is read as a fraction" in "".join(reporter.warnings)
