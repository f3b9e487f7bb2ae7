"""The candidate items for recommendation, and the top k of them for a batch of users."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from graem_dask._cluster.blocks import ByPlace, start_on_each_worker
from graem_dask._cluster.runner import Runner
from graem_dask._errors import InputError
from graem_dask._kernels.jit import Offsets
from graem_dask._kernels.lists import TOP_K, Selection
from graem_dask._progress import Reporter
from graem_dask._scoring.batches import DenseTerm, Users
from graem_dask._scoring.groups import Groups
from graem_dask._scoring.scorer import Scorer, TopLists
from graem_dask._serve.lists.rules import NOTHING_LEFT, ItemFilter, ItemRows
from graem_dask._serve.predictor import Predictor, sides_in_memory
from graem_dask._sides import Side
from graem_dask._store.model import StoredModel

_CHUNK_VALUES = 2**23


class Catalogue(NamedTuple):
    """A model's candidate items. If its items are in memory, one scorer holds all that pass the
    filter. Otherwise each request reads them from storage, a chunk at a time."""

    predictor: Predictor
    rows: ItemRows
    min_ratings: int
    include_seen: bool
    groups: Groups | None
    warnings: Sequence[str]
    held: Scorer | None = None  # of all candidates, if the items are in memory

    @staticmethod
    def of(predictor: Predictor, rules: ItemFilter) -> "Catalogue":
        """Apply rules to the model's items. Unknown ids in them are noted in `warnings`, and an
        InputError is raised if no candidate is left."""
        items, reporter = predictor.items, Reporter()
        rows = rules.rows(items.ids, items.examples, reporter)
        predictor = predictor.including_seen() if rules.include_seen else predictor
        groups, warnings = rules.groups_at(rows.grouped, items.size), reporter.warnings
        catalogue = Catalogue(
            predictor, rows, rules.min_ratings, rules.include_seen, groups, warnings
        )
        if (first := next(catalogue.chunks(), None)) is None:
            is_any_left = next(catalogue._replace(min_ratings=0).chunks(), None) is not None
            cause = "lower --min-ratings" if is_any_left else "--exclude names them all"
            raise InputError("; ".join([NOTHING_LEFT, *warnings, cause]))
        return catalogue._replace(held=predictor.scorer(first)) if items.in_memory else catalogue

    def top(
        self,
        users: Users,
        k: int,
        baseline: DenseTerm | None = None,
        candidates: sp.csr_array | None = None,
    ) -> TopLists:
        """Return each user's top k items: by the model's score, or by a `baseline` alone. With
        `candidates`, a user's list comes from their row of it."""
        banned = users.banned(self.include_seen)

        def rank(length: int, select: Callable[[Any], Selection], merging: Selection) -> TopLists:
            scorers = (Scorer.of([baseline], s.items) if baseline else s for s in self._scorers())
            parts = (
                s.top(users, length, banned, candidates, select(s.items.rows)) for s in scorers
            )
            return TopLists.merged(parts, length, merging)

        return self.groups.top(rank, k) if self.groups else rank(k, lambda _: TOP_K, TOP_K)

    def _scorers(self) -> Iterable[Scorer]:
        """Return scorers that together cover the candidates: the one in memory, or one for each
        chunk."""
        return [self.held] if self.held else map(self.predictor.scorer, self.chunks())

    def chunks(self) -> Iterator[Offsets]:
        """Yield the rows of the items that pass the filter, in non-empty chunks. Items that are in
        memory make one chunk."""
        items = self.predictor.items
        step = items.size if items.in_memory else max(1, _CHUNK_VALUES // self.predictor.rank)
        for first in range(0, items.size, step):
            rows = np.arange(first, min(first + step, items.size))
            rows = self.rows.among(rows[~np.isin(rows, self.predictor.only_disliked)])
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
