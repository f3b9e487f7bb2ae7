"""What spares users time, checked by counts and never by the clock."""

import subprocess
import sys

import pytest

LOADED = """
import sys
from graem_dask._cli.main import run
assert run(sys.argv[1:]) == 0
slow = "distributed matplotlib numba numba.np.arraymath pandas scipy.special sklearn"
print("loaded:", *set(slow.split()) & sys.modules.keys())
"""


def loaded_by(*arguments):
    command = sys.executable, "-c", LOADED, *map(str, arguments)
    return subprocess.check_output(command, text=True).split("loaded:")[1].split()


@pytest.mark.slow
def test_a_command_on_small_data_imports_only_what_it_uses(files, tmp_path):
    model, out = tmp_path / "m", f"--out={tmp_path / 'out.csv'}"
    loaded_by(*(fit := ("fit", files.train, *files.graph_flags, "--out", model)))  # it may compile
    assert loaded_by(*fit) == ["numba"]
    assert loaded_by("predict", model, files.test, out) == []
    assert loaded_by("evaluate", model, files.test) == []
    assert loaded_by("recommend", model, "--user=3") == []
