"""Whatever fails, and whoever else writes, readers see a whole version."""

import itertools
import json
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path

import pytest

from graem_dask._cluster.inline import InlineRunner
from graem_dask._errors import GraemError
from graem_dask._jobs.fitting import Fitting
from graem_dask._progress import PhaseStarted, Reporter
from graem_dask._serve.predictor import Predictor
from graem_dask._settings.cluster import LayoutSettings
from graem_dask._settings.model import ModelSettings
from graem_dask._store.location import Location, StorageError
from graem_dask._store.model import StoredModel
from graem_dask._store.retention import clear_dead_runs, keep_last
from graem_dask._store.run_records import RunRecord, RunRecords
from graem_dask._store.swap import read_if_exists, swap
from graem_dask._store.versions import ModelStore
from tests.faults import DROP, DROP_THE_REPLY, failing_disk, faulty_s3
from tests.servers import new_bucket
from tests.support import ingest

pytestmark = pytest.mark.slow

LONG_AGO = "20200101T000000000Z-00000"


@pytest.fixture(scope="module")
def dataset(files, tmp_path_factory):
    return ingest(files.train, tmp_path_factory.mktemp("dataset"))


@pytest.fixture(params=["disk", "s3"])
def store(request, tmp_path):
    return ModelStore(
        Location.of(tmp_path / "m" if request.param == "disk" else f"{new_bucket()}/m")
    )


@pytest.fixture
def local(tmp_path):
    return ModelStore(Location.of(tmp_path / "m"))


def fitting(store, rank=2, listener=lambda event: None):
    settings = ModelSettings(method="pmf", rank=rank, ridge=1, sweeps=1).resolved("rating")
    return Fitting(InlineRunner(), store, settings, LayoutSettings(), Reporter(listener))


def read_whole(store):
    """The current version's name, once its arrays are seen to be its own."""
    model = StoredModel.open(store.root)
    predictor = Predictor.load(model)
    ranks = {predictor.users.factors.shape[1], predictor.items.factors.shape[1]}
    assert ranks == {model.summary["rank"]}
    return model.version


def test_a_failure_at_each_write_leaves_the_old_version(store, dataset):
    old, job = fitting(store).fit(dataset)["version"], fitting(store, rank=3)
    failed, writes, doomed = [], itertools.count(), None

    def fails(path):
        if ("/versions/" in path or "current.json" in path) and next(writes) == doomed:
            failed.append(path)
            return True
        return False

    def refuse(request):
        return 403 if request.command == "PUT" and fails(request.path) else None

    harm = failing_disk(fails) if store.root.is_local else faulty_s3(refuse)
    with harm, job.held(dataset, None) as run:
        trained, summary = job.train(run, dataset, None)
        for doomed in itertools.count():  # noqa: B007
            writes = itertools.count()
            try:
                new = job.write(run, trained, summary)["version"]
                store.publish(new, lambda pointer: True)
                break
            except StorageError:
                assert store.open().attributes["summary"]["version"] == old
    assert read_whole(store) == new
    assert len(failed) == len(store.open().attributes["checksums"]) + 2  # manifest and pointer
    assert failed[-1].endswith("current.json")
    store.open(old).verify()
    assert store.begun() == store.names()


def test_a_reader_in_a_loop_sees_only_whole_versions(store, dataset):
    published, done = [fitting(store).fit(dataset)["version"]], threading.Event()

    def read():
        seen = set()
        while not done.is_set():
            seen.add(read_whole(store))
        return seen

    with ThreadPoolExecutor() as pool:
        reader = pool.submit(read)
        try:
            for rank in (3, 4, 5):
                published.append(fitting(store, rank).fit(dataset)["version"])
                keep_last(store, 2, Reporter())
        finally:
            done.set()
    assert {*published[:-1]} <= reader.result() <= {*published}
    assert store.begun() == published[-2:]


@pytest.mark.parametrize("harm", [500, 503, DROP, DROP_THE_REPLY])
def test_passing_s3_errors_are_retried(dataset, harm):
    store, struck = ModelStore(Location.of(f"{new_bucket()}/m")), set()
    targets = {("PUT", "user/factors/c/0/0"), ("PUT", "current.json"), ("GET", "user/bias/c/0")}

    def once(request):
        for method, name in targets - struck:
            if request.command == method and request.path.endswith(name):
                struck.add((method, name))
                return harm
        return None

    with faulty_s3(once):
        version = fitting(store).fit(dataset)["version"]
        assert read_whole(store) == version
    assert struck == targets
    assert store.pointer().published == [version]


def test_a_server_with_no_conditional_writes_still_takes_a_model(dataset):
    store = ModelStore(Location.of(f"{new_bucket()}/m"))
    with faulty_s3(
        lambda r: 501 if "If-Match" in r.headers or "If-None-Match" in r.headers else None
    ):
        assert fitting(store).fit(dataset)["version"] == read_whole(store)


def test_a_full_disk_is_a_clear_error_and_keeps_the_model(files, tmp_path):
    private = ["unshare", "--user", "--map-root-user", "--mount", "sh", "-c"]
    mount = f"mount -t tmpfs -o size=600k tmpfs {tmp_path}"
    if not shutil.which("unshare") or subprocess.call([*private, mount]):
        pytest.skip("needs a mount namespace, for a small disk")
    graem = f"{sys.executable} -m graem_dask"
    fit = f"{graem} fit {files.train} --out {tmp_path}/m --ridge=1 --sweeps=1 --json"
    verify = f"{graem} versions {tmp_path}/m --verify --json"
    script = f"{mount} && {fit} && ! {fit} --rank=200 && {verify}"
    finished = subprocess.run([*private, script], capture_output=True, text=True, check=True)
    first, second, listing = map(json.loads, finished.stdout.splitlines())
    assert (second["exit_status"], "the disk is full" in second["error"]) == (1, True)
    assert [row["version"] for row in listing["versions"]] == [first["version"]]
    assert "Traceback" not in finished.stderr


def test_no_swap_is_lost_between_writers(store):
    file = store.root / "counter"

    def add_one(writer):
        while True:
            old = read_if_exists(file)
            if swap(file, old, b"%d by %d" % (int((old or b"0").split()[0]) + 1, writer)):
                return

    with (
        nullcontext() if file.is_local else faulty_s3(lambda _: None),
        ThreadPoolExecutor(4) as pool,
    ):
        list(pool.map(add_one, range(24)))
    assert file.read().startswith(b"24 ")
    assert store.root.children() == ["counter"]


def test_two_runs_at_once_keep_both_versions(store, dataset):
    both = threading.Barrier(2, timeout=60)

    def fit(rank):
        job = fitting(store, rank, lambda event: event == PhaseStarted("write") and both.wait())
        return job.fit(dataset)["version"]

    with (
        nullcontext() if store.root.is_local else faulty_s3(lambda _: None),
        ThreadPoolExecutor() as pool,
    ):
        versions = sorted(pool.map(fit, (2, 3)))
    assert sorted(store.pointer().published) == store.names() == versions
    for version in versions:
        store.open(version).verify()
    assert "scratch" not in store.root.children()


def test_a_live_run_of_the_same_work_is_left_alone(local, dataset):
    with fitting(local).held(dataset, None) as first:
        assert fitting(local).fit(dataset)["resumed_sweeps"] == 0
        first.confirm()
        assert first.scratch.exists()


def test_a_run_that_was_taken_for_dead_publishes_nothing(local, dataset):
    old, records = fitting(local).fit(dataset)["version"], RunRecords(local)

    def take_over(path):
        if path.endswith("item/bias/c/0"):
            (record,) = records.all()
            assert records.replace(record, record.renewed(machine="another"))

    with failing_disk(take_over), pytest.raises(GraemError, match="another took over"):
        fitting(local).fit(dataset)
    assert read_whole(local) == old


def test_rollback_goes_back_step_by_step_and_retention_spares_the_current(graem, local, dataset):
    def standing():
        rows = graem("versions", local.root, "--json").json["versions"]
        return {names.index(row["version"]): row["status"] for row in rows}

    names = [fitting(local, rank).fit(dataset)["version"] for rank in (2, 3, 4, 5)]
    for expected in (2, 1, 0):
        assert graem("rollback", local.root, "--json").json["version"] == names[expected]
    assert "no earlier published version" in graem("rollback", local.root).refusal
    assert keep_last(local, 2, Reporter()) == [names[1]]
    assert standing() == {0: "current", 2: "set_aside", 3: "set_aside"}
    assert names[3] in graem("rollback", local.root, "--version", names[3]).out
    assert standing() == {0: "earlier", 2: "set_aside", 3: "current"}
    assert "no version" in graem("rollback", local.root, "--version", names[1]).refusal

    (local.location(names[0]) / "item/bias/c/0").remove()
    assert "item/bias/c/0 is missing" in graem("rollback", local.root).refusal
    assert read_whole(local) == names[3]


def test_a_version_that_is_being_removed_cannot_become_current(local, dataset):
    names = [fitting(local).fit(dataset)["version"] for _ in range(3)]
    local.update(lambda pointer: type(pointer)(names[1:], retired=names[:1]))
    with pytest.raises(StorageError, match="retention"):
        local.roll_back(names[0])
    assert keep_last(local, 2, Reporter()) == names[:1]


@pytest.mark.parametrize("harm", [Location.remove, lambda file: file.write(b"{")])
def test_a_lost_pointer_is_named_and_mended(graem, local, dataset, harm):
    names = [fitting(local).fit(dataset)["version"] for _ in range(2)]
    harm(local.root / "current.json")
    assert "current.json" in graem("versions", local.root, "--verify").refusal
    assert keep_last(local, 2, Reporter()) == []
    graem("rollback", local.root, "--version", names[1])
    assert read_whole(local) == names[1]
    harm(local.root / "current.json")
    assert fitting(local).fit(dataset)["version"] == read_whole(local)


def test_only_dead_runs_files_are_cleared(local, dataset):
    current, records = fitting(local).fit(dataset)["version"], RunRecords(local)
    states = {
        "dead": {"heartbeat": 0.0},
        "stopped": {"stopped": True},
        "live": {},
        "unclaimed": None,
    }
    for number, state in enumerate(states.values()):
        name = f"{LONG_AGO}{number}"
        (records.folder / name / "checkpoint").write(b"x")
        (local.location(name) / "part").write(b"x")
        if state is not None:
            record = RunRecord(name, "work", records.folder.url, [name], machine="another", **state)
            records.replace(None, record)
    (records.folder / "notes.txt").write(b"not ours")
    clear_dead_runs(local, Reporter())
    assert local.begun() == [f"{LONG_AGO}2", current]
    assert records.folder.children() == [f"{LONG_AGO}2", f"{LONG_AGO}2.json", "notes.txt"]


@pytest.mark.parametrize("harm", ["flip", "delete"])
def test_verify_names_harm_to_any_object(graem, files, tmp_path, harm):
    flags = *files.graph_flags, "--method=graem-bayes", "--sweeps=4", "--json"
    version = graem("fit", files.train, "--out", tmp_path, *flags).json["version"]
    manifest = tmp_path / "versions" / version / "zarr.json"
    others = [f for f in manifest.parent.rglob("*") if f.is_file() and f != manifest]
    assert "matches its checksum" in graem("versions", tmp_path, "--verify").out
    for harmed in (others[::2], others[1::2], [manifest]):
        before = {file: file.read_bytes() for file in harmed}
        for file, content in before.items():
            flipped = bytearray(content)
            flipped[len(content) // 2] ^= 1
            file.write_bytes(flipped) if harm == "flip" else file.unlink()
        lines = graem("versions", tmp_path, "--verify").refusal.removeprefix("Error: ").splitlines()
        assert {Path(line.split()[0]) for line in lines} == set(harmed)
        for file, content in before.items():
            file.write_bytes(content)
