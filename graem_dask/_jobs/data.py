"""What a fit trains on: users' files, or a data set that was ingested from them."""

from graem_dask._cluster.runner import Runner
from graem_dask._errors import InputError
from graem_dask._events import Reporter
from graem_dask._ingest.inputs import Inputs
from graem_dask._ingest.pipeline import Ingest
from graem_dask._settings import DataSettings, LayoutSettings, flag_name
from graem_dask._store.arrays import METADATA
from graem_dask._store.dataset import Dataset, is_dataset
from graem_dask._store.location import Location, reading_input
from graem_dask._store.scratch import scratch_folder

TrainingData = Dataset | Inputs


def open_training_data(source: Location, settings: DataSettings, seed: int) -> TrainingData:
    """Check what can be checked before a cluster is started."""
    with reading_input():
        ingested = is_dataset(source)
    if not ingested:
        return Inputs.open(source, settings, seed)
    if given := [
        *settings.model_dump(include=set(DataSettings.model_fields), exclude_defaults=True)
    ]:
        raise InputError(
            f"{source} is an ingested data set, which holds its own graphs; give "
            f"{flag_name(given[0])} to `graem ingest`, or fit from the ratings"
        )
    return Dataset.open(source)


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
