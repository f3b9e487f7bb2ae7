"""How a ranking model's held-out score compares with the simplest lists, in plain words."""

import math
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from graem_dask._scores import ACTIVITY, Breakdown
from graem_dask._store.model import StoredModel
from graem_dask._summary import held_out_score

DATE_RANGE = (-6e10, 2.5e11)  # Unix seconds, within the years 1 to 9999 that `datetime` holds
NAMES = {"model": "These lists", "trending": "Trending", "popularity": "Bestsellers"}
_RIVALS = {"popularity": "the bestsellers", "trending": "a list of trending items"}
_GROUPS = {
    "factors": "Each user's taste",
    "trend": "What is trending",
    "successors": "What tends to come next",
    "similar_items": "Similar items, by the item graph",
    "user_neighbours": "What friends chose, by the user graph",
    "own_items": "Repeats, where lists may have them",
}


class Comparison(NamedTuple):
    headline: str
    method: str
    ndcg: dict[str, float]  # by NAMES' values
    by_activity: list[tuple[str, int, list[float]]]  # a class of users, their number, and the same
    terms: dict[str, float | None]  # what each adds to the NDCG; None if it was left out

    @staticmethod
    def of(model: StoredModel) -> "Comparison | None":
        """Return None if nothing was held out."""
        summary = model.summary
        if not (score := held_out_score(summary)):
            return None
        found = summary["held_out"]["ndcg"] | {"model": score.value}
        ndcg = {name: value for name in NAMES if (value := found.get(name)) is not None}
        stored = model.group.attributes.get("breakdowns", {})
        details = {name: Breakdown(**fields) for name, fields in stored.items()}
        adds = blend["adds"] if (blend := summary.get("blend")) else {}
        return Comparison(
            _headline(ndcg, details),
            _method(model, details),
            {NAMES[name]: value for name, value in ndcg.items()},
            _by_activity([details[name] for name in ndcg]) if ndcg.keys() <= details.keys() else [],
            {_GROUPS[group]: gain for group, gain in adds.items()},
        )


def day(seconds: float) -> str:
    earliest, latest = DATE_RANGE
    date = datetime.fromtimestamp(0, UTC) + timedelta(seconds=min(max(seconds, earliest), latest))
    return f"{date.day} {date:%B} {date.year}"


def _headline(ndcg: dict[str, float], details: dict[str, Breakdown]) -> str:
    """A difference within two standard errors counts as none."""
    clauses = []
    for rival in (name for name in _RIVALS if name in ndcg):
        ours, theirs = ndcg["model"], ndcg[rival]
        errors = (details[name].standard_error for name in ("model", rival) if name in details)
        if abs(ours - theirs) <= 2 * math.hypot(*errors):
            verdict = "about as well as"
        elif ours >= 2 * theirs:
            verdict = f"{ours / theirs:.1f} times as well as" if theirs else "better than"
        else:
            verdict = f"{abs(ours / theirs - 1):.0%} {'better' if ours > theirs else 'worse'} than"
        clauses.append(f"{verdict} {_RIVALS[rival]}")
    return f"These lists did {', and '.join(clauses)}."


def _method(model: StoredModel, details: dict[str, Breakdown]) -> str:
    users = f"{sum(details['model'].users):,} " if "model" in details else ""
    if model.newest is None:
        return (
            f"We hid {model.summary['held_out']['share']:.0%} of the user-item pairs at random, "
            f"made lists from the rest, and checked how many hidden items they held for {users}"
            "users. The fit used no dates, and such a test flatters what lists do on a later day."
        )
    return (
        f"We hid the events from {day(model.holdout.start)} to {day(model.newest)}, made lists "
        f"from the earlier ones, and checked them against what {users}returning users then chose "
        "for the first time."
    )


def _by_activity(details: list[Breakdown]) -> list[tuple[str, int, list[float]]]:
    rows = []
    for at, (least, stop) in enumerate(zip(ACTIVITY, [*ACTIVITY[1:], None], strict=True)):
        label = f"{least} or more" if stop is None else f"{max(least, 1)} to {stop - 1}"
        if users := details[0].users[at]:
            rows.append((label, users, [breakdown.means[at] for breakdown in details]))
    return rows
