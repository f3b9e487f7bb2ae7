"""Users and items fall into small communities that share a factor vector, up to jitter.

A true edge joins two members of a community, a corrupted one two nodes of different communities.
Activity is heavy-tailed. Memory does not grow with the number of ratings.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.random import Generator

from graem_dask._kernels.ordering import distinct
from graem_dask._progress import Reporter
from graem_dask._store.arrays import Array
from graem_dask._store.location import Location
from graem_dask._synth.clicks import click_parts
from graem_dask._synth.files import write_graph, write_table
from graem_dask._synth.log import is_in_last, log_parts
from graem_dask._synth.shapes import Shape

_RATINGS_PER_PART = 4_000_000
_TEST_SHARE = 0.1


def write_community_workload(
    shape: Shape, out: Location, corrupted: float, rng: Generator, reporter: Reporter
) -> dict[str, Any]:
    """Write training and test ratings or clicks, and graphs with a `corrupted` share of edges.

    Returns the counts of what was written.
    """
    user_community, users = _plant_nodes(rng, shape.users, shape)
    item_community, items = _plant_nodes(rng, shape.items, shape)

    train = test = 0
    if shape.are_clicks:
        generate = log_parts if shape.has_times else click_parts
        parts = generate(rng, user_community, item_community, shape)
    else:
        parts = _rating_parts(rng, users, items, shape.ratings, shape.noise)
    for number, table in enumerate(parts):
        is_test = np.arange(len(table)) < round(len(table) * _TEST_SHARE)
        if shape.has_times:
            is_test = is_in_last(_TEST_SHARE, table)
        write_table(table.filter(is_test), out / f"test/part-{number:04}.parquet")
        write_table(table.filter(~is_test), out / f"train/part-{number:04}.parquet")
        train, test = train + int((~is_test).sum()), test + int(is_test.sum())
        reporter.progress("ratings", train + test, shape.ratings)

    sides = (("user", user_community, shape.user_edges), ("item", item_community, shape.item_edges))
    graphs = {
        side: write_graph(
            _plant_edges(rng, community, edges, corrupted, shape.community), out, side
        )
        for side, community, edges in sides
        if edges
    }
    return {"train": train, "test": test, "graphs": graphs}


def _plant_nodes(rng: Generator, count: int, shape: Shape) -> tuple[Array, Array]:
    """Return each node's community, and its factors with the bias in the last column."""
    community = rng.permutation(count) // shape.community
    centres = rng.standard_normal((community.max() + 1, shape.rank + 1))
    values = centres[community] + shape.jitter * rng.standard_normal((count, shape.rank + 1))
    scale = np.r_[np.full(shape.rank, (0.5 / shape.rank) ** 0.25), 0.35]
    return community, (values * scale / np.hypot(1, shape.jitter)).astype(np.float32)


def _unique_pairs(
    rng: Generator, source: Array, target: Array, count: int, keep: int
) -> tuple[Array, Array]:
    """Return up to `keep` distinct undirected pairs, shuffled and without self-loops."""
    low, high = np.minimum(source, target), np.maximum(source, target)
    keys = rng.permutation(distinct((low * count + high)[low != high]))[:keep]
    return keys // count, keys % count


def _plant_edges(
    rng: Generator, community: Array, edges: int, corrupted_share: float, size: int
) -> pa.Table:
    """Return a shuffled table of edges: true within communities, and corrupted between them.

    `size` is the number of nodes in a community.
    """
    count = len(community)
    corrupted = round(edges * corrupted_share)
    true = edges - corrupted

    members = np.argsort(community, kind="stable")
    source = rng.integers(count, size=2 * true)
    mate = np.minimum(community[source] * size + rng.integers(size, size=len(source)), count - 1)
    good = _unique_pairs(rng, source, members[mate], count, true)

    source, target = rng.integers(count, size=(2, 2 * corrupted))
    apart = community[source] != community[target]
    bad = _unique_pairs(rng, source[apart], target[apart], count, corrupted)

    columns = {
        "source": np.r_[good[0], bad[0]],
        "target": np.r_[good[1], bad[1]],
        "corrupted": np.r_[np.zeros(len(good[0]), bool), np.ones(len(bad[0]), bool)],
    }
    return pa.table(columns).take(rng.permutation(len(columns["source"])))


def _rating_parts(
    rng: Generator, users: Array, items: Array, total: int, noise: float
) -> Iterator[pa.Table]:
    """Yield tables of about `total` ratings in all, of distinct pairs, a range of users at a time.

    Activity and popularity are log-normal. A rating is `3.5 + both biases + u . v + noise`.
    """
    activity = rng.lognormal(sigma=1.0, size=len(users))
    popularity = np.cumsum(rng.lognormal(sigma=1.5, size=len(items)))
    for part in np.array_split(np.arange(len(users)), -(-total // _RATINGS_PER_PART)):
        wanted = round(total * activity[part].sum() / activity.sum())
        draws = rng.multinomial(wanted * 3 // 2, activity[part] / activity[part].sum())
        user = np.repeat(part, draws)
        item = np.searchsorted(popularity, rng.random(len(user)) * popularity[-1])
        keys = rng.permutation(distinct(user * len(items) + item))[:wanted]
        user, item = keys // len(items), keys % len(items)
        u, v = users[user], items[item]
        rating = 3.5 + u[:, -1] + v[:, -1] + np.einsum("ij,ij->i", u[:, :-1], v[:, :-1])
        rating += noise * rng.standard_normal(len(rating), dtype=np.float32)
        yield pa.table({"user": user, "item": item, "rating": rating})
