"""The HTML report."""

import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

from graem_dask._report.comparison import Comparison
from graem_dask._report.graph_facts import GraphFacts
from graem_dask._report.log_facts import LogFacts
from graem_dask._store.location import Location
from graem_dask._store.model import StoredModel
from tests.support import Data, edges_of, fit, planted_log, ratings_of

QUICK = {"ridge": 1, "graph_weight": 0.5, "sweeps": 6}
HOSTILE = '<script src="x">&{{ 7*7 }}'


class Page(HTMLParser):
    def __init__(self, file):
        super().__init__()
        self.tags, self.texts, self.links = [], [], []
        self.feed(file.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if re.search("src|href", name)]

    def handle_data(self, text):
        self.texts.append(text.strip())


def with_hostile_users(data):
    edges = data.graphs["user"]
    edges = edges.assign(**{e: HOSTILE + edges[e].astype(str) for e in ("source", "target")})
    return Data(data.train.assign(user=HOSTILE + data.train.user.astype(str)), {"user": edges})


def test_the_page_shows_each_part_and_needs_nothing_else(graem, data, tmp_path):
    hostile = with_hostile_users(data)
    fit(hostile, tmp_path, method="pmf", **QUICK)
    result = fit(hostile, tmp_path, **QUICK)
    assert graem("report", result.store, "--out", tmp_path / "r.html").status == 0
    page = Page(tmp_path / "r.html")
    assert (page.tags.count("svg"), "script" in page.tags) == (5, False)
    assert all(link.startswith("#") for link in page.links)
    assert {"M-step", "E-step", "threshold", "random pairs", "before pruning", "published"} <= set(
        page.texts
    )
    worst = result.edges("user").nsmallest(10, "score")
    assert [text for text in page.texts if HOSTILE in text] == worst[
        ["source", "target"]
    ].to_numpy().ravel().tolist()


def test_the_page_and_the_summary_say_why_edges_are_distrusted(graem, data, tmp_path):
    files = with_hostile_users(data).write(tmp_path)
    store, flags = tmp_path / "model", (*files.graph_flags, "--prune=evidence", "--rank=3")
    said = graem("fit", files.train, *flags, "--out", store).out
    assert graem("report", store, "--out", tmp_path / "r.html").status == 0
    page, summary = Page(tmp_path / "r.html"), StoredModel.open(Location.of(store)).summary
    worst = summary["graphs"]["user"]["most_random"][0]

    assert {"Trust", "Common neighbours", "Co-rated", "Mean trust", worst["id"]} <= set(page.texts)
    assert "script" not in page.tags
    assert f"most random    {worst['id']!r} ({worst['edges']} edges" in said
    share, gain = summary["graphs"]["user"]["random_share"], summary["held_out"]["gain"]["share"]
    for words in (
        f"{share:.0%} of the edges look random",
        f"clear: {gain:+.2%}",
        "useful: a clear",
    ):
        assert words in said
        assert words in " ".join(page.texts)


@pytest.mark.parametrize(
    "settings", [{}, {"prune": "mixture"}, {"method": "graem-bayes", "sweeps": 60}]
)
@pytest.mark.slow
def test_the_facts_agree_with_the_edges(data, tmp_path, settings):
    result = fit(data, tmp_path, **{"ridge": 0.3, "graph_weight": 1} | settings)
    facts, edges = GraphFacts.of(result.model, "user"), result.edges("user")
    np.testing.assert_array_equal(edges.score > facts.scores.threshold, edges.kept)
    assert (facts.degrees_before.sum(), facts.degrees_after.sum()) == (
        2 * len(edges),
        2 * edges.kept.sum(),
    )
    bins = facts.scores.bins[1:]
    assert (
        np.average(bins, weights=facts.scores.random)
        < np.average(bins, weights=facts.scores.edges) / 2
    )


@pytest.mark.parametrize("method", ["graem", "graem-bayes", "grals", "pmf"])
def test_even_a_tiny_model_has_a_report(graem, tmp_path, method):
    graphs = {"user": edges_of([(1, 2)]), "item": edges_of([])}
    result = fit(
        Data(ratings_of([(1, 1, 3), (2, 1, 4)]), graphs), tmp_path, method=method, sweeps=2
    )
    graem("report", result.model.group.root, "--out", tmp_path / "r.html")
    assert "Degrees before and after" in Page(tmp_path / "r.html").texts
    assert ".html" in graem("report", result.store, "--out", tmp_path / "r.csv").refusal


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    """A log whose last day has new users and a new item."""
    data = planted_log()
    late = data.train.nlargest(60, "time")
    train = pd.concat([data.train, late.assign(user=late.user + 1000), late.assign(item=999)])
    data = with_hostile_users(Data(train, data.graphs))
    settings = {"objective": "ranking", "rank": 8, "ridge": 0.01, "unseen_weight": 0.1}
    return data.train, fit(data, tmp_path_factory.mktemp("shop"), graph_weight=0.5, **settings)


def test_a_ranking_report_names_items_and_can_leave_users_out(graem, shop, tmp_path):
    train, result = shop
    titles = pd.DataFrame({"item": train.item.unique()}).eval("title = item")
    titles.assign(title="=1+1 <b>" + titles.title.astype(str)).to_csv(
        tmp_path / "l.csv", index=False
    )
    command = "report", result.store, "--labels", tmp_path / "l.csv", "--out", tmp_path / "r.html"
    assert graem(*command).status == 0
    page = Page(tmp_path / "r.html")
    assert not {"b", "script"} & {*page.tags}
    assert all(link.startswith("#") for link in page.links)
    users = [
        text.removeprefix("User ") for text in page.texts if text.startswith("User " + HOSTILE)
    ]
    assert len(users) == 12
    after = page.texts[page.texts.index("User " + users[-1]) :]
    shown = [int(text.removeprefix("=1+1 <b>")) for text in after if text.startswith("=1+1 <b>")]
    (best,) = graem(
        "recommend", result.store, "--user", users[-1], "-k1", "--explain", "--json"
    ).json["table"]
    latest = train[train.user == users[-1]].nlargest(1, "time", keep="all").item
    assert shown[0] in {*latest}
    assert shown[5:7] == [best["item"], best["because"]]
    text = " ".join(page.texts)
    assert "real users' ids and histories" in text
    assert "Ratings" not in text
    assert graem(*command, "--no-users").status == 0
    assert HOSTILE not in " ".join(Page(tmp_path / "r.html").texts)


def test_a_ranking_report_s_figures_agree_with_the_log_and_the_summary(shop):
    train, result = shop
    facts, is_late = LogFacts.of(result.model), train.time >= result.model.holdout.start
    assert facts.events == len(train)
    assert facts.repeats == pytest.approx(train.duplicated(["user", "item"]).mean())
    for side, share in (("user", facts.new_users), ("item", facts.new_items)):
        late, early = (set(train[side][rows]) for rows in (is_late, ~is_late))
        assert share == pytest.approx(len(late - early) / len(late), rel=0.05)
    comparison, ndcg = Comparison.of(result.model), result.summary["held_out"]["ndcg"]
    _, users, means = zip(*comparison.by_activity, strict=True)
    expected = [ndcg[name] for name in ("model", "trending", "popularity")]
    assert np.average(means, 0, users) == pytest.approx(expected, rel=1e-4)
    assert (
        f"{expected[0] / expected[2]:.1f} times as well as the bestsellers" in comparison.headline
    )
