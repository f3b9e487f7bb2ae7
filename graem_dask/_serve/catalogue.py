"""The candidate items for recommendation, and the top k of them for a batch of users."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from graem_dask._cluster.blocks import ByPlace, start_on_each_worker
from graem_dask._cluster.runner import Runner
from graem_dask._errors import InputError
from graem_dask._kernels.jit import Indices, Offsets
from graem_dask._scoring.batches import DenseTerm, Users
from graem_dask._scoring.scorer import Scorer, TopLists
from graem_dask._serve.predictor import Predictor, sides_in_memory
from graem_dask._sides import Side
from graem_dask._store.model import StoredModel
from graem_dask._tables.ids import UNKNOWN
from graem_dask._tables.messages import listed

_CHUNK_VALUES = 2**23


class ItemFilter(NamedTuple):
    """Which items are candidates for recommendation."""

    allow: pa.Array | None = None
    exclude: pa.Array | None = None
    min_ratings: int = 0
    include_seen: bool = False

    def check_allows_any(self, find: Callable[[pa.Array], Indices], examples: pa.Array) -> None:
        """Raise an InputError if there is an allow-list with no known item in it. `find` maps item
        ids to rows, and `examples` are some known ids, for the message."""
        if self.allow is None or (len(self.allow) and (find(self.allow) != UNKNOWN).any()):
            return
        cause = "the list of items to allow is empty; check its file"
        if len(self.allow):
            cause = (
                f"the model does not know any of the {len(self.allow):,} items to allow, such as "
                f"{listed(self.allow[:3])}; it has {listed(examples)}"
            )
        raise InputError(f"no item is left to recommend: {cause}")


class Catalogue(NamedTuple):
    """A model's candidate items. If its items are in memory, one scorer holds all that pass the
    filter. Otherwise each request reads them from storage, a chunk at a time."""

    predictor: Predictor
    allowed: Indices | None
    excluded: Indices | None
    min_ratings: int
    include_seen: bool
    warnings: Sequence[str]
    held: Scorer | None = None  # of all candidates, if the items are in memory

    @staticmethod
    def of(predictor: Predictor, item_filter: ItemFilter) -> "Catalogue":
        """Apply a filter to the model's items. Unknown ids in it are noted in `warnings`, and an
        InputError is raised if no candidate is left."""
        items, warnings = predictor.items, []
        item_filter.check_allows_any(items.ids.find, items.examples)

        def rows(verb: str, given: pa.Array | None) -> Indices | None:
            """Return the rows of the items to allow or exclude, and note a warning if any is
            unknown."""
            if given is None:
                return None
            found = items.ids.find(given)
            if len(unknown := given.filter(found == UNKNOWN)):
                warnings.append(
                    f"the model does not know {len(unknown):,} of the {len(given):,} items to "
                    f"{verb}, such as {listed(unknown[:3])}; it has {listed(items.examples)}"
                )
            return found

        chosen = rows("allow", item_filter.allow), rows("exclude", item_filter.exclude)
        min_ratings, include_seen = item_filter.min_ratings, item_filter.include_seen
        predictor = predictor.including_seen() if include_seen else predictor
        catalogue = Catalogue(predictor, *chosen, min_ratings, include_seen, warnings)
        if (first := next(catalogue._candidate_chunks(), None)) is None:
            without_minimum = catalogue._replace(min_ratings=0)
            is_any_left = next(without_minimum._candidate_chunks(), None) is not None
            cause = "lower --min-ratings" if is_any_left else "--exclude names them all"
            raise InputError("; ".join(["no item is left to recommend", *warnings, cause]))
        return catalogue._replace(held=predictor.scorer(first)) if items.in_memory else catalogue

    def top(self, users: Users, k: int, baseline: DenseTerm | None = None) -> TopLists:
        """Return each user's top k candidates: by the model's score, or by a `baseline` alone."""
        banned, scorers = users.banned(self.include_seen), self._scorers()
        if baseline:
            scorers = (Scorer.of([baseline], scorer.items) for scorer in scorers)
        return TopLists.merged((scorer.top(users, k, banned) for scorer in scorers), k)

    def _scorers(self) -> Iterable[Scorer]:
        """Return scorers that together cover the candidates: the one in memory, or one for each
        chunk."""
        return [self.held] if self.held else map(self.predictor.scorer, self._candidate_chunks())

    def _candidate_chunks(self) -> Iterator[Offsets]:
        """Yield the rows of the items that pass the filter, in non-empty chunks. Items that are in
        memory make one chunk."""
        items = self.predictor.items
        step = items.size if items.in_memory else max(1, _CHUNK_VALUES // self.predictor.rank)
        for first in range(0, items.size, step):
            rows = np.arange(first, min(first + step, items.size))
            rows = rows[~np.isin(rows, self.predictor.only_disliked)]
            if self.allowed is not None:
                rows = rows[np.isin(rows, self.allowed)]
            if self.excluded is not None:
                rows = rows[~np.isin(rows, self.excluded)]
            if self.min_ratings:
                rows = rows[items.rating_counts[rows] >= self.min_ratings]
            if len(rows):
                yield rows


def start_catalogues(
    runner: Runner, model: StoredModel, item_filter: ItemFilter
) -> ByPlace[Catalogue]:
    """Start loading the model and its candidate items once on each worker, and return references to
    those catalogues."""
    return start_on_each_worker(runner, _load, model, sides_in_memory(runner, model), item_filter)


def _load(model: StoredModel, held: list[Side], item_filter: ItemFilter) -> Catalogue:
    return Catalogue.of(Predictor.load(model, held=held), item_filter)
