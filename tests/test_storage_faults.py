"""Storage that fails, refuses or has quirks: each fault is called what it is."""

import gzip
import itertools
import json
import re
from contextlib import contextmanager
from fnmatch import fnmatch
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from urllib.parse import unquote, urlsplit

import botocore.retryhandler
import fsspec
import numpy as np
import pytest
import s3fs
from fsspec.implementations.memory import MemoryFileSystem

from graem_dask import GRAEM
from graem_dask._store.location import Location, StorageError
from graem_dask._store.versions import ModelStore
from tests import forms
from tests.faults import CUT_THE_REPLY, REFUSE_EACH_KEY, SILENCE, faulty_s3
from tests.servers import http_server, new_bucket, refusing_port

pytestmark = pytest.mark.slow


@pytest.fixture
def job(files, tmp_path):
    """A job whose input and store are on S3, with the store's location."""
    bucket = Location.of(new_bucket())
    (bucket / "data/r.csv").write(files.train.read_bytes())
    (file := tmp_path / "job.toml").write_text(
        f'[data]\nratings = "{bucket}/data"\n[model]\nridge = 1\nsweeps = 1\nrank = 2\n'
        f'[output]\nstore = "{bucket}/model"\nkeep = 2'
    )
    return file, bucket / "model"


@pytest.mark.parametrize("form", ["parquet", "gzip", "zip", "xlsx"])
def test_an_outage_at_any_read_is_no_damaged_file(graem, monkeypatch, form):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
    monkeypatch.setattr(s3fs.S3FileSystem, "default_block_size", 1000)
    rows = [
        ("user", "item", "rating"),
        *np.random.default_rng(0).integers(9999, size=(300, 3)).tolist(),
    ]
    content = (
        gzip.compress(forms.text(rows).encode()) if form == "gzip" else forms.FORMS[form](rows)
    )
    (file := Location.of(new_bucket()) / "ratings").write(content)

    def inspect(sound_reads):
        reads = itertools.count()
        with faulty_s3(
            lambda r: 500 if r.command == "GET" and next(reads) >= sound_reads else None
        ):
            return graem("inspect", file, "--as=ratings"), next(reads)

    whole, count = inspect(10**6)
    assert whole.status == 0
    for sound_reads in {1, count // 2, count - 1}:
        failed, _ = inspect(sound_reads)
        assert (failed.status, "cannot be read as" in failed.err) == (1, False)


@pytest.mark.parametrize(("reply", "status"), [(503, 1), (429, 1), (404, 2), (403, 2), (None, 1)])
def test_a_web_server_that_is_down_is_no_wrong_path(graem, reply, status):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_error(reply)

        do_HEAD = do_GET

    with http_server(Handler) as url, refusing_port() as port:
        found = graem("inspect", f"{url}/r.csv" if reply else f"http://127.0.0.1:{port}/r.csv")
    assert found.status == status


@pytest.mark.parametrize(
    ("is_refused", "is_atomic"), [(lambda tag: tag.startswith('"'), True), (bool, False)]
)
def test_a_server_that_refuses_tags_still_takes_a_model(graem, job, is_refused, is_atomic):
    with faulty_s3(
        lambda r: 412 if is_refused(r.headers.get("If-Match", "")) and r.command == "PUT" else None
    ):
        results = [graem("run", job[0], *flags, "--json").json for flags in (["--dry-run"], [], [])]
    assert [result["outcome"] for result in results] == ["dry_run", "published", "unchanged"]
    assert {"no conditional writes" not in str(r["warnings"]) for r in results[:2]} == {is_atomic}


@contextmanager
def silent_s3(monkeypatch, is_silent):
    """Gives the requests that got no answer. Each times out in a fifth of a second."""
    monkeypatch.setattr(s3fs.S3FileSystem, "read_timeout", 0.2)
    monkeypatch.setattr(botocore.retryhandler, "delay_exponential", lambda *_, **__: 0)
    unanswered = []

    def fault(request):
        if is_silent(request):
            unanswered.append(request.path)
            return SILENCE

    with faulty_s3(fault):
        yield unanswered


@pytest.mark.parametrize("silent_method", ["HEAD", "GET"])
def test_a_silent_endpoint_is_tried_five_times(graem, job, monkeypatch, silent_method):
    with silent_s3(monkeypatch, lambda r: r.command == silent_method and "r.csv" in r.path) as seen:
        finished = graem("inspect", job[1].parents()[0] / "data/r.csv")
    assert (finished.status, len(seen)) == (1, 5)
    assert "timeout" in finished.err


def test_a_run_does_not_wait_five_times_more_for_each_thing_that_it_tidies(graem, job, monkeypatch):
    def is_silent(request):
        return seen or "/dataset/" in request.path

    with silent_s3(monkeypatch, is_silent) as seen:
        assert graem("run", job[0], f"--metrics={job[1]}.prom").status == 1
    assert 5 <= len(seen) <= 7


def test_a_reply_that_breaks_off_is_asked_for_again():
    (file := Location.of(new_bucket()) / "object").write(b"whole")
    harms = iter([CUT_THE_REPLY])
    with faulty_s3(lambda request: next(harms, None)):
        assert file.read() == b"whole"
    assert next(harms, None) is None


def test_a_version_whose_keys_stay_is_not_called_removed(graem, job):
    first, _ = (graem("run", job[0], "--force", "--json").json["version"] for _ in range(2))
    with faulty_s3(lambda request: REFUSE_EACH_KEY if "?delete" in request.path else None):
        third = graem("run", job[0], "--force", "--json").json
        assert "cannot remove all" in graem("versions", job[1], "--remove", first).err
    assert (third["removed"], "were not all removed" in str(third["warnings"])) == ([], True)
    assert graem("run", job[0], "--json").json["removed"] == [first]


def test_any_version_but_the_current_one_can_be_removed(graem, job):
    first, second = (graem("run", job[0], "--force", "--json").json["version"] for _ in range(2))
    graem("rollback", job[1])
    assert "is current" in graem("versions", job[1], "--remove", first).refusal
    assert "has no version" in graem("versions", job[1], "--remove", "../..").refusal
    left = graem("versions", job[1], "--remove", second, "--json").json
    assert (left["removed"], ModelStore(job[1]).begun()) == ([second], [first])


def enforcing(role, bucket):
    """A fault that refuses what the manual's policy for this role does not allow."""
    manual = (Path(__file__).parents[1] / "docs/operations.md").read_text()
    text = re.search(rf"\*\*A {role}\*\*.*?```json\n(.*?)```", manual, re.S)[1]
    statements = json.loads(text.replace("BUCKET", bucket))["Statement"]

    def allows(action, path):
        return any(
            f"s3:{action}" in own["Action"] and fnmatch(f"arn:aws:s3:::{path}", own["Resource"])
            for own in statements
        )

    def fault(request):
        url, method = urlsplit(request.path), request.command
        path, may_list = unquote(url.path).strip("/"), allows("ListBucket", bucket)
        if url.query.startswith("delete"):
            keys = re.findall("<Key>(.*?)</Key>", request.body.decode())
            is_allowed = all(allows("DeleteObject", f"{bucket}/{key}") for key in keys)
        elif path == bucket:
            is_allowed = may_list
        elif method in ("GET", "HEAD"):  # AWS hides a missing key from those who may not list
            is_allowed = allows("GetObject", path) and (may_list or request.is_stored())
        else:
            is_allowed = allows("DeleteObject" if method == "DELETE" else "PutObject", path)
        return None if is_allowed else 403

    return fault


def test_the_manual_s_policies_are_enough(graem, job, files, tmp_path):
    file, store = job
    bucket = store.parents()[0].name
    with faulty_s3(enforcing("job", bucket)):
        assert graem("run", file, "--dry-run", "--json").json["warnings"] == []
        *_, last = (graem("run", file, "--force", "--json").json for _ in range(3))
        assert (len(last["removed"]), last["warnings"]) == (1, [])
    with faulty_s3(enforcing("reader", bucket)):
        for place in (
            [store],
            [store, "--version", last["version"]],
            [store / f"versions/{last['version']}"],
        ):
            assert (
                graem("evaluate", *place, files.test, "--json").json["version"] == last["version"]
            )
        assert graem("report", store, "--out", tmp_path / "r.html").status == 0
        assert len(GRAEM.load(store.url).recommend([3], k=2)) == 2
        assert graem("rollback", store).status == 1


class CommitsOnClose(MemoryFileSystem):
    """As adlfs does."""

    protocol = "hasty"

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("hasty://"))

    def _open(self, path, mode="rb", autocommit=True, **options):
        return super()._open(path, mode, autocommit=True, **options)


def test_a_failed_output_leaves_the_old_one_where_closing_commits():
    fsspec.register_implementation("hasty", CommitsOnClose, clobber=True)
    with (file := Location.of("hasty://folder/out.csv")).writing() as stream:
        stream.write(b"old")
    with pytest.raises(StorageError), file.writing() as stream:  # noqa: PT012
        stream.write(b"par")
        raise OSError
    assert file.read() == b"old"


def test_the_parts_of_an_upload_are_of_one_size_as_r2_needs(monkeypatch):
    monkeypatch.setattr(s3fs.S3FileSystem, "default_block_size", 5 * 2**20)
    file, sizes = Location.of(new_bucket()) / "out", []

    def note(request):
        if "partNumber" in request.path:
            sizes.append(
                int(request.headers.get("X-Amz-Decoded-Content-Length", len(request.body)))
            )

    with faulty_s3(note), file.writing() as stream:
        for megabytes in (7, 6, 3):
            stream.write(bytes(megabytes * 2**20))
    assert (len(set(sizes[:-1])), sum(sizes)) == (1, 16 * 2**20)
