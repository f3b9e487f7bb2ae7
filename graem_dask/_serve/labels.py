"""Titles or names to put beside ids."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import pyarrow as pa

from graem_dask._errors import InputError
from graem_dask._progress import Reporter
from graem_dask._serve.output import LABEL, Sink
from graem_dask._settings.data import DataSettings, ReadSettings
from graem_dask._sides import Side, other_side
from graem_dask._summary import Summary
from graem_dask._tables.columns import FEATURE
from graem_dask._tables.faults import Faults
from graem_dask._tables.ids import UNKNOWN, among, encode_ids, joined, text
from graem_dask._tables.kinds import ITEM, USER, Reading, simplified
from graem_dask._tables.messages import listed
from graem_dask._tables.numbers import as_floats
from graem_dask._tables.parts import Part, RawBatch
from graem_dask._tables.reader import Table, open_table, over_parts
from graem_dask._tables.sources import Paths, Source

_USUAL_ENDINGS = "title", "name", "label"


class Labels(NamedTuple):
    ids: pa.Array
    texts: pa.Array

    def of(self, ids: pa.Array) -> pa.Array:
        """Null where there is none."""
        at = among(ids, self.ids)
        return self.texts.take(pa.array(at, mask=at == UNKNOWN))


def read_labels(
    tables: Sequence[Paths], usual: Side, read: ReadSettings, reporter: Reporter
) -> dict[Side, Labels]:
    """A table is of the `usual` side, unless only the other's ids name a column of it."""
    settings, found = DataSettings(**read.for_side_tables().model_dump()), {}

    def opened(paths: Paths, side: Side) -> Table:
        reading = replace(Reading.of_features(side, settings), layout="wide", flag="a header")
        return open_table(Source.of(paths), reading)

    for paths in tables:
        names = {simplified(name) for name in opened(paths, usual).columns.values()}
        named = [role.name for role in (USER, ITEM) if names & {*role.usual_names} - {"username"}]
        side = other_side(usual) if named == [other_side(usual)] else usual
        found[side] = _read(opened(paths, side), reporter)
    return found


def side_to_label(summary: Summary) -> Side:
    """In a report, which shows only the nodes of graphs."""
    return "user" if [*summary["graphs"]] == ["user"] else "item"


def _read(table: Table, reporter: Reporter) -> Labels:
    def read(parts: list[Part]) -> list[RawBatch]:
        return [raw for part in parts for raw in part.batches()]

    if not (batches := over_parts(table, read, reporter)):
        raise InputError(f"{table.source} has no labels; give a table of ids and titles")
    reporter.warn(*(warning for raw in batches for warning in raw.warnings))
    ids = (encode_ids(raw.columns["id"], "id", Faults(raw.place)).values() for raw in batches)
    texts = [text(_label_column(raw)) for raw in batches]
    return Labels(joined([*ids]), pa.concat_arrays(texts))


def _label_column(raw: RawBatch) -> pa.Array:
    """One that is named like a title, or else the first that holds text."""
    columns = {
        simplified(role.removeprefix(FEATURE)): column
        for role, column in raw.columns.items()
        if role != "id" and not pa.types.is_nested(column.type)
    }
    named = [own for end in _USUAL_ENDINGS for name, own in columns.items() if name.endswith(end)]
    worded = (own for own in columns.values() if as_floats(own, None)[1].any())
    for column in (*named, *worded, *columns.values()):
        return column
    raise InputError(f"{raw.place(0)}: there is no column of text beside the id")


@dataclass(frozen=True)
class Labelled:
    """Puts a column of labels after each column of ids that has some."""

    sink: Sink
    sides: dict[str, Side]  # by column
    labels: dict[Side, Labels]
    reporter: Reporter

    def write(self, schema: pa.Schema, batches: Iterable[pa.Table]) -> None:
        for side in self.labels.keys() - self.sides.values():
            self.reporter.warn(f"the labels are of {side}s, of which this table has none")
        self.sink.write(self._with(schema.empty_table()).schema, map(self._with, batches))

    def _with(self, batch: pa.Table) -> pa.Table:
        for name, side in self.sides.items():
            if labels := self.labels.get(side):
                texts = labels.of(ids := batch[name].combine_chunks())
                if len(ids) and texts.null_count == len(ids):
                    self.reporter.warn(
                        f"many {side}s have no label; the labels have ids like "
                        f"{listed(labels.ids[:3])}"
                    )
                batch = batch.add_column(batch.column_names.index(name) + 1, name + LABEL, texts)
        return batch
