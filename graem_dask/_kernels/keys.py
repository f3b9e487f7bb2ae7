"""Counter-based randomness, keyed by what a node is and never by where it lies.

A node's key is a hash of its id's text. Keys only seed random choices: they never stand for ids.
"""

import functools
import zlib
from statistics import NormalDist
from typing import Any

import numpy as np

from graem_dask._kernels.jit import (
    Bytes,
    Indices,
    Keys,
    Matrix,
    Offsets,
    OutKeys,
    OutMatrix,
    OutOffsets,
    Vector,
    helper,
    kernel,
)

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@helper
def mix(key: Any) -> Any:
    """The output function of SplitMix64, for a uint64 or an array of them."""
    key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return key ^ (key >> np.uint64(31))


@helper
def pair_key(first: Any, second: Any) -> Any:
    """Hash two uint64 keys, or arrays of them, into one. Their order matters."""
    return mix(first * _GOLDEN + second)


@kernel
def pair_keys(
    indptr: Offsets,
    indices: Indices,
    row_keys: Keys,
    column_keys: Keys,
    rows_are_users: bool,
    first: int,
    result: OutKeys,
) -> None:
    """Fill `result` with the `pair_key(user, item)` of a CSR matrix's entries from `first` on."""
    row, beyond = 0, len(indptr) - 1
    while beyond - row > 1:  # numba's searchsorted would import scipy.linalg in every fit
        middle = (row + beyond) // 2
        row, beyond = (middle, beyond) if indptr[middle] <= first else (row, middle)
    for at in range(len(result)):
        while indptr[row + 1] <= first + at:
            row += 1
        key, other = row_keys[row], column_keys[indices[first + at]]
        result[at] = pair_key(key, other) if rows_are_users else pair_key(other, key)


def stream(seed: int, *labels: str | int) -> np.uint64:
    """Return the key of one independent random stream."""
    label = zlib.crc32(repr(labels).encode())
    return pair_key(mix(np.array([seed], np.uint64)), np.uint64(label))[0]


def uniform(keys: Keys, columns: int, stream_key: np.uint64) -> Matrix:
    """Return (len(keys), columns) uniform numbers with mean 0 and variance 1."""
    column_keys = mix(np.arange(columns, dtype=np.uint64) + stream_key)
    bits = pair_key(keys[:, None], column_keys) >> np.uint64(40)
    return (bits.astype(np.float32) * np.float32(2**-23) - 1) * np.float32(3**0.5)


def substream(stream_key: np.uint64, label: str) -> np.uint64:
    """Return the key of an independent random stream, derived from `stream_key` and `label`."""
    return pair_key(np.array([stream_key]), np.uint64(zlib.crc32(label.encode())))[0]


def normal(keys: Keys, columns: int, stream_key: np.uint64) -> Matrix:
    """Return (len(keys), columns) standard normal numbers, each one of 4096 quantiles."""
    result = np.empty((len(keys), columns), np.float32)
    _sample(keys, stream_key, _normal_quantiles(), result)
    return result


def gamma(keys: Keys, shapes: Any, stream_key: np.uint64) -> Vector:
    """Return a Gamma(shape, 1) number for each key, by the Wilson-Hilferty approximation. It needs
    shapes of 3 or more.
    """
    root = 1 - 1 / (9 * shapes) + normal(keys, 1, stream_key)[:, 0] / (3 * np.sqrt(shapes))
    return (shapes * root**3).astype(np.float32)


@functools.cache
def _normal_quantiles() -> Vector:
    """Return 4096 evenly spaced quantiles of the standard normal, rescaled to variance 1."""
    quantiles = np.array([NormalDist().inv_cdf((k + 0.5) / 4096) for k in range(4096)])
    return (quantiles / quantiles.std()).astype(np.float32)


@kernel
def _sample(keys: Keys, stream_key: np.uint64, quantiles: Vector, result: OutMatrix) -> None:
    """Fill `result` with `quantiles`, each picked by a hash of the row's key, the stream and the
    column.
    """
    for row in range(len(keys)):
        key = pair_key(keys[row], stream_key)
        for column in range(result.shape[1]):
            result[row, column] = quantiles[pair_key(np.uint64(column), key) >> np.uint64(52)]


def hash_texts(offsets: Offsets, text: Bytes) -> Keys:
    """Return a 64-bit hash of each text `text[offsets[i] : offsets[i + 1]]`."""
    keys = np.empty(len(offsets) - 1, np.uint64)
    _hash_texts(offsets, text, keys)
    return keys


@kernel
def _hash_texts(offsets: Offsets, text: Bytes, keys: OutKeys) -> None:
    for node in range(len(keys)):
        key = np.uint64(0xCBF29CE484222325)  # FNV-1a
        for at in range(offsets[node], offsets[node + 1]):
            key = (key ^ np.uint64(text[at])) * np.uint64(0x100000001B3)
        keys[node] = mix(key)


@kernel
def random_matching(first: int, count: int, stream_key: np.uint64, partners: OutOffsets) -> None:
    """Fill `partners` with the partners of the numbers from `first` on, in a random perfect
    matching of the numbers below an even `count`. Any range can be computed alone.
    """
    bits = 1
    while 1 << 2 * bits < count:
        bits += 1
    for at in range(len(partners)):
        place = _permuted(first + at, count, bits, stream_key, False)
        partners[at] = _permuted(place ^ 1, count, bits, stream_key, True)


@helper
def _permuted(number: int, count: int, bits: int, key: np.uint64, is_inverse: bool) -> int:
    """Return the image of `number` under a keyed random permutation of [0, count), or its inverse.

    It is a Feistel network on two halves of `bits` bits, applied until the result is below `count`.
    """
    mask = (1 << bits) - 1
    while True:
        left, right = number >> bits, number & mask
        for step in range(4):
            salt = key + np.uint64(3 - step if is_inverse else step)
            noise = np.int64(pair_key(np.uint64(right), mix(salt)) >> np.uint64(1))
            left, right = right, left ^ (int(noise) & mask)
        number = right << bits | left
        if number < count:
            return number
