"""Many short runs on a busy machine, which must all end well and leave nothing behind."""

import itertools
import os
import subprocess
import sys
import tempfile
import uuid
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks.harness import Bench, graph_flags, table

_RUNS, _AT_ONCE, _SECONDS_OF_A_HANG = 100, 5, 600
_OF_RANKING = "--objective=ranking", "--rank=16", "--ridge=0.01", "--unseen-weight=0.1"
_FITS = [
    *(
        (f"--method={name}", "--ridge=1")
        for name in ("graem", "graem-bayes", "grals", "pmf", "kpmf")
    ),
    *(("--ridge=1", f"--prune={rule}") for rule in ("mixture", "evidence")),
    *((f"--method={name}", *_OF_RANKING) for name in ("graem", "grals", "pmf")),
]
_CLUSTERS = {"threads": "--threads=2", "processes": "--workers=2"}
_MARK = "GRAEM_SOAK_RUN"  # every process that a run starts inherits it


def soak(bench: Bench) -> str:
    """Fits of every method and both objectives, while other processes keep all cores busy."""
    workload = bench.workload("planted")
    kinds = itertools.cycle(itertools.product(_FITS, _CLUSTERS))
    jobs = [*itertools.islice(kinds, max(1, round(_RUNS * bench.scale)))]
    spin = [sys.executable, "-c", "while True: pass"]
    burners = [subprocess.Popen(spin) for _ in range(os.cpu_count() or 1)]
    try:
        with ThreadPoolExecutor(_AT_ONCE) as pool:
            endings = [*pool.map(lambda job: _ending(workload, *job), jobs)]
    finally:
        for burner in burners:
            burner.kill()
            burner.wait()
    counts = Counter(zip((cluster for _, cluster in jobs), endings, strict=True))
    return table(["On", "Ending", "Runs"], ([*kind, n] for kind, n in sorted(counts.items())))


def _ending(workload: Path, flags: tuple[str, ...], cluster: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        (temporary := Path(folder, "tmp")).mkdir()
        command = [sys.executable, "-m", "graem_dask", "fit", workload / "train", *flags]
        command += [*graph_flags(workload), "--graph-weight=0.5", "--sweeps=4", "--blocks=2"]
        command += [_CLUSTERS[cluster], "--out", model := Path(folder, "model")]
        environment = os.environ | {_MARK: (mark := uuid.uuid4().hex), "TMPDIR": str(temporary)}
        try:
            done = subprocess.run(
                command, capture_output=True, text=True, env=environment, timeout=_SECONDS_OF_A_HANG
            )
        except subprocess.TimeoutExpired:
            return f"hung: {flags}"
        if done.returncode or "Traceback" in done.stderr:
            return f"failed: {flags} {done.stderr[-600:]!r}"
        # Dask keeps two empty lock files for all of a user's clusters.
        files = [own for own in temporary.rglob("*") if own.is_file() and own.suffix != ".lock"]
        if left := [*files, *model.glob("scratch"), *psutil.wait_procs(_marked(mark), 10)[1]]:
            return f"left {left[0]}"
    return "clean"


def _marked(mark: str) -> list[psutil.Process]:
    found = []
    for child in psutil.process_iter():
        with suppress(psutil.Error):
            if child.environ().get(_MARK) == mark:
                found.append(child)
    return found
