"""Task graphs and the journal, with no cluster."""

from typing import NamedTuple

from graem_dask._cluster.blocks import each, map_blocks
from graem_dask._cluster.runner import InlineRunner, result_of


class Inner(NamedTuple):
    own: int
    shared: list


class Outer(NamedTuple):
    inner: Inner
    absent: None
    label: str


def test_a_record_carries_the_results_of_tasks_into_each_block():
    runner = InlineRunner()
    squares = map_blocks(runner, 3, pow, each([2, 3, 4]), 2)
    record = Outer(Inner(each(squares), result_of(squares)), each(None), "x")
    handed = runner.fetch(map_blocks(runner, 3, Outer._asdict, record))
    assert handed == [
        {"inner": Inner(own, [4, 9, 16]), "absent": None, "label": "x"} for own in (4, 9, 16)
    ]
