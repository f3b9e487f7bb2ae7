"""Task graphs and the journal, with no cluster."""

import threading
import weakref
from typing import NamedTuple

import numpy as np
import pytest

from graem_dask._cluster.blocks import each, map_blocks
from graem_dask._cluster.inline import InlineRunner
from graem_dask._cluster.refs import result_of
from graem_dask._store.location import Location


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


def local_record():
    class Local(NamedTuple):
        count: int

    return Local(1)


@pytest.mark.parametrize(
    "make", [dict, set, lambda: [(1, {"a": 2})], lambda: np.array([None]), local_record]
)
def test_the_journal_refuses_at_once_what_it_could_not_replay(tmp_path, make):
    runner = InlineRunner()
    with runner.journalled(Location.of(tmp_path)), pytest.raises(TypeError, match="cannot replay"):
        runner.fetch_one(runner.task(make))


def test_the_journal_replays_records_without_running_their_tasks(tmp_path):
    calls = []

    def work():
        calls.append(1)
        return Outer(Inner(np.int64(3), [0.1, (True, "x")]), None, "é"), np.arange(3.0)

    results = []
    for _ in range(2):
        runner = InlineRunner()
        with runner.journalled(Location.of(tmp_path)):
            results.append(runner.fetch_one(runner.task(work)))
            runner.journal.commit()
    assert len(calls) == 1
    assert repr(results[0]) == repr(results[1])


def test_blocks_that_feed_one_task_run_side_by_side():
    runner, both = InlineRunner(2), threading.Barrier(2, timeout=20)
    turns = map_blocks(runner, 2, threading.Barrier.wait, both)
    assert runner.fetch_one(runner.task(sorted, result_of(turns), home=0)) == [0, 1]


def test_on_one_block_each_task_runs_once_and_a_used_result_is_freed():
    class Big:
        pass

    runner, made = InlineRunner(2), []

    def make(*_):
        assert sum(ref() is not None for ref in made) <= 2
        made.append(weakref.ref(big := Big()))
        return big

    last = before = runner.task(make, home=0)
    for _ in range(1500):  # deeper than Python's stack
        last, before = runner.task(make, Inner(last, result_of([before])), home=0), last
    assert runner.fetch_one(last) is made[-1]()
    assert len(made) == 1501
