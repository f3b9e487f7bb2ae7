"""What a fitted estimator can do. All of it runs in the calling process."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Self, get_args

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.sparse as sp
from numpy.typing import NDArray
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from graem_dask._cluster.connect import inline_runner
from graem_dask._errors import InputError, NoKnownItemError
from graem_dask._estimator import checks, files, frames
from graem_dask._estimator.arguments import (
    as_flags,
    history_pairs,
    id_list,
    is_table,
    list_length,
    one_id,
    one_users_rows,
    pairs_of,
    quick_ids,
)
from graem_dask._estimator.state import FittedState
from graem_dask._estimator.workspace import workspace
from graem_dask._progress import Reporter
from graem_dask._serve.edges import write_edges
from graem_dask._serve.evaluation.comparison import evaluate_and_compare
from graem_dask._serve.folding.newcomers import with_new_nodes
from graem_dask._serve.labels import LabellingSink, Labels, read_labels, side_to_label
from graem_dask._serve.lists.online import OnlineRecommender
from graem_dask._serve.lists.recommend import ID_COLUMNS, recommend
from graem_dask._serve.lists.request import Request
from graem_dask._serve.lists.rules import ItemFilter
from graem_dask._serve.lists.similar import Similarity, similar
from graem_dask._serve.output import VERSION_KEY, MemorySink, Sink
from graem_dask._serve.tables import reading_for, reading_for_test
from graem_dask._settings.base import validated
from graem_dask._settings.commands import ListSettings, Measure, NewcomerSettings
from graem_dask._settings.data import DataSettings, ReadSettings
from graem_dask._sides import SIDES, Side
from graem_dask._store.location import Location
from graem_dask._store.model import StoredModel
from graem_dask._store.views import ExtendedModel
from graem_dask._tables.kinds import GROUPS, KIND_FOR, PAIRS
from graem_dask._tables.numbers import matches_missing_code
from graem_dask._tables.reader import open_table
from graem_dask._tables.sources import Source

_NOBODY = "(no user)"


class FittedModel(FittedState):
    """The methods of `GRAEM` that need a fitted model."""

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict a rating for each user-item pair in `X`, as an array; a ranking model gives
        scores.

        With `return_std`, a model of `graem-bayes` also gives each one's standard deviation.
        """
        check_is_fitted(self)
        if return_std and not self._predictor.noise:
            raise InputError('only method="graem-bayes" gives standard deviations')
        rows = checks.rows_of(pairs_of(self._prepare_input(X)), self._predictor)
        predictions = self._predictor.predict(*rows)
        return (predictions, self._predictor.std(*rows)) if return_std else predictions

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return R squared, as for any regressor; for a ranking model, the NDCG of its lists at 20.

        `X` and `y` are as for `fit`, but in memory. Under ranking, rows with a `sample_weight` of 0
        are left out, and a user's NDCG is weighted by the mean weight of their other rows.
        """
        check_is_fitted(self)
        if not self._predictor.objective.predicts_ratings:
            return self._assess(X, y, sample_weight)["ranking"]["ndcg"]
        frame = frames.ratings_frame(self._prepare_input(X), y)
        is_rated = frame["rating"].notna().to_numpy()
        if codes := reading_for(self._model, ReadSettings()).settings.missing:
            is_missing = matches_missing_code(frames.to_arrow(frame["rating"]), codes, None)
            is_rated = is_rated if is_missing is None else is_rated & ~is_missing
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
        include_seen: bool = False,
        relevant_kinds: Any = None,
    ) -> dict[str, Any]:
        """Return what `graem evaluate --json` prints for test rows, which are given as to `fit`.

        With `k`, top-k lists are evaluated too; an item is relevant if its rating is at least
        `relevant`. With another fitted model as `against`, `differences` has standard errors.
        With `include_seen`, repeats of the training pairs are relevant, and may be listed.
        `relevant_kinds` names the kinds of event that are relevant; by default, all that the fit
        gave a positive weight.
        """
        for model in filter(None, (self, against)):
            check_is_fitted(model)
        baseline = against._model if against else None
        k = None if k is None else list_length(k)
        return self._assess(
            X, y, None, k, relevant, baseline, include_seen, as_flags(relevant_kinds) or ()
        )

    def recommend(
        self,
        users: Any = None,
        k: int = 10,
        *,
        allow: Iterable[Any] | None = None,
        exclude: Iterable[Any] | None = None,
        candidates: Any = None,
        groups: Any = None,
        most_per_group: int | None = None,
        per_group: bool = False,
        recent: Any = None,
        history: Any = None,
        user_graph: Any = None,
        min_ratings: int = 0,
        include_seen: bool = False,
        explain: bool = False,
        labels: Any = None,
    ) -> pd.DataFrame:
        """Return the top `k` items of `users`, by default all, as a frame of user, item, rank and
        score. The other arguments are the flags of `graem recommend`.

        `allow` and `exclude` are items. `recent`, `history` and `user_graph` are tables or paths.
        `candidates` (user to items), `groups` (item to groups) and `labels` (id to title) may also
        be mappings.
        """
        check_is_fitted(self)
        needs_history = not self._predictor.objective.folds_in_from_edges
        if user_graph is not None and history is None and recent is None and needs_history:
            raise InputError("user_graph needs a history")
        with workspace(None) as (folder, reporter), inline_runner() as runner:
            reading = reading_for(self._model, ReadSettings())
            known, paths = len(self.user_ids_), {}
            for name, table in {"history": history, "recent": recent}.items():
                if table is not None:
                    kept = self._kinds_column(table)
                    paths[name] = files.history_file(
                        table, known, folder / name, reading.kind, kept
                    )
            for name, table, kind in ("candidates", candidates, PAIRS), ("groups", groups, GROUPS):
                if table is not None:
                    paths[name] = files.pairs_file(table, kind, folder / name)
            if user_graph is not None:
                paths["user_graph"] = files.edges_file(user_graph, folder / "user_graph")
            options = {"most_per_group": most_per_group, "per_group": per_group, "explain": explain}
            options |= {"min_ratings": max(0, int(min_ratings)), "include_seen": bool(include_seen)}
            given = validated(ListSettings, paths | options, str)
            request = Request.read(list_length(k), given, reading, reporter)
            rules = request.rules._replace(
                allow=id_list(allow, "item", "allow"), exclude=id_list(exclude, "item", "exclude")
            )
            request = replace(request, users=id_list(users, "user", "users"), rules=rules)
            named, result = _labels(labels, "item", folder, reporter), MemorySink()
            sink = LabellingSink(result, ID_COLUMNS, named, reporter)
            recommend(runner, self._model, request, sink, reporter)
        return self._frame(result)

    def top(
        self,
        user: Any,
        k: int = 10,
        *,
        allow: Iterable[Any] | None = None,
        exclude: Iterable[Any] | None = None,
        recent: Any = None,
        history: Any = None,
        include_seen: bool = False,
    ) -> tuple[NDArray[Any], NDArray[np.float64]]:
        """Return one user's top `k` items, as `recommend` would, in an array of ids and one of
        scores.

        This is the call for a web process. It is thread-safe, and after a first call that builds an
        index it takes about one product of a vector and the items' factors. `recent` adds to what
        the model knows of the user, and `history` replaces it. Each is a mapping or a Series of
        numbers by item, a list of (item, number) pairs, or for ranking a list of items, oldest
        first. A frame, which may have times and kinds of event, is as slow as `recommend`. Unknown
        items are ignored, and an unknown user with no events gets the cold-start list.
        """
        if self._online is None:
            check_is_fitted(self)
            self._online = OnlineRecommender(self._model, self._predictor)
        are_events, knows = not self._predictor.objective.predicts_ratings, self._online.knows
        rows = {
            name: given if is_table(given) else history_pairs(given, name, are_events, knows)
            for name, given in (("history", history), ("recent", recent))
        }
        if not (is_table(history) or is_table(recent)):
            allowed, excluded = None, None
            if allow is not None:
                allowed = self._online.allowed_rows(allow, partial(quick_ids, name="allow"))
            if exclude is not None:
                excluded = self._online.item_rows(quick_ids(exclude, "exclude"))
            whole, added, k = rows["history"], rows["recent"], list_length(k)
            return self._online.top(one_id(user), k, whole, added, allowed, excluded, include_seen)
        who = str(one_id(user)) or _NOBODY
        tables = {name: one_users_rows(of, name, who) for name, of in rows.items() if len(of)}
        # The retry below reads them again.
        allow, exclude = ([*ids] if isinstance(ids, Iterator) else ids for ids in (allow, exclude))
        lists = partial(
            self.recommend, who, k, allow=allow, exclude=exclude, include_seen=include_seen
        )
        try:
            found = lists(**tables)
        except NoKnownItemError:
            found = lists(recent=tables.get("recent"))
        return found["item"].to_numpy(), found["score"].to_numpy()

    def similar(
        self,
        side: Literal["user", "item"] = "item",
        ids: Any = None,
        k: int = 10,
        *,
        min_ratings: int = 0,
        measure: Literal["shrunk", "cosine"] | None = None,
        labels: Any = None,
    ) -> pd.DataFrame:
        """Return the `k` users or items most similar to each of `ids`, by default to all, as a
        frame of source, target, rank, score and support. `measure` is as for `graem similar`."""
        check_is_fitted(self)
        if measure not in (None, *get_args(Measure)):
            raise InputError(f'measure must be "shrunk" or "cosine", and not {measure!r}')
        with workspace(None) as (folder, reporter), inline_runner() as runner:
            sink, result = _source_target_sink(side, labels, folder, reporter)
            rules = ItemFilter(min_ratings=int(min_ratings))
            asked = Similarity(side, list_length(k), id_list(ids, side, "ids"), rules, measure)
            similar(runner, self._model, asked, sink, reporter)
        return self._frame(result)

    def edges(self, side: Literal["user", "item"], *, labels: Any = None) -> pd.DataFrame:
        """Return every input edge once, as a frame of source, target, weight, score, kept, and any
        columns in which the pruning rule gives its reasons."""
        check_is_fitted(self)
        with workspace(None) as (folder, reporter):
            sink, result = _source_target_sink(side, labels, folder, reporter)
            write_edges(self._model, side, sink)
        return self._frame(result)

    def report(
        self, path: str | os.PathLike[str], *, labels: Any = None, users: bool = True
    ) -> None:
        """Write one HTML page, as `graem report` does. With `users=False`, it has no user's id or
        history."""
        from graem_dask._report.page import write_report  # slow to import

        check_is_fitted(self)
        with workspace(None) as (folder, reporter):
            named = _labels(labels, side_to_label(self._model.summary), folder, reporter)
            model = StoredModel(self._model.group)
            write_report(model, None, Location.of(path), reporter, named, users)

    def with_new(
        self,
        *,
        item_history: Any = None,
        item_graph: Any = None,
        item_features: Any = None,
        user_features: Any = None,
    ) -> Self:
        """Return a copy that also knows new items and users, with no refit.

        `item_history` has new items' first ratings, and `item_graph` their edges to known ones. A
        table of features must also hold known nodes, among which the new ones are placed. A second
        call starts from the fitted model again.
        """
        check_is_fitted(self)
        fitted, paths = StoredModel(self._model.group), {}
        with workspace(None) as (folder, reporter), inline_runner():
            if item_history is not None:
                kind, file = KIND_FOR[fitted.objective], folder / "item_history"
                paths[file.name] = files.ratings_file(
                    item_history, None, file, kind, self._kinds_column(item_history)
                )
            given = {
                "item_graph": item_graph,
                "item_features": item_features,
                "user_features": user_features,
            }
            new = NewcomerSettings(**paths, **files.side_files(given, folder))
            model = with_new_nodes(fitted, new, ReadSettings(), reporter)
        copied = object.__new__(type(self))
        vars(copied).update(vars(self))
        additions = model.additions if isinstance(model, ExtendedModel) else None
        copied._set_fitted_state(self._objects, additions)
        return copied

    def _assess(
        self,
        X: Any,
        y: Any,
        sample_weight: Any,
        k: int | None = None,
        relevant: float | None = None,
        against: StoredModel | None = None,
        include_seen: bool = False,
        relevant_kinds: Sequence[str] = (),
    ) -> dict[str, Any]:
        """Write the test rows to a temporary file, and return the metrics that `graem evaluate`
        computes on it."""
        with workspace(None) as (folder, reporter), inline_runner() as runner:
            rows, weights = frames.with_weights(self._prepare_input(X), sample_weight, None)
            given = DataSettings(weight_column=weights)
            reading = reading_for_test(self._model, given, relevant_kinds)
            kept = frames.among_columns(rows, weights) + self._kinds_column(rows)
            source = Source.of(files.ratings_file(rows, y, folder / "X", reading.kind, kept))
            table = open_table(source, reading)
            return evaluate_and_compare(
                runner, self._model, table, k, relevant, reporter, against, include_seen
            )

    def _kinds_column(self, table: Any) -> list[str]:
        """Return the name of the fit's column for kinds of event, if `table` has it."""
        return frames.among_columns(table, self._model.kinds_column)

    def _frame(self, result: MemorySink) -> pd.DataFrame:
        """Convert a result table to a DataFrame, with the model's version in its `attrs`."""
        (frame := result.table.to_pandas()).attrs[VERSION_KEY] = self._model.version
        if "because" in frame and (because := result.table["because"]).type == pa.int64():
            # A nullable type, since pandas would turn integers with nulls into floats.
            frame["because"] = because.to_pandas(types_mapper=lambda _: pd.Int64Dtype())
        return frame

    def _prepare_input(self, X: Any) -> Any:
        """Return X with the id columns that `fit` saw renamed to user and item. Warn if it is a
        sparse matrix that looks like a slice of rows."""
        if sp.issparse(X):
            checks.check_not_sliced(X, self._predictor)
        arguments = self._model.arguments
        return frames.with_id_columns(X, arguments.get("columns"))


def _labels(given: Any, side: Side, folder: Location, reporter: Reporter) -> dict[Side, Labels]:
    """Read a method's `labels` argument into labels by side, which are empty if it is None."""
    paths = [] if given is None else [files.labels_file(given, side, folder / "labels")]
    return read_labels(paths, side, ReadSettings(), reporter)


def _source_target_sink(
    side: Side, labels: Any, folder: Location, reporter: Reporter
) -> tuple[Sink, MemorySink]:
    """Return a sink that labels the columns source and target, both ids of `side`, and the
    in-memory result that it fills. An invalid `side` raises an InputError."""
    if side not in SIDES:
        raise InputError(f'side must be "user" or "item", and not {side!r}')
    named, result = _labels(labels, side, folder, reporter), MemorySink()
    return LabellingSink(result, {"source": side, "target": side}, named, reporter), result
