"""Tells the user which rows were left out, and when a graph's ids do not meet the ratings'."""

from collections.abc import Mapping

import pyarrow as pa

from graem_dask._errors import InputError
from graem_dask._events import Reporter
from graem_dask._ingest.nodes import Overlap
from graem_dask._settings import Side
from graem_dask._store.location import Location

_WORTH_A_WARNING = {
    "incomplete": "with an empty field",
    "negative": "with a negative weight",
}
FEW_SHARED = 0.1


def warn_of_left_out(source: str, left_out: Mapping[str, int], reporter: Reporter) -> None:
    for why, description in _WORTH_A_WARNING.items():
        if left_out.get(why):
            reporter.warn(f"{source}: left out {left_out[why]:,} row(s) {description}")


def check_overlap(graph: Location, side: Side, overlap: Overlap, reporter: Reporter) -> None:
    if not overlap.linked:
        reporter.warn(f"{graph} has no edges")
    elif overlap.shared < FEW_SHARED * overlap.linked:
        finding = (
            f"{graph}: {overlap.shared:,} of its {overlap.linked:,} ids are {side}s with ratings. "
            f"It has ids like {listed(overlap.only_linked)}, and the ratings have "
            f"{listed(overlap.rated)}; check that it is the {side}s' graph, with ids spelt alike"
        )
        if not overlap.shared:
            raise InputError(finding)
        reporter.warn(finding)


def listed(ids: pa.Array) -> str:
    return ", ".join(repr(str(id_)) for id_ in ids.to_pylist())
