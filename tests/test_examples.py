"""Every `sh` and `python` block of the manual runs as it is written, in order, on generated data.

A `text` block shows what they print. Blocks that need a network, a cluster or an orchestrator are
marked `shell` or `py`.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.servers import new_bucket
from tests.support import planted

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
BLOCKS = {
    page.name: re.findall(r"^```(sh|python|text)\n(.*?)^```", page.read_text(), re.S | re.M)
    for page in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
}
WITH_CODE = [page for page, blocks in BLOCKS.items() if dict(blocks).keys() - {"text"}]
WITH_THEIR_OWN_TEST = "tutorial.md", "tutorial-nightly.md", "tutorial-shop.md", "storage.md"


def not_printed(shown, printed):
    """The lines that a page shows, and no command printed. Only the words before a line's first
    digit count, since figures differ a little between machines."""
    starts = (" ".join(re.split(r"[-+]?\d|\.\.\.", line)[0].split()) for line in shown.splitlines())
    return [start for start in starts if start not in " ".join(printed.split())]


@pytest.fixture
def follow(graem, tmp_path, monkeypatch, capfd):
    """Runs a page in a folder with the clone's `jobs`, and returns all that it printed. A plain
    `graem` command runs in this process, which saves its start-up."""
    shutil.copytree(ROOT / "jobs", tmp_path / "jobs")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)

    def command(text):
        if not text.startswith("graem ") or "|" in text or "--version" in text:
            return subprocess.check_output(["bash", "-eo", "pipefail", "-c", text], text=True)
        done = graem(*shlex.split(os.path.expandvars(text), comments=True)[1:])
        assert done.status == 0, (text, done.err)
        return done.out

    def run(page, has_its_data=True):
        printed, names = "", {"__name__": "__main__"}
        for kind, code in BLOCKS[page]:
            if kind == "python":
                exec(compile(code, page, "exec"), names)
                printed += capfd.readouterr().out
            elif kind == "sh":
                printed += "".join(map(command, re.findall(r"(?s:cat .*?\nEND\n)|.+", code)))
            elif printed and has_its_data:
                assert not_printed(code, printed) == []
        return printed

    return run


@pytest.mark.parametrize("page", [p for p in WITH_CODE if p not in WITH_THEIR_OWN_TEST])
def test_a_pages_examples_run(follow, page):
    assert follow(page)


def test_plain_zarr_reads_a_model(follow, graem):
    assert graem("fit", "jobs/sample/ratings.csv", "--out=model", "--ridge=1").status == 0
    user, item, score = follow("storage.md").split()
    Path("pair.csv").write_text(f"user,item\n{user},{item}\n")
    graem("predict", "model", "pair.csv", "--out=p.csv")
    assert pd.read_csv("p.csv").prediction[0] == pytest.approx(np.clip(float(score), 1, 5))


def test_the_shop_tutorial_beats_trending_and_publishes_capped_lists(follow):
    printed = follow("tutorial-shop.md")
    model, trending = re.search(r"model (0\.\d+), .* trending (0\.\d+)", printed).groups()
    assert float(model) > float(trending)
    version = json.loads(Path("nightly/current.json").read_text())["version"]
    lists = pd.read_parquet(f"nightly/versions/{version}/recommendations.parquet")
    lists = lists.merge(pd.read_csv("jobs/sample/products.csv"))
    assert lists.groupby(["user", "category"]).size().max() == 2
    assert (lists.groupby("user").size() == 10).all()


def write_like_movielens(folder):
    """Tabs and no header; and for the films, pipes, an empty column and Latin-1."""
    folder.mkdir()
    ratings, films = planted().train, np.arange(1, 111)
    stars = ratings.rating.round().clip(1, 5).astype(int)
    rows = pd.DataFrame([ratings.user + 1, ratings.item + 1, stars]).T.assign(time=880_000_000)
    rows.to_csv(folder / "u.data", sep="\t", header=False, index=False)
    lines = (
        f"{film}|Caf\xe9 {film} (1995)|01-Jan-{1980 + film % 7}||film/{film}|"
        + "|".join(str(int((film - 1) // 10 == genre)) for genre in range(19))
        for film in films
    )
    (folder / "u.item").write_text("\n".join(lines) + "\n", "latin-1")


def test_the_movielens_tutorial_leads_to_titled_lists_and_dropped_edges(follow, tmp_path):
    write_like_movielens(tmp_path / "ml-100k")
    printed = follow("tutorial.md", has_its_data=False)
    assert len(re.findall(r"^1 +(\d+) +Café \1 \(1995\) +[1-5] ", printed, re.M)) == 5
    assert re.search(r"difference +RMSE -0\.\d+ .*: clear", printed)
    assert not pd.read_csv(tmp_path / "edges.csv").kept.all()
    assert "Café" in (tmp_path / "report.html").read_text()


def test_the_nightly_tutorial_publishes_lists_and_holds_a_bad_night_back(
    follow, tmp_path, monkeypatch
):
    monkeypatch.setenv("BUCKET", new_bucket().removeprefix("s3://"))
    printed = follow("tutorial-nightly.md")
    assert re.search(r"user +item +rank +score\n0 +0 +\d+ +1 ", printed)
    assert "exit status 3" in printed
    assert re.search(r" current .*\n.* held back ", printed)
    assert 'outcome="held_back"' in (tmp_path / "nightly.prom").read_text()
