"""The files of a workload."""

import pyarrow as pa
import pyarrow.parquet as pq

from graem_dask._store.location import Location


def write_table(table: pa.Table, file: Location) -> None:
    with file.writing() as stream:
        pq.write_table(table, stream)


def write_graph(edges: pa.Table, out: Location, side: str) -> dict[str, int]:
    """Write a side's graph, and a copy in truth/ that alone has the column `corrupted`.

    Returns the numbers of edges and of corrupted edges.
    """
    write_table(edges, out / f"truth/{side}_graph.parquet")
    write_table(edges.select(["source", "target"]), out / f"{side}_graph.parquet")
    return {"edges": len(edges), "corrupted": int(edges["corrupted"].to_numpy().sum())}
