"""What is new tonight is judged by yesterday's model."""

import shutil

import numpy as np
import pandas as pd
import pytest

from benchmarks.nights import bad_days, refit
from graem_dask import _holdout
from tests.support import QUICK_JOB, planted, planted_clicks

pytestmark = pytest.mark.slow

# So lax that tonight's held-out score, which a big store's bad day hardly moves, decides nothing.
LAX = "[gate]\ntolerance = 100\n"
DAY = 500


class Nights:
    def __init__(self, data, model, folder):
        self.past, self.day, self.graph = data.train[DAY:], data.train[:DAY], data.graphs["user"]
        self.model, self.store = model, folder / "m"
        refit({"ratings": self.past, "user_graph": self.graph}, self.store, model)

    def next(self, folder, day, graph=None, more=""):
        tables = {
            "ratings": pd.concat([self.past, day]),
            "user_graph": self.graph if graph is None else graph,
        }
        return refit(tables, shutil.copytree(self.store, folder / "m"), self.model, LAX + more)


@pytest.fixture(scope="module")
def ratings(tmp_path_factory):
    model = "ridge = 1\ngraph_weight = 0.5"
    return Nights(planted(ratings=7000), model, tmp_path_factory.mktemp("ratings"))


@pytest.fixture(scope="module")
def clicks(tmp_path_factory):
    data = planted_clicks(users=600, items=400, clicks=12_000)
    data.train = data.train[["user", "item"]].sample(frac=1, random_state=0)
    model = "ridge = 0.01\ngraph_weight = 0.5\nunseen_weight = 0.1\nrank = 32"
    return Nights(data, model, tmp_path_factory.mktemp("clicks"))


@pytest.mark.parametrize("objective", ["ratings", "clicks"])
def test_an_honest_day_is_published(request, tmp_path, objective):
    nights = request.getfixturevalue(objective)
    found = nights.next(tmp_path, nights.day)
    assert (found["outcome"], found["gate"]["new_rows"]["rows"]) == ("published", DAY)
    assert 0.7 < found["gate"]["new_rows"]["agreement"] < 1.3
    assert found["gate"]["new_edges"]["user"]["share"] == 0


@pytest.mark.parametrize(
    ("objective", "fault", "reason"),
    [
        *(("ratings", fault, "hardly follow") for fault in ("all 1", "all 5", "reversed")),
        *((objective, "swapped", "items swapped") for objective in ("ratings", "clicks")),
        ("clicks", "random items", "hardly follow"),
    ],
)
def test_a_corrupt_day_is_held_back(request, tmp_path, objective, fault, reason):
    nights = request.getfixturevalue(objective)
    found = nights.next(tmp_path, bad_days(nights.day)[fault])
    assert found["outcome"] == "held_back"
    assert reason in found["gate"]["reasons"][0]
    assert "--force" in found["gate"]["reasons"][0]


def test_a_real_shift_is_accepted_by_the_key_that_is_named(ratings, tmp_path):
    kinder = ratings.day.assign(rating=ratings.day.rating + 1)
    (reason,) = ratings.next(tmp_path / "a", kinder)["gate"]["reasons"]
    assert "[gate] max_new_error" in reason
    assert ratings.next(tmp_path / "b", kinder, more="max_new_error = 9")["published"]


def test_a_graph_of_noise_is_held_back_but_a_rebuilt_one_is_not(ratings, tmp_path):
    rng, graph = np.random.default_rng(0), ratings.graph
    noise = graph.assign(target=rng.integers(150, size=len(graph)))
    (reason,) = ratings.next(tmp_path / "a", ratings.day, noise)["gate"]["reasons"]
    assert "cannot tell them from random" in reason
    assert ratings.next(tmp_path / "b", ratings.day, noise, "max_new_edges = 1")["published"]

    source = rng.integers(150, size=1200)
    mates = pd.DataFrame(
        {"source": source, "target": source // 10 * 10 + rng.integers(10, size=1200)}
    )
    rebuilt = ratings.next(tmp_path / "c", ratings.day, mates)
    assert (rebuilt["published"], rebuilt["gate"]["new_edges"]["user"]["share"] > 0.4) == (
        True,
        True,
    )


@pytest.mark.parametrize(
    ("option", "ids", "has_new_ratings", "reason"),
    [
        ("users", [], False, "users who have a list fell from 150 to 0"),
        ("users", range(30), True, "users who have a list fell from 150 to 30"),
        ("users", range(1000, 1150), False, "users who have a list fell from 150 to 0"),
        ("allow", [5], False, "rows fell from 1,500 to"),
    ],
)
def test_lists_that_are_nearly_gone_are_held_back(
    data, tmp_path, option, ids, has_new_ratings, reason
):
    def night(ids, ratings, more=""):
        (tmp_path / "ids.txt").write_text("".join(f"{n}\n" for n in ids))
        job = f'[recommend]\n{option} = "ids.txt"\n{more}'
        return refit({"ratings": ratings}, tmp_path / "m", QUICK_JOB, job)

    assert night(range(150), data.train[5:])["published"]
    ratings = data.train if has_new_ratings else data.train[5:]
    for other_option in ("", "include_seen = false\nk = 11"):
        assert reason in night(ids, ratings, other_option)["gate"]["reasons"][0]
    assert night(ids, data.train[5:], "[gate]\nmax_list_shrink = 1")["published"]


def test_a_lower_k_is_no_loss_but_empty_first_lists_are(data, tmp_path):
    (tmp_path / "none.txt").touch()
    options = 'users = "none.txt"', "k = 10", "k = 2"
    nights = [
        refit({"ratings": data.train}, tmp_path / "m", QUICK_JOB, f"[recommend]\n{o}")
        for o in options
    ]
    assert [night["outcome"] for night in nights] == ["held_back", "published", "published"]


@pytest.mark.parametrize(("text", "cause"), [("", "is empty"), ("x\ny", "not know any of the 2")])
def test_an_allow_that_matches_nothing_is_refused_before_the_fit(
    graem, data, tmp_path, text, cause
):
    (tmp_path / "stock.txt").write_text("1\n2")
    job = '[recommend]\nallow = "stock.txt"\nmin_ratings = 2'
    refit({"ratings": data.train}, tmp_path / "m", QUICK_JOB, job)
    (tmp_path / "stock.txt").write_text(text)
    flags = "--allow", tmp_path / "stock.txt", "--min-ratings=2", "--out", tmp_path / "o.csv"
    for command in (["run", tmp_path / "m.toml"], ["recommend", tmp_path / "m", *flags]):
        refusal = graem(*command).refusal
        assert cause in refusal
        assert "min-ratings" not in refusal
        assert "load: done" not in refusal


def test_ids_that_change_their_type_are_held_back(graem, data, tmp_path):
    texts = data.train.assign(user=data.train.user.astype(str))
    guest = {"ratings": pd.concat([texts, texts[:1].assign(user="guest")])}
    refit({"ratings": data.train}, tmp_path / "m", QUICK_JOB)
    (reason,) = refit(guest, tmp_path / "m", QUICK_JOB)["gate"]["reasons"]
    assert "user ids are now text, because of 'guest'" in reason
    assert reason.endswith("give --force once")
    assert graem("run", tmp_path / "m.toml", "--force", "--json").json["published"]
    (reason,) = refit({"ratings": data.train}, tmp_path / "m", QUICK_JOB)["gate"]["reasons"]
    assert "are now integers, and were text such as 'guest'" in reason


def test_ids_that_are_mostly_renamed_are_held_back(data, tmp_path):
    def night(prefix, more=""):
        ratings = data.train.assign(item=prefix + data.train.item.astype(str))
        return refit({"ratings": ratings}, tmp_path / "m", QUICK_JOB, LAX + more)

    night("sku-")
    (reason,) = night("SKU-")["gate"]["reasons"]
    assert "100% of the known items are gone, such as 'sku-0'" in reason
    assert ("'SKU-0'" in reason, "max_lost_ids" in reason) == (True, True)
    assert night("SKU-", "max_lost_ids = 1")["published"]


def test_the_night_on_which_the_held_out_share_halves_is_published(tmp_path, monkeypatch):
    events = planted_clicks(users=1500, items=400, clicks=60_000).train[["user", "item"]]
    monkeypatch.setattr(_holdout, "_ENOUGH_ROWS", len(events) // 20)
    model = "ridge = 0.01\nunseen_weight = 0.1\nrank = 32"
    before, after = (
        refit({"ratings": rows}, tmp_path / "m", model) for rows in (events[500:], events)
    )
    assert (before["held_out"]["share"], after["held_out"]["share"]) == (0.1, 0.05)
    assert after["gate"]["ndcg"] < 0.9 * after["gate"]["ndcg_before"]
    assert after["published"]
    same = after["gate"]["same_rows"]
    assert same["score"] == pytest.approx(same["score_before"], rel=0.05)


def test_many_new_users_with_one_rating_are_no_damage(ratings, tmp_path):
    rng = np.random.default_rng(0)
    newcomers = ratings.past.sample(1500, random_state=0).assign(user=1000 + rng.permutation(1500))
    tables = {"ratings": pd.concat([ratings.past, newcomers]), "user_graph": ratings.graph}
    found = refit(tables, shutil.copytree(ratings.store, tmp_path / "m"), ratings.model)
    assert found["gate"]["rmse"] > 1.2 * found["gate"]["rmse_before"]
    assert found["published"]


@pytest.mark.parametrize("objective", ["ratings", "clicks"])
def test_a_worse_model_of_the_same_rows_is_held_back(request, tmp_path, objective):
    nights = request.getfixturevalue(objective)
    tables = {"ratings": nights.past, "user_graph": nights.graph}
    store = shutil.copytree(nights.store, tmp_path / "m")
    found = refit(tables, store, nights.model.replace("rank = 32", "") + "\nrank = 1")
    (reason,) = found["gate"]["reasons"]
    assert reason.startswith("on the same")
    # The summaries' scores, which other code computes, are here of those very rows.
    key = "rmse" if objective == "ratings" else "ndcg"
    expected = found["gate"][key], found["gate"][f"{key}_before"]
    same = found["gate"]["same_rows"]
    assert (same["score"], same["score_before"]) == pytest.approx(expected, rel=0.05)


def test_a_difference_within_its_error_is_no_damage(tmp_path):
    """With so few users, two like fits differ by far more than the tolerance."""
    events, changes = planted_clicks(60, 200, 900).train[["user", "item"]], []
    for rank in (11, 12, 13, 14, 15, 16):
        found = refit(
            {"ratings": events}, tmp_path / "m", f"ridge = 0.01\nunseen_weight = 0.1\nrank = {rank}"
        )
        assert found["published"]
        changes += [(same := found["gate"]["same_rows"]) and same["score"] / same["score_before"]]
    assert min(changes[1:]) < 0.97
