"""Reads NumPy's `.npy` format without `np.load`.

`np.load` parses the header with `ast`, which CPython 3.11 does not keep safe across threads once a
GC callback is set, as Dask's is (python/cpython#106905).
"""

import math
import re

import numpy as np

from graem_dask._store.arrays import Array

_MAGIC = b"\x93NUMPY"
# Numbers, booleans and fixed-width text, as NumPy spells them. Objects would need pickle.
_HEADER = re.compile(
    rb"\{'descr': '(?P<dtype>[<>|][biufcSU][1-9][0-9]{0,5})', "
    rb"'fortran_order': (?P<is_fortran>True|False), 'shape': \((?P<shape>[0-9L, ]*)\),? ?\}\s*"
)


def parse_npy(data: bytes, start: int = 0) -> tuple[Array, int]:
    """Return a copy of the array that begins at `start`, and the offset just after it."""
    version_at = start + len(_MAGIC)
    if data[start:version_at] != _MAGIC:
        raise ValueError("an array does not begin as .npy does")
    length_at = version_at + 2
    header_at = length_at + (2 if data[version_at : version_at + 1] == b"\x01" else 4)
    values_at = header_at + int.from_bytes(data[length_at:header_at], "little")
    if not (header := _HEADER.fullmatch(data[header_at:values_at])):
        raise ValueError("an array is not of plain numbers or text")
    try:
        dtype = np.dtype(header["dtype"].decode())
    except TypeError:
        raise ValueError("an array is of an unknown type") from None
    shape = [int(size) for size in re.findall(rb"[0-9]+", header["shape"])]
    values = np.frombuffer(data, dtype, math.prod(shape), values_at)
    shaped = values.reshape(shape, order="F" if header["is_fortran"] == b"True" else "C")
    return shaped.copy(), values_at + values.nbytes
