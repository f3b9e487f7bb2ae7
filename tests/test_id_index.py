"""Ids are found alike in memory, in storage and one at a time."""

import numpy as np
import pyarrow as pa
import pytest

from graem_dask._ids.arrays import to_stored
from graem_dask._ids.index import IdIndex
from graem_dask._store import arrays
from graem_dask._store.location import Location


@pytest.fixture(params=["held", "stored"])
def index_of(request, tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "_CHUNK_VALUES", 7)

    def make(ids, added=None):
        root, fitted = Location.of(tmp_path), pa.array(ids, None if ids[0] == -30 else "large_utf8")
        if request.param == "stored":
            fitted = arrays.StoredArray(
                root, "ids", arrays.write_array(root, "ids", to_stored(fitted))
            )
        return IdIndex(fitted, added and pa.array(added, pa.large_string()))

    return make


@pytest.mark.parametrize("added", [None, ["x", "1"]])
@pytest.mark.parametrize("kind", [int, str])
def test_an_id_is_its_text(index_of, kind, added):
    ids = sorted(map(kind, range(-30, 200, 3)))
    index, texts = index_of(ids, added), [*map(str, ids), *(added or ())]
    find_one = index.finder(len(texts))
    for asked in ([198, 0, 1, -30], [60], ["03", "3", "x", "9" * 19, "-3"], ["x"]):
        expected = [texts.index(str(one)) if str(one) in texts else -1 for one in asked]
        assert index.find(pa.array(asked)).tolist() == [*map(find_one, asked)] == expected
    rows = [50, len(texts) - 1, 2, 50]
    assert [*map(str, index.take(np.array(rows)).to_pylist())] == [texts[row] for row in rows]


@pytest.mark.parametrize(
    ("ids", "asked", "rows"),
    [
        ([-30, 7, 8], ["7.0", "8.5"], [1, -1]),
        (["7.0", "8", "8.0", "a"], [7, 8, 9], [0, 1, -1]),
        (["7", "8.0", "a"], ["7.0", "8.0"], [-1, 1]),
    ],
)
def test_whole_numbers_with_a_point_are_integers_where_either_side_has_those(
    index_of, ids, asked, rows
):
    index = index_of(ids)
    assert index.find(pa.array(asked)).tolist() == [*map(index.finder(len(ids)), asked)] == rows
