"""Nights that read only what is new."""

import shutil
import statistics
import tempfile
from pathlib import Path

import numpy as np
import pyarrow.csv
import pyarrow.parquet as pq

from benchmarks.harness import Bench, Run, graem, table
from graem_dask import run_job

_JOB = """
[data]
ratings = "days"
[model]
ridge = 2
[output]
store = "{store}"
keep = 2
[refit]
incremental = {incremental}
"""


def _daily_files(workload: Path, folder: Path, count: int) -> list[Path]:
    """The workload's ratings in random order, as so many CSV files."""
    ratings = pq.read_table(workload / "train")
    files = [folder / f"{day}.csv" for day in range(count)]
    order = np.random.default_rng(0).permutation(len(ratings))
    for file, rows in zip(files, np.array_split(order, count), strict=True):
        pyarrow.csv.write_csv(ratings.take(rows), file)
    (folder / "days").mkdir()
    return files


def _job(folder: Path, store: str, incremental: bool = True) -> Path:
    (job := folder / f"{store}.toml").write_text(
        _JOB.format(store=store, incremental=str(incremental).lower())
    )
    return job


def _size(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())


def one_new_file(bench: Bench) -> str:
    """Whole runs on ml20m in 100 CSV files, which then gain one a night. Each share is of the first
    run's ingest."""
    with tempfile.TemporaryDirectory(dir=bench.work) as name:
        files = _daily_files(bench.workload("ml20m"), folder := Path(name), 104)
        for file in files[:100]:
            shutil.move(file, folder / "days")
        job, nights = _job(folder, "kept"), dict[str, Run]()
        nights["The first, with `incremental = false`"] = graem("run", _job(folder, "plain", False))
        nights["The first"] = first = graem("run", job)
        for number, file in enumerate(files[100:], start=1):
            shutil.move(file, folder / "days")
            nights[f"One more file ({number})"] = graem("run", job)
        (folder / "days/0.csv").unlink()
        nights["The oldest file is gone"] = graem("run", job)
        nights["Nothing new"] = graem("run", job)
    whole, rows = first.result["seconds"]["ingest"], []
    for label, night in nights.items():
        phases, read = night.result["seconds"], night.result["inputs"]["ratings"]["files_read"]
        shares = phases["ingest"] / whole, night.seconds / whole
        rows.append([label, read, phases["ingest"], night.seconds, *shares])
    return table(
        ["Night", "Files read", "Ingest (s)", "Whole (s)", "Its share", "The whole's"], rows
    )


def hundred_nights(bench: Bench) -> str:
    """A hundred nights that each add a file of a small log, in this process; and then six more,
    beside those of a store that begins with all of it."""
    with tempfile.TemporaryDirectory(dir=bench.work) as name:
        files = _daily_files(bench.workload("ml20m", 1 / 100), folder := Path(name), 107)
        old, young = _job(folder, "old"), _job(folder, "young")
        for file in files[:101]:
            shutil.move(file, folder / "days")
            run_job(old)
        run_job(young)
        seconds: dict[Path, list[float]] = {old: [], young: []}
        for file in files[101:]:
            shutil.move(file, folder / "days")
            for job, times in seconds.items():
                times.append(sum(run_job(job)["seconds"].values()))
        graem("ingest", folder / "days", "--out", folder / "dataset")
        ratio = statistics.mean(seconds[old]) / statistics.mean(seconds[young])
        size = _size(folder / "old/ingested") / _size(folder / "dataset")
    return table(
        ["A night, over a young store's", "The kept input, over a data set"], [[ratio, size]]
    )
