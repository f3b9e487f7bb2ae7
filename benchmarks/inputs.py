"""The cost of reading text, and of building a graph from features."""

import statistics
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.csv
import pyarrow.parquet as pq
import scipy.sparse as sp
import zarr
from scipy.spatial.distance import cdist

from benchmarks.harness import Bench, graem, table


def text(bench: Bench) -> str:
    """Seconds to ingest the ratings of `ml20m`, without start-up, from each form in turn."""
    parquet = bench.workload("ml20m") / "train"
    if not (csv := bench.work / f"{parquet.parent.name}.csv").exists():
        pyarrow.csv.write_csv(pq.read_table(parquet), csv)

    def seconds(source: Path) -> float:
        with tempfile.TemporaryDirectory(dir=bench.work) as out:
            return graem("ingest", source, "--out", out).result["seconds"]["ingest"]

    rounds = [[seconds(source) for source in (parquet, csv)] for _ in range(bench.repeats)]
    typed, plain = map(statistics.median, zip(*rounds, strict=True))
    return table(("Parquet", "CSV", "Ratio"), [(typed, plain, plain / typed)])


def neighbours(bench: Bench) -> str:
    """A 10-NN graph of 300,000 items with 20 features, as a whole `graem ingest`. Recall is against
    brute force, on 1,000 items."""
    rng, count = np.random.default_rng(0), round(300_000 * bench.scale)
    noise = rng.standard_normal((count, 20))
    kinds = {
        "independent normal": noise,
        "1,000 clusters": rng.standard_normal((1000, 20))[rng.integers(1000, size=count)]
        + 0.3 * noise,
    }
    rows = []
    for name, points in kinds.items():
        with tempfile.TemporaryDirectory(dir=bench.work) as work:
            features, ratings, out = (Path(work) / stem for stem in ("f.parquet", "r.csv", "out"))
            pd.DataFrame(points).add_prefix("x").reset_index(names="item").to_parquet(features)
            pd.DataFrame({"user": 0, "item": range(count), "rating": 3}).to_csv(
                ratings, index=False
            )
            seconds = graem("ingest", ratings, "--item-features", features, "--out", out).seconds
            stored = zarr.open_group(out / "item/graph", mode="r")
            graph = sp.csr_array(tuple(stored[part][:] for part in ("values", "indices", "indptr")))
        standard, found = points / points.std(axis=0), []
        for item in rng.permutation(count)[:1000]:
            nearest = np.argpartition(cdist(standard[[item]], standard)[0], 11)[:11]
            found.append(np.isin(nearest, graph[[item]].indices).sum() / 10)
        rows.append((name, seconds, float(np.mean(found))))
    return table(("Features", "Seconds", "Recall"), rows)
