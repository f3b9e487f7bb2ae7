"""Warnings and message fragments about a table's rows and ids, shared by all its readers."""

import re
import shlex
from collections import Counter
from collections.abc import Mapping

import pyarrow as pa

from graem_dask._progress import Reporter
from graem_dask._settings.data import OTHER_KINDS
from graem_dask._tables.batches import NO_NUMBER
from graem_dask._tables.profile import MOST_WORDS
from graem_dask._tables.reader import Table

_EVERY_ROW = "--rating-column none counts every row as an event"
_WORTH_A_WARNING = {
    "incomplete": "with an empty field",
    NO_NUMBER: "whose {rating!r} is empty; " + _EVERY_ROW,
    "bad": "that could not be read",
    "featureless": "with no value in any feature",
    "no_event": "whose number is 0, so their items can still be listed; " + _EVERY_ROW,
    "negative": "with a negative weight",
}
FEW_SHARED = 0.1  # of a table's ids; if fewer are known, it may be the wrong table


def warn_of_left_out(table: Table, left_out: Mapping[str, int], reporter: Reporter) -> None:
    """Warn of how many rows were dropped, for each reason that may point to a mistake."""
    for why, description in _WORTH_A_WARNING.items():
        if count := left_out.get(why):
            cause = description.format(rating=table.columns.get("rating"))
            reporter.warn(f"{table.source}: left out {count:,} row(s) {cause}")


def for_summary(left_out: Mapping[str, int]) -> dict[str, int]:
    """Return the counts of dropped rows under the keys that summaries have."""
    counts = Counter(left_out)
    counts["incomplete"] += counts.pop(NO_NUMBER, 0)
    return dict(+counts)


def check_kinds(table: Table, counts: Counter[str], reporter: Reporter) -> None:
    """Compare all of a table's kinds of event with their weights. Warn if several count alike, or
    a weight's kind does not occur."""
    if not counts or not table.reading.needs_kinds:
        return
    name, named = table.columns["event"], table.reading.settings.kind_weights.keys() - {OTHER_KINDS}
    found = ", ".join(f"{kind[:40]!r} ({n:,})" for kind, n in counts.most_common(MOST_WORDS))
    if absent := sorted(named - counts.keys()):
        finding = f"{table.source} has no event of the kind {absent[0]!r}; {name!r} has {found}"
        reporter.warn(f"{finding}; check --event-weight")
    elif not table.reading.settings.event_weight and 1 < len(counts) <= MOST_WORDS:
        column = shlex.quote(re.sub(r"^column (?=[0-9]+$)", "", name))
        reporter.warn(
            f"{table.source}: {name!r} has {len(counts)} kinds of event, which all count alike: "
            f"{found}. Give --event-column {column} --event-weight KIND=NUMBER, with 0 to leave a "
            "kind out and -1 for a dislike; or --event-column none"
        )


def listed(ids: pa.Array) -> str:
    """Format ids for a message, quoted and separated by commas."""
    return ", ".join(repr(str(id_)) for id_ in ids.to_pylist())
