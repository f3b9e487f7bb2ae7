"""The HTML report."""

import re
from html.parser import HTMLParser

import numpy as np
import pytest

from graem_dask._report.graph_facts import GraphFacts
from graem_dask._store.location import Location
from graem_dask._store.model import StoredModel
from tests.support import Data, edges_of, fit, ratings_of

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
