"""Exports the edges of a side's graph, with each one's pruning score and whether it was kept."""

from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from graem_dask._errors import InputError
from graem_dask._ids.arrays import from_stored
from graem_dask._serve.output import Sink
from graem_dask._sides import Side
from graem_dask._store.model import StoredModel

_EDGES_AT_ONCE = 2**20
# Only some pruning rules store these columns.
_RULE_COLUMNS = (
    ("contested", pa.float32()),
    ("trust", pa.float32()),
    ("common_neighbours", pa.int32()),
    ("co_rated", pa.int32()),
)


def write_edges(model: StoredModel, side: Side, output: Sink) -> dict[str, Any]:
    """Write every input edge of the side's graph once, with its weight, its pruning score and
    whether it was kept. Return the counts of all edges and of kept ones."""
    graph = model.summary["graphs"].get(side)
    if graph is None:
        raise InputError(f"this model has no {side} graph; fit one with --{side}-graph")
    ids = from_stored(model.array(side, "ids").read())
    numbers = [("weight", pa.float32()), ("score", pa.float32()), ("kept", pa.bool_())]
    numbers += [(name, kind) for name, kind in _RULE_COLUMNS if model.has(side, f"edges/{name}")]
    schema = pa.schema([("source", ids.type), ("target", ids.type), *numbers])

    def batches() -> Iterator[pa.Table]:
        for start in range(0, graph["edges"], _EDGES_AT_ONCE):
            stop = min(start + _EDGES_AT_ONCE, graph["edges"])
            columns = {
                name: model.array(side, f"edges/{name}").read(start, stop)
                if model.has(side, f"edges/{name}")
                else pa.nulls(stop - start)
                for name in schema.names
            }
            yield pa.table(columns | {end: ids.take(columns[end]) for end in ("source", "target")})

    output.write(schema, batches())
    return {"side": side, "edges": graph["edges"], "kept": graph["kept"]}
