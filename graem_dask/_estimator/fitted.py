"""What a fitted estimator can do. All of it runs in the calling process."""

import os
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp
from numpy.typing import NDArray
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from graem_dask._cluster.connect import inline_runner
from graem_dask._errors import InputError
from graem_dask._estimator import checks, tables
from graem_dask._estimator.workspace import workspace
from graem_dask._progress import Reporter
from graem_dask._serve.comparison import assess
from graem_dask._serve.edges import write_edges
from graem_dask._serve.folding.newcomers import extended
from graem_dask._serve.labels import Labelled, Labels, read_labels, side_to_label
from graem_dask._serve.online import Online
from graem_dask._serve.output import VERSION_KEY, Collected, Sink
from graem_dask._serve.predictor import Predictor
from graem_dask._serve.recommend import Request, recommend
from graem_dask._serve.similar import similar
from graem_dask._settings.commands import NewcomerSettings
from graem_dask._settings.data import ReadSettings
from graem_dask._sides import SIDES, Side
from graem_dask._store import snapshot
from graem_dask._store.location import Location
from graem_dask._store.model import StoredModel
from graem_dask._store.views import Additions, ExtendedModel
from graem_dask._tables.batches import Batch
from graem_dask._tables.faults import Faults
from graem_dask._tables.ids import UNKNOWN, IdColumn, encode_ids
from graem_dask._tables.kinds import EDGES, KIND_FOR, Reading
from graem_dask._tables.reader import Table, open_table
from graem_dask._tables.sources import Source


class FittedModel:
    summary_: dict[str, Any]
    mean_: float
    scale_: float
    user_ids_: NDArray[Any]
    item_ids_: NDArray[Any]
    user_factors_: NDArray[np.float32]
    item_factors_: NDArray[np.float32]
    user_bias_: NDArray[np.float32]
    item_bias_: NDArray[np.float32]
    user_graph_: sp.csr_array | None
    item_graph_: sp.csr_array | None

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """A rating for each user and item in `X`, as an array; from a ranking model, a score.

        With `return_std`, a model of `graem-bayes` also gives each one's standard deviation.
        """
        check_is_fitted(self)
        if return_std and not self._predictor.noise:
            raise InputError('only method="graem-bayes" gives standard deviations')
        users, items = tables.pairs_of(self._as_at_fit(X))
        pairs = Batch(_encoded(users, "user", "X"), _encoded(items, "item", "X"))
        rows = checks.rows_of(pairs, self._predictor)
        predictions = self._predictor.predict(*rows)
        return (predictions, self._predictor.std(*rows)) if return_std else predictions

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """R squared, as for any regressor; for a ranking model, the NDCG of its lists at 20.

        `X` and `y` are as for `fit`, but in memory.
        """
        check_is_fitted(self)
        if not self._predictor.scoring.predicts_ratings:
            return self.evaluate(X, y)["ranking"]["ndcg"]
        frame = tables.ratings_frame(self._as_at_fit(X), y)
        is_rated = frame["rating"].notna().to_numpy()
        predictions = self.predict(frame[is_rated][["user", "item"]])
        weights = None if sample_weight is None else np.asarray(sample_weight)[is_rated]
        return float(r2_score(frame["rating"][is_rated], predictions, sample_weight=weights))

    def evaluate(
        self,
        X: Any,
        y: Any = None,
        *,
        k: int | None = None,
        relevant: float | None = None,
        against: "FittedModel | None" = None,
    ) -> dict[str, Any]:
        """What `graem evaluate --json` prints for held-back rows, which are given as to `fit`.

        With `k`, lists of that length are judged too; an item is relevant if its rating is at least
        `relevant`. With another fitted model as `against`, `differences` has standard errors.
        """
        for model in filter(None, (self, against)):
            check_is_fitted(model)
        with workspace(None) as (folder, reporter), inline_runner() as runner:
            kind = KIND_FOR[self._model.objective]
            path = tables.ratings_file(self._as_at_fit(X), y, folder / "X", kind)
            table, rival = open_table(Source.of(path), Reading(kind)), against and against._model
            k = None if k is None else _length(k)
            return assess(runner, self._model, table, k, relevant, reporter, rival or None)

    def recommend(
        self,
        users: Any = None,
        k: int = 10,
        *,
        allow: Iterable[Any] | None = None,
        exclude: Iterable[Any] | None = None,
        history: Any = None,
        user_graph: Any = None,
        min_ratings: int = 0,
        include_seen: bool = False,
        labels: Any = None,
    ) -> pd.DataFrame:
        """The `k` best items of `users`, by default all, as a frame of user, item, rank and score.

        Only items in `allow` are listed, none in `exclude`, none with under `min_ratings`, and
        without `include_seen` none that the user has rated. `history` is a table of the ratings of
        users to fold in, and `user_graph` has their edges. `labels` puts titles beside the ids: a
        mapping, a table or a path.
        """
        check_is_fitted(self)
        if history is None and not (
            user_graph is None or self._predictor.scoring.folds_in_from_edges
        ):
            raise InputError("user_graph needs a history")
        with workspace(None) as (folder, reporter), inline_runner() as runner:
            ratings: Table | None = None
            edges: Table | None = None
            if history is not None:
                kind = KIND_FOR[self._model.objective]
                path = tables.history_file(history, len(self.user_ids_), folder / "history", kind)
                ratings = open_table(Source.of(path), Reading(kind))
            if user_graph is not None:
                path = tables.edges_file(user_graph, folder / "user_graph")
                edges = open_table(Source.of(path), Reading(EDGES))
            lists = (
                _listed(users, "user", "users"),
                _listed(allow, "item", "allow"),
                _listed(exclude, "item", "exclude"),
            )
            request = Request(_length(k), *lists, ratings, edges, int(min_ratings), include_seen)
            named = _labels(labels, "item", folder, reporter)
            sink = Labelled(
                result := Collected(), {"user": "user", "item": "item"}, named, reporter
            )
            recommend(runner, self._model, request, sink, reporter)
        return self._frame(result)

    def top(
        self, user: Any, k: int = 10, *, history: Any = None, include_seen: bool = False
    ) -> tuple[NDArray[Any], NDArray[np.float64]]:
        """One user's `k` best items, as an array of ids and one of scores, as `recommend` gives.

        This is the call for a web process: it is thread-safe, and after a first call that builds
        an index it takes about one product of a vector and the items' factors. `history` folds the
        user in from a mapping of items to ratings, or for a ranking model a list of items too.
        Unknown items in it are ignored, and an unknown user with none gets the usual best.
        """
        online = self._online
        return online.top(online.find["user"](user), _length(k), self._rows(history), include_seen)

    def similar(
        self,
        side: Literal["user", "item"] = "item",
        ids: Any = None,
        k: int = 10,
        *,
        min_ratings: int = 0,
        labels: Any = None,
    ) -> pd.DataFrame:
        """The `k` nearest others of `ids`, by default all, as source, target, rank and score."""
        check_is_fitted(self)
        with workspace(None) as (folder, reporter), inline_runner() as runner:
            sink, result = _of_edges(side, labels, folder, reporter)
            asked = _listed(ids, side, "ids")
            similar(runner, self._model, side, _length(k), asked, sink, reporter, int(min_ratings))
        return self._frame(result)

    def edges(self, side: Literal["user", "item"], *, labels: Any = None) -> pd.DataFrame:
        """Every input edge once: source, target, weight, score, kept, and its rule's reasons."""
        check_is_fitted(self)
        with workspace(None) as (folder, reporter):
            sink, result = _of_edges(side, labels, folder, reporter)
            write_edges(self._model, side, sink)
        return self._frame(result)

    def report(self, path: str | os.PathLike[str], *, labels: Any = None) -> None:
        """Write one HTML page on the fit and its graphs, as `graem report` does."""
        from graem_dask._report.page import write_report  # slow to import

        check_is_fitted(self)
        with workspace(None) as (folder, reporter):
            named = _labels(labels, side_to_label(self.summary_), folder, reporter)
            write_report(StoredModel(self._model.group), None, Location.of(path), reporter, named)

    def with_new(
        self,
        *,
        item_history: Any = None,
        item_graph: Any = None,
        item_features: Any = None,
        user_features: Any = None,
    ) -> Self:
        """A copy that also knows new items and users, with no refit.

        `item_history` has new items' first ratings, and `item_graph` their edges to known ones. A
        table of features must also hold known nodes, among which the new ones are placed. A second
        call starts from the fitted model again.
        """
        check_is_fitted(self)
        fitted, paths = StoredModel(self._model.group), {}
        with workspace(None) as (folder, reporter), inline_runner():
            if item_history is not None:
                kind, file = KIND_FOR[fitted.objective], folder / "item_history"
                paths[file.name] = tables.ratings_file(item_history, None, file, kind)
            given = {
                "item_graph": item_graph,
                "item_features": item_features,
                "user_features": user_features,
            }
            new = NewcomerSettings(**paths, **tables.side_files(given, folder))
            model = extended(fitted, new, ReadSettings(), reporter)
        copied = object.__new__(type(self))
        vars(copied).update(vars(self))
        copied._adopt(self._objects, model.additions if isinstance(model, ExtendedModel) else None)
        return copied

    @cached_property
    def _online(self) -> Online:
        check_is_fitted(self)
        return Online(self._model, self._predictor)

    def _rows(self, history: Any) -> dict[int, float]:
        """A history's numbers, by the items' rows."""
        rows = defaultdict[int, float](float)
        are_events = not self._predictor.scoring.predicts_ratings
        for item, number in () if history is None else tables.history_pairs(history, are_events):
            if (row := self._online.find["item"](item)) != UNKNOWN:
                rows[row] += number
        return rows

    def _frame(self, result: Collected) -> pd.DataFrame:
        (frame := result.table.to_pandas()).attrs[VERSION_KEY] = self._model.version
        return frame

    def _as_at_fit(self, X: Any) -> Any:
        if sp.issparse(X):
            checks.check_not_sliced(X, self._predictor)
        return tables.with_id_columns(
            X, self._model.group.attributes.get("arguments", {}).get("columns")
        )

    def _adopt(self, objects: snapshot.Objects, additions: Additions | None = None) -> None:
        model = snapshot.open_snapshot(objects)
        graphs = {side: model.adjacency(side) for side in model.summary["graphs"]}
        if additions:
            model = ExtendedModel(model.group, additions)
        self._objects, self._additions, self._model = objects, additions, model
        self._predictor = Predictor.load(model, model.has("user", "variance/factors"))
        vars(self).pop("_online", None)
        self.summary_, self.mean_, self.scale_ = (
            model.summary,
            model.scaling.mean,
            model.scaling.scale,
        )
        for side in SIDES:
            nodes = self._predictor.side(side)
            ids = nodes.ids.take(np.arange(nodes.size)).to_numpy(zero_copy_only=False)
            setattr(self, f"{side}_ids_", ids)
            setattr(self, f"{side}_factors_", nodes.factors[:-1].copy())
            setattr(self, f"{side}_bias_", nodes.bias[:-1].copy())
            setattr(self, f"{side}_graph_", graphs.get(side))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_objects")


def _length(k: int) -> int:
    if k < 1:
        raise InputError("k must be at least 1")
    return int(k)


def _labels(given: Any, side: Side, folder: Location, reporter: Reporter) -> dict[Side, Labels]:
    files = [] if given is None else [tables.labels_file(given, side, folder / "labels")]
    return read_labels(files, side, ReadSettings(), reporter)


def _of_edges(
    side: Side, labels: Any, folder: Location, reporter: Reporter
) -> tuple[Sink, Collected]:
    if side not in SIDES:
        raise InputError(f'side must be "user" or "item", and not {side!r}')
    named, result = _labels(labels, side, folder, reporter), Collected()
    return Labelled(result, {"source": side, "target": side}, named, reporter), result


def _encoded(ids: pa.Array, role: str, name: str) -> IdColumn:
    return encode_ids(ids, role, Faults(lambda row: f"{name}, row {row + 1}"))


def _listed(ids: Any, side: Side, name: str) -> pa.Array | None:
    if ids is None:
        return None
    return pc.unique(_encoded(tables.list_of(ids, side, name), side, name).values().drop_null())
