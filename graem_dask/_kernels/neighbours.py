"""Expands nearest neighbours among groups of identical nodes into nearest neighbours among
nodes."""

import numpy as np

from graem_dask._kernels.jit import Indices, IntMatrix, Keys, Offsets, OutIntMatrix, kernel
from graem_dask._kernels.keys import pair_key


def pick_members(
    first_group: int, near: IntMatrix, groups: Indices, starts: Offsets, keys: Keys, key: np.uint64
) -> IntMatrix:
    """Return neighbours for each node of the groups from `first_group` on, as many as `near` has
    columns.

    A node takes them from its own group and then from the groups in `near`, nearest first, sampling
    at random from a group that has more than it needs. The rest of its row is -1. Group g has the
    nodes in [starts[g], starts[g + 1]).
    """
    first, stop = starts[first_group], starts[first_group + len(near)]
    picked = np.full((stop - first, near.shape[1]), -1, np.int32)
    _pick(first_group, near, groups, starts, keys, key, picked)
    return picked


@kernel
def _pick(
    first_group: int,
    near: IntMatrix,
    groups: Indices,
    starts: Offsets,
    keys: Keys,
    key: np.uint64,
    picked: OutIntMatrix,
) -> None:
    """Fill each row of `picked` with a node's neighbours: the others of its group, and then members
    of the `near` groups in order, sampled without replacement where a group has too many.
    """
    wanted = picked.shape[1]
    for row in range(len(picked)):
        node, count = starts[first_group] + row, 0
        draw = pair_key(keys[node], key)
        for turn in range(wanted + 1):
            group = near[groups[node] - first_group, turn - 1] if turn else groups[node]
            if group < 0 or count == wanted:
                break
            size, before = starts[group + 1] - starts[group] - (turn == 0), count
            # Floyd's sampling: distinct members, with one draw for each.
            for limit in range(size - min(size, wanted - count), size):
                draw = pair_key(draw, key)
                member = np.int64(draw % np.uint64(limit + 1))
                for earlier in range(before, count):
                    if picked[row, earlier] == member:
                        member = np.int64(limit)
                picked[row, count] = member
                count += 1
            for place in range(before, count):
                member = starts[group] + picked[row, place]
                picked[row, place] = member + (turn == 0 and member >= node)
