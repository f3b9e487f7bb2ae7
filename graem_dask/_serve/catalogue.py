"""The items that lists may hold, and the best of them for some users."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from graem_dask._cluster.blocks import ByPlace, start_on_each_worker
from graem_dask._cluster.runner import Runner
from graem_dask._errors import InputError
from graem_dask._kernels.jit import Indices, IntMatrix, Matrix, Offsets
from graem_dask._kernels.lists import Bonus, best_columns, some_columns
from graem_dask._kernels.top_k import TopK
from graem_dask._serve.neighbours import Edges, bonus_of
from graem_dask._serve.predictor import Predictor, held_sides
from graem_dask._settings import Side
from graem_dask._store.model import StoredModel
from graem_dask._tables.ids import UNKNOWN
from graem_dask._tables.messages import listed

_SHELF_VALUES = 2**23


class Choice(NamedTuple):
    """Which items may be listed."""

    allow: pa.Array | None = None
    exclude: pa.Array | None = None
    min_ratings: int = 0

    def check_allows_any(self, find: Callable[[pa.Array], Indices], examples: pa.Array) -> None:
        """`find` looks items up, and `examples` are some that it knows."""
        if self.allow is None or (len(self.allow) and (find(self.allow) != UNKNOWN).any()):
            return
        cause = "the list of items to allow is empty; check its file"
        if len(self.allow):
            cause = (
                f"the model does not know any of the {len(self.allow):,} items to allow, such as "
                f"{listed(self.allow[:3])}; it has {listed(examples)}"
            )
        raise InputError(f"no item is left to recommend: {cause}")


class _Shelf(NamedTuple):
    """The allowed items among some of the model's."""

    rows: Offsets
    vectors: Matrix  # the factors, and last the items' own terms
    edges: Edges | None  # for the neighbours' term


class Catalogue(NamedTuple):
    """If the items are held, they are one shelf. Else each list reads them a shelf at a time."""

    predictor: Predictor
    allowed: Indices | None
    excluded: Indices | None
    min_ratings: int
    warnings: Sequence[str]
    held: _Shelf | None = None

    @staticmethod
    def of(predictor: Predictor, choice: Choice) -> "Catalogue":
        items, warnings = predictor.items, []
        choice.check_allows_any(items.ids.find, items.examples)

        def rows(verb: str, given: pa.Array | None) -> Indices | None:
            if given is None:
                return None
            found = items.ids.find(given)
            if len(unknown := given.filter(found == UNKNOWN)):
                warnings.append(
                    f"the model does not know {len(unknown):,} of the {len(given):,} items to "
                    f"{verb}, such as {listed(unknown[:3])}; it has {listed(items.examples)}"
                )
            return found

        chosen = rows("allow", choice.allow), rows("exclude", choice.exclude)
        catalogue = Catalogue(predictor, *chosen, choice.min_ratings, warnings)
        if (first := next(catalogue._shelves(), None)) is None:
            is_by_count = next(catalogue._replace(min_ratings=0)._rows(), None) is not None
            cause = "lower --min-ratings" if is_by_count else "--exclude names them all"
            raise InputError("; ".join(["no item is left to recommend", *warnings, cause]))
        return catalogue._replace(held=first) if items.is_held else catalogue

    def best(
        self,
        users: Matrix,
        seen: sp.csr_array,
        k: int,
        of_users: Bonus | None,
        hides_seen: bool = True,
    ) -> tuple[Matrix, IntMatrix]:
        """Scores less the user's bias, and the items' rows in the model; -1 where none is left."""
        left = self.predictor.query_vectors(users)
        banned = seen if hides_seen else sp.csr_array(seen.shape)
        lists = (
            _best(left, rows, vectors, banned, k, bonus_of(of_users, seen, rows, edges))
            for rows, vectors, edges in self._shelves()
        )
        return _merged(lists, k)

    def most_popular(self, seen: sp.csr_array, k: int) -> IntMatrix:
        ones, counts = np.ones((seen.shape[0], 1), np.float32), self.predictor.items.rating_counts
        lists = (
            _best(ones, rows, counts[rows].astype(np.float32)[:, None], seen, k, None)
            for rows in self._rows()
        )
        return _merged(lists, k)[1]

    def _shelves(self) -> Iterator[_Shelf]:
        if self.held:
            yield self.held
            return
        predictor, terms = self.predictor, self.predictor.neighbours
        for rows in self._rows():
            yield _Shelf(
                rows, predictor.item_vectors(rows), terms.of_items(rows) if terms else None
            )

    def _rows(self) -> Iterator[Offsets]:
        items = self.predictor.items
        step = items.size if items.is_held else max(1, _SHELF_VALUES // self.predictor.rank)
        for first in range(0, items.size, step):
            rows = np.arange(first, min(first + step, items.size))
            if self.allowed is not None:
                rows = rows[np.isin(rows, self.allowed)]
            if self.excluded is not None:
                rows = rows[~np.isin(rows, self.excluded)]
            if self.min_ratings:
                rows = rows[items.rating_counts[rows] >= self.min_ratings]
            if len(rows):
                yield rows


def start_catalogues(runner: Runner, model: StoredModel, choice: Choice) -> ByPlace[Catalogue]:
    return start_on_each_worker(runner, _load, model, held_sides(runner, model), choice)


def _load(model: StoredModel, held: list[Side], choice: Choice) -> Catalogue:
    return Catalogue.of(Predictor.load(model, held=held), choice)


def _best(
    users: Matrix, rows: Offsets, items: Matrix, banned: sp.csr_array, k: int, bonus: Bonus | None
) -> tuple[Matrix, IntMatrix]:
    scores, columns = best_columns(users, items, some_columns(banned, rows), k, bonus)
    return scores, np.where(columns < 0, -1, rows[columns]).astype(np.int32)


def _merged(lists: Iterator[tuple[Matrix, IntMatrix]], k: int) -> tuple[Matrix, IntMatrix]:
    so_far = next(lists)
    for new in lists:
        best = TopK(len(new[0]), min(k, so_far[0].shape[1] + new[0].shape[1]))
        for scores, rows in (so_far, new):
            best.offer(scores, columns=rows)
        so_far = best.ranked()
    return so_far
