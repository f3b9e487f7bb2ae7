"""Figure 3: the error against time."""

import tempfile
from pathlib import Path
from typing import Any

import zarr
from matplotlib.figure import Figure

from benchmarks.harness import Bench, graem, graph_flags, table


def paper_time(bench: Bench) -> str:
    """Fits with biases, at the settings that a default fit found. Seconds are of sweeps and the
    M-step alone; the RMSE is on the test file."""
    folders = {"epinions": bench.public("epinions")} | {
        name: bench.workload(name) for name in ("yahoo", "ml20m")
    }
    figure, rows = Figure((10, 3.4), layout="constrained"), []
    for axes, (name, folder) in zip(figure.subplots(1, 3), folders.items(), strict=True):
        with tempfile.TemporaryDirectory(dir=bench.work) as work:
            fits = _fits(folder, Path(work))
        for method, (attributes, _) in fits.items():
            _plot(axes, method.upper(), attributes)
        best = min(row["held_out_rmse"] or 9 for a, _ in fits.values() for row in a["history"])
        axes.set(
            title=name, xlabel="Seconds", ylabel="Held-out RMSE", ylim=(0.995 * best, 1.15 * best)
        )
        seconds = {
            method: attributes["summary"]["seconds"] for method, (attributes, _) in fits.items()
        }
        cells = [
            f"{rmse:.4f} in {sum(seconds[method][p] for p in ('init', 'm_step', 'e_step')):.1f} s"
            for method, (_, rmse) in fits.items()
        ]
        (graph,) = fits["graem"][0]["summary"]["graphs"].values()
        rows.append(
            [
                name,
                *cells,
                f"{seconds['graem']['m_step']:.1f} s",
                f"{graph['kept'] / graph['edges']:.0%}",
            ]
        )
    axes.legend()
    figure.savefig(bench.work / "paper_time.png", dpi=90)
    return table(["Data", "PMF", "GRALS", "GRAEM", "Its M-step", "Kept"], rows)


def _fits(folder: Path, work: Path) -> dict[str, tuple[dict[str, Any], float]]:
    train, test = (next(folder.glob(f"{stem}*")) for stem in ("train", "test"))
    graem("ingest", train, *graph_flags(folder), "--out", work / "dataset")

    def fit(*flags: str) -> dict[str, Any]:
        version = graem("fit", work / "dataset", "--out", work / "model", *flags).result["version"]
        return dict(zarr.open_group(work / "model/versions" / version, mode="r").attrs)

    found, fits = fit()["found"], {}
    for method, phase in (("pmf", "no_graph"), ("grals", "given_graph"), ("graem", "final")):
        flags = (f"--{name.replace('_', '-')}={value}" for name, value in found[phase].items())
        fits[method] = (
            fit(f"--method={method}", *flags),
            graem("evaluate", work / "model", test).result["rmse"],
        )
    return fits


def _plot(axes: Any, label: str, attributes: dict[str, Any]) -> None:
    sweeps = [row for row in attributes["history"] if row["held_out_rmse"]]
    start = 2 * sweeps[0]["seconds"] - sweeps[1]["seconds"]
    times = [row["seconds"] - start for row in sweeps]
    axes.plot(times, [row["held_out_rmse"] for row in sweeps], ".-", label=label, markersize=3)
    for time, row in zip(times, sweeps, strict=True):
        if row.get("then_m_step"):
            axes.axvspan(
                time,
                time + attributes["summary"]["seconds"]["m_step"],
                alpha=0.15,
                color="grey",
                label="M-step",
            )
