"""Runs benchmarks one after another, and prints each as a Markdown table."""

import inspect
import tempfile
from pathlib import Path

import click

from benchmarks import (
    accuracy,
    commands,
    evidence,
    hosts,
    incremental,
    inputs,
    lists,
    many_workers,
    nights,
    ranking,
    scale,
    serving,
    sharing,
    soak,
    speed,
    timed,
)
from benchmarks.harness import Bench, graph_flags
from benchmarks.paper import real, synthetic, timing

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (
        *(speed.sweep, speed.whole, commands.commands, speed.recommend),
        *(inputs.text, inputs.neighbours, serving.top, serving.rules, serving.new_items),
        *(scale.tenfold, scale.skew, scale.scheduler, soak.soak),
        *(sharing.growth, sharing.outgrown, sharing.traffic, hosts.hosts),
        *(many_workers.doublings, many_workers.hundred, many_workers.s3_requests),
        *(many_workers.task_cost, many_workers.night_on_32),
        *(accuracy.accuracy, accuracy.pruning, accuracy.tuning, nights.nights, nights.gate),
        *(nights.honest_nights, incremental.one_new_file, incremental.hundred_nights),
        *(evidence.junk, evidence.won_back, evidence.real_graphs, evidence.planted_trust),
        *(evidence.false_gains, evidence.evidence_speed),
        *(ranking.lists, ranking.implicit_lists, ranking.ranking_speed, nights.ranking_nights),
        *(ranking.seeds, commands.ranking_fits),
        *(lists.explanations, lists.similar_items),
        *(timed.tomorrow, timed.timed_nights, timed.time_terms_cost),
        *(synthetic.paper_synthetic, real.paper_table, real.paper_neighbours, timing.paper_time),
    )
}


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(BENCHMARKS)))
@click.option("--work", type=Path, help="Keep the plots and the workloads here; up to 15 GB.")
@click.option("--data", type=Path, help="The public data sets, as docs/accuracy.md lays them out.")
@click.option("--scale", "size", default=1.0, help="Shrink the workloads, for a trial.")
@click.option("--repeats", default=3, help="Short measurements give the median of this many.")
def main(names: list[str], work: Path | None, data: Path | None, size: float, repeats: int) -> None:
    """Run the named benchmarks, or all of them. Run nothing else meanwhile."""
    with tempfile.TemporaryDirectory() as temporary:
        bench = Bench((work or Path(temporary)).absolute(), data, size, repeats)
        bench.work.mkdir(parents=True, exist_ok=True)
        warm_up = bench.workload("planted")  # compiles the kernels
        bench.fit(warm_up / "train", *graph_flags(warm_up), "--ridge=1", "--graph-weight=1")
        for name in names or BENCHMARKS:
            benchmark = BENCHMARKS[name]
            click.echo(f"## {name}\n\n{inspect.getdoc(benchmark)}\n\n{benchmark(bench)}\n")


if __name__ == "__main__":
    main()
