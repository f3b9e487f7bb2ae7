"""What is new tonight is judged by yesterday's model."""

import shutil

import numpy as np
import pandas as pd
import pytest

from benchmarks.nights import bad_days, refit
from tests.support import planted, planted_clicks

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
