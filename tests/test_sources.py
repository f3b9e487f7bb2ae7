"""Where a table may lie: at several paths, or on a web server."""

from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler

import pytest

from graem_dask._store.dataset import Dataset
from graem_dask._store.location import Location
from graem_dask._tables.formats import lines
from tests.forms import FORMS, HEADER, ROWS, WHOLE, read, written
from tests.servers import http_server
from tests.support import stored_ratings


def test_a_table_may_have_several_paths(graem, tmp_path):
    parts = [
        written(tmp_path / name, FORMS["csv"]([HEADER, *rows]))
        for name, rows in (("z", ROWS), ("a", [("a", 0, 9)]))
    ]
    graphs = [f"--item-graph={written(tmp_path / f'g{n}', f'{n},2')}" for n in (0, 1)]
    summary = graem("ingest", *parts, *graphs, "--out", tmp_path / "out", "--json").json

    assert stored_ratings(Dataset.open(Location.of(tmp_path / "out"))) == WHOLE | {("a", 0): 9}
    assert summary["graphs"]["item"]["edges"] == 2
    job = '[data]\nratings = ["z", "a"]\nmissing = 9\n[output]\nstore = "m"\n'
    account = graem("run", written(tmp_path / "job.toml", job), "--json").json["inputs"]["ratings"]
    assert (account["rows"], account["left_out"]) == (10, {"missing": 1})


def test_a_partition_may_be_named_like_what_is_skipped(tmp_path):
    for folder, rows in (
        ("_date=1", ROWS[:4]),
        ("license=mit", ROWS[4:]),
        ("_temporary", [("x", 1, 1)]),
    ):
        written(tmp_path / "t" / folder / "part.parquet", FORMS["parquet"]([HEADER, *rows]))
    assert read(tmp_path / "t", tmp_path) == WHOLE


@contextmanager
def web_server(content, has_ranges):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            body, span = content, self.headers.get("Range") if has_ranges else None
            if not self.path.endswith("?key=a=b/c*"):
                return self.send_error(403)
            self.send_response(206 if span else 200)
            if span:
                first, last = map(int, span.removeprefix("bytes=").split("-"))
                body = content[first : last + 1]
            if has_ranges:
                self.send_header("Content-Length", len(body))
            self.end_headers()
            self.wfile.write(body)

    with http_server(Handler) as url:
        yield f"{url}/table?key=a=b/c*"


@pytest.mark.slow
@pytest.mark.parametrize("has_ranges", [True, False])
@pytest.mark.parametrize("form", ["csv", "parquet", "zip"])
def test_a_url_with_a_query_is_read_with_or_without_ranges(tmp_path, monkeypatch, form, has_ranges):
    monkeypatch.setattr(lines, "PART_BYTES", 40)
    with web_server(FORMS[form]([HEADER, *ROWS]), has_ranges) as url:
        assert read(url, tmp_path) == WHOLE
