"""Matrix Market and SciPy's `.npz`, whose ids are row and column numbers. One task reads a file."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from graem_dask._errors import InputError
from graem_dask._store.arrays import Array
from graem_dask._store.npy import parse_npy
from graem_dask._tables.formats.dense import filled_cells
from graem_dask._tables.formats.textfile import TextFile
from graem_dask._tables.kinds import Reading
from graem_dask._tables.parts import RawBatch

MATRIX_MARKET, NPZ = "Matrix Market", "SciPy's .npz"
BANNER = re.compile(rb"\A%+ ?MatrixMarket", re.IGNORECASE)
_BATCH_ENTRIES = 2**21


@dataclass(frozen=True)
class SparsePart:
    """A whole Matrix Market or `.npz` file, read as (row, column, value) triples."""

    text: TextFile
    form: str
    reading: Reading

    @property
    def first_index(self) -> int:
        """The id of the first row and column: as given, or 1 for Matrix Market and 0 for `.npz`."""
        given = self.reading.settings.first_index
        return int(self.form == MATRIX_MARKET) if given is None else given

    def batches(self) -> Iterator[RawBatch]:
        matrix, first = self._load(), self.first_index
        if isinstance(matrix, np.ndarray):
            rows, columns = (pa.array(np.arange(size) + first) for size in matrix.shape)
            cells = filled_cells(matrix.astype(np.float32), rows, columns, self.reading)
            yield replace(cells, place=lambda row: str(self.text.file))
            return
        for start in range(0, len(matrix.data), _BATCH_ENTRIES):
            chunk = slice(start, start + _BATCH_ENTRIES)
            ends = (pa.array(axis[chunk].astype(np.int64) + first) for axis in matrix.coords)
            values = [*ends, pa.array(matrix.data[chunk].astype(np.float64))]

            def place(row: int, ids: list[pa.Array] = values) -> str:
                return f"{self.text.file}, row {ids[0][row]} and column {ids[1][row]}"

            yield RawBatch(self.reading.kind.by_role(values), place)

    def _load(self) -> Any:
        """Load the matrix in COO form, or as an array if it is dense; refuse a malformed file.

        Repeated entries and zeros stay as they are stored.
        """
        try:
            matrix = self._load_npz() if self.form == NPZ else self._load_matrix_market()
            if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
                raise ValueError(
                    f"it has {matrix.ndim} dimension(s), and is of type {matrix.dtype}"
                )
            return matrix if isinstance(matrix, np.ndarray) else matrix.tocoo()
        except InputError:
            raise
        except (
            ValueError,
            LookupError,
            TypeError,
            OverflowError,
            EOFError,
            RuntimeError,  # an archive's unknown compression, or its password
            OSError,
            zlib.error,
            zipfile.BadZipFile,
        ) as error:
            raise InputError(
                f"{self.text.file} cannot be read as {self.form} ({error}); check that it is a "
                "whole matrix of real numbers"
            ) from None

    def _load_npz(self) -> Any:
        """Load a sparse `.npz` without SciPy's reader, whose `np.load` is not safe in threads."""
        with self.text.file.open() as stored, zipfile.ZipFile(stored) as archive:
            if "format.npy" not in archive.namelist():
                raise ValueError("scipy.sparse.save_npz did not write it")
            names = (name for name in archive.namelist() if name.endswith(".npy"))
            arrays = {name.removesuffix(".npy"): parse_npy(archive.read(name))[0] for name in names}
            return _sparse_matrix(arrays)

    def _load_matrix_market(self) -> Any:
        """Load a Matrix Market file with SciPy, after checking that its declared size is sound."""
        import scipy.io  # slow to import

        with self.text.open() as stream:
            data = stream.read().removeprefix(b"\xef\xbb\xbf").lstrip() + b"\n"
        data = BANNER.sub(b"%%MatrixMarket", data, 1)
        rows, columns, entries, *_, symmetry = scipy.io.mminfo(io.BytesIO(data))
        if entries > len(data):
            raise ValueError("it declares more entries than it has bytes")
        if symmetry != "general" and rows != columns:  # SciPy would write beyond its array
            raise ValueError(f"it is {symmetry}, but not square")
        return scipy.io.mmread(io.BytesIO(data))


def _sparse_matrix(arrays: dict[str, Array]) -> Any:
    """Build and validate a sparse matrix from the arrays that `scipy.sparse.save_npz` wrote."""
    form, values, shape = str(arrays["format"].astype(str)), arrays["data"], tuple(arrays["shape"])
    if form == "coo":
        coords = arrays["coords"] if "coords" in arrays else (arrays["row"], arrays["col"])
        return scipy.sparse.coo_array((values, coords), shape)
    if form == "dia":  # SciPy would allocate by the shape that is declared
        diagonals, columns = np.nonzero(values)
        rows = columns - arrays["offsets"][diagonals]
        inside = (rows >= 0) & (rows < shape[0]) & (columns < shape[1])
        coords = rows[inside], columns[inside]
        return scipy.sparse.coo_array((values[diagonals, columns][inside], coords), shape)
    if form not in ("csr", "csc", "bsr"):
        raise ValueError(f"its format is {form[:20]!r}")
    if (arrays["indptr"] < 0).any() or (np.diff(arrays["indptr"].astype(np.int64)) < 0).any():
        raise ValueError("its offsets do not rise")  # SciPy looks only if the last is above 0
    build = getattr(scipy.sparse, f"{form}_array")
    matrix = build((values, arrays["indices"], arrays["indptr"]), shape)
    matrix.check_format(full_check=True)  # SciPy trusts the offsets when it converts
    return matrix
