"""The estimator. It runs the same jobs as the `graem` command, and keeps the version in memory."""

import os
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from graem_dask._cluster.connect import active_runner
from graem_dask._errors import InputError
from graem_dask._estimator import files, frames
from graem_dask._estimator.arguments import as_flags
from graem_dask._estimator.fitted import FittedModel
from graem_dask._estimator.state import FittedState
from graem_dask._estimator.workspace import workspace
from graem_dask._jobs.data import check_shared_folder, open_training_data
from graem_dask._jobs.fitting import Fitting
from graem_dask._settings.base import validated
from graem_dask._settings.cluster import ClusterSettings, LayoutSettings
from graem_dask._settings.data import RECORDED_SETTINGS, SIDE_TABLES, DataSettings
from graem_dask._settings.model import ModelSettings
from graem_dask._store import snapshot
from graem_dask._store.location import Location, without_secrets
from graem_dask._store.model import StoredModel
from graem_dask._store.versions import ModelStore
from graem_dask._store.views import Additions
from graem_dask._tables.kinds import KIND_FOR
from graem_dask._tables.sources import Source

_NON_MODEL_PARAMETERS = (*RECORDED_SETTINGS, "blocks", "objective", "warm_start", "scratch", "wait")
_LIST_PARAMETERS = "missing", "missing_id", "event_weight"


class GRAEM(FittedModel, RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Graph-regularised matrix factorisation, which drops the edges that the ratings contradict.

    It predicts ratings, or ranks what users will choose. There is nothing to tune: settings that
    are left as None are found on a held-out slice of the training data. `fit` uses the active Dask
    client if there is one, and else this process's threads.

    Parameters
    ----------
    rank : int
        Factors for each user and item. By default 10; under ranking, it follows the data's size.
    objective : "rating" or "ranking"
        By default "ranking" for bare pairs, and else "rating".
    method : "graem", "graem-bayes", "grals", "kpmf" or "pmf"
        "graem" prunes the graphs. "graem-bayes" also samples the posterior, which is slower and
        most accurate. "grals" and "kpmf" trust the graphs, and "pmf" ignores them.
    user_graph, item_graph : edge table, sparse matrix, NetworkX graph or path
        Which nodes are alike: source, target and perhaps a weight.
    user_features, item_features : table, array or path
        Attributes, from which a graph of nearest neighbours is built.
    neighbours : int
        How many nearest neighbours each node of such a graph is joined to. By default 10.
    ridge : float
        L2 regularisation: the pull of every factor towards zero.
    graph_weight : float
        Graph regularisation: the pull between neighbours' factors.
    unseen_weight : float
        Under ranking, how much a pair with no event counts.
    popularity_exponent : float
        Under ranking, how far popular items are discounted, from 0 to 1.
    confidence_exponent : float
        Under ranking, how much a row's number, such as its plays, matters.
    neighbour_weight : float
        Under ranking, what neighbours' own events add to a score.
    user_neighbour_weight, item_neighbour_weight : float
        The same for one graph alone.
    co_occurrence_weight : float
        Under ranking with no times, what the item-to-item term adds to a score.
    user_bias_ridge, item_bias_ridge : float
        L2 regularisation of the biases, up to `ridge`. By default it is found from the data, or is
        a third of a given `ridge`.
    item_ridge_ratio, item_weight_ratio : float
        The items' ridge, and their graph weight, as multiples of the users'.
    gamma : float
        Under "kpmf", the ratio of the graph weight to the ridge.
    sweeps : int
        The exact number of sweeps in each main phase. By default they go on until convergence.
    prune : "sign", "mixture", "evidence" or "none"
        Drop the edges that score below `tau`; drop a low group, if there is one; weight edges by
        how unlike chance they are; or keep all. By default "sign"; "mixture" for "graem-bayes";
        and "evidence" under ranking.
    tau : float
        The lowest score that the sign rule keeps.
    em_rounds : int
        Rounds of pruning and refitting. By default one, or until a mixture settles.
    covariance : "auto", "cholesky" or "cg"
        How the sign rule draws the samples behind its scores.
    rated_term : bool
        Under "graem-bayes", also learn from which items each user rated.
    plain : bool
        Fit the paper's own model, with no biases and no standardising.
    duplicates : "latest", "mean" or "error"
        What becomes of a repeated pair. By default "latest"; under ranking, its rows add up.
    weight_column : str
        A column of `X` that says how much each row counts.
    half_life : float
        Time decay: the days in which a row's weight halves, counted back from the newest row.
    window : float
        Use only the rows of this many days, counted back from the newest row.
    holdout : "time" or "random"
        Which rows judge the fit: the latest, or pairs at random. By default "time" under ranking,
        if the events have usable times. With "random", the score has no term that needs times.
    missing : value or list
        Codes, such as 99, that stand for no rating.
    event_column : str
        The column of `X` that has each row's kind of event. By default it is found by its values.
    event_weight : dict
        How much each kind counts, such as `{"purchase": 5, "dislike": -1}`. 0 leaves a kind out,
        and a negative number makes it a dislike. Other kinds count 1, or as the key "*" says.
    missing_id : str or list
        Placeholders, such as "NA", that are no ids.
    seed : int
        The seed of every random choice.
    warm_start : bool
        Let a second `fit` go on from the first, with its factors and its settings.
    blocks : int
        Row blocks for each side. By default they follow the data and the cluster.
    scratch : path or URL
        Storage that the workers share, if they are on other machines.
    wait : float
        Seconds to wait for a scheduler or for workers. By default 30.

    Attributes
    ----------
    user_ids_, item_ids_ : array of shape (n,)
        The ids, in the order of the rows of the attributes below.
    user_factors_, item_factors_ : array of shape (n, rank)
        The factors u and v.
    user_bias_, item_bias_ : array of shape (n,)
        Zero under ranking, and if `plain`.
    mean_, scale_ : float
        A rating is `mean_ + scale_ * (user bias + item bias + u . v)`.
    user_graph_, item_graph_ : CSR array of shape (n, n), or None
        The edges that were kept.
    summary_ : dict
        What `graem fit --json` prints: the settings found, held-out scores, and the graphs' gain.

    Examples
    --------
    >>> from graem_dask import GRAEM
    >>> ratings = [("ann", "Up", 5), ("ann", "Jaws", 1), ("bob", "Up", 4), ("cy", "Jaws", 2)]
    >>> model = GRAEM(rank=2, user_graph=[("ann", "bob")]).fit(ratings)
    >>> model.predict([("bob", "Jaws")]).shape
    (1,)
    >>> items, scores = model.top("bob", k=1)
    >>> items.tolist()
    ['Jaws']
    """

    __module__ = "graem_dask"  # so that pickles name no private module

    def __init__(
        self,
        rank: int | None = None,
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
        user_neighbour_weight: float | None = None,
        item_neighbour_weight: float | None = None,
        co_occurrence_weight: float | None = None,
        user_bias_ridge: float | None = None,
        item_bias_ridge: float | None = None,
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
        duplicates: str | None = None,
        weight_column: str | None = None,
        half_life: float | None = None,
        window: float | None = None,
        holdout: str | None = None,
        missing: Any = None,
        event_column: str | None = None,
        event_weight: Any = None,
        missing_id: Any = None,
        seed: int = 0,
        warm_start: bool = False,
        blocks: int | None = None,
        scratch: str | None = None,
        wait: float | None = None,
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
        self.user_neighbour_weight = user_neighbour_weight
        self.item_neighbour_weight = item_neighbour_weight
        self.co_occurrence_weight = co_occurrence_weight
        self.user_bias_ridge = user_bias_ridge
        self.item_bias_ridge = item_bias_ridge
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
        self.window = window
        self.holdout = holdout
        self.missing = missing
        self.event_column = event_column
        self.event_weight = event_weight
        self.missing_id = missing_id
        self.seed = seed
        self.warm_start = warm_start
        self.blocks = blocks
        self.scratch = scratch
        self.wait = wait

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit to the ratings `y` of the user and item ids in `X`.

        With no `y`, X is a table with the ratings too, a sparse matrix of them, or a path. Bare
        pairs are fitted for ranking. `sample_weight` says how much each row of a table counts.
        """
        settings, cluster = self._settings(ModelSettings), self._settings(ClusterSettings)
        layout = self._settings(LayoutSettings, scratch=None)
        with (
            workspace(self.scratch) as (folder, reporter),
            active_runner(cluster, reporter) as runner,
        ):
            check_shared_folder(runner, folder)  # before workers write a Dask frame there
            paths = files.side_files({name: getattr(self, name) for name in SIDE_TABLES}, folder)
            store, start = ModelStore(folder / "model"), None
            if self.warm_start and self.__sklearn_is_fitted__():
                snapshot.publish_snapshot(self._objects, store)
                start = StoredModel.open(store.root)
            objective = settings.objective or store.objective()
            objective = objective or ("ranking" if self.event_weight else None)
            kind = KIND_FOR[objective] if objective else None
            rows, weights = frames.with_weights(X, sample_weight, self.weight_column)
            kept = [name for name in (weights, self.event_column) if name not in (None, "none")]
            source = Source.of(files.ratings_file(rows, y, folder / "X", kind, kept))
            lists = {name: as_flags(getattr(self, name)) for name in _LIST_PARAMETERS}
            reading = self._settings(DataSettings, **paths, **lists, weight_column=weights)
            data, settings = open_training_data(source, reading, settings, store)
            arguments = self._extra_arguments() | {"columns": frames.id_columns(X)}
            Fitting(runner, store, settings, layout, reporter, arguments).fit(data, start)
            self._set_fitted_state(snapshot.take_snapshot(StoredModel.open(store.root)))
        return self

    def save(self, url: str | os.PathLike[str]) -> str:
        """Publish this as the current version of a model store, and return the version's name."""
        check_is_fitted(self)
        if self._additions:
            raise InputError(
                "a store holds only what was fitted; save the model without its new nodes"
            )
        return snapshot.publish_snapshot(self._objects, ModelStore(Location.of(url)))

    @classmethod
    def load(cls, url: str | os.PathLike[str], version: str | None = None) -> Self:
        """Read a version of a model store, by default the current one, into memory."""
        stored = StoredModel.open(Location.of(url), version)
        arguments = stored.arguments
        extras = {name: arguments[name] for name in arguments if name in _NON_MODEL_PARAMETERS}
        if weights := extras.get("event_weight"):
            extras["event_weight"] = DataSettings(event_weight=weights).kind_weights
        loaded = cls(**stored.settings | extras)
        loaded._set_fitted_state(snapshot.take_snapshot(stored))
        for side in stored.summary["graphs"]:
            setattr(loaded, f"{side}_graph", loaded.edges(side)[["source", "target", "weight"]])
        return loaded

    def _extra_arguments(self) -> dict[str, Any]:
        """Return the constructor's arguments that the model's settings do not record, to be stored
        so that `load` can restore them."""
        scratch = self.scratch and without_secrets(os.fspath(self.scratch))
        return {
            "objective": self.objective,
            "warm_start": bool(self.warm_start),
            "scratch": scratch,
            "weight_column": self.weight_column,
            "missing": None if self.missing is None else np.asarray(self.missing).tolist(),
            "wait": self.wait and float(self.wait),
        }

    def _settings(self, kind: type[Any], **overrides: Any) -> Any:
        """Build and validate a settings object of class `kind` from the matching parameters and
        `overrides`. It reads attributes, since a subclass's `get_params` may lack some of them."""
        given = {n: getattr(self, n) for n in GRAEM._get_param_names() if n in kind.model_fields}
        plain = {name: v.item() if isinstance(v, np.generic) else v for name, v in given.items()}
        return validated(kind, plain | overrides, spell=str)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = False
        tags.input_tags.sparse = tags.input_tags.string = tags.input_tags.categorical = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        """A fitted model is pickled in the stored format, which every later release opens."""
        params, additions = self.get_params(deep=False), getattr(self, "_additions", None)
        left_out = {*params, *FittedState.__annotations__}
        return {
            "params": params,
            "others": {name: value for name, value in vars(self).items() if name not in left_out},
            "objects": getattr(self, "_objects", None),
            "additions": additions and additions._asdict(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        type(self).__init__(self, **state["params"])
        self.__dict__.update(state.get("others", {}))
        if state["objects"]:
            added = state.get("additions")
            self._set_fitted_state(state["objects"], Additions(**added) if added else None)
