"""Where a table may lie: at several paths, on a web server, or in a lakehouse."""

import json
import os
import shutil
import sys
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler

import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake
from pyiceberg.catalog.sql import SqlCatalog

from graem_dask._errors import InputError
from graem_dask._store.dataset import Dataset
from graem_dask._store.location import Location
from graem_dask._tables.formats import lines
from tests.forms import FORMS, written
from tests.servers import http_server, new_bucket
from tests.support import ingest, stored_ratings

HEADER = "user", "item", "rating"
ROWS = [
    (user, item, float(1 + (len(user) + item) % 5))
    for user in ("a", "b c", "d:é")
    for item in range(3)
]
WHOLE = {(user, item): rating for user, item, rating in ROWS}
LIVE = {(user, item): 9 if item == 1 else r for (user, item), r in WHOLE.items() if user != "a"}


def arrow(rows):
    return pa.table(dict(zip(HEADER, zip(*rows, strict=True), strict=True)))


def read(source, tmp_path):
    return stored_ratings(ingest(source, tmp_path / "out"))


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


def delta_table(url, **options):
    storage = {"AWS_ALLOW_HTTP": "true"} if url.startswith("s3") else None
    write_deltalake(url, arrow(ROWS), storage_options=storage, **options)
    table = DeltaTable(url, storage_options=storage)
    table.delete("user = 'a'")
    table.update(new_values={"rating": 9.0}, predicate="item = 1")
    return {"format": "delta", "version": 2}


def iceberg_table(url, folder):
    properties = {
        "s3.endpoint": os.environ["AWS_ENDPOINT_URL"],
        "py-io-impl": "pyiceberg.io.fsspec.FsspecFileIO",
    }
    catalog = SqlCatalog("own", uri=f"sqlite:///{folder}/catalog.db", warehouse=url, **properties)
    catalog.create_namespace("shop")
    table = catalog.create_table("shop.ratings", arrow(ROWS).schema, location=url)
    table.append(arrow(ROWS))
    table.delete("user = 'a'")
    table.overwrite(arrow([(*pair, 9.0) for pair in LIVE if pair[1] == 1]), "item = 1")
    return table


@pytest.mark.parametrize("place", ["disk", "s3"])
@pytest.mark.parametrize("kind", ["delta", "partitioned delta", "iceberg"])
def test_only_a_lakehouse_table_s_live_rows_are_read(graem, cluster, tmp_path, kind, place):
    url = f"{new_bucket() if place == 's3' else tmp_path}/table"
    if kind == "iceberg":
        current = iceberg_table(url, tmp_path).current_snapshot()
        snapshot = {"format": "iceberg", "snapshot_id": str(current.snapshot_id)}
    else:
        snapshot = delta_table(url, partition_by=["user"] if kind != "delta" else None)
    flags = "--out", tmp_path / "out", "--scheduler", cluster.address, "--json"
    account = graem("ingest", url, *flags).json["inputs"]["ratings"]

    assert stored_ratings(Dataset.open(Location.of(tmp_path / "out"))) == LIVE
    assert (account["rows"], account["snapshots"]) == (len(LIVE), [snapshot])


@pytest.mark.slow
def test_files_that_may_be_stale_are_refused(tmp_path, monkeypatch):
    delta_table(str(delta := tmp_path / "lake/delta"), partition_by=["item"])
    metadata = iceberg_table(str(iceberg := tmp_path / "iceberg"), tmp_path).metadata_location
    hudi = written(tmp_path / "hudi/a.parquet", FORMS["parquet"]([HEADER, *ROWS])).parent
    written(hudi / ".hoodie/hoodie.properties", "")
    inside = delta / "item=1", delta / "*/*.parquet", next(delta.glob("*/*.parquet")), delta.parent
    for path in (*inside, iceberg / "data"):
        with pytest.raises(InputError, match="may hold deleted rows; give the table's own folder"):
            read(path, tmp_path)
    with pytest.raises(InputError, match="Hudi"):
        read(hudi, tmp_path)

    shutil.copy(metadata, metadata.replace(".metadata", "-rival.metadata"))
    with pytest.raises(InputError, match="several newest versions"):
        read(iceberg, tmp_path)
    assert read(metadata, tmp_path) == LIVE
    for module, extra, path in (
        ("deltalake", "delta", delta),
        ("pyiceberg.table", "iceberg", metadata),
    ):
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(InputError, match=rf"pip install '.\[{extra}\]'"):
            read(path, tmp_path)


def test_a_delta_table_that_removes_nothing_needs_no_library(tmp_path, monkeypatch):
    for rows in (ROWS[:4], ROWS[4:]):
        write_deltalake(table := tmp_path / "t", arrow(rows), mode="append", partition_by=["user"])
    monkeypatch.setitem(sys.modules, "deltalake", None)
    assert read(table / "*/*.parquet", tmp_path) == WHOLE
    written(table / "user=a/uncommitted.parquet", FORMS["parquet"]([HEADER, ("a", 7, 1)]))
    assert read(table, tmp_path) == WHOLE


def test_deletion_vectors_are_refused(tmp_path):
    """The library writes none, so one is added to the log. It marks rows 3, 4, 7, 11, 18 and 29."""
    rows, vectors = [("a", n, 1.0) for n in range(30)], {"delta.enableDeletionVectors": "true"}
    write_deltalake(table := tmp_path / "t", arrow(rows), configuration=vectors)
    first = (table / f"_delta_log/{0:020}.json").read_text().splitlines()
    (add,) = (action["add"] for action in map(json.loads, first) if "add" in action)
    vector = {"storageType": "i", "sizeInBytes": 44, "cardinality": 6}
    vector["pathOrInlineDv"] = "^Bg9^0rr910000000000iXQKl0rr91000f55c8Xg0@@D72lkbi5=-{L"
    actions = (
        {"remove": {"path": add["path"], "dataChange": True}},
        {"add": add | {"deletionVector": vector}},
    )
    written(table / f"_delta_log/{1:020}.json", "\n".join(map(json.dumps, actions)))

    with pytest.raises(InputError, match="has deletion vectors"):
        read(table, tmp_path)
