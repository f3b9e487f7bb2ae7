"""Sizes a workload, and calls its generator."""

from dataclasses import replace
from typing import Any

import numpy as np

from graem_dask._errors import InputError
from graem_dask._progress import Reporter
from graem_dask._settings.commands import SynthSettings
from graem_dask._store.location import Location
from graem_dask._synth.communities import write_community_workload
from graem_dask._synth.paper import write_paper_workload
from graem_dask._synth.shapes import SHAPES, Shape

_MOST_PAPER_SCALE = 10  # its generator holds every cell


def write_workload(
    name: str, out: Location, settings: SynthSettings, reporter: Reporter
) -> dict[str, Any]:
    """Generate the synthetic workload `name` in the empty folder `out`, and return its sizes.

    Writes train/, test/, each side's graph, and truth/ with the column `corrupted`.
    """
    if name == "paper" and settings.scale > _MOST_PAPER_SCALE:
        raise InputError(f"the shape paper takes a --scale of up to {_MOST_PAPER_SCALE}")
    if name != "paper" and settings.observed:
        raise InputError("--observed is for the shape paper; the others take --scale")
    preset = SHAPES[name]
    if preset.are_clicks and settings.noise_variance is not None:
        raise InputError(f"--noise-variance is of ratings, and the shape {name} has none")
    shape, rng = _sized(preset, settings), np.random.default_rng(settings.seed)
    if min(shape.users, shape.items) < 2:
        raise InputError(
            f"--scale {settings.scale:g} leaves fewer than two users or items; raise it"
        )
    if out.is_file() or out.children():
        raise InputError(f"{out} is not empty; name a new or an empty folder")
    if name == "paper":
        observed = settings.observed or preset.ratings / preset.users / preset.items
        shape = replace(shape, ratings=max(1, round(observed * shape.users * shape.items)))
        written = write_paper_workload(shape, out, settings.corrupted, rng)
    else:
        written = write_community_workload(shape, out, settings.corrupted, rng, reporter)
    noise = None if shape.are_clicks else shape.noise
    return {"users": shape.users, "items": shape.items, **written, "noise": noise}


def _sized(shape: Shape, settings: SynthSettings) -> Shape:
    """Return `shape` with its counts multiplied by `--scale`, and any given noise variance."""
    counts = "users", "items", "ratings", "user_edges", "item_edges"
    noise = shape.noise if settings.noise_variance is None else settings.noise_variance**0.5
    scaled = {name: round(getattr(shape, name) * settings.scale) for name in counts}
    return replace(shape, **scaled, noise=noise)
