"""Small fits through the estimator, side by side, since none of them is timed."""

import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from graem_dask import GRAEM


def side_by_side(work: Callable[..., Any], jobs: Iterable[tuple[Any, ...]]) -> list[Any]:
    return Parallel(n_jobs=-1, batch_size=1)(delayed(work)(*job) for job in jobs)


def graphs_in(folder: Path) -> dict[str, Path]:
    return {file.stem: file for file in folder.glob("*_graph.*")}


def fit_and_test(folder: Path, **params: Any) -> tuple[GRAEM, float]:
    train, test = (next(folder.glob(f"{stem}*")) for stem in ("train", "test"))
    with warnings.catch_warnings(action="ignore"):
        model = GRAEM(**params).fit(train)
    pairs = pd.read_csv(test) if test.is_file() else pd.read_parquet(test)
    return model, float(np.sqrt(np.mean((model.predict(pairs) - pairs.rating) ** 2)))


def kept_shares(model: GRAEM) -> str:
    return " / ".join(f"{g['kept'] / g['edges']:.0%}" for g in model.summary_["graphs"].values())
