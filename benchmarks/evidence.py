"""How well `--prune evidence` finds wrong edges, what that wins back and costs, and how often a
graph is credited with a gain."""

import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

from benchmarks.datasets import NAMES
from benchmarks.harness import FIXED, Bench, graem, graph_flags, side_by_side, table

_EVIDENCE, _NONE = "--prune=evidence", "--prune=none"
_CLICKS = "clicks/yelp", "clicks/douban-book", "clicks/epinions", "clicks/lastfm"
_ENDS = ["source", "target"]
# Trust needs no search under ranking, where it owes nothing to a fit.
_UNSEARCHED = "--rank=16", "--ridge=0.01", "--unseen-weight=0.02", "--graph-weight=1", "--sweeps=1"

Pairs = np.ndarray  # (edges, 2)
Rng = np.random.Generator


def _uniform(edges: Pairs, rng: Rng) -> Pairs:
    return _new(edges, rng.choice(np.unique(edges), (4 * len(edges), 2)))[: len(edges)]


def _by_degree(edges: Pairs, rng: Rng) -> Pairs:
    return _new(edges, rng.choice(edges.ravel(), (4 * len(edges), 2)))[: len(edges)]


def _spam(edges: Pairs, rng: Rng) -> Pairs:
    nodes = np.unique(edges)
    spammers = rng.choice(nodes, len(nodes) // 100, replace=False)
    victims = np.concatenate([rng.choice(nodes, 500, replace=False) for _ in spammers])
    return _new(edges, np.column_stack([np.repeat(spammers, 500), victims]))


def _shuffled(edges: Pairs, rng: Rng) -> Pairs:
    return _new(edges[:0], rng.permutation(edges.ravel()).reshape(-1, 2))


def _one_edge(edges: Pairs, rng: Rng) -> Pairs:
    return edges[:1]


def _new(edges: Pairs, drawn: Pairs) -> Pairs:
    both = pd.DataFrame(np.sort(np.vstack([edges, drawn]))).drop_duplicates().to_numpy()
    return (new := both[len(edges) :])[new[:, 0] != new[:, 1]]


def _folder(bench: Bench, name: str) -> Path:
    return bench.clicks(Path(name).name) if name in _CLICKS else bench.public(name)


def _altered(
    bench: Bench, folder: Path, junk: Callable[[Pairs, Rng], Pairs], seed: int = 0
) -> Path:
    """A folder of graphs with `junk` added, or in their place; and of their `truth`."""
    graphs = bench.work / f"{folder.parent.name}-{folder.name}{junk.__name__}-{seed}"
    shutil.rmtree(graphs, ignore_errors=True)
    (graphs / "truth").mkdir(parents=True)
    for file in sorted(folder.glob("*_graph.*")):
        is_planted = (truth := folder / "truth" / file.name).exists()
        read = (pd.read_csv if file.suffix == ".csv" else pd.read_parquet)(
            truth if is_planted else file
        )
        given = _new(np.zeros((0, 2), int), read[_ENDS].to_numpy())
        added = junk(given, np.random.default_rng(seed))
        kept = read if is_planted else pd.DataFrame(given, columns=_ENDS).assign(corrupted=False)
        parts = [] if junk in (_shuffled, _one_edge) else [kept]
        edges = pd.concat([*parts, pd.DataFrame(added, columns=_ENDS).assign(corrupted=True)])
        edges.to_parquet(graphs / f"truth/{file.stem}.parquet", index=False)
        edges[_ENDS].to_parquet(graphs / f"{file.stem}.parquet", index=False)
    return graphs


def _fit(folder: Path, graphs: Path, *flags: str) -> dict[str, Any]:
    """Return the summary, with the `test` score, and each side's `edges` beside their truth."""
    train, test = (next(folder.glob(f"{stem}*")) for stem in ("train", "test"))
    is_ranking = folder.parent.name == "clicks"
    flags += ("--objective=ranking",) * is_ranking
    with tempfile.TemporaryDirectory() as temporary:
        model, out = Path(temporary, "model"), Path(temporary, "out.parquet")
        result = graem(
            "fit", train, "--out", model, "--threads=1", *graph_flags(graphs), *flags
        ).result
        tested = graem("evaluate", model, test, "--threads=1").result
        result |= {"test": tested["ranking"]["ndcg"] if is_ranking else tested["rmse"], "edges": {}}
        for truth in (
            sorted((graphs / "truth").glob("*"), reverse=True) if _EVIDENCE in flags else ()
        ):
            graem("edges", model, "--side", side := truth.name.split("_")[0], "--out", out)
            result["edges"][side] = pd.read_parquet(out).merge(pd.read_parquet(truth), on=_ENDS)
    return result


def _aucs(fit: dict[str, Any]) -> str:
    return " / ".join(
        f"{roc_auc_score(~own.corrupted, own.trust):.3f}" for own in fit["edges"].values()
    )


def _random_shares(fit: dict[str, Any]) -> str:
    return " / ".join(f"{graph['random_share']:.0%}" for graph in fit["graphs"].values())


def junk(bench: Bench) -> str:
    """The AUC of trust, with as many random edges added as a graph has, or with spam."""
    kinds, rows = (_uniform, _by_degree, _spam), []
    for name in (*NAMES, *_CLICKS):
        folder, flags = _folder(bench, name), (_EVIDENCE, *_UNSEARCHED * (name in _CLICKS))
        fits = side_by_side(
            _fit, [(folder, _altered(bench, folder, kind), *flags) for kind in kinds]
        )
        rows.append([name, *map(_aucs, fits)])
    return table(["Data", "Uniform", "By degree", "Spam"], rows)


def won_back(bench: Bench) -> str:
    """Test RMSE or NDCG with junk added, as the mean over seeds of the junk."""
    rows = []
    for name, kind in (
        ("flixster", _uniform),
        ("clicks/yelp", _by_degree),
        ("clicks/yelp", _uniform),
    ):
        folder = _folder(bench, name)
        graphs = [_altered(bench, folder, kind, seed) for seed in range(bench.repeats)]
        jobs = [(folder, own, flag) for flag in (_EVIDENCE, _NONE) for own in graphs]
        *scores, clean = (
            fit["test"] for fit in side_by_side(_fit, [*jobs, (folder, folder, _NONE)])
        )
        trusted, given = np.reshape(scores, (2, -1)).mean(axis=1)
        figures = (f"{score:.4f}" for score in (clean, given, trusted))
        rows.append(
            [
                name,
                kind.__name__.replace("_", " ").strip(),
                *figures,
                f"{(trusted - given) / (clean - given):.0%}",
            ]
        )
    return table(
        ["Data", "Junk", "No junk", "`--prune none`", "`--prune evidence`", "Won back"], rows
    )


def real_graphs(bench: Bench) -> str:
    """Test RMSE or NDCG on the graphs as they are, and what the summary says of them."""
    names = *NAMES, *_CLICKS
    folders = [_folder(bench, name) for name in names]
    fits = side_by_side(_fit, [(own, own, flag) for own in folders for flag in (_NONE, _EVIDENCE)])
    rows = [
        [
            name,
            *(f"{fit['test']:.4f}" for fit in (given, trusted)),
            _random_shares(trusted),
            "yes" if any(graph["is_trust_used"] for graph in trusted["graphs"].values()) else "no",
            _gain(trusted),
        ]
        for name, given, trusted in zip(names, fits[::2], fits[1::2], strict=True)
    ]
    return table(["Data", "`none`", "`evidence`", "Looks random", "Trust used", "Gain"], rows)


def _gain(fit: dict[str, Any]) -> str:
    gain = fit["held_out"]["gain"]
    return "{share:+.2%} ± {standard_error:.2%}".format(**gain) + ", clear" * gain["is_clear"]


def planted_trust(bench: Bench) -> str:
    """The shares of `planted`'s corrupted and true edges whose trust is below 0.5."""
    cases = {
        f"{share:.0%} corrupted": bench.workload("planted", 1, f"--corrupted={share}")
        for share in (0.3, 0.6, 0.9)
    }
    jobs = {label: (folder, folder, _EVIDENCE) for label, folder in cases.items()}
    usual = cases["30% corrupted"]
    jobs["30% corrupted, and spam"] = usual, _altered(bench, usual, _spam), _EVIDENCE
    rows = []
    for label, fit in zip(jobs, side_by_side(_fit, jobs.values()), strict=True):
        edges, graphs = pd.concat(fit["edges"].values()), fit["graphs"].values()
        low = (edges.trust < 0.5).groupby(edges.corrupted).mean()
        spammers = sum(node["edges"] >= 500 for graph in graphs for node in graph["most_random"])
        shares = f"{low[True]:.1%}", f"{low[False]:.1%}", _random_shares(fit)
        rows.append([label, *shares, spammers, f"{fit['test']:.3f}", _gain(fit)])
    return table(
        ["Graph", "Corrupted", "True", "Looks random", "Spammers listed", "Test RMSE", "Gain"], rows
    )


def false_gains(bench: Bench) -> str:
    """How many of a one-edge graph and ten shuffled ones are called a clear gain."""
    rows = []
    for name in ("filmtrust", "ml-100k"):
        folder = bench.public(name)
        graphs = [
            _altered(bench, folder, _one_edge),
            *(_altered(bench, folder, _shuffled, seed) for seed in range(10)),
        ]
        for flag in ("--prune=sign", _EVIDENCE):
            real, *fakes = side_by_side(
                _summary, [(bench, folder, own, flag) for own in (folder, *graphs)]
            )
            rows.append(
                [name, flag, _gain(real), sum(fit["held_out"]["gain"]["is_clear"] for fit in fakes)]
            )
    return table(["Data", "Flag", "The real graphs' gain", "Clear, of 11"], rows)


def _summary(bench: Bench, folder: Path, graphs: Path, flag: str) -> dict[str, Any]:
    return bench.fit(folder / "train.csv", *graph_flags(graphs), flag, "--threads=1").result


def evidence_speed(bench: Bench) -> str:
    """Seconds on `social`: of the evidence, and of the sweeps of `--prune none` with the same given
    settings. Then with one user joined to half of the others."""
    workload = bench.workload("social")
    edges = pd.read_parquet(workload / "user_graph.parquet")[_ENDS]
    others = np.unique(edges.target)[::2]
    hub = pd.concat([edges, pd.DataFrame({"source": edges.source[0], "target": others})])
    hub.to_parquet(with_hub := bench.work / "hub.parquet", index=False)
    plain = bench.fit(bench.dataset(workload), *FIXED, _NONE).result
    sweeps = sum(plain["seconds"][phase] for phase in ("init", "e_step", "final"))
    rows = [[f"{sum(plain['sweeps'].values())} sweeps", sweeps, ""]]
    inputs = {
        "The evidence": (bench.dataset(workload),),
        f"With a hub of {len(others):,}": (workload / "train", f"--user-graph={with_hub}"),
    }
    for label, data in inputs.items():
        seconds = bench.fit(*data, *FIXED, _EVIDENCE, "--sweeps=4").result["seconds"]["m_step"]
        rows.append([label, seconds, seconds / rows[-1][1]])
    return table(["", "Seconds", "Over the row above"], rows)
