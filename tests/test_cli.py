"""The commands, as scripts use them."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from tests.support import Data, edges_of, fit, ratings_of

QUICK = ("--ridge=1", "--graph-weight=0.5", "--sweeps=4")


@pytest.fixture(scope="module")
def model(data, tmp_path_factory):
    result = fit(data, tmp_path_factory.mktemp("fit"), ridge=1, graph_weight=0.5)
    shutil.rmtree(result.files.train.parent)
    return result.store.url


def test_fit_prints_one_json_object_and_logs_plain_lines(graem, files, data, tmp_path):
    finished = graem(
        "fit", files.train, "--out", tmp_path / "m", *files.graph_flags, *QUICK, "--json"
    )
    summary = finished.json
    assert (
        summary.items() >= {"method": "graem", "users": 150, "items": 110, "ratings": 3000}.items()
    )
    for side, edges in data.graphs.items():
        graph = summary["graphs"][side]
        assert 0 < graph["kept"] < graph["edges"] == len(edges)
        assert graph["covariance"] == "cholesky"
    assert summary["seconds"].keys() >= {"ingest", "search", "init", "m_step", "e_step", "write"}
    assert "Dashboard" not in finished.err  # so little data needs no scheduler
    assert "m_step: done" in finished.err
    assert "\x1b" not in finished.err
    assert (
        graem("evaluate", tmp_path / "m", files.test, "--json").json["version"]
        == summary["version"]
    )


def test_a_fit_from_a_data_set_equals_one_from_the_files(graem, files, tmp_path):
    dataset, store = tmp_path / "dataset", tmp_path / "model"
    assert (
        "used 3,000 of 3,000"
        in graem("ingest", files.train, "--out", dataset, *files.graph_flags).out
    )
    direct = graem("fit", files.train, "--out", store, *files.graph_flags, *QUICK, "--json").json
    assert "no graph" in graem("fit", dataset, "--out", store, *QUICK).out
    assert "its own graphs" in graem("fit", dataset, "--out", store, *files.graph_flags).refusal
    assert "a folder of its own" in graem("fit", dataset, "--out", dataset).refusal
    shutil.rmtree(dataset)
    current = graem("evaluate", store, files.test, "--json").json
    earlier = graem("evaluate", store, files.test, "--json", "--version", direct["version"]).json
    assert current["version"] != earlier["version"]
    assert current["rmse"] == earlier["rmse"]


@pytest.mark.parametrize("name", ["p.csv", "p.tsv.gz", "p.parquet"])
def test_predict_agrees_with_evaluate(graem, model, files, data, tmp_path, name):
    out = tmp_path / name
    assert graem("predict", model, files.test, "--out", out, "--json").json["pairs"] == 500
    table = (
        pd.read_parquet(out)
        if "parquet" in name
        else pd.read_csv(out, sep="\t" if "tsv" in name else ",")
    )
    assert list(table) == ["user", "item", "prediction", "cold"]
    pd.testing.assert_frame_equal(table[["user", "item"]], data.test[["user", "item"]])
    errors = table.prediction - data.test.rating
    expected = {
        "rmse": (errors**2).mean() ** 0.5,
        "mae": errors.abs().mean(),
        "pairs": 500,
        "cold": 0,
    }
    result = graem("evaluate", model, files.test, "--json").json
    assert {key: result[key] for key in expected} == pytest.approx(expected)


def test_unknown_ids_get_a_finite_cold_prediction(graem, model, data, tmp_path):
    (tmp_path / "pairs.csv").write_text("user,item\n1,2\n01,2\n1,9999\nwho,what\n,2\n")
    graem("predict", model, tmp_path / "pairs.csv", "--out", tmp_path / "p.parquet")
    table = pd.read_parquet(tmp_path / "p.parquet")
    assert list(table.user.fillna("")) == ["1", "01", "1", "who", ""]
    assert list(table.cold) == [False, True, True, True, True]
    assert np.isfinite(table.prediction).all()
    assert table.prediction[3] == pytest.approx(data.train.rating.mean())


def test_evaluate_counts_cold_pairs_and_refuses_only_strangers(graem, model, tmp_path):
    file = tmp_path / "test.csv"
    file.write_text("user,item,rating\n1,2,3\n777,2,3\n1,2,\n")
    result = graem("evaluate", model, file, "--json").json
    assert (result["pairs"], result["cold"], len(result["warnings"])) == (2, 1, 1)
    file.write_text("user,item,rating\n01,02,3\n")
    assert "ids like '01', and the model has '0'" in graem("evaluate", model, file).refusal


def test_edges_lists_each_input_edge_once(graem, model, data, tmp_path):
    result = graem("edges", model, "--side", "user", "--out", tmp_path / "e.csv", "--json").json
    assert (tmp_path / "e.csv").read_text().startswith("source,target,weight,score,kept\n")
    edges = pd.read_csv(tmp_path / "e.csv")
    assert len(edges.merge(data.graphs["user"])) == len(edges) == len(data.graphs["user"])
    assert list(edges.kept) == list(edges.score >= 0)
    assert result["kept"] == edges.kept.sum()


def test_text_ids_come_back_as_they_went_in(graem, tmp_path):
    users = ["007", "7", 'say "hi", ok', "two\nlines", "[red]", "NA"]
    rows = [
        (user, item, (number + item) % 5) for number, user in enumerate(users) for item in range(4)
    ]
    graph = edges_of([(users[0], other) for other in users[1:]])
    result = fit(Data(ratings_of(rows), {"user": graph}), tmp_path, method="grals")
    graem("predict", result.store.url, result.files.train, "--out", tmp_path / "p.csv")
    graem("edges", result.store.url, "--side=user", "--out", tmp_path / "e.csv")
    predictions, edges = (
        pd.read_csv(tmp_path / name, dtype=str, na_filter=False) for name in ("p.csv", "e.csv")
    )
    assert list(predictions.user) == [row[0] for row in rows]
    assert set(predictions.cold) == {"false"}
    assert sorted(edges.target) == sorted(users[1:])
    assert (set(edges.score), set(edges.kept)) == ({""}, {"true"})
    assert (
        "no item graph"
        in graem("edges", result.store.url, "--side=item", "--out", tmp_path / "e.csv").refusal
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("fit missing.csv --out m", "missing.csv does not exist"),
        ("fit TRAIN --out m --user-graph missing.csv", "missing.csv does not exist"),
        ("fit nope://x --out m", "cannot be opened"),
        ("fit TRAIN --out TRAIN", "is a file"),
        ("fit TRAIN --out m --rank 0", "--rank 0"),
        ("fit TRAIN --out m --ridge nan", "--ridge nan"),
        ("fit TRAIN --out m --method als", "'als' is not one of"),
        ("fit TRAIN --out m --method pmf --prune sign", "does not prune"),
        ("fit TRAIN --out m --memory-limit lots", "not a size"),
        ("fit TRAIN --out m --scheduler tcp://127.0.0.1:1 --workers 2", "local cluster"),
        ("fit bad.csv --out m", "bad.csv, line 3"),
        ("ingest TRAIN --out .", "holds other files"),
        ("evaluate m TRAIN", "no model here"),
        ("evaluate MODEL TRAIN --version ../x", "has no version"),
        ("predict MODEL TRAIN --out p.doc", "gives no format"),
        ("predict MODEL bad.csv --out bad.csv", "or lies in, the input"),
        ("predict MODEL b*.csv --out bad.csv", "or lies in, the input"),
        ("predict MODEL /dev/null --out p.csv", "a pipe or a device"),
        ("predict MODEL TRAIN --out bad.csv/p.csv", "is a file, not a folder"),
        ("fit MODEL --out m", "a table is needed"),
        ("fit . --out m", "or lies in, the input"),
        ("fit TRAIN --out m --dashboard-address 127.0.0.1:abc", "--dashboard-address"),
        ("synth planted .", "not empty"),
        ("synth planted m --scale 0.0001", "--scale"),
    ],
)
def test_bad_usage_exits_with_2_and_leaves_nothing(
    graem, files, model, tmp_path, monkeypatch, arguments, cause
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bad.csv").write_text("user,item,rating\n1,2,3\n1,3,x\n")
    words = [{"TRAIN": files.train, "MODEL": model}.get(word, word) for word in arguments.split()]
    finished = graem(*words, "--json")
    assert cause in finished.refusal
    assert cause in json.loads(finished.out)["error"]
    assert [file.name for file in tmp_path.iterdir()] == ["bad.csv"]


def test_synth_plants_the_asked_share_of_corrupted_edges(graem, tmp_path):
    result = graem("synth", "planted", tmp_path, "--scale=0.1", "--corrupted=0.4", "--json").json
    truth = pd.read_parquet(tmp_path / "truth/item_graph.parquet")
    assert truth.corrupted.mean() == pytest.approx(0.4, abs=0.01)
    assert list(pd.read_parquet(tmp_path / "item_graph.parquet")) == ["source", "target"]
    ratings = pd.concat(pd.read_parquet(tmp_path / name) for name in ("train", "test"))
    assert len(ratings.drop_duplicates(["user", "item"])) == result["train"] + result["test"] > 5800


def test_synth_s_log_is_cut_by_time_and_has_a_planted_order(graem, tmp_path):
    graem("synth", "log", tmp_path, "--scale=0.004")
    train, test = (pd.read_parquet(tmp_path / name) for name in ("train", "test"))
    assert train.time.max() < test.time.min()
    steps = train.assign(next=train.sort_values("time").groupby("user").item.shift(-1)).dropna()
    likeliest = steps.groupby(["item", "next"]).size().groupby("item").max()
    assert likeliest.sum() / len(steps) == pytest.approx(0.37, abs=0.05)


def test_in_the_demo_pruning_wins(graem, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = graem("demo").out.splitlines()
    rmse = {line.split()[0]: float(line.split()[-1]) for line in lines[3:6]}
    assert rmse["GRAEM"] < rmse["GRALS"] < rmse["PMF"]
    assert "% of the corrupted edges" in "".join(lines[6:9])
    assert "Most contested edges" in (tmp_path / "graem-demo.html").read_text()


@pytest.mark.slow
def test_help_loads_no_heavy_library():
    code = (
        "import sys; from graem_dask._cli.main import run; run(['fit', '-h']); print(*sys.modules)"
    )
    words = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "--em-rounds" in words
    assert not {"numpy", "numba", "dask", "zarr", "pyarrow"} & set(words)
