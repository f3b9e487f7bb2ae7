"""The tables that a fit reads, opened and checked before a cluster is started."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from graem_dask._errors import InputError
from graem_dask._ingest.records import Axis
from graem_dask._ingest.repeats import RepeatRule
from graem_dask._ingest.times import TimeOptions
from graem_dask._settings.data import SIDE_TABLES, DataSettings
from graem_dask._settings.model import ObjectiveName
from graem_dask._sides import Side
from graem_dask._store.location import Location
from graem_dask._tables.formats.detect import SimilarityMatrixError
from graem_dask._tables.kinds import EVENTS, KIND_FOR, Reading, TableKind
from graem_dask._tables.reader import KnownPlans, Table, open_table
from graem_dask._tables.sources import Source, check_apart

AXES: dict[Side, Axis] = {"user": "row", "item": "column"}  # of the ratings


@dataclass(frozen=True)
class Inputs:
    """The opened input tables of a fit: the ratings, and any graphs and features."""

    tables: dict[str, Table]  # by their settings' names: ratings, user_graph, item_features, ...
    settings: DataSettings
    seed: int  # breaks ties between neighbours
    as_text: frozenset[Side] = frozenset()  # sides on which the id "7.0" is not to be read as 7
    keeps_times: bool = False  # the data set also gets every row with its time

    @staticmethod
    def open(
        ratings: Source | Location,
        settings: DataSettings,
        seed: int = 0,
        objective: ObjectiveName | None = None,
        known: KnownPlans | None = None,
    ) -> "Inputs":
        """Open the ratings and each graph or feature table that `settings` names.

        With no `objective`, the columns of the ratings table choose it. `known` is for the ratings.
        """
        tables = {"ratings": open_ratings(ratings, settings, objective, known)}
        for name in SIDE_TABLES:
            if (paths := getattr(settings, name)) is not None:
                tables[name] = open_side_table(Source.of(paths), name, settings, seed)
        if len({table.first_index for table in tables.values()} - {None}) > 1:
            raise InputError(
                "Matrix Market counts rows from 1, and .npz from 0; give --first-index, so that "
                "both have the same ids"
            )
        return Inputs(tables, settings, seed)

    @property
    def objective(self) -> ObjectiveName:
        return "ranking" if self.tables["ratings"].reading.kind == EVENTS else "rating"

    @property
    def repeat_rule(self) -> RepeatRule:
        """How duplicate user-item pairs are merged. By default events sum, and the latest rating
        wins.
        """
        return self.settings.duplicates or ("sum" if self.objective == "ranking" else "latest")

    def of_side(self, side: Side) -> dict[str, Table]:
        """Return the graph and feature tables of the users, or of the items, by name."""
        return {name: table for name, table in self.tables.items() if name.startswith(side)}

    def text_axes(self, table: str) -> list[Axis]:
        """Return the axes of the named table on which the id "7.0" is not to be read as 7."""
        return [axis for axis in AXES.values() if side_of(table, axis) in self.as_text]

    def time_options(self, since: float | None) -> TimeOptions:
        """Return what staging does with the ratings' times, given the start of any window."""
        half_life = self.settings.half_life
        are_counted = bool(half_life or self.settings.window or self.keeps_times)
        return TimeOptions(are_counted, half_life, since)

    def check_apart_from(self, out: Location) -> None:
        """Refuse an output location whose files a later run would take for input."""
        for table in self.tables.values():
            check_apart(table.source, out)

    def sample_files(self) -> list[Location]:
        """Return one file of each table, for checking that the workers can see the inputs."""
        return [table.files[-1] for table in self.tables.values()]

    def stamps(self) -> list[Any]:
        """Return a fingerprint that changes when any input file does, or the way it is read."""
        files = {name: [f.stamp() for f in table.files] for name, table in self.tables.items()}
        return [
            files,
            self.settings.model_dump(),
            self.seed,
            self.objective,
            sorted(self.as_text),
            self.keeps_times,
        ]


def side_of(table: str, axis: Axis) -> Side:
    """Return whether the rows, or the columns, of the named input table are users or items."""
    is_of_users = axis == "row" if table == "ratings" else table.startswith("user")
    return "user" if is_of_users else "item"


def open_side_table(
    source: Source, name: str, settings: DataSettings, seed: int, has_flags: bool = True
) -> Table:
    """Open a graph or feature table, according to its `name`, such as "user_graph".

    Features that turn out to be a similarity matrix are opened as a graph. Without `has_flags`,
    messages advise no flag for the table's columns or form.
    """
    side: Side = "user" if name.startswith("user") else "item"
    edges, features = Reading.of_graph(side, settings, seed), Reading.of_features(side, settings)
    if not has_flags:
        edges, features = edges.without_flags(), features.without_flags()
    if name.endswith("graph"):
        return open_table(source, edges)
    try:
        return open_table(source, features)
    except SimilarityMatrixError:
        form = {"settings": features.settings, "form_flag": features.form_flag, "layout": "matrix"}
        return open_table(source, replace(edges, chosen={}, **form))  # type: ignore[arg-type]


def open_ratings(
    source: Source | Location,
    settings: DataSettings,
    objective: ObjectiveName | None,
    known: KnownPlans | None = None,
) -> Table:
    """Open the main table, as explicit ratings or as implicit events according to `objective`.

    With no objective, a table that has no numeric column is read as events.
    """
    if settings.rating_column == "none":
        if objective == "rating":
            raise InputError("--rating-column none leaves no ratings; give --objective ranking")
        objective = "ranking"
    if objective is None and settings.has_kinds:
        objective = "ranking"

    def reading(kind: TableKind) -> Reading:
        return replace(Reading.main(kind, settings), may_be_events=True)

    if objective is None:
        with suppress(InputError):  # reading it as ratings says what is wrong
            if not (events := open_table(source, reading(EVENTS))).has_numbers:
                return events
    table = open_table(source, reading(KIND_FOR[objective or "rating"]), known)
    wants_weights = settings.weight_column not in (None, "none")
    if wants_weights and table.parts and "weight" not in table.columns:
        raise InputError(f"{source} has no named columns; leave out --weight-column")
    return table
