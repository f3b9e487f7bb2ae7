"""Each user's best items, by unclipped score, less those that they have rated."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from graem_dask._cluster.runner import Runner, result_of
from graem_dask._errors import InputError
from graem_dask._events import Reporter
from graem_dask._kernels.jit import IntMatrix, Matrix, Offsets
from graem_dask._kernels.lists import Bonus, best_columns
from graem_dask._serve.crowding import Crowding
from graem_dask._serve.folding.fold_in import fold_in
from graem_dask._serve.neighbours import NeighbourTerms
from graem_dask._serve.output import Sink
from graem_dask._serve.predictor import Predictor
from graem_dask._serve.queries import Queries
from graem_dask._serve.ranking import over_blocks
from graem_dask._store.model import StoredModel
from graem_dask._tables.ids import UNKNOWN, find
from graem_dask._tables.messages import listed
from graem_dask._tables.reader import Table


@dataclass(frozen=True)
class Request:
    k: int
    users: pa.Array | None = None  # by default those of `history`, or else all
    allow: pa.Array | None = None
    exclude: pa.Array | None = None
    history: Table | None = None
    edges: Table | None = None  # of the users in `history`
    min_ratings: int = 0  # that an item must have
    include_seen: bool = False


class Catalogue(NamedTuple):
    ids: pa.Array  # of every item, allowed or not
    vectors: Matrix  # the factors; and last the bias, or for a ranking model the popularity
    rows: Offsets  # of `vectors`, in the model
    is_ranking: bool
    neighbours: NeighbourTerms | None
    warnings: Sequence[str] = ()

    @staticmethod
    def of(model: StoredModel, predictor: Predictor, request: Request) -> "Catalogue":
        ids, warnings = predictor.items.ids, []
        allowed = np.full(len(ids) + 1, request.allow is None)  # the last place takes unknown ids
        for name, given, is_allowed in (
            ("allow", request.allow, True),
            ("exclude", request.exclude, False),
        ):
            if given is not None:
                allowed[found := find(given, ids)] = is_allowed
                if len(unknown := given.filter(found == UNKNOWN)):
                    warnings.append(
                        f"the model does not know {len(unknown):,} of the {len(given):,} items to "
                        f"{name}, such as {listed(unknown[:3])}; it has {listed(ids[:3])}"
                    )
        if request.min_ratings:
            allowed[:-1] &= model.array("item", "rating_counts").read() >= request.min_ratings
        if not allowed[:-1].any():
            warnings += ["lower --min-ratings"] * bool(request.min_ratings)
            raise InputError("; ".join(["no item is left to recommend", *warnings]))
        rows = np.flatnonzero(allowed[:-1])
        vectors, is_ranking = predictor.items.vectors(rows), predictor.popularity is not None
        if predictor.popularity is not None:
            vectors[:, -1] = predictor.popularity[rows]
        return Catalogue(ids, vectors, rows, is_ranking, predictor.neighbours, warnings)


def recommend(
    runner: Runner, model: StoredModel, request: Request, sink: Sink, reporter: Reporter
) -> dict[str, Any]:
    if request.edges and not request.history and model.objective == "rating":
        raise InputError("--user-graph has the edges of users to fold in, so it needs --history")
    tables = filter(None, (request.history, request.edges))
    runner.check_visible(model.group.root, *(table.files[-1] for table in tables))
    with reporter.phase("recommend"):
        predictor = result_of(runner.task(Predictor.load, model, home=0))
        items = runner.task(Catalogue.of, model, predictor, request, home=0)
        if request.history or request.edges:
            given = request.history, request.edges, request.users
            users = runner.task(fold_in, model, predictor, *given, home=0)
        else:
            users = runner.task(Queries.of, predictor, request.users, home=0)
        types, counts, warnings = runner.fetch_one(
            runner.task(_survey, result_of(users), result_of(items), home=0), [users, items]
        )
        reporter.warn(*warnings)
        k = min(request.k, model.summary["items"])

        crowding, loaded = Crowding(model, "item", k), (model, result_of(users), result_of(items))

        def batches() -> Iterator[pa.Table]:
            asked = *loaded, k, request.include_seen
            for table in over_blocks(runner, counts["users"], k, reporter, _rank, *asked):
                counts["rows"] += len(table)
                yield crowding.count(table)

        sink.write(ranked_schema(("user", "item"), types), batches())
        if request.allow is None:
            crowding.report(reporter)
    return counts | {"k": request.k}


def best_items(
    users: Matrix, items: Catalogue, banned: sp.csr_array, k: int, bonus: Bonus | None = None
) -> tuple[Matrix, IntMatrix]:
    """Scores less the user's bias, and the items' rows in the model; -1 where none is left."""
    factors = users[:, :-1]
    takes_last = ~factors.any(axis=1) if items.is_ranking else np.ones(len(users), bool)
    if len(items.rows) < len(items.ids):
        banned = banned[:, items.rows]
        bonus = bonus and Bonus(bonus.left, bonus.right[:, items.rows])
    left = np.column_stack([factors, takes_last]).astype(np.float32, copy=False)
    scores, columns = best_columns(left, items.vectors, banned, k, bonus)
    return scores, np.where(columns < 0, -1, items.rows[columns]).astype(np.int32)


def ranked_schema(names: Sequence[str], types: Sequence[pa.DataType]) -> pa.Schema:
    return pa.schema(
        [*zip(names, types, strict=True), ("rank", pa.int32()), ("score", pa.float64())]
    )


def ranked_table(
    names: Sequence[str], own: pa.Array, others: pa.Array, scores: Any, columns: IntMatrix
) -> pa.Table:
    rows, places = np.nonzero(found := columns >= 0)
    arrays = own.take(rows), others.take(columns[found]), places + 1, scores[found]
    return pa.table(list(arrays), [*names, "rank", "score"])


def _survey(
    users: Queries, items: Catalogue
) -> tuple[list[pa.DataType], dict[str, int], list[str]]:
    is_cold, warnings = users.rows == UNKNOWN, [*users.warnings, *items.warnings]
    if users.history is not None:
        is_cold &= np.diff(users.history.indptr) == 0
    if items.is_ranking:
        is_cold &= ~users.vectors.any(axis=1)
    if is_cold.any():
        warnings.append(
            f"{is_cold.sum():,} of the {len(is_cold):,} users, such as "
            f"{listed(users.ids.filter(is_cold)[:3])}, are unknown, and get the "
            + ("most popular items" if items.is_ranking else "best items overall")
        )
    counts = {"users": len(is_cold), "cold": int(is_cold.sum()), "rows": 0}
    return [users.ids.type, items.ids.type], counts, warnings


def _rank(
    span: range, model: StoredModel, users: Queries, items: Catalogue, k: int, include_seen: bool
) -> pa.Table:
    vectors, scaling = users.vectors[span.start : span.stop], model.scaling
    rated = users.rated(model, span)
    banned = sp.csr_array(rated.shape) if include_seen else rated
    scores, rows = best_items(vectors, items, banned, k, users.bonus(items.neighbours, span, rated))
    ratings = scaling.mean + scaling.scale * (scores.astype(np.float64) + vectors[:, -1:])
    return ranked_table(
        ("user", "item"), users.ids[span.start : span.stop], items.ids, ratings, rows
    )
