"""Runs commands as users do, in processes of their own, and measures them from outside."""

import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import click
import psutil

from benchmarks.datasets import prepare

ROOT = Path(__file__).parents[1]
_MAIN_PHASES = "init", "e_step", "sampling"
FIXED = ("--ridge=6", "--graph-weight=0.5")


@dataclass(frozen=True)
class Run:
    seconds: float
    result: dict[str, Any]
    peak: int  # resident bytes of the command's own process
    peak_of_children: int  # of the largest process that it started


def peak_memory(process: psutil.Process) -> int:
    """Resident bytes. Linux knows their peak, and elsewhere it must be sampled."""
    with suppress(OSError, TypeError):
        return 1024 * int(
            re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]
        )
    return process.memory_info().rss


def sweep_of(model: str | Path) -> float:
    """The seconds of a main sweep, from a store's only version."""
    (manifest,) = Path(model).glob("versions/*/zarr.json")
    history = json.loads(manifest.read_text())["attributes"]["history"]
    last = next(sweep["phase"] for sweep in history[::-1] if sweep["phase"] in _MAIN_PHASES)
    ends = [sweep["seconds"] for sweep in history if sweep["phase"] == last]
    return statistics.median(later - earlier for earlier, later in pairwise(ends))


def run(*arguments: Any, watch: Callable[[], None] | None = None, **process: Any) -> Run:
    """Run Python with `arguments`. A JSON object on its last line of output is the result."""
    peaks: dict[int, int] = {}
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        started = time.perf_counter()
        child = psutil.Popen(
            [sys.executable, *map(str, arguments)], stdout=out, stderr=err, **process
        )
        while child.poll() is None:
            with suppress(psutil.Error):
                for process in (child, *child.children()):
                    peaks[process.pid] = max(peaks.get(process.pid, 0), peak_memory(process))
            if watch:
                watch()
            with suppress(psutil.TimeoutExpired):
                child.wait(0.2)
        seconds = time.perf_counter() - started
        out.seek(0)
        err.seek(0)
        if child.returncode:
            raise subprocess.SubprocessError(f"{arguments} failed:\n{err.read()[-2000:]}")
        last = (out.read().splitlines() or [""])[-1]
        result = json.loads(last) if last.startswith("{") else {}
    return Run(seconds, result, peaks.pop(child.pid, 0), max(peaks.values(), default=0))


def graem(*arguments: Any, **options: Any) -> Run:
    return run("-m", "graem_dask", *arguments, "--json", **options)


def side_by_side(work: Callable[..., Any], jobs: Iterable[tuple[Any, ...]]) -> list[Any]:
    """For commands that are not timed."""
    with ThreadPoolExecutor((os.cpu_count() or 1) + 1) as pool:
        return list(pool.map(lambda job: work(*job), jobs))


def graph_flags(folder: Path) -> list[str]:
    files = sorted(folder.glob("*_graph.*"))
    return [f"--{file.stem.replace('_', '-')}={file}" for file in files]


@dataclass(frozen=True)
class Bench:
    work: Path  # workloads are kept here between runs
    data: Path | None = None
    scale: float = 1.0
    repeats: int = 3

    def once(self) -> "Bench":
        """For measurements that are long enough to need no repeats."""
        return replace(self, repeats=1)

    def workload(self, shape: str, times: float = 1, *flags: str) -> Path:
        folder = self.work / f"{shape}-{self.scale * times:g}{''.join(flags)}"
        if not folder.exists():
            graem("synth", shape, folder, f"--scale={self.scale * times}", *flags)
        return folder

    def public(self, name: str) -> Path:
        return prepare(name, self._data(), self.work)

    def original(self, name: str) -> Path:
        return self._data() / name

    def clicks(self, name: str) -> Path:
        return self._data() / "clicks" / name

    def _data(self) -> Path:
        if self.data is None:
            raise click.UsageError(
                "this benchmark needs --data; docs/accuracy.md says what it holds"
            )
        return self.data

    def dataset(self, workload: Path) -> Path:
        if not (workload / "dataset/zarr.json").exists():
            graem(
                "ingest", workload / "train", "--out", workload / "dataset", *graph_flags(workload)
            )
        return workload / "dataset"

    def fit(self, data: Path, *flags: Any, test: Path | None = None, **options: Any) -> Run:
        """With `test`, the result also has the `rmse` on it."""
        with tempfile.TemporaryDirectory(dir=self.work) as model:
            fitted = graem("fit", data, "--out", model, *flags, **options)
            if test:
                fitted.result["rmse"] = graem("evaluate", model, test).result["rmse"]
        return fitted

    def sweep_seconds(
        self, workload: Path, *variants: Sequence[Any], extra: int = 48
    ) -> list[float]:
        """For each list of flags, the time that one more sweep adds to the whole command.

        The variants take turns, so that a noisy spell falls on all of them.
        """
        dataset, extra = self.dataset(workload), max(2, round(extra * min(1, 10 * self.scale)))

        def difference(flags: Sequence[Any]) -> float:
            few, many = (
                self.fit(dataset, "--method=grals", *FIXED, f"--sweeps={count}", *flags).seconds
                for count in (2, 2 + extra)
            )
            return (many - few) / extra

        rounds = [[difference(flags) for flags in variants] for _ in range(self.repeats)]
        return [statistics.median(times) for times in zip(*rounds, strict=True)]


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Format as Markdown."""

    def cell(value: Any) -> str:
        return f"{value:.3g}" if isinstance(value, float) else str(value)

    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(cell, line))} |" for line in lines)


def spread(values: Sequence[float]) -> str:
    """The median, and the range if there are several."""
    median = f"{statistics.median(values):.3g}"
    return f"{median} ({min(values):.3g} to {max(values):.3g})" if len(values) > 1 else median


def gigabytes(size: float) -> str:
    return f"{size / 1e9:.2f} GB"
