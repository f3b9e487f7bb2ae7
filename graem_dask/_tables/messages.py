"""Warnings and message fragments about a table's rows and ids, shared by all its readers."""

from collections.abc import Mapping

import pyarrow as pa

from graem_dask._progress import Reporter

_WORTH_A_WARNING = {
    "incomplete": "with an empty field",
    "bad": "that could not be read",
    "featureless": "with no value in any feature",
    "no_event": "whose number is 0 or less; --rating-column none counts every row as an event",
    "negative": "with a negative weight",
}
FEW_SHARED = 0.1  # of a table's ids; if fewer are known, it may be the wrong table


def warn_of_left_out(source: str, left_out: Mapping[str, int], reporter: Reporter) -> None:
    """Warn of how many rows were dropped, for each reason that may point to a mistake."""
    for why, description in _WORTH_A_WARNING.items():
        if left_out.get(why):
            reporter.warn(f"{source}: left out {left_out[why]:,} row(s) {description}")


def listed(ids: pa.Array) -> str:
    """Format ids for a message, quoted and separated by commas."""
    return ", ".join(repr(str(id_)) for id_ in ids.to_pylist())
