"""What a fit trains on: users' files, or a data set that was ingested from them."""

from graem_dask._cluster.runner import Runner
from graem_dask._errors import InputError
from graem_dask._events import Reporter
from graem_dask._ingest.pipeline import Ingest, Inputs
from graem_dask._settings import SIDES, GraphSettings, LayoutSettings
from graem_dask._store.arrays import METADATA
from graem_dask._store.dataset import Dataset, is_dataset
from graem_dask._store.location import Location, StorageError
from graem_dask._store.scratch import scratch_folder

TrainingData = Dataset | Inputs


def open_training_data(source: Location, graphs: GraphSettings) -> TrainingData:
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


def check_shared(runner: Runner, data: TrainingData, scratch: Location, *others: Location) -> None:
    """Refuse workers that cannot see the data, or that have a scratch folder of their own."""
    (probe := scratch / "probe").write(b"seen", durable=False)
    files = [data.group.root / METADATA] if isinstance(data, Dataset) else data.sample_files()
    runner.check_visible(*files, *others, probe)


def ingest(
    runner: Runner, inputs: Inputs, out: Location, layout: LayoutSettings, reporter: Reporter
) -> Dataset:
    inputs.check_apart_from(out)
    with scratch_folder(out, layout.scratch) as scratch, reporter.phase("ingest"):
        check_shared(runner, inputs, scratch)
        return Ingest(runner, out, scratch / "shuffle", layout.blocks, reporter).run(inputs)
