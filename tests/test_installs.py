"""Damaged caches, other processors, and systems that lack POSIX calls."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

ONE_KERNEL = """
import numpy as np
from graem_dask._kernels.keys import hash_texts
print(hash_texts(np.array([0, 2]), np.array([1, 2], np.uint8)))
"""
CANDIDATES = """
import numpy as np, scipy.sparse as sp
from graem_dask._kernels.candidates import top_k_among
from graem_dask._kernels.lists import TOP_K
rows = np.float32([[1], [2], [3]])
print(top_k_among(rows[:1], rows, sp.csr_array([[1, 1, 0]]), None, 2, (), TOP_K)[1])
"""
WITHOUT_POSIX = """
import os, signal, sys
import distributed, fsspec  # these ask which system it is, and not what it has
for name in ("SIGALRM", "setitimer", "ITIMER_REAL", "SIGKILL", "SIGHUP"):
    delattr(signal, name)
for name in ("fork", "killpg", "sched_getaffinity"):
    delattr(os, name)
sys.modules["fcntl"] = sys.modules["resource"] = None
from graem_dask._cli.main import main
"""
STOPPED_IN_A_FINALISER = """
import time
from graem_dask._cli.stopping import stop_on_signals
class Doomed:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)
stop_on_signals()
try:
    Doomed()
    for _ in range(1000):
        time.sleep(0.01)
except KeyboardInterrupt:
    print("stopped")
"""


def python(program, *arguments, **environment):
    command = [sys.executable, "-c", program, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_an_emptied_cache_is_compiled_again_and_processors_share_no_entry(tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path)}
    expected = python(ONE_KERNEL, **cache)
    for ending in ("nbi", "nbc"):
        (file,) = tmp_path.rglob(f"*.{ending}")
        file.write_bytes(b"")
        assert (python(ONE_KERNEL, **cache), file.stat().st_size > 0) == (expected, True)
    assert python(ONE_KERNEL, **cache, NUMBA_CPU_NAME="generic") == expected
    assert len([*tmp_path.rglob("*.nbi")]) == 2


def test_a_system_with_no_posix_calls_fits_and_can_be_stopped(files, tmp_path):
    command = "fit", files.train, "--out", tmp_path, "--ridge=1", "--sweeps=1"
    assert "Published" in python(WITHOUT_POSIX + "main()", *command)
    assert python(WITHOUT_POSIX + STOPPED_IN_A_FINALISER) == "stopped\n"


def test_a_command_says_when_it_compiles_and_only_then(files, tmp_path):
    command = sys.executable, "-m", "graem_dask", "split", files.train, "--out", tmp_path / "s"
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    logs = [subprocess.run(command, capture_output=True, text=True, env=env).stderr for _ in "12"]
    assert [log.count("Compiling kernels") for log in logs] == [1, 0]


def test_a_kernel_with_vector_arithmetic_can_be_the_first_to_compile(tmp_path):
    assert python(CANDIDATES, NUMBA_CACHE_DIR=str(tmp_path)) == "[[1 0]]\n"
