"""Flags that several commands share."""

import functools

import click

from graem_dask._cli.options import with_settings
from graem_dask._settings.cluster import ClusterSettings, LayoutSettings
from graem_dask._settings.commands import (
    ListSettings,
    NewcomerSettings,
    OutputSettings,
    ShownSettings,
)
from graem_dask._settings.data import DataSettings, ReadSettings
from graem_dask._settings.model import ModelSettings
from graem_dask._sides import SIDES

cluster = with_settings("cluster", ClusterSettings)
data = with_settings("data", DataSettings)
layout = with_settings("layout", LayoutSettings)
model = with_settings("settings", ModelSettings)
labels = click.option(
    "--labels",
    metavar="FILE",
    multiple=True,
    help="A table of ids and titles, to put beside them; may be repeated.",
)
lists = with_settings("lists", ListSettings)
newcomers = with_settings("new", NewcomerSettings)
out_file_or_table = with_settings("out", ShownSettings)
out_file = with_settings("out", OutputSettings)
paths = functools.partial(click.argument, nargs=-1, required=True)  # of one table
read = with_settings("read", ReadSettings)
seed = click.option(
    "--seed", type=click.IntRange(0, 2**63 - 1), default=0, help="Seed of every random choice."
)
side = click.option("--side", type=click.Choice(SIDES), required=True, help="Users or items.")
top = click.option(
    "-k",
    "--top",
    "k",
    type=click.IntRange(1),
    default=10,
    show_default=True,
    help="The length of each list.",
)
version = click.option("--version", help="A version of MODEL. Default: the current one.")
min_ratings = click.option(
    "--min-ratings",
    type=click.IntRange(0),
    default=0,
    metavar="N",
    help="List only those with at least this many ratings or events.",
)
