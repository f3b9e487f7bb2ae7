"""What spares users time, checked by counts and never by the clock."""

import subprocess
import sys

import pytest

from graem_dask._model.descent import training
from tests.support import fit, planted

LOADED = """
import sys
from graem_dask._cli.main import run
assert run(sys.argv[1:]) == 0
print("loaded:", *{"distributed", "matplotlib", "numba", "pandas", "sklearn"} & sys.modules.keys())
"""


def loaded_by(*arguments):
    command = sys.executable, "-c", LOADED, *map(str, arguments)
    return subprocess.check_output(command, text=True).split("loaded:")[1].split()


@pytest.mark.slow
def test_a_command_on_small_data_imports_only_what_it_uses(files, tmp_path):
    model, out = tmp_path / "m", f"--out={tmp_path / 'out.csv'}"
    assert loaded_by("fit", files.train, *files.graph_flags, "--out", model) == ["numba"]
    assert loaded_by("predict", model, files.test, out) == []
    assert loaded_by("evaluate", model, files.test) == []
    assert loaded_by("recommend", model, "--user=3") == []


@pytest.mark.parametrize("noise", [0.1, 0.8])
@pytest.mark.parametrize("method", ["graem", "pmf"])
def test_the_search_of_big_data_nears_the_thorough_one_in_far_fewer_sweeps(
    tmp_path, monkeypatch, method, noise
):
    data = planted(users=900, items=600, ratings=30_000, noise=noise)
    thorough = fit(data, tmp_path / "a", method=method, rank=4)
    monkeypatch.setattr(training, "_BIG_DATA", 0)
    quick = fit(data, tmp_path / "b", method=method, rank=4)
    sweeps = [sum(own.summary["sweeps"].values()) for own in (quick, thorough)]
    assert sweeps[0] < 0.7 * sweeps[1]
    assert quick.rmse() < 1.03 * thorough.rmse()
