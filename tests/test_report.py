"""The HTML report."""

import re
from html.parser import HTMLParser

import numpy as np
import pytest

from graem_dask._report.graph_facts import GraphFacts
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


def test_the_page_shows_each_part_and_needs_nothing_else(graem, data, tmp_path):
    edges = data.graphs["user"].assign(
        **{e: HOSTILE + data.graphs["user"][e].astype(str) for e in ("source", "target")}
    )
    hostile = Data(data.train.assign(user=HOSTILE + data.train.user.astype(str)), {"user": edges})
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
