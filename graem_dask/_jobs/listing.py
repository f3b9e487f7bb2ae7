"""`graem versions`: the versions in a model store, each with its status."""

from typing import Any

from graem_dask._errors import DamagedStoreError, InputError
from graem_dask._progress import Reporter
from graem_dask._scores import METRICS, value_of
from graem_dask._store.model import StoredModel
from graem_dask._store.names import time_of
from graem_dask._store.versions import POINTER, ModelStore, Pointer
from graem_dask._summary import Summary, held_out_score, metric_of


def list_versions(store: ModelStore, verify: bool, reporter: Reporter) -> dict[str, Any]:
    """Return the store's current version, and a row of details for each version, oldest first.

    Damage gives a warning. With `verify`, every object is read, and any damage raises an error.
    """
    pointer, faults = store.pointer(), []
    names = sorted({*store.names(), *pointer.published} - {*pointer.retired})
    if not names:
        raise InputError(f"{store.root} is not a model store; `graem fit --out` makes one")
    try:
        if (current := store.current()) is None:
            faults.append(f"{store.root / POINTER} is missing; `graem rollback --version` sets it")
    except DamagedStoreError as error:
        current, faults = None, [str(error)]
    rows = []
    for name in names:
        row = {"version": name, "written": time_of(name).isoformat(timespec="seconds")}
        try:
            model = StoredModel.at(store.location(name))
            if verify:
                model.group.verify()
            rows.append(row | _version_details(model.summary, name == current, pointer))
        except DamagedStoreError as error:
            rows.append(row | {"status": "damaged"})
            faults.append(str(error))
    if verify and faults:
        raise DamagedStoreError("\n".join(faults))
    reporter.warn(*faults)
    return {"current": current, "versions": rows, "verified": verify}


def _version_details(summary: Summary, is_current: bool, pointer: Pointer) -> dict[str, Any]:
    """Return a version's status, method, sizes and held-out score, for the list of versions.

    An unpublished version is "held_back" if it failed the quality gate, and else "set_aside".
    """
    if summary["version"] in pointer.published:
        status = "current" if is_current else "earlier"
    else:
        status = "set_aside" if summary.get("gate", {}).get("passed", True) else "held_back"
    facts = {name: summary[name] for name in ("method", "users", "items", "ratings", "graphs")}
    scores = dict.fromkeys(metric.held_out_key for metric in METRICS.values())
    scores[metric_of(summary).held_out_key] = value_of(held_out_score(summary))
    return {
        "status": status,
        "objective": summary.get("objective", "rating"),
        **facts,
        **scores,
        "last_night": summary.get("last_night"),
    }
