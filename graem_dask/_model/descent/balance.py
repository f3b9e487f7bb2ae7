"""Rescales the user and item factors against each other, to minimise the regularisation penalty.

`U T` and `V T^-1` make the same predictions for any symmetric T, but their penalties differ. ALS
alone creeps along this direction for dozens of sweeps after every change of hyperparameters,
whereas the best T has a closed form.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Square = NDArray[np.float64]  # (rank, rank)

_FLOOR = 1e-6  # keeps T near the identity on columns that have shrunk to zero


@dataclass(frozen=True)
class Balance:
    transform: Square  # T
    gain: float  # how far T lowers the objective
    weakest: float = 0.0  # the smallest penalty on any latent direction, once balanced


def best_balance(users: Square, items: Square) -> Balance:
    """Return the symmetric T for which `U T` and `V T^-1` have the least total regularisation
    penalty. The arguments are each side's penalty matrix `X^T Q X`, and T makes the two equal."""
    energy = np.trace(users) + np.trace(items)
    identity = np.eye(len(users))
    if not 0 < energy < np.inf:
        return Balance(identity, 0.0)
    floor = _FLOOR * energy * identity
    root, inverse_root = _power(users + floor, 0.5), _power(users + floor, -0.5)
    square = inverse_root @ _power(root @ (items + floor) @ root, 0.5) @ inverse_root
    after = np.trace(square @ users) + np.trace(np.linalg.solve(square, items))
    weakest = float(np.linalg.eigvals(users @ items).real.min().clip(0) ** 0.5)
    return Balance(_power(square, 0.5), float(energy - after), weakest)


def _power(matrix: Square, exponent: float) -> Square:
    """Raise a symmetric positive semi-definite matrix to a power, flooring tiny eigenvalues."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return vectors * np.maximum(values, 1e-15 * values[-1]) ** exponent @ vectors.T
