"""Whole jobs, from users' paths to a stored result."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from typing import Any

from graem_dask._cluster.checkpoints import Checkpoints
from graem_dask._cluster.runner import Runner
from graem_dask._errors import InputError
from graem_dask._events import Reporter
from graem_dask._ingest.pipeline import Ingest, Inputs
from graem_dask._model.algorithm import Algorithm
from graem_dask._model.bayes.sampler import Sampler
from graem_dask._model.export import export
from graem_dask._model.layout import plan_blocks
from graem_dask._model.memory import check_memory
from graem_dask._model.outcome import Outcome
from graem_dask._model.problem import Problem, load_problem
from graem_dask._model.pruning.verdict import Verdict
from graem_dask._model.training import Trainer
from graem_dask._settings import SIDES, GraphSettings, LayoutSettings, ModelSettings, Side
from graem_dask._store import versions
from graem_dask._store.dataset import Dataset, is_dataset
from graem_dask._store.location import Location, StorageError
from graem_dask._store.manifest import write_group
from graem_dask._store.scratch import scratch_folder

PHASES = (
    "ingest",
    "load",
    "search",
    "init",
    "m_step",
    "e_step",
    "final",
    "burn_in",
    "sampling",
    "write",
)


def open_training_data(source: Location, graphs: GraphSettings) -> Dataset | Inputs:
    """Check what can be checked before a cluster is started."""
    try:
        ingested = is_dataset(source)
    except StorageError as error:
        raise InputError(f"{error}; check the path and your access to it") from None
    if not ingested:
        return Inputs.open(source, graphs)
    if any(graphs.graph(side) for side in SIDES):
        raise InputError(
            f"{source} is an ingested data set, which holds its own graphs; give the graphs to "
            "`graem ingest`, or fit from the ratings"
        )
    return Dataset.open(source)


def ingest(
    runner: Runner, inputs: Inputs, out: Location, layout: LayoutSettings, reporter: Reporter
) -> Dataset:
    inputs.check_apart_from(out)
    with scratch_folder(out, layout.scratch) as scratch, reporter.phase("ingest"):
        return Ingest(runner, out, scratch, layout.blocks, reporter).run(inputs)


def fit(
    runner: Runner,
    data: Dataset | Inputs,
    store: versions.ModelStore,
    settings: ModelSettings,
    layout: LayoutSettings,
    reporter: Reporter,
) -> dict[str, Any]:
    """Ingest if needed, fit, and publish a new version. Returns its summary."""
    if isinstance(data, Inputs):
        data.check_apart_from(store.root)
    with scratch_folder(store.root, layout.scratch) as scratch:
        if isinstance(data, Inputs):
            with reporter.phase("ingest"):
                job = Ingest(
                    runner, scratch / "dataset", scratch / "shuffle", layout.blocks, reporter
                )
                data = job.run(data)
        with reporter.phase("load"):
            cuts = plan_blocks(runner, data, layout.blocks)
            memory = check_memory(runner, cuts, settings, reporter)
            problem = load_problem(runner, data, settings, cuts)
        trainer = Trainer(Checkpoints(runner, scratch), reporter)
        method = Sampler if settings.method == "graem-bayes" else Algorithm
        outcome = method(problem, settings, trainer).run()
        _warn_if_pruning_hurt(outcome, reporter)

        with reporter.phase("write"), _new_version(store) as version:
            root = store.location(version)
            checksums = export(problem, outcome, settings.method != "pmf", root)
            summary = {"version": version} | _summary(problem, settings, outcome, trainer)
            summary["memory"] = memory
            attributes = {
                "scaling": asdict(problem.scaling),
                "settings": settings.model_dump(),
                "summary": summary | _timing(reporter),
                "history": trainer.history,
            }
            write_group(root, versions.FORMAT, attributes, checksums)
    return summary | _timing(reporter)


def _warn_if_pruning_hurt(outcome: Outcome, reporter: Reporter) -> None:
    given, pruned = (outcome.held_out_rmse[name] for name in ("given_graph", "pruned_graph"))
    if given and pruned and pruned > 1.01 * given:
        reporter.warn(
            f"pruning raised the held-out RMSE from {given:.4f} to {pruned:.4f}; try "
            "--em-rounds 2, a lower --tau, or --prune none"
        )


@contextmanager
def _new_version(store: versions.ModelStore) -> Iterator[str]:
    """Name a version. It becomes current once it is written, and is removed if that fails."""
    version = versions.new_name()
    try:
        yield version
    except BaseException:
        with suppress(StorageError):
            store.location(version).remove()
        raise
    store.point_to(version)


def _summary(
    problem: Problem, settings: ModelSettings, outcome: Outcome, trainer: Trainer
) -> dict[str, Any]:
    phases = [sweep["phase"] for sweep in trainer.history]
    graphs = {
        side: _graph_summary(problem, settings, outcome, side) for side in problem.dataset.edges
    }
    return {
        "method": settings.method,
        **problem.dataset.summary(),
        "graphs": graphs,
        "rank": settings.rank,
        **asdict(outcome.strength),
        "held_out": {
            "share": problem.held_out_share,
            "ratings": problem.held_out,
            "rmse": outcome.held_out_rmse,
        },
        "sweeps": dict.fromkeys(("search", "init", "e_step", "final"), 0) | Counter(phases),
        "blocks": {side: problem.sides[side].count for side in SIDES},
    }


def _graph_summary(
    problem: Problem, settings: ModelSettings, outcome: Outcome, side: Side
) -> dict[str, Any]:
    edges = problem.dataset.edges[side].count
    pruning, verdict = outcome.prunings.get(side), outcome.verdicts.get(side, Verdict("unknown"))
    return {
        "edges": edges,
        "kept": pruning.kept if pruning else edges * (settings.method != "pmf"),
        "covariance": pruning and pruning.rule.sampler,
        "verdict": verdict.word,
        "auc": verdict.auc,
    }


def _timing(reporter: Reporter) -> dict[str, Any]:
    return {"seconds": {phase: round(reporter.seconds[phase], 3) for phase in PHASES}}
