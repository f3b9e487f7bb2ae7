"""The shapes of arrays that suit the kernels' vectors."""

import numpy as np
from numpy.typing import NDArray

LANES = 16
TILE = 12  # accumulators in a tile: rank 10, the bias and the target fill exactly one


def padded(columns: int) -> int:
    """Round `columns` up to whole vectors."""
    return -(-columns // LANES) * LANES


def aligned_zeros(rows: int, width: int) -> NDArray[np.float32]:
    """Return a zero matrix that starts on a cache line, so that loading a vector touches one line
    and not two. Spare memory after it lets a whole vector be loaded from any entry.
    """
    memory = np.zeros(rows * width + 2 * LANES, np.float32)
    skip = -memory.ctypes.data % (4 * LANES) // 4
    return memory[skip : skip + rows * width].reshape(rows, width)
