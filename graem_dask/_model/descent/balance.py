"""Shares the factors' size out between the sides.

`U T` and `V T^-1` predict the same for any symmetric T, but their priors' energy differs.
Half-steps alone creep along this direction for dozens of sweeps after every change of the settings;
the best T has a closed form.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Square = NDArray[np.float64]  # (rank, rank)

_FLOOR = 1e-6  # keeps T near the identity on columns that have shrunk to zero


@dataclass(frozen=True)
class Balance:
    transform: Square  # T
    gain: float  # how far it lowers the objective
    weakest: float = 0.0  # the least energy that a direction then has


def best_balance(users: Square, items: Square) -> Balance:
    """Find T from each side's `X^T Q X`. It makes the two equal."""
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
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return vectors * np.maximum(values, 1e-15 * values[-1]) ** exponent @ vectors.T
