"""Fits one peer in this process, and prints its times and test RMSE as JSON.

python -m benchmarks.peers PEER WORKLOAD RANK ITERATIONS [REGULARISATION]
"""

import json
import os
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

THREADS = len(os.sched_getaffinity(0))


def _matrix(workload: Path) -> sp.coo_matrix:
    train = pd.read_parquet(workload / "train")
    return sp.coo_matrix((train.rating, (train.user, train.item)), dtype=np.float32)


def _times(started: float) -> dict[str, float]:
    """How long the fit took, and when by the clock it ended."""
    return {"seconds": time.perf_counter() - started, "ended": time.time()}


def _rmse(workload: Path, predict: Any) -> float:
    test = pd.read_parquet(workload / "test")
    return float(
        np.sqrt(np.nanmean((predict(test.user.values, test.item.values) - test.rating) ** 2))
    )


def cmfrec(workload: Path, rank: int, iterations: int, *regularisation: float) -> dict[str, float]:
    """From ratings in memory."""
    from cmfrec import CMF

    matrix = _matrix(workload)
    model = CMF(
        rank,
        *regularisation,
        niter=iterations,
        use_cg=True,
        finalize_chol=False,
        use_float=True,
        precompute_for_predictions=False,
        nthreads=THREADS,
        verbose=False,
    )
    started = time.perf_counter()
    model.fit(matrix)
    return _times(started) | {"rmse": _rmse(workload, model.predict)}


def implicit(workload: Path, rank: int, iterations: int) -> dict[str, float]:
    """It fits another loss, so only its time compares."""
    from implicit.cpu.als import AlternatingLeastSquares

    matrix = abs(_matrix(workload)).tocsr()
    with threadpool_limits(1, "blas"):
        model = AlternatingLeastSquares(rank, iterations=iterations, num_threads=THREADS)
        started, times = time.perf_counter(), []
        model.fit(matrix, show_progress=False, callback=lambda _, took, __: times.append(took))
    return _times(started) | {"iteration": float(np.median(times))}


def implicit_lists(
    folder: Path,
    rank: int,
    iterations: int,
    regularization: float = 0.01,
    alpha: float = 1.0,
    k: int = 20,
) -> dict[str, float]:
    """The time of a fit to clicks in memory, and its NDCG@k over every user with a test item."""
    from implicit.cpu.als import AlternatingLeastSquares

    tables = [pd.read_parquet(folder / f"{stem}.parquet") for stem in ("train", "test")]
    shape = [max(table[side].max() for table in tables) + 1 for side in ("user", "item")]
    train, test = (
        sp.csr_matrix((np.ones(len(table), "f4"), (table.user, table.item)), shape).sign()
        for table in tables
    )
    with threadpool_limits(1, "blas"):
        model = AlternatingLeastSquares(
            rank, regularization, alpha, iterations=iterations, num_threads=THREADS, random_state=0
        )
        started = time.perf_counter()
        model.fit(train, show_progress=False)
        seconds = time.perf_counter() - started
    users, gains = np.flatnonzero(np.diff(test.indptr)), 1 / np.log2(np.arange(k) + 2)
    found, _ = model.recommend(users, train[users], N=k)
    hits = np.asarray(test[np.repeat(users, k), found.ravel()]).reshape(found.shape)
    ideal = np.cumsum(gains)[np.diff(test.indptr)[users].clip(max=k) - 1]
    return {"seconds": seconds, "ndcg": float(np.mean(hits @ gains / ideal))}


def implicit_recommend(version: Path, rank: int, k: int) -> dict[str, float]:
    """The top k of every user, from a version's own factors, with all of it in memory."""
    import zarr
    from implicit.cpu.als import AlternatingLeastSquares

    stored = zarr.open_group(version, mode="r")
    users, items, bias = (stored[name][:] for name in ("user/factors", "item/factors", "item/bias"))
    indices, indptr = stored["user/rated/indices"][:], stored["user/rated/indptr"][:]
    rated = sp.csr_matrix((np.ones(len(indices), "f4"), indices, indptr), (len(users), len(items)))
    with threadpool_limits(1, "blas"):
        model = AlternatingLeastSquares(rank + 1, num_threads=THREADS)
    model.user_factors = np.column_stack([users, np.ones(len(users), "f4")])
    model.item_factors = np.column_stack([items, bias])
    seconds = []
    for blas in (1, THREADS):  # the quicker of the two counts
        with threadpool_limits(blas, "blas"):
            started = time.perf_counter()
            found, _ = model.recommend(np.arange(len(users)), rated, N=k)
            seconds.append(time.perf_counter() - started)
    ours = pd.read_parquet(version.parents[1] / "top.parquet").item.to_numpy().reshape(-1, k)
    return {
        "seconds": min(seconds),
        "agreement": float((stored["item/ids"][:][found] == ours).mean()),
    }


def spark(workload: Path, rank: int, iterations: int) -> dict[str, float]:
    """From Parquet to factors in memory, the session's start included."""
    from pyspark.ml.evaluation import RegressionEvaluator
    from pyspark.ml.recommendation import ALS
    from pyspark.sql import SparkSession

    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    started = time.perf_counter()
    options = {
        "spark.driver.memory": "8g",
        "spark.ui.enabled": False,
        "spark.driver.host": "127.0.0.1",
    }
    session = SparkSession.builder.master(f"local[{THREADS}]").config(map=options).getOrCreate()
    als = ALS(rank=rank, maxIter=iterations, coldStartStrategy="drop")
    model = als.fit(session.read.parquet(str(workload / "train")))
    times = _times(started)
    predicted = model.transform(session.read.parquet(str(workload / "test")))
    return times | {"rmse": RegressionEvaluator(labelCol="rating").evaluate(predicted)}


def myfm(folder: Path, rank: int, iterations: int) -> dict[str, float]:
    """Bayesian factorisation machines on one-hot users and items, with no graph."""
    from myfm import MyFMRegressor
    from sklearn.preprocessing import OneHotEncoder

    train, test = (pd.read_csv(folder / f"{stem}.csv") for stem in ("train", "test"))
    encoder = OneHotEncoder(handle_unknown="ignore").fit(train[["user", "item"]])
    known, asked = (encoder.transform(table[["user", "item"]]) for table in (train, test))
    groups = [len(ids) for ids in encoder.categories_]
    model = MyFMRegressor(rank=rank).fit(
        known, train.rating.to_numpy(float), n_iter=iterations, group_shapes=groups
    )
    predicted = model.predict(asked).clip(train.rating.min(), train.rating.max())
    return {"rmse": float(np.sqrt(np.mean((predicted - test.rating) ** 2)))}


if __name__ == "__main__":
    name, folder, rank, iterations, *rest = sys.argv[1:]
    peers = cmfrec, implicit, implicit_lists, implicit_recommend, spark, myfm
    peer = {f.__name__: f for f in peers}[name]
    print(json.dumps(peer(Path(folder), int(rank), int(iterations), *map(json.loads, rest))))
