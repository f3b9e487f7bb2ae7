"""The estimator. It runs the same jobs as the `graem` command, and keeps the version in memory."""

import os
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from graem_dask._cluster.connect import active_runner, inline_runner
from graem_dask._errors import InputError
from graem_dask._estimator import checks, tables
from graem_dask._events import Reporter
from graem_dask._jobs.data import check_shared_folder, open_training_data
from graem_dask._jobs.fitting import Fitting
from graem_dask._scores import LIST_LENGTH
from graem_dask._serve.edges import write_edges
from graem_dask._serve.evaluate import evaluate
from graem_dask._serve.output import Collected
from graem_dask._serve.predictor import Predictor
from graem_dask._serve.ranking_quality import ranking_quality
from graem_dask._serve.recommend import Request, recommend
from graem_dask._settings import (
    READ_AGAIN,
    SIDES,
    USUAL_RANK,
    DataSettings,
    LayoutSettings,
    ModelSettings,
    Side,
    validated,
)
from graem_dask._store import snapshot
from graem_dask._store.location import Location, without_secrets
from graem_dask._store.model import StoredModel
from graem_dask._store.scratch import scratch_folder
from graem_dask._store.versions import ModelStore
from graem_dask._tables.batches import Batch
from graem_dask._tables.faults import Faults
from graem_dask._tables.ids import IdColumn, encode_ids
from graem_dask._tables.kinds import EDGES, EVENTS, KIND_FOR, Reading
from graem_dask._tables.reader import Table, open_table
from graem_dask._tables.sources import Source


class _UsualRank(int):
    """The default, which equals the number that it has always been, but can be told from it."""


class _UsualRule(str):
    """Likewise."""


_RANK, _DUPLICATES = _UsualRank(USUAL_RANK), _UsualRule("latest")
_NOT_OF_THE_MODEL = (*READ_AGAIN, "blocks", "objective", "warm_start", "scratch")


class GRAEM(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Matrix factorisation with side graphs, whose contested edges it drops.

    Each argument is the flag of `graem fit` of that name. A graph is an edge table, a
    sparse matrix, a NetworkX graph or a path; features are a table or a path. `scratch` is storage
    that the workers share, if they are on other machines. With `warm_start`, a second `fit` goes
    on from the first.

    It uses the active Dask client if there is one, and else this process's threads.
    """

    __module__ = "graem_dask"  # so that pickles name no private module

    summary_: dict[str, Any]
    mean_: float  # a rating is mean_ + scale_ * (user bias + item bias + u . v)
    scale_: float
    user_ids_: NDArray[Any]
    item_ids_: NDArray[Any]
    user_factors_: NDArray[np.float32]
    item_factors_: NDArray[np.float32]
    user_bias_: NDArray[np.float32]
    item_bias_: NDArray[np.float32]
    user_graph_: sp.csr_array | None  # the kept edges, in the order of the ids
    item_graph_: sp.csr_array | None

    def __init__(
        self,
        rank: int | None = _RANK,
        *,
        objective: str | None = None,
        method: str = "graem",
        user_graph: Any = None,
        item_graph: Any = None,
        user_features: Any = None,
        item_features: Any = None,
        neighbours: int | None = None,
        ridge: float | None = None,
        graph_weight: float | None = None,
        unseen_weight: float | None = None,
        popularity_exponent: float | None = None,
        confidence_exponent: float | None = None,
        neighbour_weight: float | None = None,
        item_ridge_ratio: float = 1.0,
        item_weight_ratio: float = 1.0,
        gamma: float | None = None,
        sweeps: int | None = None,
        prune: str | None = None,
        tau: float = 0.0,
        em_rounds: int | None = None,
        covariance: str = "auto",
        rated_term: bool = True,
        plain: bool = False,
        duplicates: str | None = _DUPLICATES,
        weight_column: str | None = None,
        half_life: float | None = None,
        missing: Any = None,
        seed: int = 0,
        warm_start: bool = False,
        blocks: int | None = None,
        scratch: str | None = None,
    ) -> None:
        self.rank = rank
        self.objective = objective
        self.method = method
        self.user_graph = user_graph
        self.item_graph = item_graph
        self.user_features = user_features
        self.item_features = item_features
        self.neighbours = neighbours
        self.ridge = ridge
        self.graph_weight = graph_weight
        self.unseen_weight = unseen_weight
        self.popularity_exponent = popularity_exponent
        self.confidence_exponent = confidence_exponent
        self.neighbour_weight = neighbour_weight
        self.item_ridge_ratio = item_ridge_ratio
        self.item_weight_ratio = item_weight_ratio
        self.gamma = gamma
        self.sweeps = sweeps
        self.prune = prune
        self.tau = tau
        self.em_rounds = em_rounds
        self.covariance = covariance
        self.rated_term = rated_term
        self.plain = plain
        self.duplicates = duplicates
        self.weight_column = weight_column
        self.half_life = half_life
        self.missing = missing
        self.seed = seed
        self.warm_start = warm_start
        self.blocks = blocks
        self.scratch = scratch

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit to the ratings `y` of the user and item ids in `X`.

        With no `y`, X is a table with the ratings too, a sparse matrix of them, or a path. Bare
        pairs are fitted for ranking. `sample_weight` says how much each row of a table counts.
        """
        settings, layout = (
            self._settings(ModelSettings),
            self._settings(LayoutSettings, scratch=None),
        )
        with _workspace(self.scratch) as (folder, reporter), active_runner(reporter) as runner:
            check_shared_folder(runner, folder)  # before workers write a Dask frame there
            paths = self._side_files(folder)
            store, start = ModelStore(folder / "model"), None
            if self.warm_start and self.__sklearn_is_fitted__():
                snapshot.publish_snapshot(self._objects, store)
                start = StoredModel.open(store.root)
            objective = settings.objective or store.objective()
            kind = KIND_FOR[objective] if objective else None
            rows, weights = tables.with_weights(X, sample_weight, self.weight_column)
            source = Source.of(tables.ratings_file(rows, y, folder / "X", kind, weights))
            codes = None if self.missing is None else [*map(str, np.ravel(self.missing).tolist())]
            reading = self._settings(DataSettings, **paths, weight_column=weights, missing=codes)
            data, settings = open_training_data(source, reading, settings, store)
            own = self._arguments() | {"columns": tables.id_columns(X)}
            Fitting(runner, store, settings, layout, reporter, own).fit(data, start)
            self._adopt(snapshot.take_snapshot(StoredModel.open(store.root)))
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """A rating for each row of `X`; with `return_std`, also their standard deviations."""
        check_is_fitted(self)
        if return_std and not self._predictor.noise:
            raise InputError('only method="graem-bayes" gives standard deviations')
        users, items = tables.pairs_of(self._as_at_fit(X))
        pairs = Batch(_encoded(users, "user", "X"), _encoded(items, "item", "X"))
        rows = checks.rows_of(pairs, self._predictor)
        predictions = self._predictor.predict(*rows)
        return (predictions, self._predictor.std(*rows)) if return_std else predictions

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """R squared, as for any regressor; for a ranking model, the NDCG of its lists at 20, with
        every row relevant. `X` and `y` are as for `fit`, but in memory."""
        check_is_fitted(self)
        X = self._as_at_fit(X)
        if self._model.objective == "ranking":
            return self._ndcg(X, y)
        frame = tables.ratings_frame(X, y)
        is_rated = frame["rating"].notna().to_numpy()
        frame = frame[is_rated]
        sample_weight = None if sample_weight is None else np.asarray(sample_weight)[is_rated]
        return float(
            r2_score(
                frame["rating"], self.predict(frame[["user", "item"]]), sample_weight=sample_weight
            )
        )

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
    ) -> pd.DataFrame:
        """The `k` best unrated items of `users`, by default all, as user, item, rank and score.

        `history` has ratings of users to fold in, and `user_graph` their edges.
        """
        check_is_fitted(self)
        is_rated = self._model.objective == "rating"
        if k < 1 or (is_rated and history is None and user_graph is not None):
            raise InputError("k must be at least 1" if k < 1 else "user_graph needs a history")
        with _workspace(None) as (folder, reporter), inline_runner() as runner:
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
            request = Request(int(k), *lists, ratings, edges, int(min_ratings), include_seen)
            recommend(runner, self._model, request, result := Collected(), reporter)
        return result.table.to_pandas()

    def edges(self, side: Literal["user", "item"]) -> pd.DataFrame:
        """Every input edge once: source, target, weight, score, kept, and its rule's reasons."""
        check_is_fitted(self)
        write_edges(self._model, side, result := Collected())
        return result.table.to_pandas()

    def save(self, url: str | os.PathLike[str]) -> str:
        """Publish this as the current version of a model store, and return the version's name."""
        check_is_fitted(self)
        return snapshot.publish_snapshot(self._objects, ModelStore(Location.of(url)))

    @classmethod
    def load(cls, url: str | os.PathLike[str], version: str | None = None) -> Self:
        """Read a version of a model store, by default the current one, into memory."""
        stored = StoredModel.open(Location.of(url), version)
        arguments = stored.group.attributes.get("arguments", {}).items()
        loaded = cls(**stored.settings | {n: own for n, own in arguments if n in _NOT_OF_THE_MODEL})
        loaded._adopt(snapshot.take_snapshot(stored))
        for side in stored.summary["graphs"]:
            setattr(loaded, f"{side}_graph", loaded.edges(side)[["source", "target", "weight"]])
        return loaded

    def _as_at_fit(self, X: Any) -> Any:
        if sp.issparse(X):
            checks.check_not_sliced(X, self._model, self._predictor)
        return tables.with_id_columns(
            X, self._model.group.attributes.get("arguments", {}).get("columns")
        )

    def _arguments(self) -> dict[str, Any]:
        """What `load` cannot tell from the settings."""
        scratch = self.scratch and without_secrets(os.fspath(self.scratch))
        own = {"objective": self.objective, "warm_start": bool(self.warm_start), "scratch": scratch}
        missing = None if self.missing is None else np.asarray(self.missing).tolist()
        return own | {"weight_column": self.weight_column, "missing": missing}

    def _ndcg(self, X: Any, y: Any) -> float:
        with _workspace(None) as (folder, reporter), inline_runner() as runner:
            path = tables.ratings_file(X, y, folder / "X", EVENTS)
            table = open_table(Source.of(path), Reading(EVENTS))
            evaluate(runner, self._model, table, reporter)  # for its checks of the ids
            return ranking_quality(runner, self._model, table, LIST_LENGTH, None, reporter)["ndcg"]

    def _side_files(self, folder: Location) -> dict[str, Any]:
        """The path of each graph and table of features, which is written first if in memory."""
        paths: dict[str, Any] = {}
        for side in SIDES:
            graph, features = f"{side}_graph", f"{side}_features"
            paths[graph] = paths[features] = None
            if (given := getattr(self, graph)) is not None:
                paths[graph] = tables.edges_file(given, folder / graph)
            if (given := getattr(self, features)) is not None:
                paths[features] = tables.features_file(given, side, folder / features)
        return paths

    def _given(self) -> dict[str, Any]:
        """The arguments, less those whose default depends on the objective."""
        arguments = self.get_params(deep=False).items()
        return {
            n: value for n, value in arguments if not isinstance(value, _UsualRank | _UsualRule)
        }

    def _settings(self, kind: type[Any], **overrides: Any) -> Any:
        given = {name: value for name, value in self._given().items() if name in kind.model_fields}
        plain = {name: v.item() if isinstance(v, np.generic) else v for name, v in given.items()}
        return validated(kind, plain | overrides, spell=str)

    def _adopt(self, objects: snapshot.Objects) -> None:
        self._objects, self._model = objects, (model := snapshot.open_snapshot(objects))
        self._predictor = Predictor.load(model, model.has("user", "variance/factors"))
        self.summary_, self.mean_, self.scale_ = (
            model.summary,
            model.scaling.mean,
            model.scaling.scale,
        )
        for side, nodes in zip(SIDES, self._predictor[:2], strict=True):
            has_graph = side in model.summary["graphs"]
            setattr(
                self,
                f"{side}_ids_",
                nodes.ids.take(np.arange(nodes.size)).to_numpy(zero_copy_only=False),
            )
            setattr(self, f"{side}_factors_", nodes.factors[:-1].copy())
            setattr(self, f"{side}_bias_", nodes.bias[:-1].copy())
            setattr(self, f"{side}_graph_", model.adjacency(side) if has_graph else None)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_objects")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = False
        tags.input_tags.sparse = tags.input_tags.string = tags.input_tags.categorical = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {"params": self._given(), "objects": getattr(self, "_objects", None)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        type(self).__init__(self, **state["params"])
        if state["objects"]:
            self._adopt(state["objects"])


@contextmanager
def _workspace(scratch: str | None) -> Iterator[tuple[Location, Reporter]]:
    """A temporary folder. Its files are named for arguments, and so stand for them in messages."""
    with (
        tempfile.TemporaryDirectory() as own,
        scratch_folder(Location.of(own), scratch and os.fspath(scratch)) as folder,
    ):
        try:
            yield folder, (reporter := Reporter())
        except InputError as error:
            if "cannot see" in str(error):
                raise InputError(f"{error}; the estimator's `scratch` names such a place") from None
            raise InputError(str(error).replace(f"{folder}/", "")) from None
    for warning in reporter.warnings:
        warnings.warn(warning.replace(f"{folder}/", ""), stacklevel=4)


def _encoded(ids: pa.Array, role: str, name: str) -> IdColumn:
    return encode_ids(ids, role, Faults(lambda row: f"{name}, row {row + 1}"))


def _listed(ids: Any, side: Side, name: str) -> pa.Array | None:
    if ids is None:
        return None
    return pc.unique(_encoded(tables.list_of(ids, side, name), side, name).values().drop_null())
