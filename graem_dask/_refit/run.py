"""One scheduled refit: warm-start from the current version, and replace it if the quality gate
passes.
"""

from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from graem_dask._cluster.placement import PROCESS_BYTES
from graem_dask._cluster.runner import Runner
from graem_dask._cluster.workers import check_fits
from graem_dask._errors import DamagedStoreError, InputError
from graem_dask._ingest.inputs import Inputs
from graem_dask._ingest.kept.index import Kept
from graem_dask._ingest.kept.ingest import last_run_if_unchanged
from graem_dask._jobs.data import TrainingData, check_apart, check_shared, open_training_data
from graem_dask._jobs.fitting import Fitting
from graem_dask._jobs.summary import Trained, timing
from graem_dask._model.warm.carry_over import count_changes
from graem_dask._progress import Reporter
from graem_dask._refit.gate import Gate
from graem_dask._refit.job_file import Job
from graem_dask._refit.last_night import score_last_night
from graem_dask._refit.lists import Lists, change_between
from graem_dask._store.arrays import Checksums
from graem_dask._store.dataset import Dataset
from graem_dask._store.kept import KeptFolder
from graem_dask._store.location import Location, RefusedError
from graem_dask._store.model import LISTS, SIMILAR, StoredModel, readable
from graem_dask._store.names import new_name, time_of
from graem_dask._store.retention import clear_dead_runs, keep_last
from graem_dask._store.scratch import scratch_folder
from graem_dask._store.swap import is_atomic
from graem_dask._store.versions import ModelStore, Pointer
from graem_dask._summary import RunResult, Summary, held_out_score
from graem_dask._tables.sources import Source


@dataclass(frozen=True)
class Refit:
    """A job file's refit, with its training data and model store opened."""

    job: Job
    data: TrainingData
    store: ModelStore
    reporter: Reporter
    lists: Lists | None
    kept: Kept | None  # what earlier runs ingested, if this one may use and add to it

    @staticmethod
    def open(job: Job, reporter: Reporter) -> "Refit":
        """Open the job's store and inputs, and check all that can be checked without a cluster."""
        store = ModelStore(Location.of(job.output.store))
        store.check_writable()
        kept = Kept.open(KeptFolder(store), job.data) if job.refit.incremental else None
        ratings, known = Source.of(job.data.ratings), kept.index.plan_of if kept else None
        data, model = open_training_data(ratings, job.data, job.model, store, known)
        check_apart(data, store.root, job.layout)
        lists, objective = None, model.objective or "rating"
        if job.recommend:
            lists = Lists.open(job.recommend, objective, job.data, reporter)
        kept = kept if isinstance(data, Inputs) else None
        return Refit(replace(job, model=model), data, store, reporter, lists, kept)

    def dry_run(self, runner: Runner) -> RunResult:
        """Do a dry run: check the workers' memory and access to storage, and return a description
        of the inputs. Nothing is fitted, and no files are left.
        """
        needed_bytes = dict.fromkeys(runner.workers, PROCESS_BYTES)
        check_fits(runner, needed_bytes, "any fit", "", self.reporter)
        for scratch in dict.fromkeys((None, self.job.output.scratch)):
            with scratch_folder(self.store.root, scratch) as folder:
                check_shared(runner, self.data, folder)
                writes = [
                    runner.task(Location.write, folder / str(home), b"written", home=home)
                    for home in range(len(runner.workers))
                ]
                runner.fetch(writes)
                if scratch is None:
                    self._check_swaps(folder / "swap")
                    self._check_deletes(folder / "swap")
        tables = self.data.tables if isinstance(self.data, Inputs) else {}
        self.reporter.warn(*(doubt for table in tables.values() for doubt in table.doubts))
        return {
            "outcome": "dry_run",
            "method": self.job.model.method,
            "inputs": {
                name: {"source": str(table.source), "columns": table.columns}
                for name, table in tables.items()
            },
            "workers": len(runner.workers),
            **self._store_fields(),
        }

    def _check_swaps(self, probe: Location) -> None:
        """Warn if the store lacks atomic compare-and-swap, which concurrent publishing needs."""
        if not is_atomic(probe):
            self.reporter.warn(
                f"{self.store.root} has no conditional writes, so two runs that publish in the "
                "same instant can miss each other's gate; run one job on it at a time"
            )

    def _check_deletes(self, probe: Location) -> None:
        """Delete `probe`, and warn if storage refuses."""
        try:
            probe.erase()
        except RefusedError as error:
            self.reporter.warn(f"{error}, or old versions and scratch files will pile up")

    def unchanged(self) -> RunResult | None:
        """Return the run's result if the kept index shows that there is nothing to do. This reads
        no input, and needs no cluster."""
        if not (self.kept and isinstance(self.data, Inputs)):
            return None
        last, pointer = last_run_if_unchanged(self.kept, self.data), self.store.pointer()
        before = next(readable(self.store, pointer), None)
        if not (last and before and pointer.current == before.version and not pointer.is_guess):
            return None
        if not self._is_unchanged(before, last["data_digest"]):
            return None
        self.reporter.warn(*last["warnings"])
        inputs = {name: account | {"files_read": 0} for name, account in last["inputs"].items()}
        summary = before.summary | timing(self.reporter) | {"inputs": inputs}
        return self._tidied(summary, "unchanged", pointer)

    def run(self, runner: Runner, force: bool) -> RunResult:
        """Ingest the data, fit a model unless nothing changed, publish it if the quality gate
        passes, and remove old versions. Return the summary with the outcome.

        With `force`, fit and publish even if nothing changed, or the gate objects; and read all
        the input, so that nothing is kept of files that are gone.
        """
        job, pointer = self.job, self.store.pointer()
        before = next(readable(self.store, pointer), None)
        is_current_unreadable = pointer.is_guess or pointer.current != (before and before.version)
        if pointer.published and is_current_unreadable:
            self.reporter.warn(
                f"the current version of {self.store.root} cannot be read; `graem versions "
                "--verify` names the damage"
            )
        start = before if job.refit.warm_start else None
        fitting = Fitting(runner, self.store, job.model, job.layout, self.reporter)
        with fitting.held(self.data, start) as run:
            # The probe must be on the store's storage, and a chosen scratch folder may not be.
            in_store = scratch_folder(self.store.root, None)
            with in_store if job.output.scratch else nullcontext(run.scratch) as folder:
                self._check_swaps(folder / f"swap-{new_name()}")  # a dead run may have left one
            if not self.kept:
                KeptFolder(self.store).remove(self.reporter)
            kept = self.kept.emptied() if self.kept and force else self.kept
            dataset = fitting.ingested(run, self.data, kept)
            if self.lists:
                self.lists.check_against(dataset)
            if before and not force and self._is_unchanged(before, dataset.group.digest()):
                summary, outcome = before.summary | timing(self.reporter), "unchanged"
                summary["inputs"] = dataset.summary()["inputs"]
            else:
                trained, summary = fitting.train(run, dataset, start)
                summary["last_night"] = self._last_night(runner, dataset, before)
                self._count_changed_edges(trained, summary, before)
                gate = Gate(runner, dataset, job.gate, self.reporter)
                summary["began"] = time_of(run.scratch.name).isoformat()
                finalise = partial(self._lists_and_verdict, gate, pointer, before)
                summary = fitting.write(run, trained, summary, finalise)
                outcome = self._publish(summary, gate, before, force)
        return self._tidied(summary, outcome, pointer)

    def _tidied(self, summary: Summary, outcome: str, pointer: Pointer) -> RunResult:
        """Remove dead runs' files and old versions, and return the run's result."""
        clear_dead_runs(self.store, self.reporter)
        keep = None if pointer.is_guess else self.job.output.keep
        removed = keep_last(self.store, keep, self.reporter) if keep else []
        folder = self.store.location(summary["version"])  # the store may have been moved
        similar = summary.get("similar_items")
        return {
            **summary,
            "outcome": outcome,
            "published": outcome == "published",
            "removed": removed,
            "recommendations": str(folder / LISTS) if summary.get("lists") else None,
            "similar_items": similar and similar | {"file": str(folder / SIMILAR)},
            **self._store_fields(),
        }

    def _last_night(
        self, runner: Runner, dataset: Dataset, before: StoredModel | None
    ) -> dict[str, Any] | None:
        """Return the current version's score on the events that are newer than it, if measured."""
        with suppress(DamagedStoreError):  # the gate says so
            if before and (
                found := runner.fetch_one(runner.task(score_last_night, dataset, before))
            ):
                return found._asdict()
        return None

    def _lists_and_verdict(
        self, gate: Gate, pointer: Pointer, before: StoredModel | None, model: StoredModel
    ) -> tuple[Summary, Checksums]:
        """Write the new model's recommendation lists, if the job has any, and run the quality gate.
        Return the fields to add to its summary, and the new files' checksums.
        """
        facts: Summary = {}
        checksums: Checksums = {}
        if self.lists:
            facts, checksums = self.lists.write(gate.runner, model, self.reporter)
            model = model.with_additions(facts, checksums)
        if before and (lists := facts.get("lists")):
            with suppress(DamagedStoreError):
                lists["change"] = change_between(before, model)
        return facts | {"gate": gate.judge(model, self.store, pointer)}, checksums

    def _store_fields(self) -> RunResult:
        return {"out": str(self.store.root), "current": self.store.pointer().current}

    def _is_unchanged(self, before: StoredModel, data_digest: str) -> bool:
        """Return whether the version `before` has the same data, settings and list options as this
        job, and the current version is undamaged, so that no refit is needed.
        """
        lists = before.summary.get("lists") or {}
        previous = before.data_digest, before.model_settings, lists.get("digests")
        wanted = data_digest, self.job.model, self.lists and self.lists.digests
        if previous != wanted:
            return False
        try:  # a damaged model must be replaced even if its inputs are unchanged
            self.store.open().verify()
        except InputError as error:
            self.reporter.warn(f"fitting unchanged inputs again, since {error}")
            return False
        return True

    def _count_changed_edges(
        self, trained: Trained, summary: Summary, before: StoredModel | None
    ) -> None:
        """Add to each graph in `summary` how many edges were newly dropped or restored since the
        version `before`. The counts are None where the two cannot be compared.
        """
        both_use_graphs = before and "pmf" not in (summary["method"], before.summary["method"])
        for side, graph in summary["graphs"].items():
            graph |= {"newly_dropped": None, "restored": None}
            if before and both_use_graphs and side in before.summary["graphs"]:
                try:
                    pruning = trained.outcome.prunings.get(side)
                    graph |= count_changes(trained.problem, before, side, pruning)
                except DamagedStoreError as error:
                    self.reporter.warn(f"changed edges are not counted, since {error}")

    def _publish(
        self, summary: Summary, gate: Gate, before: StoredModel | None, force: bool
    ) -> str:
        """Try to make the new version current, and return "published", "held_back" or "superseded".
        The gate judges again, in case the current version changed while this run worked.
        """
        outcome, model = "published", StoredModel.at(self.store.location(summary["version"]))

        def may_replace(pointer: Pointer) -> bool:
            nonlocal outcome
            current = next(readable(self.store, pointer), None)
            summary["gate"] = gate.judge(model, self.store, pointer)
            other = current if current and current.version != (before and before.version) else None
            if other and other.summary.get("began", "") > summary["began"]:
                outcome = "superseded"  # another run, which read later inputs, has published
            else:
                outcome = "published" if summary["gate"]["passed"] or force else "held_back"
            return outcome == "published"

        self.store.publish(summary["version"], may_replace)
        if summary["gate"]["against"] and held_out_score(summary) is None:
            self.reporter.warn("too few ratings to hold any out, so the gate judged only by size")
        return outcome
