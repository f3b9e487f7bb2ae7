"""Turns six public data sets, as they are published, into train, test and graph files.

docs/accuracy.md says where to get them, and how to lay them out.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse as sp

NAMES = ("flixster", "douban", "yahoo-music", "ml-100k", "filmtrust", "epinions")

_RATINGS, _EDGES = ["user", "item", "rating"], ["source", "target"]
_MONTI_GRAPHS = {"W_users": "user_graph", "W_movies": "item_graph", "W_tracks": "item_graph"}
# Above about this id, Epinions' trust network numbers its users one lower than its ratings do.
_EPINIONS_SHIFT_FROM = 2807

Tables = dict[str, pd.DataFrame]


def prepare(name: str, originals: Path, work: Path) -> Path:
    folder = work / name
    if not folder.exists():
        tables = _read(name, originals)
        folder.mkdir(parents=True)
        for stem, table in tables.items():
            table.to_csv(folder / f"{stem}.csv", index=False)
    return folder


def _read(name: str, originals: Path) -> Tables:
    if name == "ml-100k":
        files = {"train": "u1.base", "test": "u1.test"}
        splits = {
            stem: text_table(originals / name / file, _RATINGS) for stem, file in files.items()
        }
        return _monti(originals / "monti/movielens.mat") | splits
    if name == "filmtrust":
        ratings, trust = originals / name / "ratings.txt", originals / name / "trust.txt"
        return _split(text_table(ratings, _RATINGS)) | {"user_graph": text_table(trust, _EDGES)}
    if name == "epinions":
        ratings = _only_array(originals / name / "epinions_rating_with_timestamp.mat")[:, [0, 1, 3]]
        trust = _only_array(originals / name / "trustnetwork.mat")
        graph = pd.DataFrame(trust + (trust > _EPINIONS_SHIFT_FROM), columns=_EDGES)
        return _split(pd.DataFrame(ratings, columns=_RATINGS)) | {"user_graph": graph}
    return _monti(originals / f"monti/{name.replace('-', '_')}.mat")


def text_table(file: Path, names: list[str]) -> pd.DataFrame:
    lines = [line.split()[: len(names)] for line in file.read_text().splitlines()]
    rows = [fields for fields in lines if fields and fields[0].isdigit()]
    return pd.DataFrame(rows, columns=names).apply(pd.to_numeric)


def _only_array(file: Path) -> np.ndarray:
    (array,) = (value for key, value in scipy.io.loadmat(file).items() if not key.startswith("_"))
    return array.astype(np.int64)


def _split(ratings: pd.DataFrame) -> Tables:
    shuffled = ratings.drop_duplicates(_RATINGS[:2], keep="last").sample(frac=1, random_state=0)
    return {"test": shuffled[: len(shuffled) // 5], "train": shuffled[len(shuffled) // 5 :]}


def _monti(file: Path) -> Tables:
    import h5py

    def matrix(node: Any) -> np.ndarray:
        if isinstance(node, h5py.Group):
            return sp.csc_array((node["data"][:], node["ir"][:], node["jc"][:])).toarray()
        return node[:].T

    with h5py.File(file) as stored:
        tables, ratings = {}, matrix(stored["M"])
        for stem, key in (("train", "Otraining"), ("test", "Otest")):
            user, item = np.nonzero(matrix(stored[key]))
            tables[stem] = pd.DataFrame(
                {"user": user + 1, "item": item + 1, "rating": ratings[user, item]}
            )
        for key in _MONTI_GRAPHS.keys() & stored.keys():
            tables[_MONTI_GRAPHS[key]] = pd.DataFrame(
                np.argwhere(matrix(stored[key])) + 1, columns=_EDGES
            )
    return tables
