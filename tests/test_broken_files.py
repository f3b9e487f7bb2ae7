"""Broken files end in a message, and never in a traceback or a loop. Fuzzing found these."""

import io
import zipfile

import numpy as np
import pytest
import scipy.sparse as sp

from graem_dask._errors import InputError
from graem_dask._jobs.inspecting import inspect
from graem_dask._progress import Reporter
from graem_dask._settings.data import DataSettings
from graem_dask._tables.formats import lines
from graem_dask._tables.sources import Source
from tests.forms import parquet, written


def inspected(folder, content, role, **flags):
    return inspect(
        Source.of(written(folder / "x", content)), role, DataSettings(**flags), Reporter()
    )


def npz(**arrays):
    np.savez(out := io.BytesIO(), **arrays)
    return out.getvalue()


def npz_without_its_start():
    sp.save_npz(out := io.BytesIO(), sp.eye_array(3, format="csr"))
    assert zipfile.is_zipfile(out)
    return out.getvalue()[:8] + out.getvalue()[40:]


REFUSED = {
    "no key": ('{"id": 1 2}\n{}\n', "events", {}, "no field"),
    "an open quote": ('"a\n1,1,2\n', "events", {"delimiter": ","}, "open quote"),
    "half a character": ('[{"id": 1, "a\\ud800": 2}]', "user_features", {}, "broken Unicode"),
    "an archive with a gap": (npz_without_its_start(), "user_graph", {}, "cannot be read"),
    "bytes for text": (
        parquet([("id", "tag"), (1, "b"), (2, "zzzz")]).replace(b"zzzz", b"z\xcazz"),
        "user_features",
        {},
        "cannot be read as Parquet",
    ),
    "offsets that fall": (
        npz(format=b"csr", shape=[2, 2], data=[1], indices=[0], indptr=[0, 99, 0]),
        "ratings",
        {},
        "do not rise",
    ),
    "symmetry with no square": (
        "%%MatrixMarket matrix array real symmetric\n2 9\n" + "1\n" * 18,
        "ratings",
        {},
        "not square",
    ),
    "an unknown compression": (
        npz(format=b"csr").replace(b"-\0\0\0\0\0", b"-\0\0\0c\0"),
        "ratings",
        {},
        "compression",
    ),
    "a control character": ("1,2\x1f,3,4\n1,x\n", "ratings", {}, "line 2"),
    "a matrix with a stray quote": (
        ",a,b\n" + "a,1,2\n" * 12 + 'b"\n' + "b,1,2\n" * 12,
        "user_graph",
        {"user_graph_form": "matrix"},
        "line 14",
    ),
}


@pytest.mark.parametrize("case", REFUSED)
def test_it_is_refused_with_its_cause(tmp_path, monkeypatch, case):
    content, role, flags, cause = REFUSED[case]
    monkeypatch.setattr(lines, "PART_BYTES", 100)
    with pytest.raises(InputError, match=cause):
        inspected(tmp_path, content, role, **flags)


def test_a_matrix_of_one_cell_has_no_edge(tmp_path):
    assert inspected(tmp_path, "0", "user_graph", user_graph_form="matrix")["used"] == 0


def test_a_huge_declared_shape_takes_no_memory(tmp_path):
    content = npz(format=b"dia", shape=[2**48] * 2, data=[[9, 3.5]], offsets=[1])
    rows = inspected(tmp_path, content, "ratings")["first_rows"]
    assert rows == [{"user": "0", "item": "1", "rating": "3.5"}]
