"""What a fit trains on: users' files, or a data set that was ingested from them."""

from contextlib import suppress
from dataclasses import replace

from graem_dask._cluster.runner import Runner
from graem_dask._errors import DamagedStoreError, InputError
from graem_dask._ingest.inputs import Inputs
from graem_dask._ingest.pipeline import Ingest
from graem_dask._progress import Reporter
from graem_dask._settings.base import flag_name
from graem_dask._settings.cluster import LayoutSettings
from graem_dask._settings.data import DataSettings
from graem_dask._settings.model import ModelSettings
from graem_dask._sides import SIDES, Side
from graem_dask._store.arrays import METADATA
from graem_dask._store.dataset import Dataset, is_dataset
from graem_dask._store.location import Location, reading_input
from graem_dask._store.model import readable
from graem_dask._store.scratch import scratch_folder
from graem_dask._store.versions import ModelStore
from graem_dask._tables.id_index import IdIndex
from graem_dask._tables.ids import has_decimals
from graem_dask._tables.sources import Source

TrainingData = Dataset | Inputs

_FEW_ROWS, _FEW_FILES, _FEW_BYTES = 2**25, 64, 2**28
_SKEWED = 0.2  # of their range: the mean of counts lies this near the lowest, and of stars never


def open_training_data(
    given: Source | Location,
    settings: DataSettings,
    model: ModelSettings,
    store: ModelStore | None = None,
) -> tuple[TrainingData, ModelSettings]:
    """Check what can be checked before a cluster is started, and settle the objective.

    A store's objective changes only when it is named: an export that lost its ratings must fail.
    """
    objective = model.objective or (store.objective() if store else None)
    source, *others = (table := Source.of(given)).paths
    with reading_input():
        ingested = not (others or (source.is_http and "?" in source.url)) and is_dataset(source)
    if not ingested:
        inputs = Inputs.open(table, settings, model.seed, objective)
        inputs = replace(inputs, as_text=_sides_with_decimal_ids(store)) if store else inputs
        return inputs, model.resolved(inputs.objective)
    if flags := [
        *settings.model_dump(include=set(DataSettings.model_fields), exclude_defaults=True)
    ]:
        raise InputError(
            f"{source} is an ingested data set, which holds its own graphs; give "
            f"{flag_name(flags[0])} to `graem ingest`, or fit from the ratings"
        )
    dataset = Dataset.open(source)
    if (objective, dataset.objective) == ("rating", "ranking"):
        raise InputError(
            f"{source} was ingested for ranking, so it holds no ratings; give --objective "
            "ranking, or ingest it again with --objective rating"
        )
    return dataset, model.resolved(objective or dataset.objective)


def _sides_with_decimal_ids(store: ModelStore) -> frozenset[Side]:
    """A store that knows a user as "7.0" goes on knowing them so."""
    for model in readable(store, store.pointer()):
        with suppress(DamagedStoreError):
            return frozenset(s for s in SIDES if has_decimals(IdIndex.of(model, s).sample()))
    return frozenset()


def is_small(data: TrainingData) -> bool:
    """Whether a fit takes seconds and a gigabyte or two, to which a scheduler would only add."""
    if isinstance(data, Dataset):
        return data.statistics.count + sum(own.count for own in data.edges.values()) <= _FEW_ROWS
    files = [file for table in data.tables.values() for file in table.files]
    return len(files) <= _FEW_FILES and sum(file.size() for file in files) <= _FEW_BYTES


def check_suits(dataset: Dataset, settings: ModelSettings, reporter: Reporter) -> None:
    """Warn of numbers that the objective will make little of."""
    numbers = dataset.statistics
    span, remedy = numbers.highest - numbers.lowest, "to make lists, give --objective ranking"
    are_whole = numbers.lowest.is_integer() and numbers.highest.is_integer()
    if settings.objective == "ranking":
        if dataset.objective == "rating" and span:
            reporter.warn(
                "this data set was ingested for ratings, so each pair counts once; to use its "
                "numbers, ingest it with --objective ranking"
            )
    elif not span and numbers.count > 1:
        reporter.warn(
            f"every rating is {numbers.lowest:g}, which leaves nothing to predict; {remedy}"
        )
    elif are_whole and numbers.lowest >= 0 and numbers.mean - numbers.lowest < _SKEWED * span:
        reporter.warn(
            f"the ratings run from {numbers.lowest:g} to {numbers.highest:g} with a mean of "
            f"{numbers.mean:.3g}, so they look like counts; {remedy}"
        )


def check_apart(data: TrainingData, out: Location, layout: LayoutSettings) -> None:
    """Refuse to write where the next run would take the files for input."""
    if isinstance(data, Inputs):
        data.check_apart_from(out)
        if layout.scratch:
            data.check_apart_from(Location.of(layout.scratch) / "run")


def check_shared(runner: Runner, data: TrainingData, scratch: Location, *others: Location) -> None:
    """Refuse workers that cannot see the data, or that have a scratch folder of their own."""
    files = [data.group.root / METADATA] if isinstance(data, Dataset) else data.sample_files()
    check_shared_folder(runner, scratch, *files, *others)


def check_shared_folder(runner: Runner, folder: Location, *others: Location) -> None:
    (probe := folder / "probe").write(b"seen", durable=False)
    runner.check_visible(*others, probe)


def ingest(
    runner: Runner, inputs: Inputs, out: Location, layout: LayoutSettings, reporter: Reporter
) -> Dataset:
    """The job of `graem ingest`."""
    check_apart(inputs, out, layout)
    with scratch_folder(out, layout.scratch) as scratch:
        check_shared(runner, inputs, scratch)
        return Ingest(runner, out, scratch, layout.blocks, reporter).run(inputs)
