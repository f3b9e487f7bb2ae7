"""What the commands that make a table from a model share."""

from collections.abc import Sequence
from dataclasses import dataclass

from graem_dask._cli.options import Result
from graem_dask._progress import Reporter
from graem_dask._serve.labels import LabellingSink, read_labels
from graem_dask._serve.output import MemorySink, Sink, TableOutput
from graem_dask._settings.commands import NewcomerSettings, OutputSettings
from graem_dask._settings.data import ReadSettings
from graem_dask._sides import Side
from graem_dask._store.location import Location
from graem_dask._store.model import StoredModel
from graem_dask._tables.sources import Paths

_MOST_PRINTED = 100_000


@dataclass(frozen=True)
class Serving:
    """A stored model, and the destination of a command's rows: a file, or memory for printing."""

    model: StoredModel
    _sink: TableOutput | MemorySink
    _read: ReadSettings
    _reporter: Reporter

    @staticmethod
    def open(
        root: str,
        version: str | None,
        out: OutputSettings,
        inputs: Sequence[Paths | None],
        reporter: Reporter,
        new: NewcomerSettings | None = None,
        read: ReadSettings | None = None,
    ) -> "Serving":
        """Open a version of the model and the output, and fold in any `new` users and items.

        An output file that overlaps one of the `inputs` is refused.
        """
        model, read = StoredModel.open(Location.of(root), version), read or ReadSettings()
        added = [*filter(None, new.model_dump().values())] if new else []
        sink: TableOutput | MemorySink = MemorySink(_MOST_PRINTED)
        if out.out is not None:
            sink = TableOutput.of(out, model.version, reporter)
            sink.check_apart_from(*inputs, *added)
        if new and added:
            from graem_dask._serve.folding.newcomers import with_new_nodes  # slow to import

            model = with_new_nodes(model, new, read, reporter)
        return Serving(model, sink, read, reporter)

    @property
    def output(self) -> TableOutput:
        """The output file, for commands that require `--out`."""
        assert isinstance(self._sink, TableOutput)
        return self._sink

    def labelled(self, tables: Sequence[str], **sides: Side) -> Sink:
        """Return a sink that adds titles from `tables` beside the ids that it writes.

        `sides` maps each id column to its side. Labels are taken to be for the last of them.
        """
        labels = read_labels(tables, [*sides.values()][-1], self._read, self._reporter)
        return LabellingSink(self._sink, sides, labels, self._reporter)

    def result(self, counts: Result) -> Result:
        """Return the command's result: `counts`, the version, and the output's path or its rows."""
        result = {**counts, "version": self.model.version}
        if isinstance(self._sink, MemorySink):
            return {**result, "out": None, "table": self._sink.table.to_pylist()}
        return {**result, "out": str(self._sink.file)}
