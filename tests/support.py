"""Small data with a known truth, and ways to run the product on it with no cluster."""

from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import scipy.sparse as sp
import zarr

from graem_dask._cluster.checkpoints import Checkpoints
from graem_dask._cluster.inline import InlineRunner
from graem_dask._cluster.placement import Worker
from graem_dask._cluster.runner import Runner
from graem_dask._ingest.inputs import Inputs
from graem_dask._jobs import data as jobs
from graem_dask._jobs.fitting import Fitting
from graem_dask._model.data.loading import load_problem
from graem_dask._model.descent.training import Trainer, after
from graem_dask._model.layout.sizing import plan_layout
from graem_dask._model.rating.objective import RatingObjective
from graem_dask._progress import Reporter
from graem_dask._scores import METRICS
from graem_dask._serve.evaluation.evaluate import evaluate
from graem_dask._serve.evaluation.ranking_quality import ranking_quality
from graem_dask._settings.cluster import LayoutSettings
from graem_dask._settings.data import DataSettings
from graem_dask._settings.model import ModelSettings
from graem_dask._store.location import Location
from graem_dask._store.model import StoredModel
from graem_dask._store.versions import ModelStore
from graem_dask._synth.clicks import click_parts
from graem_dask._synth.log import is_in_last, log_parts
from graem_dask._synth.shapes import Shape
from graem_dask._tables.kinds import EVENTS, RATINGS, Reading
from graem_dask._tables.reader import open_table

RELEASED = Path(__file__).parent / "released"
QUICK_LOG = {"rank": 16, "ridge": 0.01, "unseen_weight": 0.1, "graph_weight": 0.5, "sweeps": 3}
QUICK_JOB = 'method = "pmf"\nridge = 1\nsweeps = 2\nrank = 3'


def as_flags(settings):
    return [f"--{name.replace('_', '-')}={value}" for name, value in settings.items()]


def several_workers(count, threads=1, memory_limit=None):
    """A runner that lays work out as for these workers, and does it in this process."""
    runner = InlineRunner()
    Runner.__init__(runner, {f"w{n}": Worker(threads, memory_limit) for n in range(count)})
    return runner


def ratings_of(rows):
    return pd.DataFrame(rows, columns=["user", "item", "rating"])


def edges_of(rows):
    return pd.DataFrame(rows, columns=["source", "target", "weight"][: len(rows[0]) if rows else 2])


@dataclass
class Data:
    train: pd.DataFrame
    graphs: dict = field(default_factory=dict)
    test: pd.DataFrame | None = None

    def write(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        tables = {"train": self.train, "test": self.train if self.test is None else self.test}
        tables |= {f"{side}_graph": edges for side, edges in self.graphs.items()}
        paths = {name: folder / f"{name}.csv" for name in tables}
        for name, table in tables.items():
            table.to_csv(paths[name], index=False)
        graphs = {f"{side}_graph": str(paths[f"{side}_graph"]) for side in self.graphs}
        return SimpleNamespace(**paths, graphs=graphs, graph_flags=as_flags(graphs))


def planted(users=150, items=110, ratings=3500, noise=0.2):
    """Communities of ten share their factors. A quarter of the weighted edges join two of them."""
    rng = np.random.default_rng(0)
    factors, graphs = {}, {}
    for side, count in (("user", users), ("item", items)):
        community = np.arange(count) // 10
        factors[side] = 0.7 * rng.standard_normal((community[-1] + 1, 3))[community]
        source = rng.integers(count, size=4 * count)
        mate = np.minimum(source // 10 * 10 + rng.integers(10, size=len(source)), count - 1)
        target = np.where(
            rng.random(len(source)) < 0.25, rng.integers(count, size=len(source)), mate
        )
        edges = pd.DataFrame(
            {"source": np.minimum(source, target), "target": np.maximum(source, target)}
        )
        edges = edges[edges.source != edges.target].drop_duplicates()
        graphs[side] = edges.assign(weight=rng.choice([0.5, 1, 2], len(edges)))
    user, item = np.divmod(rng.choice(users * items, ratings, replace=False), items)
    truth = 3 + (factors["user"][user] * factors["item"][item]).sum(axis=1)
    noisy = (truth + noise * rng.standard_normal(ratings)).round(2)
    table = pd.DataFrame({"user": user, "item": item, "rating": noisy})
    return Data(table[ratings // 7 :], graphs, table[: ratings // 7])


def is_wrong(edges):
    """Which planted edges join two communities."""
    return edges.source // 10 != edges.target // 10


def planted_clicks(users=160, items=90, clicks=2600):
    """Communities of ten users favour a few of ten items. Plays are whole numbers from 1."""
    rng, graphs = np.random.default_rng(0), planted(users, items, 7).graphs
    shape = Shape(users, items, clicks, 0, 0, community=10, noise=0.2, are_clicks=True)
    (table,) = click_parts(rng, np.arange(users) // 10, np.arange(items) // 10, shape)
    table = table.to_pandas().assign(plays=rng.geometric(0.3, len(table)))
    return Data(table[clicks // 5 :], graphs, table[: clicks // 5])


def planted_log(users=500, items=200, events=12_000):
    """A hundred days of clicks, with trend and order, of which the last ten are the test. Some
    rows repeat a pair. `time` is in seconds."""
    rng, graphs = np.random.default_rng(0), planted(users, items, 7).graphs
    shape = Shape(users, items, events, 0, 0, community=10, noise=0.2, are_clicks=True)
    (table,) = log_parts(rng, np.arange(users) // 10, np.arange(items) // 10, shape)
    is_test, log = is_in_last(0.1, table), table.to_pandas()
    log["time"] = log.time.astype("datetime64[s]").astype(np.int64)
    return Data(log[~is_test], graphs, log[is_test])


def ingest(
    ratings, folder, blocks=None, reporter=None, seed=0, objective="rating", runner=None, **flags
):
    lists = {"missing": lambda code: [code], "event_weight": list}
    settings = DataSettings(**{name: lists.get(name, str)(v) for name, v in flags.items()})
    inputs, out = Inputs.open(Location.of(ratings), settings, seed, objective), Location.of(folder)
    layout = LayoutSettings(blocks=blocks)
    return jobs.ingest(runner or InlineRunner(), inputs, out, layout, reporter or Reporter())


def stored_entries(dataset, name, rows, columns):
    """A CSR matrix of a data set, read by plain Zarr, as {(row id, column id): value}."""
    group = zarr.open(dataset.group.root.url, mode="r")
    indptr, indices, values = (
        group[f"{name}/{part}"][:] for part in ("indptr", "indices", "values")
    )
    row_ids = np.repeat(group[f"{rows}/ids"][:], np.diff(indptr)).tolist()
    pairs = list(zip(row_ids, group[f"{columns}/ids"][:][indices].tolist(), strict=True))
    assert pairs == sorted(set(pairs))
    return dict(zip(pairs, values.tolist(), strict=True))


def stored_ratings(dataset):
    by_user = stored_entries(dataset, "user/ratings", "user", "item")
    by_item = stored_entries(dataset, "item/ratings", "item", "user")
    assert by_user == {(user, item): value for (item, user), value in by_item.items()}
    return by_user


@dataclass
class Fit:
    summary: dict
    store: Location
    files: SimpleNamespace

    @property
    def model(self):
        return StoredModel.open(self.store, self.summary["version"])

    @property
    def zarr(self):
        return zarr.open(self.model.group.root.url, mode="r")

    def rmse(self):
        table = open_table(Location.of(self.files.test), Reading(RATINGS))
        return evaluate(InlineRunner(), self.model, table, Reporter())["rmse"]

    def ndcg(self):
        table = open_table(Location.of(self.files.test), Reading(EVENTS))
        return ranking_quality(InlineRunner(), self.model, table, 20, None, Reporter())["ndcg"]

    def edges(self, side):
        group = self.zarr[side]
        table = pd.DataFrame({name: array[:] for name, array in group["edges"].arrays()})
        ids = group["ids"][:]
        return table.assign(source=ids[table.source], target=ids[table.target])


def fit(data, folder, *options, **settings):
    return fit_files(data.write(folder / "input"), folder / "model", *options, **settings)


def fit_files(files, store, blocks=None, runner=None, reporter=None, start=None, **settings):
    store = Location.of(store)
    reading = {name: settings.pop(name) for name in DataSettings.model_fields if name in settings}
    data = DataSettings(**files.graphs, **reading)
    inputs, model = jobs.open_training_data(
        Location.of(files.train), data, ModelSettings(**settings)
    )
    chosen = model, LayoutSettings(blocks=blocks)
    summary = Fitting(
        runner or InlineRunner(), ModelStore(store), *chosen, reporter or Reporter()
    ).fit(inputs, start)
    return Fit(summary, store, files)


def load(data, folder, blocks=None, objective="rating", **settings):
    """Return a problem, and a trainer for it."""
    files, runner = data.write(folder / "input"), InlineRunner()
    weights = {"weight_column": "w"} if "w" in data.train else {}
    dataset = ingest(
        files.train, folder / "dataset", objective=objective, **files.graphs, **weights
    )
    model = ModelSettings(**settings).resolved(objective)
    layout = plan_layout(runner, dataset, model, blocks, Reporter())
    checkpoints = Checkpoints(runner, Location.of(folder / "scratch"))
    trainer = Trainer(checkpoints, Reporter(), METRICS[objective])
    return load_problem(runner, dataset, model, layout), trainer


def whole(factors, side):
    pieces = factors.problem.runner.fetch(factors.pieces[side])
    return np.concatenate([piece.rows for piece in pieces]).astype(np.float64)


def triples(blocks):
    """The rows, columns and values of blocks of sparse rows."""
    rows = [
        (block.indices[start:stop], block.values[start:stop])
        for block in blocks
        for start, stop in zip(block.starts, block.stops, strict=True)
    ]
    indices, values = zip(*rows, strict=True)
    own = np.repeat(np.arange(len(rows)), [len(row) for row in indices])
    return own, np.concatenate(indices), np.concatenate(values).astype(np.float64)


def training_triples(problem, side):
    return triples(
        [block.training() for block in problem.runner.fetch(problem.sides[side].ratings)]
    )


def laplacian(problem, graph):
    rows, columns, values = triples(blocks := problem.runner.fetch(graph))
    nodes = sum(len(block.starts) for block in blocks)
    adjacency = sp.coo_array((values, (rows, columns)), (nodes, nodes)).toarray()
    return np.diag(adjacency.sum(axis=1)) - adjacency


def run_sweeps(trainer, factors, hyper, sweeps, graphs=None):
    system = RatingObjective(factors.problem).system(hyper, graphs or {})
    return trainer.run_sweeps(factors, system, "init", after(sweeps))


def weights_of(dataset):
    group = zarr.open(dataset.group.root.url, mode="r")
    by_item, by_user = (group[f"{side}/ratings/weights"][:] for side in ("item", "user"))
    assert sorted(by_item) == sorted(by_user)
    return dict(zip(stored_ratings(dataset), by_user.tolist(), strict=True))


def recommended(graem, store, tmp_path, *flags):
    result = graem("recommend", store, "--out", tmp_path / "r.parquet", *flags, "--json").json
    return pd.read_parquet(tmp_path / "r.parquet"), result
