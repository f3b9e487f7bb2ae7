"""A file that changes while a command runs is read in one state, or not at all."""

import gzip
import itertools
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler

import numpy as np
import pandas as pd
import pytest

from graem_dask._progress import Reporter
from graem_dask._store.location import ChangedError, Location
from graem_dask._store.streams import Guarded
from graem_dask._tables.formats import lines, parquet
from graem_dask._tables.kinds import RATINGS, Reading
from graem_dask._tables.reader import open_table
from graem_dask._tables.whole import read_whole
from tests import forms
from tests.servers import dask_cluster, dask_worker, http_server, new_bucket, wait_until
from tests.support import fit, ingest, stored_ratings

QUICK = "--ridge=1", "--sweeps=1", "--rank=2"


def export(rows, stars):
    """Each export has ratings of its own, so a mixture of two would show in their range."""
    user, item = np.divmod(np.arange(rows), 50)
    return pd.DataFrame({"user": user, "item": item, "rating": stars + item % 2})


def encoded(table, form):
    return (
        table.to_csv(index=False).encode()
        if form == "csv"
        else table.to_parquet(row_group_size=1000)
    )


def overwrite(file, content):
    with open(file.url, "wb") as same_inode:
        same_inode.write(content)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["csv", "parquet"])
@pytest.mark.parametrize(
    ("place", "replace", "new_rows"),
    [("disk", Location.write, 9000), ("disk", overwrite, 4000), ("s3", Location.write, 9000)],
)
def test_a_file_that_is_replaced_at_any_moment(
    graem, tmp_path, monkeypatch, form, place, replace, new_rows
):
    monkeypatch.setattr(lines, "PART_BYTES", 8000)
    monkeypatch.setattr(parquet, "PART_ROWS", 1000)
    file = Location.of(new_bucket() if place == "s3" else tmp_path) / f"r.{form}"
    old, new = encoded(export(4000, 1), form), encoded(export(new_rows, 4), form)
    plan = {}

    def with_a_moment_before(owner, name):
        method = getattr(owner, name)

        def timed(first, *arguments, **options):
            is_of_input = owner is Guarded or first == file
            if is_of_input and next(plan["moments"]) == plan["due"]:
                replace(file, new)
            return method(first, *arguments, **options)

        monkeypatch.setattr(owner, name, timed)

    for step in ((Location, "access"), (Guarded, "read"), (Guarded, "readinto")):
        with_a_moment_before(*step)

    def fit_with_change_at(moment):
        plan.update(moments=itertools.count(), due=None)
        file.write(old)
        plan.update(moments=itertools.count(), due=moment)
        finished = graem("fit", file, "--out", tmp_path / "m", *QUICK, "--json")
        if finished.status:
            assert (finished.status, "changed after" in finished.err) == (1, True), finished.err
            return "refused"
        values = finished.json["rating_values"]
        return finished.json["ratings"], values["lowest"], values["highest"]

    assert fit_with_change_at(None) == (4000, 1, 2)
    moments = np.linspace(0, next(plan["moments"]) - 1, 10).astype(int)
    endings = {fit_with_change_at(moment) for moment in moments}
    assert {"refused", (new_rows, 4, 5)} <= endings <= {"refused", (4000, 1, 2), (new_rows, 4, 5)}


@pytest.mark.slow
def test_a_file_that_is_replaced_while_the_command_waits_for_a_worker(graem, tmp_path):
    (file := Location.of(tmp_path / "r.parquet")).write(export(4000, 1).to_parquet())

    def replace_and_join():
        wait_until(
            lambda: cluster.client.run_on_scheduler(
                lambda dask_scheduler: len(dask_scheduler.tasks)
            )
        )
        file.write(export(9000, 4).to_parquet())
        return stack.enter_context(dask_worker(cluster.address, tmp_path))

    with dask_cluster(tmp_path, 0) as cluster, ExitStack() as stack, ThreadPoolExecutor(1) as pool:
        joining = pool.submit(replace_and_join)
        finished = graem("fit", file, "--out", tmp_path / "m", f"--scheduler={cluster.address}")
        joining.result()
    assert (finished.status, f"{file} changed after" in finished.err) == (1, True)
    assert not (tmp_path / "m").exists()


@pytest.mark.slow
@pytest.mark.parametrize("form", forms.FORMS)
def test_every_form_is_pinned(tmp_path, form):
    rows = [("user", "item", "rating"), ("a", 1, 2), ("b", 2, 3)]
    (file := Location.of(tmp_path / "r")).write(forms.FORMS[form](rows))
    table = open_table(file, Reading(RATINGS))
    file.write(forms.FORMS[form]([*rows, ("c", 3, 4)]))
    with pytest.raises(ChangedError):
        read_whole(table, Reporter())
    file.remove()
    with pytest.raises(ChangedError):
        read_whole(table, Reporter())


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        ["predict"],
        ["evaluate"],
        ["recommend", "--history"],
        ["recommend", "--users"],
        ["split"],
        ["ingest"],
        ["inspect"],
    ],
)
def test_every_command_pins_its_input(graem, data, tmp_path, monkeypatch, command):
    model = fit(data, tmp_path, method="pmf", ridge=1, sweeps=1).store
    (file := Location.of(tmp_path / "r.csv")).write(encoded(export(200, 1), "csv"))
    pinned = Location.pinned

    def then_replaced(location):
        found = pinned(location)
        file.write(encoded(export(200, 4), "csv"))
        return found

    monkeypatch.setattr(Location, "pinned", then_replaced)
    name, *flag = command
    arguments = [model] * (name in ("predict", "evaluate", "recommend")) + [*flag, file]
    out = ["--out", tmp_path / "out.csv"] * (name not in ("evaluate", "inspect"))
    finished = graem(name, *arguments, *out)
    assert (finished.status, "changed after" in finished.err) == (1, True)
    assert not (tmp_path / "out.csv").exists()


def test_another_host_s_mount_may_have_other_inodes(tmp_path):
    (file := Location.of(tmp_path / "r")).write(b"same")
    pin = file.pinned().pin
    assert Location(file.url, pin=pin._replace(host="elsewhere", inode=1)).read() == b"same"
    for other in (pin._replace(inode=1), pin._replace(host="elsewhere", mark="0")):
        with pytest.raises(ChangedError):
            Location(file.url, pin=other).read()


def web_server(content, always_gzips=False):
    """It applies ranges to the encoded bytes, as HTTP says. `content()` gives the file."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            body = plain = content()
            if gzips := always_gzips or "gzip" in self.headers.get("Accept-Encoding", ""):
                body = gzip.compress(plain, mtime=0)
            if span := self.headers.get("Range"):
                first, last = map(int, span.removeprefix("bytes=").split("-"))
                body = body[first : last + 1]
            self.send_response(206 if span else 200)
            self.send_header("ETag", f'"{hash(plain)}"')
            self.send_header("Content-Length", len(body))
            if gzips:
                self.send_header("Content-Encoding", "gzip")
            self.end_headers()
            self.wfile.write(body if self.command == "GET" else b"")

        do_HEAD = do_GET

    return http_server(Handler)


@pytest.mark.slow
@pytest.mark.parametrize("always_gzips", [False, True])
@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_web_server_may_gzip_and_serve_ranges(tmp_path, monkeypatch, form, always_gzips):
    monkeypatch.setattr(lines, "PART_BYTES", 8000)
    table, contents = export(4000, 1), [encoded(export(4000, stars), form) for stars in (4, 1)]
    with web_server(lambda: contents[-1], always_gzips) as url:
        found = stored_ratings(ingest(f"{url}/r.{form}", tmp_path / "d"))
        opened = open_table(Location.of(f"{url}/r.{form}"), Reading(RATINGS))
        contents.pop()
        with pytest.raises(ChangedError):
            read_whole(opened, Reporter())
    assert found == {(user, item): rating for user, item, rating in table.itertuples(index=False)}


def test_a_pinned_file_that_a_worker_cannot_see_does_not_exist(tmp_path):
    (file := Location.of(tmp_path / "r")).write(b"here")
    pinned = file.pinned()
    file.remove()
    assert not pinned.exists()


def test_the_size_of_a_file_that_was_emptied_while_open_is_not_given(tmp_path):
    (file := Location.of(tmp_path / "r")).write(b"here")
    with file.pinned().open() as stream:
        overwrite(file, b"")
        with pytest.raises(ChangedError):
            stream.seek(0, os.SEEK_END)
