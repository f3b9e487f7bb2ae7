"""Clicks: each community of users favours a few communities of items, and some items are hits."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from numpy.random import Generator

from graem_dask._store.arrays import Array
from graem_dask._synth.shapes import Shape

_FAVOURITES = 3
_CLICKS_PER_PART = 4_000_000


def click_parts(
    rng: Generator, user_community: Array, item_community: Array, shape: Shape
) -> Iterator[pa.Table]:
    """Yield tables of distinct (user, item) clicks, a range of users at a time.

    A click picks an item by popularity: from one of the favourite communities of the user's
    community, or with probability `shape.noise` from all items.
    """
    favourites = rng.integers(
        item_community.max() + 1, size=(user_community.max() + 1, _FAVOURITES)
    )
    activity = rng.lognormal(sigma=0.8, size=shape.users)
    # In order of community, so that each one's items are a range of the cumulative popularity.
    items = np.argsort(item_community, kind="stable")
    popularity = np.append(0, np.cumsum(rng.lognormal(sigma=1.0, size=shape.items)))
    limits = popularity[np.append(0, np.cumsum(np.bincount(item_community)))]
    for part in np.array_split(np.arange(shape.users), -(-shape.ratings // _CLICKS_PER_PART)):
        wanted = round(shape.ratings * activity[part].sum() / activity.sum())
        user = rng.choice(part, 2 * wanted, p=activity[part] / activity[part].sum())
        chosen = favourites[user_community[user], rng.integers(_FAVOURITES, size=len(user))]
        is_stray = rng.random(len(user)) < shape.noise
        low = np.where(is_stray, 0, limits[chosen])
        high = np.where(is_stray, limits[-1], limits[chosen + 1])
        item = items[np.searchsorted(popularity[1:-1], rng.uniform(low, high), side="right")]
        keys = rng.permutation(np.unique(user * shape.items + item))[:wanted]
        yield pa.table({"user": keys // shape.items, "item": keys % shape.items})
