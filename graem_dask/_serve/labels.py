"""Titles or names to put beside ids."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import pyarrow as pa

from graem_dask._errors import InputError
from graem_dask._ids.arrays import UNKNOWN, joined, positions_in, text
from graem_dask._progress import Reporter
from graem_dask._serve.output import LABEL, Sink
from graem_dask._settings.data import DataSettings, ReadSettings
from graem_dask._sides import Side, other_side
from graem_dask._summary import Summary
from graem_dask._tables.columns import FEATURE
from graem_dask._tables.faults import Faults
from graem_dask._tables.id_columns import encode_ids
from graem_dask._tables.kinds import ITEM, USER, Reading, normalise_name
from graem_dask._tables.messages import listed
from graem_dask._tables.numbers import as_floats
from graem_dask._tables.parts import Part, RawBatch
from graem_dask._tables.reader import Table, open_table, run_on_parts
from graem_dask._tables.sources import Paths, Source

_TITLE_SUFFIXES = "title", "name", "label"


class Labels(NamedTuple):
    """A look-up from ids to display text, such as films' titles."""

    ids: pa.Array
    texts: pa.Array

    def of(self, ids: pa.Array) -> pa.Array:
        """Return the label of each id, or null where it has none."""
        at = positions_in(ids, self.ids)
        return self.texts.take(pa.array(at, mask=at == UNKNOWN))


def read_labels(
    tables: Sequence[Paths], default: Side, read: ReadSettings, reporter: Reporter
) -> dict[Side, Labels]:
    """Read tables of labels, and return them by side. A table belongs to the `default` side, unless
    it has a column named like the other side's ids and none named like this side's."""
    settings, found = DataSettings(**read.for_side_tables().model_dump()), dict[Side, Labels]()

    def opened(paths: Paths, side: Side) -> Table:
        reading = replace(Reading.of_features(side, settings), layout="wide").without_flags()
        return open_table(Source.of(paths), reading)

    for paths in tables:
        names = {normalise_name(name) for name in opened(paths, default).columns.values()}
        named = [role.name for role in (USER, ITEM) if names & {*role.usual_names} - {"username"}]
        side = other_side(default) if named == [other_side(default)] else default
        labels = _read(opened(paths, side), reporter)
        if earlier := found.get(side):  # the later table's label wins
            texts = pa.concat_arrays([labels.texts, earlier.texts])
            labels = Labels(joined([labels.ids, earlier.ids]), texts)
        found[side] = labels
    return found


def side_to_label(summary: Summary) -> Side:
    """Return the side that a report's labels belong to by default: the items, except for a rating
    model with only a user graph, whose report shows no items."""
    is_of_ratings = summary.get("objective", "rating") == "rating"
    return "user" if is_of_ratings and [*summary["graphs"]] == ["user"] else "item"


def _read(table: Table, reporter: Reporter) -> Labels:
    """Read the ids and the labels of a whole table, which must not be empty."""

    def read(parts: list[Part]) -> list[RawBatch]:
        return [raw for part in parts for raw in part.batches()]

    if not (batches := run_on_parts(table, read, reporter)):
        raise InputError(f"{table.source} has no labels; give a table of ids and titles")
    reporter.warn(*(warning for raw in batches for warning in raw.warnings))
    ids = (encode_ids(raw.columns["id"], "id", Faults(raw.place)).values() for raw in batches)
    texts = [text(_label_column(raw)) for raw in batches]
    return Labels(joined([*ids]), pa.concat_arrays(texts))


def _label_column(raw: RawBatch) -> pa.Array:
    """Choose the column of labels: one that is named like a title, or else the first that is not
    numeric, or else the first beside the id."""
    columns = {
        normalise_name(role.removeprefix(FEATURE)): column
        for role, column in raw.columns.items()
        if role != "id" and not pa.types.is_nested(column.type)
    }
    titles = [columns[name] for end in _TITLE_SUFFIXES for name in columns if name.endswith(end)]
    non_numeric = (column for column in columns.values() if as_floats(column, None)[1].any())
    for column in (*titles, *non_numeric, *columns.values()):
        return column
    raise InputError(f"{raw.place(0)}: there is no column of text beside the id")


@dataclass(frozen=True)
class LabellingSink:
    """A sink that inserts a column of labels after each column of ids that has labels, and passes
    the table on to another sink."""

    sink: Sink
    sides: dict[str, Side]  # by column
    labels: dict[Side, Labels]
    reporter: Reporter

    def write(self, schema: pa.Schema, batches: Iterable[pa.Table]) -> None:
        for side in self.labels.keys() - self.sides.values():
            self.reporter.warn(f"the labels are of {side}s, of which this table has none")
        labelled_schema = self._add_labels(schema.empty_table()).schema
        self.sink.write(labelled_schema, map(self._add_labels, batches))

    def _add_labels(self, batch: pa.Table) -> pa.Table:
        """Return the batch with its columns of labels. Warn if no id of a column has a label."""
        for name, side in self.sides.items():
            if name in batch.column_names and (labels := self.labels.get(side)):
                texts = labels.of(ids := batch[name].combine_chunks())
                if ids.null_count < texts.null_count == len(ids):
                    self.reporter.warn(
                        f"many {side}s have no label; the labels have ids like "
                        f"{listed(labels.ids[:3])}"
                    )
                batch = batch.add_column(batch.column_names.index(name) + 1, name + LABEL, texts)
        return batch
