"""The ratings of users to fold in: from tables of whole histories, from recent events, and from
what the model was trained on."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp

from graem_dask._errors import NoKnownItemError
from graem_dask._ids.arrays import UNKNOWN
from graem_dask._ingest.records import Records, make_records, record_type
from graem_dask._ingest.repeats import RepeatRule, without_repeats
from graem_dask._ingest.time_decay import TimeDecay
from graem_dask._ingest.times import DAY
from graem_dask._kernels.jit import NO_VECTOR, Indices, Offsets, Vector
from graem_dask._kernels.sparse import SparseRows
from graem_dask._progress import Reporter
from graem_dask._scoring.batches import Users, pattern
from graem_dask._scoring.time_terms import latest_events
from graem_dask._serve.predictor import Predictor
from graem_dask._store.arrays import Array
from graem_dask._store.model import StoredModel
from graem_dask._tables.events import DISLIKE, events_and_dislikes
from graem_dask._tables.messages import listed
from graem_dask._tables.reader import Table
from graem_dask._tables.whole import WholeTable, read_whole
from graem_dask._timeline import Seconds, Timeline

NO_RECORDS: Records = np.zeros(0, record_type("row", "column", "value", "weight", "time"))


class History(NamedTuple):
    """Matrices with a row for each of some users, and a column for each of the model's items."""

    ratings: sp.csr_array
    weights: sp.csr_array  # of those ratings, relative to the fit's mean
    events: sp.csr_array  # as `Users.events`
    disliked: sp.csr_array

    @staticmethod
    def of(
        model: StoredModel,
        predictor: Predictor,
        rows: Indices,
        whole: Records = NO_RECORDS,
        recent: Records = NO_RECORDS,
    ) -> "History":
        """Put together the histories of the users at these `rows` of the model. A record's row is a
        position among those.

        A user's records in `whole` replace what the model has of them, and those in `recent` add to
        either. Repeated events add up; of repeated ratings, the latest counts.
        """
        are_events, shape = model.objective == "ranking", (len(rows), predictor.items.size)
        replacing = whole[_events_and_dislikes(whole)[0]] if are_events else whole
        past = np.where(np.bincount(replacing["row"], minlength=len(rows)), UNKNOWN, rows)
        records = np.concatenate([_stored_records(model, predictor, past), whole, recent])
        rule: RepeatRule = "sum" if are_events else "latest"
        events, disliked = (sp.csr_array(shape, dtype="f4") for _ in range(2))
        if are_events and (records["value"] < 0).any():
            is_event, is_disliked = _events_and_dislikes(records)
            records, disliked = records[is_event], as_matrix(records[is_disliked], rule, shape)
        if predictor.events is not None:
            events = _latest_events(model, past, whole, recent, disliked)
        merged, indptr = _merged(records, rule, len(rows))
        ratings, weights = (
            sp.csr_array((merged[field].astype(float), merged["column"], indptr), shape)
            for field in ("value", "weight")
        )
        return History(ratings, weights, events, disliked)


def with_history(users: Users, ratings: sp.csr_array, disliked: sp.csr_array) -> Users:
    """Return the same users with these items among their seen and disliked ones."""
    seen = pattern(users.seen) + pattern(ratings)
    if not disliked.nnz:
        return users._replace(seen=seen)
    new = pattern(disliked)
    all_disliked = new if users.disliked is None else pattern(users.disliked) + new
    return users._replace(seen=seen - seen * new, disliked=all_disliked)


def read_records(
    table: Table, model: StoredModel, predictor: Predictor, reporter: Reporter, is_recent: bool
) -> tuple[pa.Array, Records]:
    """Return each row's user, and a record of it whose `row` is still to be filled in. Times and
    kinds are treated as the fit treated its own, and an unknown item's column is UNKNOWN.

    Unknown items give a warning. A whole history with no known item raises a NoKnownItemError.
    """
    read = read_whole(table, reporter)
    items, finding = predictor.items.ids.find(read.second), None
    if not len(items):
        finding = f"{table.source} has no row with {table.reading.kind.contents}"
    elif len(unknown := read.second.filter(items == UNKNOWN)):
        finding = (
            f"{table.source}: {len(unknown):,} of its {len(items):,} {table.reading.kind.name} are "
            f"of items that the model does not know, such as {listed(pc.unique(unknown)[:3])}; it "
            f"has {listed(predictor.items.examples)}"
        )
    if finding and (items == UNKNOWN).all() and not is_recent:
        raise NoKnownItemError(finding)
    reporter.warn(*filter(None, [finding]))
    times = read.times if "time" in table.columns else np.full(len(items), np.nan)
    if is_recent:
        times = np.where(np.isfinite(times), times, np.nan)
        reporter.warn(*_doubts_on_recent(table, times, model))
    weights = _weights(read, times, table, model, reporter)
    return read.first, make_records(
        row=np.zeros(len(items)), column=items, value=read.numbers, weight=weights, time=times
    )


def _doubts_on_recent(table: Table, times: Seconds, model: StoredModel) -> Iterator[str]:
    if not (model.has("user", "rated/values") or _only_value(model) is not None):
        yield (
            "an earlier release fitted the model, and kept no ratings or counts, so "
            f"{table.source} is added to estimates of them; the next fit will keep them"
        )
    if model.objective != "ranking" or model.newest is None or "time" not in table.columns:
        return
    if undated := int(np.isnan(times).sum()):
        yield f"{table.source}: {undated:,} row(s) have no readable time, and count as the newest"
    if old := int((times <= model.newest).sum()):
        yield (
            f"{table.source}: {old:,} row(s) are no newer than the model's newest event; if it was "
            "fitted on them, they count twice"
        )


def _weights(
    read: WholeTable, times: Seconds, table: Table, model: StoredModel, reporter: Reporter
) -> Vector:
    """Return each row's weight by its kind and the model's half-life, relative to the fit's mean.
    An undated row is new."""
    half_life = model.arguments.get("half_life")
    has_kinds = "event" in table.columns and table.reading.settings.event_weight
    if half_life and np.isfinite(times).any():
        if decay := model.group.attributes.get("decay"):
            times = np.where(np.isfinite(times), times, np.inf)
            decayed = TimeDecay(decay["newest"], half_life).applied(read.weights, times)
            return (decayed / model.mean_weight).astype("f4")
        reporter.warn(
            f"{table.source} is not aged by the half-life, since an earlier release fitted "
            "the model"
        )
    return (read.weights / model.mean_weight if has_kinds else np.ones(len(times))).astype("f4")


def _events_and_dislikes(records: Records) -> tuple[Array, Array]:
    return events_and_dislikes(records["row"], records["column"], records["value"])


def _only_value(model: StoredModel) -> float | None:
    """Return the value that all of the fit's ratings or counts had, if they were equal."""
    values = model.summary.get("rating_values")
    return values["lowest"] if values and values["lowest"] == values["highest"] else None


def _stored_entries(model: StoredModel, name: str, rows: Indices) -> tuple[Indices, Offsets, Array]:
    """Return these users' entries of a stored matrix: each one's position in `rows`, its place in
    the stored arrays, and its item."""
    known = np.flatnonzero(rows != UNKNOWN).astype(np.int32)
    if not (len(known) and model.has("user", f"{name}/indptr")):
        return known[:0], np.zeros(0, np.int64), known[:0]
    ends = model.array("user", f"{name}/indptr").take(np.append(rows[known], rows[known] + 1))
    spans = SparseRows(ends[: len(known)], ends[len(known) :], known, NO_VECTOR)
    entries = spans.entries()
    return known[spans.owners()], entries, model.array("user", f"{name}/indices").take(entries)


def _stored_records(model: StoredModel, predictor: Predictor, rows: Indices) -> Records:
    """Return the ratings and dislikes that the model was trained on, for these users. If it stores
    no values, a count is taken as the fit's lowest, and a rating as the model's prediction."""
    if (rows == UNKNOWN).all():
        return NO_RECORDS
    users, entries, items = _stored_entries(model, "rated", rows)
    owners, _, disliked = _stored_entries(model, "disliked", rows)
    records = np.empty(len(users) + len(owners), NO_RECORDS.dtype)
    records["row"], records["column"] = np.append(users, owners), np.append(items, disliked)
    records["value"], records["weight"], records["time"] = DISLIKE, 1, -np.inf
    rated = records[: len(users)]
    if model.has("user", "rated/values"):
        rated["value"] = model.array("user", "rated/values").take(entries)
    elif model.objective == "ranking" or _only_value(model) is not None:
        rated["value"] = model.summary["rating_values"]["lowest"]
    else:
        rated["value"] = predictor.predict(rows[users], items)
    if model.has("user", "rated/weights"):
        rated["weight"] = model.array("user", "rated/weights").take(entries) / model.mean_weight
    return records


def _latest_events(
    model: StoredModel, past: Indices, whole: Records, recent: Records, disliked: sp.csr_array
) -> sp.csr_array:
    """Return each user's latest events with their ages, in the order of time and else of the files.
    The users at the rows `past` start from their stored ones.

    A row whose time is missing or in the future counts as the newest in `recent`, and as the oldest
    in `whole`, as in a fit. If no row of `whole` has a usable time, they all count as new.
    """
    users, entries, items = _stored_entries(model, "events", past)
    given = np.concatenate([whole, recent])
    is_recent, is_usable = np.arange(len(given)) >= len(whole), given["time"] <= time.time() + DAY
    is_oldest = ~is_recent & is_usable[: len(whole)].any()
    times = np.where(is_usable, given["time"], np.where(is_oldest, -np.inf, np.inf))
    order = np.lexsort((times, is_recent))
    order = order[given["value"][order] > 0]
    ages = Timeline(model.group.array("timeline").read()).ages(times[order])
    ages = np.append(model.array("user", "events/values").take(entries), ages)
    users, items = np.append(users, given["row"][order]), np.append(items, given["column"][order])
    order = np.lexsort((-ages, users))
    if disliked.nnz and len(order):
        order = order[disliked[users[order], items[order]] == 0]
    indptr = users[order].searchsorted(np.arange(len(past) + 1))
    return latest_events(indptr, items[order], ages[order]).as_scipy(disliked.shape[1])


def _merged(records: Records, rule: RepeatRule, rows: int) -> tuple[Records, Offsets]:
    """Sort records as CSR, with repeated cells merged by `rule`, and return their `indptr` too."""
    records, _ = without_repeats(records[np.lexsort((records["column"], records["row"]))], rule)
    return records, np.searchsorted(records["row"], np.arange(rows + 1))


def as_matrix(records: Records, rule: RepeatRule, shape: tuple[int, int]) -> sp.csr_array:
    """Build a CSR matrix from (row, column, value) records, merging repeated cells by `rule`."""
    records, indptr = _merged(records, rule, shape[0])
    return sp.csr_array((records["value"].astype(float), records["column"], indptr), shape)
