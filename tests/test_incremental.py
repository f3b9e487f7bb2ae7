"""Nights that read only what is new, against a full ingest of the same files."""

import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr

from graem_dask import run_job
from graem_dask._cluster.connect import connect
from graem_dask._cluster.inline import InlineRunner
from graem_dask._ingest.inputs import Inputs
from graem_dask._ingest.kept import pieces
from graem_dask._ingest.kept.index import Kept
from graem_dask._ingest.kept.ingest import ingest_with_kept
from graem_dask._ingest.pipeline import Ingest
from graem_dask._progress import Reporter
from graem_dask._settings.cluster import ClusterSettings
from graem_dask._settings.data import DataSettings
from graem_dask._store.kept import KeptFolder
from graem_dask._store.location import Location, StorageError
from graem_dask._store.model import StoredModel
from graem_dask._store.names import new_name
from graem_dask._store.versions import ModelStore
from graem_dask._tables.sources import Source
from tests.faults import faulty_s3
from tests.servers import new_bucket

pytestmark = pytest.mark.slow

DAY = 86_400
START = 1_700_000_000


class Shop:
    """A folder of daily files, and a store that keeps what it has read of them."""

    def __init__(self, root, objective="rating", seed=0, blocks=None, runner=None, **flags):
        self.root, self.objective, self.flags, self.blocks = root, objective, flags, blocks
        self.rng, self.runner = np.random.default_rng(seed), runner or InlineRunner()
        self.folder = KeptFolder(ModelStore(Location.of(root / "store")))
        self._clock = itertools.count(1)
        (root / "days").mkdir(parents=True)

    def rows(self, day, count=60):
        """Few ids, so that pairs repeat; and later days bring new ones."""
        draw = self.rng.integers
        return pd.DataFrame(
            {
                "user": draw(3 * day, 20 + 3 * day, count) * 7 % 101,
                "item": draw(8 + day, size=count),
                "rating": draw(1, 6, count),
                "w": self.rng.choice([0, 0.5, 1, 2], count),
                "time": START + day * DAY + draw(4, size=count) * DAY // 4,
            }
        )

    def write(self, name, table):
        table.to_csv(file := self.root / name, index=False)
        os.utime(file, (START, START + next(self._clock)))  # the disk's own clock may be coarse

    def add(self, day, count=60):
        self.write(f"days/{day}.csv", self.rows(day, count))

    @property
    def files(self):
        return sorted((self.root / "days").iterdir())

    def open_kept(self):
        return Kept.open(self.folder, DataSettings(**self.flags))

    def ingest(self, kept):
        known, settings = kept and kept.index.plan_of, DataSettings(**self.flags)
        inputs = Inputs.open(Source.of(self.root / "days"), settings, 0, self.objective, known)
        inputs = replace(inputs, keeps_times=self.objective == "ranking")
        scratch = Location.of(self.root / "scratch") / new_name()
        runner = self.runner if kept else InlineRunner()
        plain = Ingest(runner, scratch / "dataset", scratch, kept and self.blocks, Reporter())
        return ingest_with_kept(plain, inputs, kept) if kept else plain.run(inputs)

    def night(self, kept=None, warning=None):
        """Ingest both ways, check that they agree, and return how many files each table read."""
        found, expected = self.ingest(kept or self.open_kept()), self.ingest(None)
        ours, theirs = (dict(dataset.group.attributes) for dataset in (found, expected))
        assert ours.pop("checksums") == theirs.pop("checksums")
        if warning:
            assert warning in ours["warnings"].pop(0)
        read = {name: account.pop("files_read") for name, account in ours["inputs"].items()}
        for account in theirs["inputs"].values():
            assert account.pop("files_read") == account["files"]
        assert ours.pop("ratings") == pytest.approx(theirs.pop("ratings"))
        for side, edges in expected.edges.items():
            assert asdict(found.edges[side]) == pytest.approx(asdict(edges))
        assert ours | {"edges": None} == theirs | {"edges": None}
        shutil.rmtree(self.root / "scratch")
        return read

    def kept_files(self):
        return [path for path in (self.root / "store/ingested").rglob("*") if path.is_file()]


def change_something(shop, day):
    rng, file = shop.rng, shop.rng.choice(shop.files)
    name, table = f"days/{file.name}", shop.rows(int(rng.integers(day + 1)), 9)
    match rng.choice(["rewrite", "remove", "rename", "late", "text", "floats", "graph", "narrow"]):
        case "rewrite":
            shop.write(name, table)
        case "remove" if len(shop.files) > 2:
            file.unlink()
        case "rename":
            file.rename(file.with_name(f"{rng.integers(9)}-{file.name}"))
        case "late":
            shop.write(f"days/0-late-{day}.csv", table)
        case "text":
            odd = rng.choice(["guest", "2.5", ""])
            shop.write("days/odd.csv", table.assign(user=[odd, *table.user[1:]]))
        case "floats":
            shop.write("days/floats.csv", table.astype({"user": float}))
        case "graph":
            edges = pd.DataFrame(rng.integers(110, size=(90, 2)), columns=["source", "target"])
            shop.write("friends.csv", edges.replace(7, "seven") if day % 2 else edges)
        case "narrow" if not {"half_life", "window"} & shop.flags.keys():
            shop.write("days/narrow.csv", table.drop(columns="time"))
    if rng.random() < 0.3:
        (shop.root / "days/odd.csv").unlink(missing_ok=True)


FLAGS = [
    ("rating", {}),
    ("rating", {"duplicates": "mean", "weight_column": "w"}),
    ("rating", {"window": 3.4}),
    ("ranking", {}),
    ("ranking", {"half_life": 2, "weight_column": "w"}),
    ("ranking", {"window": 4, "half_life": 3}),
]


@pytest.mark.parametrize("seed", range(int(os.environ.get("HISTORIES", "6"))))
def test_every_night_of_a_random_history_equals_a_full_ingest(tmp_path, monkeypatch, seed):
    objective, flags = FLAGS[seed % len(FLAGS)]
    monkeypatch.setattr(pieces, "_IDS_OF_A_SLICE", 2**20 if seed % 4 else 11)
    graph = {"user_graph": str(tmp_path / "friends.csv")}
    shop = Shop(tmp_path, objective, seed, blocks=1 + seed % 3, **flags, **graph)
    shop.write("friends.csv", pd.DataFrame({"source": range(101), "target": range(1, 102)}))
    shop.add(0, 400)
    for day in range(1, 7):
        shop.add(day)
        for _ in range(shop.rng.integers(3)):
            change_something(shop, day)
        shop.night()


def test_only_new_and_changed_files_are_read(tmp_path):
    tables = {name: str(tmp_path / f"{name}.csv") for name in ("item_graph", "item_features")}
    shop = Shop(tmp_path, neighbours=2, **tables)
    shop.write("item_graph.csv", pd.DataFrame({"source": [0, 1, 1], "target": [1, 2, 0]}))
    shop.write("item_features.csv", pd.DataFrame({"id": range(9), "size": np.arange(9) ** 2}))
    for day in range(3):
        shop.add(day)
    assert shop.night() == {"ratings": 3, "item_graph": 1, "item_features": 1}
    shop.add(3)
    assert shop.night() == {"ratings": 1, "item_graph": 0, "item_features": 0}
    shop.add(1)
    shop.write("item_graph.csv", pd.DataFrame({"source": [0], "target": [3]}))
    assert shop.night() == {"ratings": 1, "item_graph": 1, "item_features": 0}
    shop.flags["duplicates"] = "mean"
    assert shop.night()["ratings"] == 4


def test_a_sliding_window_reads_few_files_and_the_kept_input_does_not_grow(tmp_path):
    shop, sizes = Shop(tmp_path, "ranking", window=9.5), []
    for day in range(24):
        shop.add(day)
        (tmp_path / f"days/{day - 12}.csv").unlink(missing_ok=True)
        if day >= 11:
            assert shop.night()["ratings"] <= (4 if day > 11 else 12)
            sizes.append(len(shop.kept_files()))
    assert max(sizes) <= 4 * sizes[0]
    assert min(sizes[-4:]) == sizes[0]


def test_backslash_escapes_in_one_file_change_how_all_are_read(tmp_path):
    shop = Shop(tmp_path)
    shop.add(0)
    shop.night()
    rows = "".join(f"{n},{n % 7},3\n" for n in range(200_000))
    (tmp_path / "days/1.csv").write_text(f'user,item,rating\n{rows}"a \\"b\\", c",1,2\n')
    assert shop.night() == {"ratings": 2}
    assert not shop.kept_files()


def overwrite(file):
    file.write_bytes(b"{}")


def test_damage_to_the_kept_input_is_told_and_everything_is_read(tmp_path):
    shop = Shop(tmp_path, "ranking")
    shop.add(0)
    shop.night()
    kept = tmp_path / "store/ingested"
    in_groups = "*/row/entries/indices/c/0", "*/column/ids/zarr.json", "*/latest/c/0", "*/zarr.json"
    for pattern, damage in itertools.product(in_groups, (Path.unlink, overwrite)):
        damage(next(kept.glob(pattern)))
        assert shop.night(warning="reading all the input, since") == {"ratings": 1}
    overwrite(kept / "current.json")
    assert shop.night(warning="current.json is damaged") == {"ratings": 1}
    assert shop.night() == {"ratings": 0}


def test_a_failure_at_any_stage_of_the_writes_is_followed_by_a_right_night(tmp_path, monkeypatch):
    shop, write = Shop(tmp_path), Location.write
    for day in range(3):
        shop.add(day)
        shop.night()
    shop.add(3)  # tonight both adds a piece and folds them all
    shutil.copytree(tmp_path / "store", tmp_path / "before")
    for failing in itertools.count(step=3):  # each array takes several writes
        shutil.rmtree(tmp_path / "store")
        shutil.copytree(tmp_path / "before", tmp_path / "store")
        writes = itertools.count()

        def fail_once(self, *args, writes=writes, failing=failing, **options):
            if "/ingested/" in self.url and next(writes) == failing:
                raise StorageError("no space")
            write(self, *args, **options)

        monkeypatch.setattr(Location, "write", fail_once)
        try:
            shop.ingest(shop.open_kept())
            break
        except StorageError:
            monkeypatch.undo()
        assert shop.night() == {"ratings": 1}
        assert len(list((tmp_path / "store/ingested").iterdir())) == 3
    assert failing > 40


def test_two_runs_at_once_leave_it_right(tmp_path):
    shop = Shop(tmp_path)
    shop.add(0)
    shop.night()
    shop.add(1)
    slow = shop.open_kept()
    shop.night()
    assert shop.night(slow) == {"ratings": 1}
    slow = shop.open_kept()
    shop.files[0].unlink()
    shop.night()  # this removes a piece that the slow run is about to need
    shop.add(0)
    shop.night(slow)
    assert shop.night() == {"ratings": 1}


def job_for(shop, refit=""):
    (job := shop.root / "job.toml").write_text(
        '[data]\nratings = "days"\n[model]\nridge = 1\nsweeps = 2\nrank = 2\n'
        f'[output]\nstore = "store"\n[gate]\ntolerance = 9\nmin_agreement = 0\n[refit]\n{refit}'
    )
    return job


def counts(result):
    return result["outcome"], *map(result["inputs"]["ratings"].get, ("files", "files_read"))


def test_a_job_s_nights(tmp_path):
    job = job_for(shop := Shop(tmp_path))
    shop.add(0, 900)
    shop.write("days/1.csv", shop.rows(1).assign(user="", w=1)[:3])
    first = run_job(job)
    assert counts(first) == ("published", 2, 2)
    again = run_job(job)
    assert counts(again) == ("unchanged", 2, 0)
    assert again["seconds"]["ingest"] == 0
    assert again["warnings"] == first["warnings"] != []
    shop.write("days/2.csv", shop.rows(2).assign(user=987654321, rating=1e4))
    assert counts(run_job(job)) == ("held_back", 3, 1)
    assert counts(run_job(job)) == ("held_back", 3, 0)
    shop.add(2, 9)
    assert counts(run_job(job)) == ("published", 3, 1)
    kept = (tmp_path / "store/ingested").glob("*/*/entries/values")
    assert max(zarr.open(array, mode="r")[:].max() for array in kept) == 5
    assert counts(run_job(job, force=True)) == ("published", 3, 3)
    assert counts(run_job(job_for(shop, "incremental = false"))) == ("unchanged", 3, 3)
    assert not (tmp_path / "store/ingested").exists()


def test_a_rollback_is_followed_by_a_fit_that_reads_nothing(graem, tmp_path):
    job = job_for(shop := Shop(tmp_path))
    for day in range(2):
        shop.add(day, 900 if day == 0 else 9)
        latest = run_job(job)
    graem("rollback", tmp_path / "store")
    again = run_job(job)
    assert counts(again) == ("published", 2, 0)
    digests = (
        json.loads((tmp_path / f"store/versions/{each['version']}/zarr.json").read_text())
        for each in (latest, again)
    )
    assert len({stored["attributes"]["data_digest"] for stored in digests}) == 1


def test_worker_processes_give_the_same_nights(cluster, tmp_path):
    with connect(ClusterSettings(scheduler=cluster.address), Reporter()) as runner:
        shop = Shop(tmp_path, "ranking", blocks=5, runner=runner, half_life=3)
        for day in range(5):
            shop.add(day)
            if day == 3:
                shop.files[0].unlink()
            assert shop.night() == {"ratings": 1}


def test_a_killed_run_is_followed_by_the_right_result(tmp_path):
    job = job_for(shop := Shop(tmp_path))
    shop.add(0, 900)
    run_job(job)
    shop.add(1, 9)
    before = shop.folder.root.children()
    process = subprocess.Popen([sys.executable, "-m", "graem_dask", "run", job])
    while process.poll() is None and shop.folder.root.children() == before:
        time.sleep(0.001)
    process.kill()
    assert process.wait() == -signal.SIGKILL
    result = run_job(job)
    model = StoredModel.open(Location.of(tmp_path / "store"))
    assert (result["outcome"], model.data_digest) == ("published", shop.ingest(None).group.digest())
    named = shop.folder.pointer().groups
    assert sorted(shop.folder.root.children()) == sorted([*named, "current.json"])


def test_on_s3_no_byte_of_an_old_file_is_read(tmp_path):
    shop, bucket, read = Shop(tmp_path), new_bucket(), []
    job = job_for(shop)
    job.write_text(job.read_text().replace('= "days"', f'= "{bucket}/days"'))

    def upload(day, count):
        (Location.of(bucket) / f"days/{day}.csv").write(
            shop.rows(day, count).to_csv(index=False).encode()
        )

    def note(request):
        if request.command == "GET" and ".csv" in request.path:
            read.append(request.path.rsplit("/")[-1])

    upload(0, 900)
    upload(1, 9)
    run_job(job)
    upload(2, 9)
    with faulty_s3(note):
        assert counts(run_job(job)) == ("published", 3, 1)
    assert set(read) == {"2.csv"}
