"""What scikit-learn expects of an estimator: its own checks, parameters, routing and subclasses."""

import copy
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sklearn
import yaml
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from graem_dask import GRAEM
from tests.support import planted_clicks

IDS = ["user", "item"]
QUICK = {"rank": 2, "ridge": 1, "sweeps": 2}
RANKING = {"rank": 8, "ridge": 0.02, "unseen_weight": 0.2, "sweeps": 3}


def as_ids(X):
    """The checks' X has real numbers in any number of columns. The first two, rounded, are ids."""
    if "user" in getattr(X, "columns", ()) or sp.issparse(X):
        return X
    if (array := np.asarray(X)).ndim != 2 or array.dtype.kind == "c":
        return X
    return np.round(3 * array[:, :2].astype(float))


class OnRoundedColumns(GRAEM):
    def fit(self, X, y=None, sample_weight=None):
        return super().fit(as_ids(X), y, sample_weight)

    def predict(self, X):
        return super().predict(as_ids(X))

    def score(self, X, y=None, sample_weight=None):
        return super().score(as_ids(X), y, sample_weight)

    def __sklearn_tags__(self):
        (tags := super().__sklearn_tags__()).regressor_tags.poor_score = True
        return tags


NOT_FOR_IDS = {
    f"check_{name}": reason
    for reason, names in {
        "X holds ids, and later calls may name their columns, so no features are counted": (
            "n_features_in",
            "n_features_in_after_fitting",
        ),
        "a sparse X is the matrix of ratings, and takes no y": (
            "estimator_sparse_tag",
            "sample_weight_equivalence_on_sparse_data",
        ),
        "a repeated pair keeps its latest rating, so a weight is no number of repeats": (
            "sample_weight_equivalence_on_dense_data",
        ),
        "a row with an empty id is left out and counted, as in a file": ("estimators_nan_inf",),
        "a y of one column is taken with no warning": ("supervised_y_2d",),
        "it raises a ValueError, but in words about users and items": (
            "all_zero_sample_weights_error",
            "complex_data",
            "estimators_empty_data_messages",
            "fit2d_1feature",
            "fit2d_predict1d",
        ),
    }.items()
    for name in names
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks(
    [OnRoundedColumns(**QUICK)], expected_failed_checks=lambda _: NOT_FOR_IDS, xfail_strict=True
)
def test_scikit_learn_s_checks(estimator, check):
    check(estimator)


@pytest.fixture(scope="module")
def clicks():
    return planted_clicks()


@pytest.fixture(scope="module")
def ranker(clicks):
    return GRAEM(**RANKING).fit(clicks.train[IDS])


def test_the_parameters_are_plain_values_that_repeat_a_fit(clicks):
    settings, events = RANKING.copy(), pd.concat([clicks.train[IDS], clicks.train[IDS][:500]])
    del settings["rank"]
    usual, given = GRAEM(**settings), GRAEM(10, duplicates="latest", **settings)
    assert usual.get_params() != given.get_params()
    for model, rank, most in ((usual, 16, 2), (given, 10, 1)):
        again = GRAEM(**yaml.safe_load(yaml.safe_dump(model.get_params()))).fit(events)
        assert (again.summary_["rank"], again.summary_["rating_values"]["highest"]) == (rank, most)


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_keeps_its_requests_for_metadata(data, copied):
    X, y, weights = data.train[IDS], data.train.rating, 1.0 + data.train.user % 3
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = Pipeline([("model", GRAEM(**QUICK).set_fit_request(sample_weight=True))])
        found = copied(pipeline).fit(X, y, sample_weight=weights).predict(X)
    np.testing.assert_array_equal(found, GRAEM(**QUICK).fit(X, y, weights).predict(X))


def test_a_ranking_score_weighs_each_user_by_their_rows(ranker, clicks):
    test = clicks.test[IDS]
    light, heavy, left_out = (test[test.user % 3 == group] for group in range(3))
    users = np.array([light.user.nunique(), 4 * heavy.user.nunique()])
    expected = users @ [ranker.score(light), ranker.score(heavy)] / users.sum()
    weights = np.array([1, 4, 0])[test.user % 3]
    assert len(left_out)
    assert ranker.score(test, sample_weight=weights) == pytest.approx(expected, rel=1e-6)
    assert ranker.score(test, sample_weight=7 + 0 * weights) == pytest.approx(ranker.score(test))


def test_top_keeps_the_last_of_a_repeated_rating_as_recommend_does(data):
    model, history = GRAEM(**QUICK).fit(data.train), pd.Series([5, 1, 4], index=[3, 8, 3])
    lists = model.recommend(history=[("new", item, rating) for item, rating in history.items()])
    items, scores = model.top("new", history=history)
    assert items.tolist() == lists.item.tolist()
    np.testing.assert_allclose(scores, lists.score, atol=1e-4)


@pytest.mark.parametrize("user", [Decimal("5.0"), Decimal(5), b"5", "5.0", " 5", 5.0, np.int8(5)])
def test_top_reads_an_id_as_recommend_does(ranker, user):
    expected = ranker.recommend(5).item.tolist()
    assert ranker.top(user)[0].tolist() == ranker.recommend([user]).item.tolist() == expected
    assert ranker.top(None)[0].tolist() == ranker.top(5.5)[0].tolist() != expected


class WithOwnRidge(GRAEM):
    def __init__(self, rank=2):
        super().__init__(rank, ridge=1.0, sweeps=2)


def test_a_subclass_is_fitted_with_what_it_passes_up(data):
    for model in (clone(WithOwnRidge()), pickle.loads(pickle.dumps(WithOwnRidge()))):
        fitted = pickle.loads(pickle.dumps(model.fit(data.train)))
        assert (fitted.summary_["ridge"], fitted.summary_["sweeps"]["search"]) == (1, 0)
