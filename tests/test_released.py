"""What each release stored must open, whole, in every later one. Never remake these archives.

Each holds generated inputs, and what the release made of them: a data set, a store with a
`graem-bayes` and then a `graem` version, and each version's predictions and user edges. The folder
`0.2.0-programs` has a job file and a pickled estimator that go with that release's archive.

The archive of 0.3.0 has format version 2: its data set has weights, and its sampler used evidence.
Its folder `ranking` has a job file, that job's data set and store, lists, and a pickled estimator.

The archive of 0.4.0 has format version 3. Its folder `shop` has a log with times and dislikes, its
data set, a job's store with kept input, a store with the co-occurrence term, and their outputs.
"""

import inspect
import json
import pickle
import shutil
from pathlib import Path

import pandas as pd
import pytest

from graem_dask import GRAEM
from graem_dask._cli.commands import graem as commands
from tests.support import RELEASED

ARCHIVES = sorted(RELEASED.glob("*.tar.gz"))


@pytest.fixture(params=ARCHIVES, ids=lambda archive: archive.name)
def stored(request, tmp_path):
    shutil.unpack_archive(request.param, tmp_path)
    return tmp_path


def test_every_version_gives_what_it_gave(graem, stored):
    rows = graem("versions", stored / "model", "--verify", "--json").json["versions"]
    assert [row["status"] for row in rows] == ["earlier", "current"]
    for row in rows:
        for command, argument in (("predict", stored / "test.csv"), ("edges", "--side=user")):
            out = stored / "now.csv"
            graem(command, stored / "model", argument, "--out", out, "--version", row["version"])
            then = pd.read_csv(stored / f"{row['method']}-{command}.csv")
            pd.testing.assert_frame_equal(pd.read_csv(out), then, rtol=1e-6)


def test_the_newer_commands_take_every_version(graem, stored):
    for row in graem("versions", stored / "model", "--json").json["versions"]:
        model = stored / "model", "--version", row["version"], "--json"
        assert graem("report", *model, "--out", stored / "r.html").json["version"] == row["version"]
        history = "--history", stored / "test.csv", "--out", stored / "r.csv"
        assert graem("recommend", *model, *history).json["rows"] > 0
        added = graem("recommend", *model, "--explain", "--recent", *history[1:]).json
        assert ("estimates of them" in str(added["warnings"])) != (stored / "shop").exists()


def test_a_job_goes_on_from_the_store_and_the_data_set(graem, stored):
    current = graem("versions", stored / "model", "--json").json["current"]
    (stored / "job.toml").write_text(
        '[data]\nratings = "dataset"\n[model]\nrank = 3\n[output]\nstore = "model"'
    )
    summary = graem("run", stored / "job.toml", "--force", "--json").json
    assert (summary["warm_start"], summary["gate"]["passed"]) == (current, True)
    assert graem("rollback", stored / "model", "--json").json["version"] == current


def test_a_pickled_estimator_predicts_what_it_did_and_fits_again(tmp_path):
    shutil.unpack_archive(RELEASED / "0.2.0.tar.gz", tmp_path)
    estimator = pickle.loads((RELEASED / "0.2.0-programs/estimator.pickle").read_bytes())
    then = pd.read_csv(tmp_path / "graem-predict.csv")
    assert estimator.predict(then[["user", "item"]]) == pytest.approx(then.prediction, rel=1e-6)
    estimator.set_params(warm_start=True).fit(pd.read_csv(tmp_path / "train.csv"))
    assert estimator.summary_["warm_start"] is not None


def test_a_released_job_file_runs(graem, tmp_path):
    shutil.unpack_archive(RELEASED / "0.2.0.tar.gz", tmp_path)
    summary = graem(
        "run", shutil.copy(RELEASED / "0.2.0-programs/job.toml", tmp_path), "--json"
    ).json
    assert summary["outcome"] in ("unchanged", "published")
    assert summary["current"] == summary["version"]


def test_a_ranking_store_gives_its_lists_and_its_job_goes_on(graem, tmp_path):
    shutil.unpack_archive(RELEASED / "0.3.0.tar.gz", tmp_path)
    folder, out = tmp_path / "ranking", tmp_path / "now.csv"
    current = graem("versions", folder / "model", "--verify", "--json").json["current"]
    history = "--history", folder / "history.csv", "--user-graph", folder / "new_edges.csv"
    for name, flags in (("lists", ()), ("folded", history)):
        graem("recommend", folder / "model", "-k", 3, "--out", out, *flags)
        then = pd.read_csv(folder / f"{name}.csv")
        pd.testing.assert_frame_equal(pd.read_csv(out), then, rtol=1e-4)
    assert graem("report", folder / "model", "--out", tmp_path / "r.html").status == 0
    assert graem("recommend", folder / "model", "--explain", "--recent", history[1]).status == 0
    estimator = pickle.loads((folder / "estimator.pickle").read_bytes())
    assert estimator.top(0, 3)[0].tolist() == pd.read_csv(folder / "lists.csv").item[:3].tolist()
    summary = graem("run", folder / "job.toml", "--force", "--json").json
    assert (summary["warm_start"], summary["gate"]["passed"]) == (current, True)
    assert summary["lists"]["change"] < 0.5


def test_a_store_with_times_and_dislikes_gives_its_lists_and_its_job_goes_on(graem, tmp_path):
    shutil.unpack_archive(RELEASED / "0.4.0.tar.gz", tmp_path)
    folder, out = tmp_path / "shop", tmp_path / "now.csv"
    outputs = {
        "lists": (
            "recommend",
            folder / "model",
            "-k3",
            "--explain",
            "--recent",
            folder / "today.csv",
        ),
        "similar": ("similar", folder / "model", "--side=item", "-k2"),
        "timeless": ("recommend", folder / "timeless", "-k3"),
    }
    for name, command in outputs.items():
        assert graem(*command, "--out", out).status == 0
        then = pd.read_csv(folder / f"{name}.csv")
        pd.testing.assert_frame_equal(pd.read_csv(out), then, rtol=1e-3, atol=1e-4)
    estimator = pickle.loads((folder / "estimator.pickle").read_bytes())
    lists = estimator.recommend(k=3, recent=folder / "today.csv")
    assert lists.item.tolist() == pd.read_csv(folder / "lists.csv").item.tolist()
    assert graem("fit", folder / "dataset", "--rank=8", "--out", tmp_path / "m").status == 0
    current = graem("versions", folder / "model", "--verify", "--json").json["current"]
    summary = graem("run", folder / "job.toml", "--force", "--json").json
    assert (summary["warm_start"], summary["gate"]["passed"]) == (current, True)


def keys_of(result, path=""):
    """Every key of a JSON object, as a path."""
    inner = result.items() if isinstance(result, dict) else ()
    return {path} | {key for name, value in inner for key in keys_of(value, f"{path}/{name}")}


@pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])
def test_a_release_s_flags_arguments_and_json_keys_remain(graem, tmp_path, monkeypatch, release):
    """`interface.json` was recorded by running the release itself."""
    then = json.loads((RELEASED / f"{release}-programs/interface.json").read_text())
    for name, flags in then["flags"].items():
        options = commands.commands[name].params
        assert {*flags} <= {
            flag for option in options for flag in option.opts + option.secondary_opts
        }
    for name, arguments in then["arguments"].items():
        now = inspect.signature(getattr(GRAEM, name)).parameters
        positional = [n for n, p in now.items() if p.kind == p.POSITIONAL_OR_KEYWORD]
        assert positional[: len(arguments["positional"])] == arguments["positional"]
        assert {*arguments["named"]} <= {*now}
    shutil.copytree(Path(__file__).parents[1] / "jobs", tmp_path / "jobs")
    monkeypatch.chdir(tmp_path)
    for command, keys in then["keys"].items():
        assert {*keys} <= keys_of(graem(*command.split(), "--json").json), command
