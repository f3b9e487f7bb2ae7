"""The steps of a fit. Each resumes from what a crashed run of the same job left in scratch."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

from graem_dask._cluster.checkpoints import Checkpoints
from graem_dask._cluster.runner import Runner
from graem_dask._errors import DamagedStoreError, GraemError
from graem_dask._ingest.inputs import Inputs
from graem_dask._ingest.kept.index import Kept
from graem_dask._ingest.kept.ingest import ingest_with_kept
from graem_dask._ingest.pipeline import Ingest
from graem_dask._jobs.data import TrainingData, check_apart, check_shared, check_suits
from graem_dask._jobs.summary import Trained, timing
from graem_dask._model.data.by_time import choose_holdout
from graem_dask._model.data.loading import load_problem
from graem_dask._model.data.problem import Problem
from graem_dask._model.descent.training import Trainer
from graem_dask._model.layout.blocks import Layout
from graem_dask._model.layout.memory import check_memory
from graem_dask._model.layout.sizing import plan_layout
from graem_dask._model.output.export import export
from graem_dask._model.output.outcome import Outcome
from graem_dask._model.plan import objective_of, train
from graem_dask._model.ranking.held_out import has_few_returning_users
from graem_dask._model.warm.start import WarmStart, cold_start_reason
from graem_dask._progress import Reporter
from graem_dask._scores import METRICS
from graem_dask._settings.base import flag_name
from graem_dask._settings.cluster import LayoutSettings
from graem_dask._settings.model import TERM_WEIGHTS, ModelSettings
from graem_dask._store import versions
from graem_dask._store.arrays import METADATA, Checksums
from graem_dask._store.dataset import Dataset
from graem_dask._store.location import Location
from graem_dask._store.manifest import Group, digest, write_group
from graem_dask._store.model import StoredModel
from graem_dask._store.runs import Run, claim_run
from graem_dask._summary import Summary
from graem_dask._version import __version__

# A hook that writes more files into a new version, and returns summary entries and their checksums.
Annex = Callable[[StoredModel], tuple[Summary, Checksums]]


@dataclass(frozen=True)
class Fitting:
    """Runs one fit as steps: claim a run, ingest, train, and write a version into `store`."""

    runner: Runner
    store: versions.ModelStore
    settings: ModelSettings  # resolved, as `open_training_data` returns them
    layout: LayoutSettings
    reporter: Reporter
    arguments: dict[str, Any] = field(default_factory=dict)  # of an estimator, to be recorded

    def fit(self, data: TrainingData, start: StoredModel | None = None) -> Summary:
        """Ingest if needed, fit, and publish a new version whatever its quality."""
        with self.held(data, start) as run:
            trained, summary = self.train(run, self.ingested(run, data), start)
            summary = self.write(run, trained, summary)
            self.store.publish(summary["version"], may_replace=lambda pointer: True)
        return summary

    @contextmanager
    def held(self, data: TrainingData, start: StoredModel | None) -> Iterator[Run]:
        """Claim a run and its scratch folder for this fit, and check that the workers can see them.

        A crashed run with the same release, inputs, settings and warm start is taken over.
        """
        check_apart(data, self.store.root, self.layout)
        inputs = data.stamps() if isinstance(data, Inputs) else data.group.digest()
        choices = self.settings.model_dump(), self.layout.blocks, start and start.version
        work = digest([__version__, inputs, *choices])
        with claim_run(self.store, self.layout.scratch, work, self.reporter) as run:
            check_shared(self.runner, data, run.scratch, run.file)
            yield run

    def ingested(self, run: Run, data: TrainingData, kept: Kept | None = None) -> Dataset:
        """Return `data` as a data set: ingest it, or reuse a crashed run's if it is intact. With
        `kept`, only the files that it lacks are read."""
        if isinstance(data, Dataset):
            return data
        root = run.scratch / "dataset"
        if run.resumed and (root / METADATA).exists():
            try:
                dataset = Dataset.open(root)
                dataset.group.verify()
            except DamagedStoreError as error:
                self.reporter.warn(f"ingesting again, since {error}")
            else:
                self.reporter.note(f"Going on from the data that {run.scratch.name} ingested.")
                self.reporter.warn(*dataset.warnings)
                return dataset
        ingest = Ingest(self.runner, root, run.scratch, self.layout.blocks, self.reporter)
        return ingest_with_kept(ingest, data, kept) if kept else ingest.run(data)

    def train(
        self, run: Run, dataset: Dataset, start: StoredModel | None
    ) -> tuple[Trained, Summary]:
        """Train on the data set, and return the result and its summary.

        `start` is a model to warm start from. If a resumed run's checkpoints are damaged, training
        starts afresh.
        """
        # Files that changed while they were read again must not meet the old checkpoints.
        folder = run.scratch / f"fit-{dataset.group.digest()}"
        check_suits(dataset, self.settings, self.reporter)
        run.is_worth_resuming = True
        try:
            return self._train(run, folder, dataset, start)
        except DamagedStoreError as error:
            if not run.resumed:
                raise
            self.reporter.warn(f"starting afresh, since {error}")
            folder.remove()
            return self._train(run, folder, dataset, start)

    def write(
        self, run: Run, trained: Trained, summary: Summary, annex: Annex | None = None
    ) -> Summary:
        """Write the trained model as a new version, and return its summary. It is not published.

        `annex` may add files and summary entries before the manifest is written.
        """
        with self.reporter.phase("write"):
            version = run.begin_version()
            root, summary = self.store.location(version), {"version": version} | summary
            checksums = export(trained.problem, trained.outcome, root)
            _check_arrived(root, checksums)
        recorded = trained.problem.dataset.arguments
        attributes = trained.attributes(summary)
        attributes["arguments"] = recorded | {"blocks": self.layout.blocks} | self.arguments
        if annex:
            entries, added = annex(StoredModel(Group(root, attributes | {"checksums": checksums})))
            summary, checksums = summary | entries, checksums | added
        summary |= timing(self.reporter)
        kind = versions.FORMAT.at(self.settings.format_version)
        write_group(root, kind, attributes | {"summary": summary}, checksums)
        run.confirm()  # no other run has cleared any of it, and none clears a complete version
        return summary

    def _train(
        self, run: Run, folder: Location, dataset: Dataset, start: StoredModel | None
    ) -> tuple[Trained, Summary]:
        """Load the blocks and train, with checkpoints and a replay journal in `folder`."""
        runner, settings, reporter = self.runner, self.settings, self.reporter
        with reporter.phase("load"):
            if start and (cause := cold_start_reason(dataset, settings, start)):
                reporter.note(f"Not starting from version {start.version}: {cause}.")
                start = None
            layout = self._layout(folder / "layout", dataset, start)
            memory = check_memory(runner, dataset, layout, settings, reporter)
            problem, warm = self._load(dataset, layout, start)
        checkpoints = Checkpoints(runner, folder, run.check_still_held)
        trainer = Trainer(checkpoints, reporter, METRICS[settings.objective or "rating"])
        threading = runner.on_one_thread() if layout.is_tiny else nullcontext()
        with runner.journalled(folder / "journal"), threading:
            outcome = train(problem, trainer, warm)
        _warn_if_pruning_hurt(outcome, reporter)
        _warn_if_a_baseline_wins(outcome, reporter)
        for name in TERM_WEIGHTS:
            if outcome.blend and getattr(settings, name):
                reporter.warn(
                    f"{flag_name(name)} is replaced by learnt terms, since the events have times; "
                    "--holdout random keeps it"
                )
        trained = Trained(problem, outcome, trainer.history, trainer.metric)
        return trained, trained.summary() | {
            "memory": memory,
            "warm_start": warm.model.version if warm else None,
            "resumed_sweeps": trainer.replayed,
        }

    def _layout(self, file: Location, dataset: Dataset, start: StoredModel | None) -> Layout:
        """Return the block layout that a crashed run saved in `file`, or plan and save one."""
        if file.exists():
            return Layout.load(file)
        rank = start.summary["rank"] if start else None
        layout = plan_layout(
            self.runner, dataset, self.settings, self.layout.blocks, self.reporter, rank
        )
        layout.save(file)
        return layout

    def _load(
        self, dataset: Dataset, layout: Layout, start: StoredModel | None
    ) -> tuple[Problem, WarmStart | None]:
        """Load the blocks, and a warm start from `start` unless that is damaged. Warns if the
        latest rows cannot be held out as wanted."""
        settings, holdout = self.settings, choose_holdout(dataset, self.settings, start)
        problem = load_problem(self.runner, dataset, settings, layout, holdout)
        if start:
            try:
                warm = WarmStart.load(problem, start, objective_of(problem).hyperparameters)
            except DamagedStoreError as error:
                self.reporter.warn(f"not starting from version {start.version}, since {error}")
            else:
                return problem, warm
            del problem  # or the workers would hold the ratings twice
            return self._load(dataset, layout, None)
        cause = _why_not_by_time(problem)
        if cause:
            self.reporter.warn(
                f"pairs are held out at random and times are not used, since {cause}"
            )
        if cause and holdout.by == "time":
            del problem
            problem = load_problem(self.runner, dataset, settings, layout)
        return problem, None


def _why_not_by_time(problem: Problem) -> str | None:
    """Return why the latest rows cannot be held out as the settings ask, or None."""
    dataset, settings = problem.dataset, problem.settings
    if problem.holdout.by == "time":
        if has_few_returning_users(problem):
            return "nearly all of the latest events are by new users"
    elif settings.wants_times and dataset.timeline():
        return "the times are all equal, or nearly"
    elif settings.wants_times and "time" in dataset.summary()["inputs"]["ratings"]["columns"]:
        return (
            "most times cannot be read (--time-format may help), or the data set was ingested "
            "without them (`graem ingest --holdout time` keeps them)"
        )
    elif settings.holdout == "time":
        return "the rows have no times; --time-column names their column"
    return None


def _check_arrived(root: Location, checksums: Checksums) -> None:
    """Raise if the client cannot see every file that the workers wrote under `root`."""
    present = {file.url for file in root.files()}
    if lost := [key for key in checksums if (root / key).url not in present]:
        raise GraemError(
            f"{root / lost[0]} was written but is not there, so nothing was published; check that "
            "all workers share this storage"
        )


def _warn_if_pruning_hurt(outcome: Outcome, reporter: Reporter) -> None:
    """Warn if the held-out score is over 1% worse with pruned graphs than with the given ones."""
    given, pruned = (outcome.scores[name] for name in ("given_graph", "pruned_graph"))
    if given and pruned and pruned.is_worse_than(given, by=0.01):
        reporter.warn(
            f"with pruning, {pruned.change_from(given)}; try --prune none, or under the sign "
            "rule --em-rounds 2 or a lower --tau"
        )


def _warn_if_a_baseline_wins(outcome: Outcome, reporter: Reporter) -> None:
    """Warn if the model's held-out score is below the trending list's, or 5% below popularity's."""
    score = outcome.score
    trending, popularity = map(outcome.scores.get, ("trending", "popularity"))
    if score and trending and trending.beats(score):
        reporter.warn(
            f"on the latest events the lists reach {score}, and a list of the trending items "
            f"{trending.value:.4f}; there may be too few events, or little but trend in them"
        )
    elif score and popularity and score.is_worse_than(popularity, by=0.05):
        reporter.warn(
            f"on held-out events the lists reach {score}, and the most popular items "
            f"{popularity.value:.4f}; there may be too few events, or no pattern in them"
        )
