"""Two writers on Azure, through its emulator, and on a mock of Google Cloud Storage's JSON API."""

import email
import itertools
import json
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler
from urllib.parse import parse_qs, unquote, urlsplit

import fsspec
import pytest

from graem_dask._store import swap
from graem_dask._store.location import ChangedError, Location
from tests.servers import AZURITE, azurite, http_server

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def azure():
    if not AZURITE.exists():
        pytest.skip("`make test` installs Azurite, if there is npm")
    with azurite() as account, pytest.MonkeyPatch.context() as patch:
        patch.setenv("AZURE_STORAGE_CONNECTION_STRING", account)
        fsspec.filesystem("az").mkdir("graem")
        yield Location.of("az://graem")


@pytest.fixture(scope="module")
def gcs():
    objects, generations, lock = {}, itertools.count(100), threading.Lock()

    class Api(BaseHTTPRequestHandler):
        def reply(self, status, body):
            self.send_response(status)
            self.send_header("Content-Length", len(body))
            self.end_headers()
            self.wfile.write(body)

        def describe(self, name):
            data, generation = objects[name]
            facts = {"name": name, "size": len(data), "generation": str(generation)}
            self.reply(200, json.dumps(facts | {"kind": "storage#object"}).encode())

        def do_GET(self):
            name = unquote(urlsplit(self.path).path.partition("/o/")[2])
            if name not in objects:
                return self.reply(404, b"") if name else self.reply(200, b"{}")
            if "alt=media" in self.path:
                return self.reply(200, objects[name][0])
            return self.describe(name)

        def do_POST(self):
            head = f"Content-Type: {self.headers['Content-Type']}\n\n".encode()
            body = email.message_from_bytes(
                head + self.rfile.read(int(self.headers["Content-Length"]))
            )
            facts, data = (part.get_payload(decode=True) for part in body.get_payload())
            name, query = json.loads(facts)["name"], parse_qs(urlsplit(self.path).query)
            with lock:
                present = [str(objects[name][1] if name in objects else 0)]
                if query.get("ifGenerationMatch", present) != present:
                    return self.reply(412, b"")
                objects[name] = data, next(generations)
                return self.describe(name)

    with http_server(Api) as url, pytest.MonkeyPatch.context() as patch:
        patch.setenv("GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT", "false")  # it would call Google by gRPC
        patch.setitem(fsspec.config.conf, "gs", {"token": "anon", "endpoint_url": url})
        yield Location.of("gs://graem")


@pytest.fixture(params=["azure", "gcs"])
def folder(request):
    return request.getfixturevalue(request.param) / re.sub(r"\W", "", request.node.name)


@pytest.mark.parametrize("before", [None, b"yesterday"])
def test_of_two_writers_that_saw_the_same_pointer_one_wins(folder, monkeypatch, before):
    file, read, both_have_read = folder / "current.json", swap.read_if_exists, threading.Barrier(2)
    if before:
        file.write(before)

    def read_together(file):
        if (found := read(file)) == before:
            both_have_read.wait(10)
        return found

    monkeypatch.setattr(swap, "read_if_exists", read_together)
    with ThreadPoolExecutor(2) as pool:
        won = {new: pool.submit(swap.swap, file, before, new) for new in (b"one", b"other")}
    assert [new for new, result in won.items() if result.result()] == [file.read()]


def test_their_conditional_writes_are_recognised(folder):
    assert swap.is_atomic(folder / "probe")
    assert not swap.is_atomic(Location.of(f"memory://{folder.name}/probe"))


def test_a_file_that_is_replaced_while_it_is_open_is_not_read(folder):
    (file := folder / "r.csv").write(b"old")
    with (pinned := file.pinned()).open() as stream:
        assert stream.read() == b"old"
    with pinned.open() as stream:
        file.write(b"new")
        with pytest.raises(ChangedError):
            stream.read()


def test_a_job_runs_on_azure(graem, azure, files, tmp_path):
    (azure / "r.csv").write(files.train.read_bytes())
    (job := tmp_path / "job.toml").write_text(
        f'[data]\nratings = "{azure}/r.csv"\n[model]\nridge = 1\n[output]\nstore = "{azure}/m"'
    )
    results = [graem("run", job, *flags, "--json").json for flags in ([], ["--force"], [])]
    assert [result["outcome"] for result in results] == ["published", "published", "unchanged"]
    assert not any(result["warnings"] for result in results)
