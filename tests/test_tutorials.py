"""The tutorials' commands run as they are written, on generated data."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.servers import new_bucket
from tests.support import planted

pytestmark = pytest.mark.slow

DOCS = Path(__file__).parents[1] / "docs"
RUNNERS = {"sh": ["bash", "-e", "-c"], "python": [sys.executable, "-c"]}


def follow(page, folder, **variables):
    """Run its blocks in order, and return all that they printed."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {"cwd": folder, "env": os.environ | variables | {"PATH": path}, "text": True}
    blocks = re.findall(r"^```(sh|python)\n(.*?)^```", (DOCS / page).read_text(), re.S | re.M)
    return "".join(
        subprocess.check_output([*RUNNERS[kind], code], **options) for kind, code in blocks
    )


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


def test_the_movielens_tutorial_leads_to_titled_lists_and_dropped_edges(tmp_path):
    write_like_movielens(tmp_path / "ml-100k")
    printed = follow("tutorial.md", tmp_path)
    assert len(re.findall(r"^1 +(\d+) +Café \1 \(1995\) +[1-5] ", printed, re.M)) == 5
    assert re.search(r"difference +RMSE -0\.\d+ .*: clear", printed)
    assert not pd.read_csv(tmp_path / "edges.csv").kept.all()
    assert "Café" in (tmp_path / "report.html").read_text()


def test_the_nightly_tutorial_publishes_lists_and_holds_a_bad_night_back(tmp_path):
    bucket = new_bucket().removeprefix("s3://")
    printed = follow("tutorial-nightly.md", tmp_path, BUCKET=bucket)
    assert re.search(r"user +item +rank +score\n0 +0 +\d+ +1 ", printed)
    assert "exit status 3" in printed
    assert re.search(r" current .*\n.* held back ", printed)
    assert 'outcome="held_back"' in (tmp_path / "nightly.prom").read_text()
