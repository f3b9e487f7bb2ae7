"""Warns of ids that are spelt in two ways, and of a graph's that do not meet the ratings'."""

from graem_dask._errors import InputError
from graem_dask._events import Reporter
from graem_dask._ingest.nodes import Survey
from graem_dask._settings import Side, other_side
from graem_dask._tables.messages import FEW_SHARED, listed


def check_ids(graph: str, side: Side, survey: Survey, reporter: Reporter) -> None:
    if len(survey.look_alikes):
        pair = " and ".join(map(ascii, survey.look_alikes.to_pylist()))
        reporter.warn(f"the {side}s {pair} look alike but are kept apart, since ids are exact")
    if len(survey.rounded):
        reporter.warn(
            f"the {side} {listed(survey.rounded)} looks like a long number that a spreadsheet has "
            "rounded, which can merge ids; export them as text"
        )
    if not graph:
        return
    if not survey.linked:
        reporter.warn(f"{graph} has no edges")
    elif survey.shared < FEW_SHARED * survey.linked:
        finding = (
            f"{graph}: {survey.shared:,} of its {survey.linked:,} ids are {side}s with ratings. "
            f"It has ids like {listed(survey.only_linked)}, and the ratings have "
            f"{listed(survey.rated)}; check that it is the {side}s' graph, with ids spelt alike"
        )
        if not survey.shared:
            raise InputError(finding)
        reporter.warn(finding)
    elif survey.shared_with_other > max(0.9 * survey.linked, survey.shared + 0.2 * survey.linked):
        reporter.warn(
            f"{graph}: {survey.shared:,} of its {survey.linked:,} ids are {side}s with ratings, "
            f"but {survey.shared_with_other:,} are {other_side(side)}s, such as "
            f"{listed(survey.only_linked)}; check that the sides are not swapped"
        )
