"""Each command's result in words, for when `--json` is not given."""

import math
from datetime import UTC, datetime

from graem_dask._cli.options import Result
from graem_dask._report import wording
from graem_dask._scores import METRICS
from graem_dask._settings.model import RANKING_SETTINGS
from graem_dask._summary import RunResult, Summary, metric_of

_NODES_SHOWN, _COLUMNS_SHOWN = 3, 8
_LEFT_OUT = {
    "repeated": "repeats that are merged into them",
    "repeated_header": "that repeat the header",
    "empty_list": "with an empty list",
    "missing": "with a code for no rating",
    "before_window": "before the window",
    "self_loops": "self-loops",
    "weightless": "with weight 0",
    "no_event": "with a number of 0",
    "missing_id": "with a placeholder for an id",
    "kind": "of kinds with weight 0",
    "disliked": "that are negative, or of disliked items",
    "not_kept": "marked as not kept",
    "not_nearest": "not among the nearest",
}
_VALUES = {"rating": "ratings", "ranking": "counts"}
_OUTCOMES = {
    "published": "Published version {version} in {out}",
    "unchanged": "Published nothing: the inputs and settings are unchanged since version {version}",
    "held_back": "Held back version {version} in {out}; {current} stays current",
    "superseded": "Set aside version {version} in {out}: a later run has published {current}",
}


def dataset(result: RunResult) -> str:
    """Describe the result of `graem ingest`: where the data set is, and what went into it."""
    return "\n".join([f"Ingested into {result['out']}", *_aligned(_input_rows(result))])


def fit(result: RunResult) -> str:
    """Describe the result of `graem fit`: the published version, and its summary."""
    return "\n".join([_OUTCOMES["published"].format(**result), *_fit_lines(result)])


def refit(result: RunResult) -> str:
    """Describe the result of `graem run`: its outcome, quality gate, fit, lists and clean-up."""
    outcome = result["outcome"]
    if outcome == "dry_run":
        inputs = [(name.replace("_", " "), t["source"]) for name, t in result["inputs"].items()]
        rows = [*inputs, ("store", result["out"]), ("current", result["current"] or "none yet")]
        return "\n".join([f"The job can run, on {result['workers']} worker(s)", *_aligned(rows)])
    lines = [_OUTCOMES[outcome].format(**result)]
    if outcome != "unchanged":
        lines += _aligned([("gate", reason) for reason in result["gate"]["reasons"] or ["passed"]])
        lines += _fit_lines(result)
    if lists := result.get("lists"):
        text = "top {k} for {users:,} users, covering {coverage:.1%} of the items".format(**lists)
        if lists["change"] is not None:
            text += f"; {lists['change']:.0%} of the entries changed"
        lines += _aligned([("lists", text), ("", str(result["recommendations"]))])
    if similar := result.get("similar_items"):
        text = "{k} for each item; {without_neighbours:,} of {nodes:,} have none".format(**similar)
        lines += _aligned([("similar items", text), ("", similar["file"])])
    return "\n".join(lines + _aligned([("removed", name) for name in result["removed"]]))


def versions(result: Result) -> str:
    """Format the result of `graem versions` as a table, with a line for each version."""
    lines = [f"{'Version':28}{'Status':11}{'Method':13}{'Ratings':>13}  Held-out score"]
    for row in result["versions"]:
        line = f"{row['version']:28}{row['status'].replace('_', ' '):11}"
        if "method" in row:
            metric = METRICS[row["objective"]]
            score = metric.score(row[metric.held_out_key]) or "none"
            line += f"{row['method']:13}{row['ratings']:13,}  {score}"
        lines.append(line)
    lines += [f"Removed version {name}." for name in result["removed"]]
    return "\n".join(lines + ["Every object matches its checksum."] * result["verified"])


def rollback(result: Result) -> str:
    return f"Version {result['version']} is current, in place of {result['replaced'] or 'none'}"


def _fit_lines(result: Summary) -> list[str]:
    """Return a fit's summary as lines: data, hyperparameters, pruning, scores and times."""
    rows = _input_rows(result)
    setting = f"{result['method']}, rank {result['rank']}, ridge {result['ridge']:.4g}"
    if result["graph_weight"]:
        setting += f", graph weight {result['graph_weight']:.4g}"
    rows.append(("model", setting))
    # With a blend, learnt terms take the place of the neighbours' weights.
    in_use = [n for n in RANKING_SETTINGS if not (result.get("blend") and "neighbour" in n)]
    found = [f"{n.replace('_', ' ')} {result.get(n):.3g}" for n in in_use if result.get(n)]
    if found:
        rows.append(("ranking", ", ".join(found)))
    if result["warm_start"]:
        rows.append(("warm start", f"from version {result['warm_start']}"))
    for side, graph in result["graphs"].items():
        share = f" ({graph['kept'] / graph['edges']:.0%})" if graph["edges"] else ""
        sampler = f", covariance by {graph['covariance']}" if graph["covariance"] else ""
        if graph.get("restored") is not None:
            share += ", {newly_dropped:,} newly dropped, {restored:,} restored".format(**graph)
        kept = f"kept {graph['kept']:,} of {graph['edges']:,}"
        rows.append((f"{side} edges", kept + share + sampler))
        if trust := wording.trust(graph):
            rows.append((f"{side} trust", trust))
        if nodes := (graph.get("most_random") or [])[:_NODES_SHOWN]:
            listed = ("{id!r} ({edges:,} edges, trust {trust:.2f})".format(**n) for n in nodes)
            rows.append(("most random", ", ".join(listed)))
        rows.append((f"{side} verdict", wording.verdict(result, side)))
    known = ", ".join(f"{name} {value:.4f}" for name, value in wording.scores(result).items())
    label = f"held-out {metric_of(result).label}"
    rows.append((label, known or "none: too few ratings to hold any out"))
    if since := result["held_out"].get("since"):
        text = f"the {result['held_out']['ratings']:,} new pairs since {since}"
        is_ranking = result["objective"] == "ranking"
        rows.append(("held out", text + "; those of returning users are scored" * is_ranking))
    if terms := wording.blend(result):
        rows.append(("terms add", f"{terms} (the NDCG that is lost without each)"))
    if (night := result.get("last_night")) and night["users"]:
        text = "NDCG {ndcg:.4f} for the previous version on the new events of {users:,} users; "
        text += "trending {trending:.4f}"
        rows.append(("last night", text.format(**night)))
    if result["graphs"] and result["method"] != "pmf":
        rows.append(("gain", wording.gain(result)))
    times = (f"{phase} {seconds:.1f}" for phase, seconds in result["seconds"].items() if seconds)
    rows.append(("seconds", ", ".join(times)))
    return _aligned(rows)


def evaluation(result: Result) -> str:
    """Describe the result of `graem evaluate`: errors, top-k metrics and any comparison."""
    first = "{pairs:,} pairs ({cold:,} cold)".format(**result)
    if result["rmse"] is not None:
        first = "RMSE {rmse:.4f}, MAE {mae:.4f} on ".format(**result) + first
    rows = [
        (f"{name} users", "RMSE {rmse:.4f} on {pairs:,} pairs".format(**group))
        for name, group in result["by_user"].items()
        if 0 < group["pairs"] < result["pairs"]
    ]
    if ranking := result.get("ranking"):
        measures = "precision {precision:.4f}, recall {recall:.4f}, NDCG {ndcg:.4f}"
        measures += ", coverage {coverage:.1%}"
        least = ranking["relevant_from"]
        relevant = "every row" if least is None else f"ratings from {least:.3g}"
        if seen := ranking["seen_left_out"]:
            relevant = relevant.replace("every row", "new pairs")
            text = f"{seen:,} rows that were trained on; --include-seen judges them"
            rows.append(("left out", text))
        rivals = [rival for rival in ("popularity", "trending") if ranking[rival]]
        rows += [
            ("relevant", f"{relevant}, of {ranking['users']:,} users"),
            (f"top {ranking['k']}", measures.format(**ranking)),
            *((rival, measures.format(**ranking[rival])) for rival in rivals),
        ]
    for name, comparison in result.get("differences", {}).items():
        error, rival = comparison["standard_error"], result["against"]["version"]
        error = math.nan if error is None else error
        figure = f"{name.upper()} {comparison['difference']:+.4f} +/- {error:.4f}"
        word = "clear" if comparison["is_clear"] else "not clear"
        rows.append(("difference", f"{figure} against version {rival}: {word}"))
    return "\n".join([first, *_aligned(rows)])


def recommendations(result: Result) -> str:
    """Format the recommendations as a table, or say which file they were written to."""
    if result["out"] is None:
        return "\n".join(_table(result["table"]))
    template = "Wrote {rows:,} recommendations for {users:,} users ({cold:,} cold) to {out}"
    return template.format(**result)


def neighbours(result: Result) -> str:
    """Format the result of `graem similar` as a table, or say which file it was written to."""
    if result["out"] is None:
        return "\n".join(_table(result["table"]))
    text = "Wrote {rows:,} neighbours of {nodes:,} {side}s to {out}"
    return (
        text + "; {without_neighbours:,} have none" * bool(result["without_neighbours"])
    ).format(**result)


def vectors(result: Result) -> str:
    return "Wrote {nodes:,} {side} vectors of {dimensions} numbers to {out}".format(**result)


def split(result: Result) -> str:
    """Describe the result of `graem split`: the row counts, and any cut-off time."""
    text = "Wrote {train:,} training and {test:,} test rows to {out}".format(**result)
    if (last := result["last_training_time"]) is not None:
        text += f"; training ends at {datetime.fromtimestamp(last, UTC):%Y-%m-%d %H:%M:%S} UTC"
    return text


def report(result: Result) -> str:
    return "Wrote the report on version {version} to {out}".format(**result)


def tuning(result: Result) -> str:
    """Format the trials of `graem tune`, best score first, and then the chosen settings as TOML."""
    metric = METRICS[result["objective"]]
    lines = [f"  {metric.label:>8}{'Seconds':>9}  Settings"]
    scored = [(metric.score(trial[metric.key]), trial) for trial in result["trials"]]
    for score, trial in sorted(scored, key=lambda pair: pair[0].cost if pair[0] else math.inf):
        mark = "*" if trial["settings"] == result["best"] else " "
        figure = f"{score.value:.4f}" if score else "failed"
        settings = " ".join(f"{name}={value}" for name, value in trial["settings"].items())
        lines.append(f"{mark} {figure:>8}{trial['seconds']:9.1f}  {settings}")
    return "\n".join([*lines, "", result["model"].rstrip()])


def predictions(result: Result) -> str:
    return f"Wrote {result['pairs']:,} predictions ({result['cold']:,} cold) to {result['out']}"


def edges(result: Result) -> str:
    return "Wrote {edges:,} {side} edges ({kept:,} kept) to {out}".format(**result)


def workload(result: Result) -> str:
    """Describe the result of `graem synth`: the row counts, and for ratings the noise floor."""
    written = "Wrote {train:,} training and {test:,} test {} to {out}."
    if result["noise"] is None:
        return written.format("clicks", **result)
    return (written + " No model can go below an RMSE of {noise}.").format("ratings", **result)


def demo(result: Result) -> str:
    """Format the result of `graem demo`: each method's RMSE, the pruning, and the NDCGs."""
    data, graphs = result["workload"], result["workload"]["graphs"].values()
    edges, corrupted = (sum(graph[key] for graph in graphs) for key in ("edges", "corrupted"))
    used = {"pmf": "none", "grals": "as given", "graem": "pruned"}
    rmses, ndcgs = result["rmse"].items(), result["clicks"]["ndcg"].items()
    return "\n".join(
        [
            f"{data['train']:,} ratings, {edges:,} edges, {corrupted / edges:.0%} corrupted",
            "",
            "Method  Graph     Test RMSE",
            *(f"{name.upper():8}{used[name]:10}{rmse:.4f}" for name, rmse in rmses),
            "",
            f"GRAEM removed {result['corrupted_removed']:.0%} of the corrupted edges, "
            f"and lost {result['true_lost']:.0%} of the true ones.",
            "",
            f"{result['clicks']['workload']['train']:,} clicks, with graphs as corrupted",
            "",
            "Lists from        Test NDCG@20",
            *(f"{name.replace('_', ' '):18}{ndcg:.4f}" for name, ndcg in ndcgs),
            "",
            *([f"The report is in {result['report']}"] if result["report"] else []),
        ]
    )


def inspection(result: Result) -> str:
    """Describe the result of `graem inspect`: how the table is read, and its first rows."""
    scope = "" if result["is_whole"] else "; the counts are of its first rows"
    title = "{source} is read as {kind}, from {files:,} file(s)".format(**result) + scope
    table = ["  " + line for line in _table(result["first_rows"], widest=30)]
    if profiles := result["profiles"]:
        table = [*("  " + line for line in _table(profiles, widest=30)), "", *table]
    return "\n".join([title, *_aligned(_account(result["kind"], result)), "", *table])


def _input_rows(result: Summary) -> list[tuple[str, str]]:
    """Return (label, text) rows on the data's size and range, and on each input table."""
    data = "{users:,} users, {items:,} items".format(**result)
    if (values := result.get("rating_values")) and (values["lowest"], values["highest"]) != (1, 1):
        noun = _VALUES[result["objective"]]
        data += "; {} from {lowest:g} to {highest:g}, mean {mean:.3g}".format(noun, **values)
    names = {"ratings": "events"} if result.get("objective") == "ranking" else {}
    inputs = result["inputs"].items()
    tables = [row for name, account in inputs for row in _account(names.get(name, name), account)]
    return [("data", data), *tables]


def _account(name: str, account: Result) -> list[tuple[str, str]]:
    """Return (label, text) rows on how one input table was read. Only the first has a label."""
    text = f"used {account['used']:,} of {account['rows']:,} rows"
    if account["left_out"].get("repeated"):
        text = f"{account['rows']:,} rows: {account['used']:,} distinct pairs"
    text += "".join(f", {n:,} {_LEFT_OUT.get(why, why)}" for why, n in account["left_out"].items())
    taken = [f"{role} is {title!r}" for role, title in account["columns"].items() if role != title]
    notes = [text + (f" ({', '.join(taken)})" if taken else "")]
    if account.get("files_read", math.inf) < account.get("files", 0):
        notes.append(
            "read {files_read:,} of its {files:,} files; the rest are unchanged".format(**account)
        )
    other_lines = account.get("other_lines", {}).items()
    if others := [f"{n:,} {kind}" for kind, n in other_lines if kind != "header"]:
        notes.append("other lines: " + ", ".join(others))
    if example := account.get("example"):
        fields = (f"{role} {value!r}" for role, value in example.items())
        notes.append("by position: " + ", ".join(fields))
    if events := [*account.get("kinds", {}).items()][:_COLUMNS_SHOWN]:
        weighted = ("{!r} {rows:,} x {weight:g}".format(kind, **facts) for kind, facts in events)
        notes.append("kinds of event: " + ", ".join(weighted))
    for snapshot in account.get("snapshots", ()):
        notes.append(", ".join(f"{key.replace('_', ' ')} {snapshot[key]}" for key in snapshot))
    kinds: dict[str, list[str]] = {}
    for column, kind in account.get("features", {}).items():
        kinds.setdefault(kind, []).append(repr(column))
    for kind, columns in kinds.items():
        more = f" and {len(columns) - 6} more" * (len(columns) > 6)
        notes.append(f"{kind}: {', '.join(columns[:6])}{more}")
    return [(name.replace("_", " ") * (not number), note) for number, note in enumerate(notes)]


def _table(records: list[Result], widest: int | None = None) -> list[str]:
    """Format records as aligned lines under a header, with cells cut to `widest` characters.

    Control characters are escaped, so that no id or label can steer a terminal.
    """

    def cell(value: object) -> str:
        text = f"{value:.4f}" if isinstance(value, float) else "" if value is None else str(value)
        return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)[:widest]

    names = [*next(iter(records), {})][: _COLUMNS_SHOWN if widest else None]
    lines = [[*map(cell, names)], *([cell(row[name]) for name in names] for row in records)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]


def _aligned(rows: list[tuple[str, str]]) -> list[str]:
    """Format (label, text) pairs as indented lines in two columns."""
    return [f"  {label:15}{text}" for label, text in rows]
