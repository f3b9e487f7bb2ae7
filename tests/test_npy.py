"""Arrays are read without `ast`, which is not safe across threads on Python 3.11."""

import ast
import gc
import io
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis.extra import numpy as arrays

from graem_dask._cluster.inline import InlineRunner
from graem_dask._store.location import Location
from graem_dask._store.npy import parse_npy
from graem_dask._store.scratch import load_arrays, save_arrays
from tests.support import fit_files, ingest, stored_ratings

PLAIN_TYPES = arrays.floating_dtypes() | arrays.integer_dtypes() | arrays.unicode_string_dtypes()


def as_npy(values, **options):
    np.lib.format.write_array(buffer := io.BytesIO(), values, **options)
    return buffer.getvalue()


@pytest.mark.parametrize("version", [(1, 0), (2, 0)])
@given(arrays.arrays(PLAIN_TYPES, arrays.array_shapes(min_dims=0, min_side=0)))
def test_what_numpy_writes_is_read_back(version, values):
    for original in (values, values.T):
        data = b"before" + as_npy(original, version=version)
        read, end = parse_npy(data + b"after", len(b"before"))
        np.testing.assert_array_equal(read, original, strict=True)
        assert end == len(data)


@pytest.mark.parametrize(
    "data", [b"", as_npy(np.array([{}])), as_npy(np.arange(9))[:-1], as_npy(np.arange(9))[:30]]
)
def test_objects_and_cut_files_are_refused(data):
    with pytest.raises(ValueError, match=r"an array|smaller than"):
        parse_npy(data)


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "dia"])
def test_each_of_scipys_formats_is_read(tmp_path, form):
    dense = np.float32([[0, 5, 0, 0, 0], [0, 0, 2, 0, 1], [4, 0, 0, 3, 0]])
    sp.save_npz(tmp_path / "r.npz", sp.coo_array(dense).asformat(form))
    expected = {(row, column): dense[row, column] for row, column in np.argwhere(dense)}
    assert stored_ratings(ingest(tmp_path / "r.npz", tmp_path / "dataset")) == expected


@pytest.fixture
def restless_interpreter():
    """Threads switch inside the collector, and that runs all the time."""
    threshold, interval = gc.get_threshold(), sys.getswitchinterval()
    gc.callbacks.append(lambda phase, details: sum(range(50)))
    gc.set_threshold(20)
    sys.setswitchinterval(1e-5)
    yield
    gc.callbacks.pop()
    gc.set_threshold(*threshold)
    sys.setswitchinterval(interval)


@pytest.mark.usefixtures("restless_interpreter")
def test_threads_load_scratch_files_at_different_depths(tmp_path):
    save_arrays(file := Location.of(tmp_path / "arrays"), [np.eye(2, 3)] * 40)

    def total(depth):
        if depth:
            return total(depth - 1)
        return sum(np.sum(load_arrays(file)) for _ in range(100))

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(total, [0, 17])) == [8000, 8000]


@pytest.mark.slow
def test_no_task_of_a_fit_uses_ast(files, data, tmp_path, monkeypatch):
    threads, parse = [], ast.parse

    def recording_parse(*args, **options):
        threads.append(threading.current_thread())
        return parse(*args, **options)

    monkeypatch.setattr(ast, "parse", recording_parse)
    matrix = sp.coo_array((data.train.rating, (data.train.user, data.train.item)))
    sp.save_npz(tmp_path / "r.npz", matrix)
    inputs = type(files)(**vars(files) | {"train": tmp_path / "r.npz"})
    fit_files(inputs, tmp_path / "m", 2, InlineRunner(2), method="graem-bayes", sweeps=12)
    assert set(threads) <= {threading.main_thread()}
