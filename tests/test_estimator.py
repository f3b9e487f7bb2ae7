"""`graem_dask.GRAEM`, as scikit-learn, dask-ml and scripts use it."""

import pickle
import subprocess
import sys
import warnings

import dask.dataframe as dd
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from dask_ml.model_selection import GridSearchCV
from distributed import Client
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold, cross_val_score

from graem_dask import GRAEM
from graem_dask._settings.model import ModelSettings
from tests.servers import new_bucket, tasks_run
from tests.support import as_flags, fit

QUICK = {"ridge": 1, "graph_weight": 0.5, "sweeps": 3}
IDS = ["user", "item"]


@pytest.fixture(scope="module")
def model(data):
    graphs = {f"{side}_graph": edges for side, edges in data.graphs.items()}
    return GRAEM(**graphs, **QUICK).fit(data.train[IDS], data.train.rating)


@pytest.fixture(scope="module")
def expected(model, data):
    return model.predict(data.test[IDS])


@pytest.fixture
def client(cluster):
    with Client(cluster.address) as active:
        yield active


def sparse(rows, columns, values, index_type):
    return sp.csr_array((values, (rows.to_numpy(index_type), columns.to_numpy(index_type))))


def test_it_gives_the_commands_predictions_and_shares_its_stores(
    graem, model, expected, files, data, tmp_path
):
    flags = as_flags(QUICK)
    graem("fit", files.train, "--out", tmp_path / "cli", *files.graph_flags, *flags)
    version = model.save(saved := f"{new_bucket()}/model")
    for store in (tmp_path / "cli", saved):
        assert graem("predict", store, files.test, "--out", tmp_path / "p.parquet").status == 0
        np.testing.assert_array_equal(pd.read_parquet(tmp_path / "p.parquet").prediction, expected)
        np.testing.assert_array_equal(GRAEM.load(store).predict(data.test), expected)
    assert graem("versions", saved, "--verify", "--json").json["current"] == version
    graem("recommend", saved, "-k", 3, "--out", tmp_path / "r.parquet")
    pd.testing.assert_frame_equal(model.recommend(k=3), pd.read_parquet(tmp_path / "r.parquet"))
    np.testing.assert_array_equal(
        clone(GRAEM.load(saved)).fit(data.train).predict(data.test), expected
    )


RATINGS = {
    "table": lambda t: (t[["rating", "item", "user"]],),
    "other names": lambda t: (t[IDS].set_axis(["who", "what"], axis=1), list(t.rating)),
    "array": lambda t: (t[IDS].to_numpy(), t.rating.to_numpy()),
    "floats": lambda t: (t.to_numpy(),),
    "text": lambda t: (t[IDS].astype(str).astype("category"), t.rating),
    "lists": lambda t: (
        [(u, str(i) if i % 2 else i) for u, i in t[IDS].to_numpy().tolist()],
        t.rating,
    ),
    "int32": lambda t: (sparse(t.user, t.item, t.rating, "i4"),),
    "int64": lambda t: (sp.csc_matrix(sparse(t.user, t.item, t.rating, "i8")),),
    "dense": lambda t: (t.pivot(index="user", columns="item", values="rating").to_numpy(),),
    "pivot": lambda t: (t.pivot_table(index="user", columns="item", values="rating"),),
    "blocks": lambda t: (sparse(t.user, t.item, t.rating, "i4").tobsr((2, 2)),),
    "dask": lambda t: ((frame := dd.from_pandas(t, npartitions=3))[IDS], frame.rating),
}


@pytest.mark.parametrize("form", RATINGS)
@pytest.mark.slow
def test_ratings_in_any_form_give_the_same_model(model, expected, data, form):
    fitted = clone(model).fit(*RATINGS[form](data.train))
    np.testing.assert_allclose(fitted.predict(data.test[IDS].to_numpy()), expected, atol=1e-4)


GRAPHS = {
    "sparse": lambda e: sparse(e.source, e.target, e.weight, "i8"),
    "networkx": lambda e: nx.from_pandas_edgelist(e, edge_attr="weight"),
    "array": lambda e: e.to_numpy(),
    "dask": lambda e: dd.from_pandas(e, npartitions=2),
}


@pytest.mark.parametrize("form", GRAPHS)
@pytest.mark.slow
def test_graphs_in_any_form_give_the_same_model(model, expected, data, form):
    fitted = clone(model).set_params(user_graph=GRAPHS[form](data.graphs["user"])).fit(data.train)
    np.testing.assert_array_equal(fitted.predict(data.test), expected)


@pytest.mark.slow
def test_features_come_as_frames_or_arrays(data):
    points = np.random.default_rng(0).permutation(330).reshape(110, 3)
    frame = pd.DataFrame(points).add_prefix("x")
    tables = points, frame, frame.rename_axis("film")[::-1], frame.assign(item_id=range(110))[::-1]
    first, *others = (
        GRAEM(item_features=t, neighbours=3, **QUICK).fit(data.train).edges("item") for t in tables
    )
    assert len(first) > 165
    assert all(first.equals(other) for other in others)


def test_fitted_attributes_are_the_model(model, expected, data):
    user, item = data.test.user, data.test.item
    assert model.user_ids_.tolist() == list(range(150))
    scores = (model.user_factors_[user] * model.item_factors_[item]).sum(axis=1)
    ratings = model.mean_ + model.scale_ * (
        scores + model.user_bias_[user] + model.item_bias_[item]
    )
    np.testing.assert_allclose(
        ratings.clip(data.train.rating.min(), data.train.rating.max()), expected, atol=1e-5
    )
    edges = model.edges("item")
    np.testing.assert_array_equal(
        model.item_graph_[edges.target, edges.source], edges.weight * edges.kept
    )
    assert (
        model.score(data.test[IDS], data.test.rating) == r2_score(data.test.rating, expected) > 0.5
    )


def test_it_clones_and_pickles(model, expected, data):
    pickled = pickle.dumps(model)
    assert b"_estimator" not in pickled
    np.testing.assert_array_equal(pickle.loads(pickled).predict(data.test), expected)
    with pytest.raises(NotFittedError):
        pickle.loads(pickle.dumps(clone(model))).predict(data.test)
    assert GRAEM().get_params().items() >= ModelSettings().model_dump().items()


@pytest.mark.slow
def test_a_second_fit_starts_afresh_unless_it_is_warm(model, expected, data):
    again = clone(model).fit(data.train[300:])
    np.testing.assert_array_equal(again.fit(data.train).predict(data.test), expected)
    assert not again.summary_["warm_start"]
    again.set_params(warm_start=True).fit(data.train)
    assert again.summary_["warm_start"]
    assert again.score(data.test) == pytest.approx(model.score(data.test), abs=0.01)


def test_recommend_takes_lists_and_a_history(model, data):
    assert (
        len(set(model.recommend(3, allow=range(50), exclude=range(10)).item) & {*range(10, 50)})
        == 10
    )
    first = model.recommend([3], k=2)
    assert len(set(model.recommend(first[["user"]], exclude=first).item) - set(first.item)) == 10
    assert len(model.predict([])) == 0
    with pytest.raises(ValueError, match="taken for user 0"):
        model.recommend(history=sp.csr_array([[0, 4.0]]))
    own = data.train[data.train.user == 3].assign(user="new")
    folded = model.recommend(history=own, k=3, user_graph=[("new", 4), ("new", 5)])
    assert len(set(folded.item) & set(model.recommend([3], k=20).item)) == 3
    with pytest.warns(UserWarning, match="best items overall"):
        assert len(model.recommend(["stranger"])) == 10


def test_the_sampler_gives_standard_deviations(graem, data, tmp_path):
    result = fit(data, tmp_path, method="graem-bayes", sweeps=10)
    graem("predict", result.store, result.files.test, "--out", tmp_path / "p.parquet")
    _, std = GRAEM.load(result.store.url).predict(data.test, return_std=True)
    np.testing.assert_array_equal(std, pd.read_parquet(tmp_path / "p.parquet")["std"])


@pytest.mark.parametrize(
    ("params", "arguments", "message"),
    [
        ({"rank": 0}, ([(1, 2)], [3]), "^rank 0: input should be"),
        ({}, ([(1, 2)], [3, 4]), "X has 1 rows"),
        ({}, (np.ones((5, 4)),), "4 columns and no NaN"),
        ({"user_graph": [(1, 2, {})]}, ([(1, 2)], [3]), "neither numbers nor text"),
        ({"objective": "rating"}, ([(1, 2)],), "pass the ratings as y"),
        ({}, ([(1, 2), (1, 3)], [3, np.inf]), "^X, row 2: the rating inf"),
        ({"user_graph": [("a", "b")]}, ([(1, 2)], [3]), "^user_graph: 0 of its 2 ids"),
    ],
)
def test_bad_input_is_a_value_error_that_names_the_argument(params, arguments, message):
    with pytest.raises(ValueError, match=message):
        GRAEM(**params).fit(*arguments)


@pytest.mark.slow
def test_it_runs_in_model_selection_on_two_worker_processes(client, model, expected, data):
    X, y, folds = data.train[IDS], data.train.rating, KFold(2)
    search = GridSearchCV(clone(model), {"rank": [1, 10]}, cv=folds).fit(X, y)
    assert search.best_params_ == {"rank": 10}
    np.testing.assert_allclose(search.predict(data.test[IDS]), expected, atol=1e-5)

    before, scores = tasks_run(client), cross_val_score(model, X, y, cv=folds)
    assert tasks_run(client) != before
    assert scores.mean() == pytest.approx(search.best_score_, abs=1e-5)
    frame = dd.from_pandas(data.train, npartitions=2)
    np.testing.assert_allclose(clone(model).fit(frame).predict(data.test), expected, atol=1e-5)


@pytest.mark.slow
def test_a_script_needs_no_main_guard(files, tmp_path):
    fitted = f"GRAEM(ridge=1).fit({str(files.train)!r})"
    script = f"from graem_dask import GRAEM\nprint({fitted}.summary_['ratings'])"
    (tmp_path / "script.py").write_text(script)
    finished = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert (finished.stdout, finished.stderr, [*tmp_path.iterdir()]) == (
        "3000\n",
        "",
        [tmp_path / "script.py"],
    )


FEW_SWEEPS = {"rank": 3, "ridge": 1, "sweeps": 3}


def test_a_frame_s_columns_are_matched_by_the_names_that_fit_saw(data, tmp_path):
    X, y = data.train[["user", "item"]].set_axis(["pupil", "course"], axis=1), data.train.rating
    model = GRAEM(**FEW_SWEEPS).fit(X, y)
    model.save(tmp_path)
    for own in (model, GRAEM.load(tmp_path)):
        np.testing.assert_array_equal(own.predict(X[["course", "pupil"]]), model.predict(X))
        assert own.score(X[["course", "pupil"]], y) == model.score(X, y)


def test_ids_that_the_model_does_not_know_draw_a_warning(data):
    model = GRAEM(**FEW_SWEEPS).fit(data.train)
    with pytest.warns(UserWarning, match=r"knows the user of 0 of its 2 rows.*'01'"):
        model.predict([("01", 1), ("02", 2)])


def test_a_missing_code_is_left_out_of_later_tables_too(data):
    model = GRAEM(missing=99, **QUICK).fit(data.train)
    coded = pd.concat([data.test, data.train[:50].assign(rating=99)])
    assert model.score(coded) == model.score(data.test)
    assert model.evaluate(coded)["rmse"] == pytest.approx(model.evaluate(data.test)["rmse"])


def test_sample_weights_are_a_column_of_weights(data):
    weights = np.random.default_rng(0).uniform(0.1, 3, len(data.train))
    expected = GRAEM(weight_column="w", **FEW_SWEEPS).fit(data.train.assign(w=weights))
    pairs = data.train[["user", "item"]].to_numpy()
    model = GRAEM(**FEW_SWEEPS).fit(pairs, data.train.rating, sample_weight=weights)
    np.testing.assert_array_equal(model.user_factors_, expected.user_factors_)


@pytest.mark.parametrize("folds", [2, 5])
@pytest.mark.slow
def test_a_matrix_that_a_splitter_has_cut_draws_a_warning(data, folds):
    train, test = (
        sp.csr_array((own.rating, (own.user, own.item)), (150, 110))
        for own in (data.train, data.test)
    )
    with pytest.warns(UserWarning, match="splitters"):
        cross_val_score(GRAEM(**FEW_SWEEPS), train, cv=folds)
    with warnings.catch_warnings(action="error"):
        model = GRAEM(**FEW_SWEEPS).fit(train)
        assert model.score(train) > model.score(test)


def test_load_restores_the_arguments(data, tmp_path):
    arguments = {
        "objective": "rating",
        "duplicates": "mean",
        "weight_column": "w",
        "half_life": 30,
        "missing": 99,
    }
    arguments |= {"neighbours": 3, "warm_start": True, "blocks": 2, "scratch": str(tmp_path / "s")}
    model = GRAEM(**arguments, **FEW_SWEEPS).fit(
        data.train.assign(w=1, timestamp=data.train.user * 1e5)
    )
    model.save(tmp_path / "m")
    assert GRAEM.load(tmp_path / "m").get_params() == model.get_params()
