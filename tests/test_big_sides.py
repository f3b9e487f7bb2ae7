"""Ingest and serving, when no worker may hold a whole side, give what they give otherwise."""

import pandas as pd
import pyarrow as pa
import pytest

from graem_dask._cluster import blocks, cgroups, workers
from graem_dask._cluster.inline import InlineRunner
from graem_dask._ingest import nodes, shuffle
from graem_dask._progress import Progressed, Reporter
from graem_dask._serve.evaluation import ranking_quality
from graem_dask._serve.evaluation.evaluate import evaluate
from graem_dask._serve.lists import batching as ranking
from graem_dask._serve.lists import catalogue
from graem_dask._serve.lists.recommend import recommend
from graem_dask._serve.lists.request import Request
from graem_dask._serve.lists.rules import ItemFilter
from graem_dask._serve.output import MemorySink
from graem_dask._serve.predict import predict
from graem_dask._serve.predictor import sides_in_memory
from graem_dask._store import arrays
from graem_dask._store.location import Location
from graem_dask._tables.formats import lines
from graem_dask._tables.kinds import EDGES, KIND_FOR, PAIRS, Reading
from graem_dask._tables.reader import open_table
from tests.support import (
    Data,
    fit,
    ingest,
    planted,
    planted_clicks,
    ratings_of,
    several_workers,
    stored_entries,
    stored_ratings,
)


@pytest.mark.parametrize("more", [[], [("Ünï", 3, 1), ("7x", 3, 2), ("7X", 4, 2)]])
def test_ids_in_many_shards_give_the_same_data_set(tmp_path, monkeypatch, more):
    data = planted(60, 40, 700)
    train = pd.concat([data.train, ratings_of(more)]) if more else data.train
    files, reporters = Data(train, data.graphs).write(tmp_path), (Reporter(), Reporter())
    whole = ingest(files.train, tmp_path / "a", None, reporters[0], **files.graphs)
    monkeypatch.setattr(lines, "PART_BYTES", 2000)
    monkeypatch.setattr(nodes, "_SHARD_IDS", 70)
    monkeypatch.setattr(blocks, "_MOST_CUT_POINTS", 16)
    monkeypatch.setattr(shuffle, "_DIGIT_BITS", 3)
    sharded = ingest(files.train, tmp_path / "b", 3, reporters[1], **files.graphs)
    assert stored_ratings(sharded) == stored_ratings(whole)
    graphs = (stored_entries(own, "user/graph", "user", "user") for own in (sharded, whole))
    assert next(graphs) == next(graphs)
    assert sharded.group.attributes["checksums"] == whole.group.attributes["checksums"]
    assert reporters[0].warnings == reporters[1].warnings


def served(runner, fitted, folder):
    model, files, sinks = fitted.model, fitted.files, [MemorySink() for _ in range(4)]
    kind = KIND_FOR[model.objective]
    test, pairs = (open_table(Location.of(files.test), Reading(of)) for of in (kind, PAIRS))
    edges = open_table(Location.of(folder / "edges.csv"), Reading(EDGES))
    predict(runner, model, pairs, sinks[0], Reporter())
    requests = [
        Request(5),
        Request(4, pa.array(["9", "nobody", "2"]), ItemFilter(None, pa.array([1, 2]), 9)),
        Request(3, history=test, edges=edges),
    ]
    for request, sink in zip(requests, sinks[1:], strict=True):
        recommend(runner, model, request, sink, Reporter())
    figures = evaluate(runner, model, test, Reporter())
    figures |= ranking_quality.ranking_quality(runner, model, test, 5, None, Reporter())
    return [pd.json_normalize(figures), *(sink.table.to_pandas() for sink in sinks)]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ranking", "graem-bayes"])
def test_a_model_is_served_alike_from_storage(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(arrays, "_CHUNK_VALUES", 128)
    data, settings = planted(60, 40, 900), {"method": kind, "sweeps": 6}
    if kind == "ranking":
        data, settings = planted_clicks(60, 40, 700), {"objective": kind, "neighbour_weight": 0.5}
    fitted = fit(data, tmp_path, rank=4, **settings)
    (tmp_path / "edges.csv").write_text("source,target\n1,50\n2,3\nann,4\n")
    expected, runner = served(InlineRunner(), fitted, tmp_path), several_workers(2, memory_limit=8)
    monkeypatch.setattr(workers, "_SMALL_TABLE", 0)
    monkeypatch.setattr(catalogue, "_CHUNK_VALUES", 60)
    monkeypatch.setattr(ranking, "_MOST_BLOCK_ROWS", 25)
    monkeypatch.setattr(ranking_quality, "_LEAST_SHARD_PAIRS", 10)
    assert not sides_in_memory(runner, fitted.model)
    for result, whole in zip(served(runner, fitted, tmp_path), expected, strict=True):
        pd.testing.assert_frame_equal(result, whole, atol=1e-5)


@pytest.mark.parametrize(
    ("line", "files"),
    [
        (
            "0::/job/step",
            {"job/memory.max": 5000, "job/step/memory.max": "max", "memory.max": 9000},
        ),
        (
            "5:cpu:/other\n4:memory:/slurm/job",
            {"memory/slurm/job/memory.limit_in_bytes": 5000, "memory/memory.limit_in_bytes": 2**63},
        ),
    ],
)
def test_the_least_limit_of_the_cgroups_is_found(tmp_path, line, files):
    assert not cgroups.memory_limits(tmp_path)
    named = {f"sys/fs/cgroup/{name}": size for name, size in files.items()}
    for name, text in (named | {"proc/self/cgroup": line}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert min(cgroups.memory_limits(tmp_path)).size == 5000


def test_predict_loses_no_row_when_the_workers_change(tmp_path, monkeypatch):
    fitted, runner = fit(planted(), tmp_path, method="pmf", ridge=1, sweeps=1), several_workers(3)
    monkeypatch.setattr(lines, "PART_BYTES", 500)
    pairs = open_table(Location.of(fitted.files.test), Reading(PAIRS))

    def lose_a_worker(event):
        if isinstance(event, Progressed):
            runner._placement = several_workers(2)._placement

    predict(runner, fitted.model, pairs, sink := MemorySink(), Reporter(lose_a_worker))
    assert len(runner.workers) == 2
    assert sink.table["user"].to_pylist() == planted().test.user.tolist()
