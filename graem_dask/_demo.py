"""`graem demo`: fits synthetic ratings with three methods, scores the pruning, and ranks clicks."""

from collections import Counter
from typing import Any

import pyarrow.parquet as pq

from graem_dask._cluster.runner import Runner
from graem_dask._ingest.inputs import Inputs
from graem_dask._jobs.data import ingest
from graem_dask._jobs.fitting import Fitting
from graem_dask._progress import Reporter
from graem_dask._report.page import write_report
from graem_dask._scores import LIST_LENGTH
from graem_dask._serve.edges import write_edges
from graem_dask._serve.evaluation.evaluate import evaluate
from graem_dask._serve.evaluation.ranking_quality import ranking_quality
from graem_dask._serve.output import TableOutput
from graem_dask._settings.cluster import LayoutSettings
from graem_dask._settings.commands import SynthSettings
from graem_dask._settings.data import DataSettings
from graem_dask._settings.model import ModelSettings
from graem_dask._sides import SIDES
from graem_dask._store.dataset import Dataset
from graem_dask._store.location import Location, StorageError
from graem_dask._store.model import StoredModel
from graem_dask._store.versions import ModelStore
from graem_dask._synth.workload import write_workload
from graem_dask._tables.kinds import EVENTS, RATINGS, Reading
from graem_dask._tables.reader import open_table


def run_demo(
    runner: Runner, folder: Location, seed: int, report: Location, reporter: Reporter
) -> dict[str, Any]:
    """Fit PMF, GRALS and GRAEM to synthetic ratings, and a ranking model to synthetic clicks.

    Writes GRAEM's HTML report to `report`. Returns the test RMSEs, the NDCGs, and how well pruning
    found the corrupted edges.
    """
    workload, dataset = _generate_and_ingest(runner, "planted", folder, seed, reporter)
    store, layout, rmse = ModelStore(folder / "model"), LayoutSettings(), {}
    test = open_table(folder / "test", Reading(RATINGS))
    for method in ("pmf", "grals", "graem"):
        reporter.note(f"Fitting {method}.")
        settings = ModelSettings(method=method, seed=seed).resolved("rating")
        Fitting(runner, store, settings, layout, reporter).fit(dataset)
        model = StoredModel.open(store.root)
        rmse[method] = evaluate(runner, model, test, reporter)["rmse"]
    result = {"workload": workload, "rmse": rmse, "report": None}
    try:
        result["report"] = write_report(model, store.root, report, reporter)["out"]
    except StorageError as error:
        reporter.warn(f"{error}; --report names another place")
    result["clicks"] = _rank_clicks(runner, folder / "clicks", seed, reporter)
    return result | _score_pruning(model, folder)


def _generate_and_ingest(
    runner: Runner, shape: str, folder: Location, seed: int, reporter: Reporter
) -> tuple[dict[str, Any], Dataset]:
    """Write a synthetic workload and ingest it. Return its description and the data set."""
    workload = write_workload(shape, folder, SynthSettings(seed=seed), Reporter())
    paths = {f"{side}_graph": (folder / f"{side}_graph.parquet").url for side in SIDES}
    inputs = Inputs.open(folder / "train", DataSettings.model_validate(paths))
    return workload, ingest(runner, inputs, folder / "dataset", LayoutSettings(), reporter)


def _rank_clicks(runner: Runner, folder: Location, seed: int, reporter: Reporter) -> dict[str, Any]:
    """Fit a ranking model to synthetic clicks, and return its test NDCG beside popularity's."""
    reporter.note("Fitting clicks.")
    workload, dataset = _generate_and_ingest(runner, "clicks", folder, seed, reporter)
    store, settings = ModelStore(folder / "model"), ModelSettings(objective="ranking", seed=seed)
    Fitting(runner, store, settings, LayoutSettings(), reporter).fit(dataset)
    model, test = StoredModel.open(store.root), open_table(folder / "test", Reading(EVENTS))
    lists = ranking_quality(runner, model, test, LIST_LENGTH, None, reporter)
    ndcg = {"popularity": lists["popularity"]["ndcg"], "the_model": lists["ndcg"]}
    return {"workload": workload, "ndcg": ndcg}


def _score_pruning(model: StoredModel, folder: Location) -> dict[str, float]:
    """Return the shares of corrupted and of true edges that were pruned, by the ground truth."""
    counts: Counter[tuple[bool, bool]] = Counter()
    for side in SIDES:
        write_edges(model, side, TableOutput(folder / f"{side}_edges.parquet"))
        with (
            (folder / f"{side}_edges.parquet").open() as ours,
            (folder / f"truth/{side}_graph.parquet").open() as truth,
        ):
            edges = pq.read_table(ours).join(pq.read_table(truth), ["source", "target"])
        counts.update(zip(edges["corrupted"].to_pylist(), edges["kept"].to_pylist(), strict=True))

    def dropped(corrupted: bool) -> float:
        return counts[corrupted, False] / (counts[corrupted, False] + counts[corrupted, True])

    return {"corrupted_removed": dropped(True), "true_lost": dropped(False)}
