"""Opens tables of ratings or events for a stored model, which are read as its fit read its own."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from graem_dask._settings.data import OTHER_KINDS, ReadSettings
from graem_dask._store.model import StoredModel
from graem_dask._tables.kinds import KIND_FOR, Reading


def reading_for(model: StoredModel, given: ReadSettings) -> Reading:
    """Return how to read more rows for this model. Its missing codes, its placeholders and its
    weights for kinds of event hold, and those in `given` are added to them. A table need not have
    the kinds."""
    fitted = model.arguments
    more = {
        name: [*(fitted.get(name) or ()), *(getattr(given, name) or ())] or None
        for name in ("event_weight", "missing_id")
    }
    if (codes := fitted.get("missing")) is not None:  # an estimator may record a single number
        more["missing"] = [*map(str, np.ravel(codes).tolist()), *(given.missing or ())]
    reading = Reading.main(KIND_FOR[model.objective], given.model_copy(update=more))
    return replace(reading, fitted_kinds=model.kinds_column, needs_kinds=given.has_kinds)


def reading_for_test(model: StoredModel, given: ReadSettings, relevant: Sequence[str]) -> Reading:
    """Return how to read a test table. Every kind with a positive weight is relevant, and all
    alike; or only the kinds in `relevant`. Dislikes still cancel their pairs."""
    if relevant:
        given = given.model_copy(
            update={
                "event_weight": [*(given.event_weight or ()), *(f"{kind}=1" for kind in relevant)]
            }
        )
    reading = reading_for(model, given)
    signs = {kind: np.sign(weight) for kind, weight in reading.settings.kind_weights.items()}
    if relevant:
        wanted = {kind.strip().lower() for kind in relevant}
        signs = {k: s if k in wanted else min(s, 0) for k, s in ({OTHER_KINDS: 0} | signs).items()}
    weights = [f"{kind}={sign:g}" for kind, sign in signs.items()] or None
    return replace(reading, settings=reading.settings.model_copy(update={"event_weight": weights}))
