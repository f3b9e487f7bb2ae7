"""Table 1, and its test of more and more neighbours."""

from pathlib import Path

import pandas as pd

from benchmarks.harness import Bench, table
from benchmarks.paper.fits import fit_and_test, graphs_in, kept_shares, side_by_side

_NAMES = "flixster", "douban", "ml-100k"
_PAPER = {
    "PMF": ("0.9809", "0.7492", "0.9728"),
    "GRALS": ("0.9152", "0.7504", "0.9178"),
    "GRAEM": ("0.8857", "0.7497", "0.9174"),
    "KPMF": ("0.9212", "0.7324", "0.9336"),
    "KPMF(A+)": ("0.9212", "0.7323", "0.9374"),
    "Kept": ("57% / 63%", "77%", "63% / 61%"),
}
_GENRES = 19  # the last columns of u.item


def paper_table(bench: Bench) -> str:
    """Test RMSE of the plain model at rank 10, with the paper's figure in brackets."""
    columns = side_by_side(_column, ((bench.public(name),) for name in _NAMES))
    rows = [
        [row, *(f"{ours[row]} ({theirs})" for ours, theirs in zip(columns, paper, strict=True))]
        for row, paper in _PAPER.items()
    ]
    return table(["", *_NAMES], rows)


def paper_neighbours(bench: Bench) -> str:
    """MovieLens 100k with a graph of its films' genres alone: the mean test RMSE of three seeds."""
    folder, counts = bench.public("ml-100k"), (10, 20, 40)
    lines = (bench.data / "ml-100k/u.item").read_text("latin-1").splitlines()
    films = [fields for line in lines if (fields := line.split("|"))[0].isdigit()]
    genres = pd.DataFrame(
        [film[-_GENRES:] for film in films], pd.Index([film[0] for film in films], name="item")
    )
    rows = side_by_side(_with_neighbours, ((folder, genres, count) for count in counts))
    return table(["Neighbours", "Edges", "PMF", "GRALS", "GRAEM", "Kept"], rows)


def _column(folder: Path) -> dict[str, str]:
    graphs = graphs_in(folder)
    fits = {
        name: fit_and_test(folder, plain=True, method=name.lower(), **graphs)
        for name in [*_PAPER][:4]
    }
    graem, _ = fits["GRAEM"]
    pruned = {name: graem.edges(name.removesuffix("_graph")) for name in graphs}
    fits["KPMF(A+)"] = fit_and_test(folder, plain=True, method="kpmf", **pruned)
    return {name: f"{rmse:.4f}" for name, (_, rmse) in fits.items()} | {"Kept": kept_shares(graem)}


def _with_neighbours(folder: Path, genres: pd.DataFrame, count: int) -> list[str]:
    errors, given = [], {"plain": True, "item_features": genres, "neighbours": count}
    for method in ("pmf", "grals", "graem"):
        fits = [fit_and_test(folder, method=method, seed=seed, **given) for seed in range(3)]
        errors.append(f"{sum(rmse for _, rmse in fits) / len(fits):.4f}")
    graem, _ = fits[0]
    return [
        str(count),
        f"{graem.summary_['graphs']['item']['edges']:,}",
        *errors,
        kept_shares(graem),
    ]
