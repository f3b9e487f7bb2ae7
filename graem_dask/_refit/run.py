"""One night's refit: start from the current version, and replace it if the gate agrees."""

from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial

from graem_dask._cluster.placement import PROCESS_BYTES
from graem_dask._cluster.runner import Runner
from graem_dask._cluster.workers import check_fits
from graem_dask._errors import DamagedStoreError, InputError
from graem_dask._ingest.inputs import Inputs
from graem_dask._jobs.data import TrainingData, check_apart, check_shared, open_training_data
from graem_dask._jobs.fitting import Fitting
from graem_dask._jobs.summary import Trained, timing
from graem_dask._model.warm.carry_over import count_changes
from graem_dask._progress import Reporter
from graem_dask._refit.gate import Gate
from graem_dask._refit.job_file import Job
from graem_dask._refit.lists import Lists, change_between
from graem_dask._store.arrays import Checksums
from graem_dask._store.dataset import Dataset
from graem_dask._store.location import Location, RefusedError
from graem_dask._store.model import LISTS, StoredModel, readable
from graem_dask._store.names import new_name, time_of
from graem_dask._store.retention import clear_dead_runs, keep_last
from graem_dask._store.scratch import scratch_folder
from graem_dask._store.swap import is_atomic
from graem_dask._store.versions import ModelStore, Pointer
from graem_dask._summary import RunResult, Summary, held_out_score
from graem_dask._tables.sources import Source


@dataclass(frozen=True)
class Refit:
    job: Job
    data: TrainingData
    store: ModelStore
    reporter: Reporter
    lists: Lists | None

    @staticmethod
    def open(job: Job, reporter: Reporter) -> "Refit":
        """Check what can be checked before a cluster is started."""
        store = ModelStore(Location.of(job.output.store))
        store.check_writable()
        data, model = open_training_data(Source.of(job.data.ratings), job.data, job.model, store)
        check_apart(data, store.root, job.layout)
        lists, objective = None, model.objective or "rating"
        if job.recommend:
            lists = Lists.open(job.recommend, objective, job.data.for_side_tables(), reporter)
        return Refit(replace(job, model=model), data, store, reporter, lists)

    def rehearse(self, runner: Runner) -> RunResult:
        """Check write access and the workers' memory, and leave nothing behind."""
        check_fits(
            runner, dict.fromkeys(runner.workers, PROCESS_BYTES), "any fit", "", self.reporter
        )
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
            **self._where(),
        }

    def _check_swaps(self, probe: Location) -> None:
        if not is_atomic(probe):
            self.reporter.warn(
                f"{self.store.root} has no conditional writes, so two runs that publish in the "
                "same instant can miss each other's gate; run one job on it at a time"
            )

    def _check_deletes(self, probe: Location) -> None:
        try:
            probe.erase()
        except RefusedError as error:
            self.reporter.warn(f"{error}, or old versions and scratch files will pile up")

    def run(self, runner: Runner, force: bool) -> RunResult:
        """With `force`, fit and publish even if nothing changed, or the gate objects."""
        job, pointer = self.job, self.store.pointer()
        before = next(readable(self.store, pointer), None)
        if pointer.published and (
            pointer.is_guess or pointer.current != (before and before.version)
        ):
            self.reporter.warn(
                f"the current version of {self.store.root} cannot be read; `graem versions "
                "--verify` names the damage"
            )
        start = before if job.refit.warm_start else None
        fitting = Fitting(runner, self.store, job.model, job.layout, self.reporter)
        with fitting.held(self.data, start) as run:
            is_apart = bool(job.output.scratch)  # the probe must be on the store's own storage
            with (
                scratch_folder(self.store.root, None)
                if is_apart
                else nullcontext(run.scratch) as folder
            ):
                self._check_swaps(folder / f"swap-{new_name()}")  # a dead run's may be there
            dataset = fitting.ingested(run, self.data)
            if self.lists:
                self.lists.check_against(dataset)
            if before and not force and self._is_unchanged(before, dataset):
                summary, outcome = before.summary | timing(self.reporter), "unchanged"
            else:
                trained, summary = fitting.train(run, dataset, start)
                self._count_changed_edges(trained, summary, before)
                gate = Gate(runner, dataset, job.gate, self.reporter)
                summary["began"] = time_of(run.scratch.name).isoformat()
                annex = partial(self._lists_and_verdict, gate, pointer, before)
                summary = fitting.write(run, trained, summary, annex)
                outcome = self._publish(summary, gate, before, force)
        clear_dead_runs(self.store, self.reporter)
        keep = None if pointer.is_guess else job.output.keep
        removed = keep_last(self.store, keep, self.reporter) if keep else []
        lists = self.store.location(summary["version"]) / LISTS  # the store may have been moved
        return {
            **summary,
            "outcome": outcome,
            "published": outcome == "published",
            "removed": removed,
            "recommendations": str(lists) if summary.get("lists") else None,
            **self._where(),
        }

    def _lists_and_verdict(
        self, gate: Gate, pointer: Pointer, before: StoredModel | None, model: StoredModel
    ) -> tuple[Summary, Checksums]:
        facts: Summary = {}
        checksums: Checksums = {}
        if self.lists:
            facts, checksums = self.lists.write(gate.runner, model, self.reporter)
            model = model.with_more(facts, checksums)
        if before and (lists := facts.get("lists")):
            with suppress(DamagedStoreError):
                lists["change"] = change_between(before, model)
        return facts | {"gate": gate.judge(model, self.store, pointer)}, checksums

    def _where(self) -> RunResult:
        return {"out": str(self.store.root), "current": self.store.pointer().current}

    def _is_unchanged(self, before: StoredModel, dataset: Dataset) -> bool:
        lists = before.summary.get("lists") or {}
        then = before.data_digest, before.model_settings, lists.get("digests")
        if then != (dataset.group.digest(), self.job.model, self.lists and self.lists.digests):
            return False
        try:  # a night with nothing to do is no reason to go on serving a damaged model
            self.store.open().verify()
        except InputError as error:
            self.reporter.warn(f"fitting unchanged inputs again, since {error}")
            return False
        return True

    def _count_changed_edges(
        self, trained: Trained, summary: Summary, before: StoredModel | None
    ) -> None:
        for side, graph in summary["graphs"].items():
            graph |= {"newly_dropped": None, "restored": None}
            if (
                before
                and side in before.summary["graphs"]
                and "pmf" not in (summary["method"], before.summary["method"])
            ):
                try:
                    pruning = trained.outcome.prunings.get(side)
                    graph |= count_changes(trained.problem, before, side, pruning)
                except DamagedStoreError as error:
                    self.reporter.warn(f"changed edges are not counted, since {error}")

    def _publish(
        self, summary: Summary, gate: Gate, before: StoredModel | None, force: bool
    ) -> str:
        """The gate judges again if the current version changed while this run worked."""
        outcome, model = "published", StoredModel.at(self.store.location(summary["version"]))

        def may_follow(pointer: Pointer) -> bool:
            nonlocal outcome
            current = next(readable(self.store, pointer), None)
            summary["gate"] = gate.judge(model, self.store, pointer)
            is_rival = current is not None and current.version != (before and before.version)
            if is_rival and current and current.summary.get("began", "") > summary["began"]:
                outcome = "superseded"  # it read later inputs
            else:
                outcome = "published" if summary["gate"]["passed"] or force else "held_back"
            return outcome == "published"

        self.store.publish(summary["version"], may_follow)
        if summary["gate"]["against"] and held_out_score(summary) is None:
            self.reporter.warn("too few ratings to hold any out, so the gate judged only by size")
        return outcome
