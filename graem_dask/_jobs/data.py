"""What a fit trains on: users' files, or a data set that was ingested from them."""

from contextlib import suppress
from dataclasses import replace
from typing import Literal

from graem_dask._cluster.runner import Runner
from graem_dask._errors import DamagedStoreError, InputError
from graem_dask._ids.arrays import has_decimals
from graem_dask._ids.index import IdIndex
from graem_dask._ingest.inputs import Inputs
from graem_dask._ingest.pipeline import Ingest
from graem_dask._progress import Reporter
from graem_dask._settings.base import flag_name
from graem_dask._settings.cluster import LayoutSettings
from graem_dask._settings.data import DataSettings
from graem_dask._settings.model import ModelSettings, ObjectiveName
from graem_dask._sides import SIDES, Side
from graem_dask._store.arrays import METADATA
from graem_dask._store.dataset import Dataset, is_dataset
from graem_dask._store.location import Location, reading_input
from graem_dask._store.model import readable
from graem_dask._store.scratch import scratch_folder
from graem_dask._store.versions import ModelStore
from graem_dask._tables.reader import KnownPlans
from graem_dask._tables.sources import Source

TrainingData = Dataset | Inputs

_FEW_ROWS, _FEW_FILES, _FEW_BYTES = 2**25, 64, 2**28
_SKEWED = 0.2  # of the range: counts have a mean this near their minimum, and star ratings never do


def open_training_data(
    given: Source | Location,
    settings: DataSettings,
    model: ModelSettings,
    store: ModelStore | None = None,
    known: KnownPlans | None = None,
) -> tuple[TrainingData, ModelSettings]:
    """Open raw tables or an ingested data set, and return it with the resolved model settings.

    It checks what it can before a cluster is started. A store keeps its objective unless another is
    named, so that an export that has lost its ratings column fails.
    """
    objective = model.objective or (store.objective() if store else None)
    source, *others = (table := Source.of(given)).paths
    with reading_input():
        is_table = others or source.is_in_catalogue or (source.is_http and "?" in source.url)
        ingested = not is_table and is_dataset(source)
    if not ingested:
        inputs = Inputs.open(table, settings, model.seed, objective, known)
        inputs = replace(inputs, as_text=_sides_with_decimal_ids(store)) if store else inputs
        model = model.resolved(inputs.objective)
        return replace(inputs, keeps_times=model.wants_times), model
    if flags := settings.model_dump(include=set(DataSettings.model_fields), exclude_defaults=True):
        raise InputError(
            f"{source} is an ingested data set, which holds its own graphs; give "
            f"{flag_name(next(iter(flags)))} to `graem ingest`, or fit from the ratings"
        )
    dataset = Dataset.open(source)
    if (objective, dataset.objective) == ("rating", "ranking"):
        raise InputError(
            f"{source} was ingested for ranking, so it holds no ratings; give --objective "
            "ranking, or ingest it again with --objective rating"
        )
    return dataset, model.resolved(objective or dataset.objective)


def _sides_with_decimal_ids(store: ModelStore) -> frozenset[Side]:
    """Return the sides on which the store's model has ids such as "7.0", which must stay text."""
    for model in readable(store, store.pointer()):
        with suppress(DamagedStoreError):
            return frozenset(s for s in SIDES if has_decimals(IdIndex.of(model, s).sample()))
    return frozenset()


def open_for_ingest(
    source: Source,
    settings: DataSettings,
    seed: int,
    objective: ObjectiveName | None,
    holdout: Literal["time", "random"] | None,
) -> Inputs:
    """Open the tables of `graem ingest`. Their times are kept if a fit would use them."""
    inputs = Inputs.open(source, settings, seed, objective)
    model = ModelSettings(objective=inputs.objective, holdout=holdout)
    return replace(inputs, keeps_times=model.wants_times)


def is_small(data: TrainingData) -> bool:
    """Whether the data is small enough to fit without a Dask scheduler: seconds, and 1 or 2 GB."""
    if isinstance(data, Dataset):
        edges = sum(graph.count for graph in data.edges.values())
        return data.statistics.count + edges <= _FEW_ROWS
    files = [file for table in data.tables.values() for file in table.files]
    return len(files) <= _FEW_FILES and sum(file.size() for file in files) <= _FEW_BYTES


def check_suits(dataset: Dataset, settings: ModelSettings, reporter: Reporter) -> None:
    """Warn if the values do not suit the objective: constant or count-like ratings, for example."""
    stats = dataset.statistics
    span, remedy = stats.highest - stats.lowest, "to make lists, give --objective ranking"
    are_whole = stats.lowest.is_integer() and stats.highest.is_integer()
    if settings.objective == "ranking":
        if dataset.objective == "rating" and span:
            reporter.warn(
                "this data set was ingested for ratings, so each pair counts once; to use its "
                "numbers, ingest it with --objective ranking"
            )
    elif not span and stats.count > 1:
        reporter.warn(
            f"every rating is {stats.lowest:g}, which leaves nothing to predict; {remedy}"
        )
    elif are_whole and stats.lowest >= 0 and stats.mean - stats.lowest < _SKEWED * span:
        reporter.warn(
            f"the ratings run from {stats.lowest:g} to {stats.highest:g} with a mean of "
            f"{stats.mean:.3g}, so they look like counts; {remedy}"
        )


def check_apart(data: TrainingData, out: Location, layout: LayoutSettings) -> None:
    """Refuse an output or scratch location whose files the next run would take for input."""
    if isinstance(data, Inputs):
        data.check_apart_from(out)
        if layout.scratch:
            data.check_apart_from(Location.of(layout.scratch) / "run")


def check_shared(runner: Runner, data: TrainingData, scratch: Location, *others: Location) -> None:
    """Refuse workers that cannot see the data, or that have a scratch folder of their own."""
    files = [data.group.root / METADATA] if isinstance(data, Dataset) else data.sample_files()
    check_shared_folder(runner, scratch, *files, *others)


def check_shared_folder(runner: Runner, folder: Location, *others: Location) -> None:
    """Write a probe file into `folder`, and check that all workers can see it and `others`."""
    (probe := folder / "probe").write(b"seen", durable=False)
    runner.check_visible(*others, probe)


def ingest(
    runner: Runner, inputs: Inputs, out: Location, layout: LayoutSettings, reporter: Reporter
) -> Dataset:
    """Run `graem ingest`: check the locations, and build a data set at `out` from the inputs."""
    check_apart(inputs, out, layout)
    with scratch_folder(out, layout.scratch) as scratch:
        check_shared(runner, inputs, scratch)
        return Ingest(runner, out, scratch, layout.blocks, reporter).run(inputs)
