"""Runs on workers: they ask each other for rows over Dask's connections, as its P2P shuffle does.

The rows are those of ordinary Dask results, which Dask may spill, move or release. A worker serves
an attempt only while it has tasks of that attempt, so nothing is left behind, however a job ends.
"""

import asyncio
import uuid
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import dask
from dask.utils import parse_timedelta
from distributed import get_worker
from distributed.core import ConnectionPool
from distributed.protocol import to_serialize
from distributed.utils import sync

from graem_dask._cluster.calls import Results
from graem_dask._cluster.refs import Key
from graem_dask._cluster.sources import Sources
from graem_dask._errors import ExchangeError
from graem_dask._store.location import Location

A = TypeVar("A")
Q = TypeVar("Q")
R = TypeVar("R")

MOST_IN_FLIGHT, MOST_CONNECTIONS = 8, 120  # from one worker, for one job
_SECONDS_BETWEEN_LOOKS = 1.0
_SMALL_REQUEST = 2**14  # bytes. Answering a larger one would hold up the worker's event loop


class Holder(NamedTuple):
    """Where a result lies."""

    worker: str
    key: Key
    number: int  # among that task's results


class Request(NamedTuple):
    """All that one task asks of one worker."""

    answer: Callable[[Any, Any], Any]
    questions: list[tuple[Key, int, Any]]  # each about one result


class Reply(NamedTuple):
    answers: list[Any]


def offer(keys: list[Key], *results: Results) -> Results:
    """A task: serve these results of this worker's, and say where they are."""
    worker = get_worker()
    sync(worker.loop, _Peer.start, worker, _attempt_of(keys[0]))
    return Results(
        (number, Holder(worker.address, key, number))
        for key, of_task in zip(keys, results, strict=True)
        for number in of_task
    )


def local_folder() -> Location:
    """In a task: a folder on this worker's disk, which lasts as long as the attempt."""
    worker = get_worker()
    return sync(worker.loop, _Peer.start, worker, _attempt_of(worker.get_current_task())).folder


class PeerSources(Sources[R]):
    def ask(self, answer: Callable[[R, Q], A], questions: Mapping[int, Q]) -> list[A]:
        worker = get_worker()
        requests: dict[str, Request] = defaultdict(lambda: Request(answer, []))
        places = []  # of each answer, in its worker's reply
        for part, question in questions.items():
            address, key, number = self.parts[part]
            places.append((address, len(requests[address].questions)))
            requests[address].questions.append((key, number, question))
        replies = sync(worker.loop, _ask_peers, worker, _attempt_of(key), requests)
        return [replies[address].answers[at] for address, at in places]


def handler_name(attempt: str) -> str:
    return f"graem_rows_{attempt}"


def _attempt_of(key: Any) -> str:
    return str(key[0]).rpartition("-")[2] if isinstance(key, tuple) else ""


async def _ask_peers(worker: Any, attempt: str, requests: dict[str, Request]) -> dict[str, Reply]:
    peer = await _Peer.start(worker, attempt)
    # Each worker begins with its own successor, or all would ask the same one at once.
    addresses = sorted(requests, key=lambda address: (address <= worker.address, address))
    asking = [asyncio.create_task(peer.ask(address, requests[address])) for address in addresses]
    try:
        return dict(zip(addresses, await asyncio.gather(*asking), strict=True))
    finally:
        for task in asking:
            task.cancel()


class _Peer:
    """One worker's end of one attempt's exchanges. It lives on the worker's event loop."""

    def __init__(self, worker: Any, attempt: str) -> None:
        self._worker, self._attempt = worker, attempt
        self.folder = Location.of(worker.local_directory) / f"graem-{uuid.uuid4().hex}"
        self._in_flight = asyncio.Semaphore(MOST_IN_FLIGHT)
        # One request to a worker at a time, so that one connection to it is enough.
        self._turns: dict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._pool = ConnectionPool(MOST_CONNECTIONS, connection_args=worker.connection_args)
        self._patience = 2 * parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
        self._ending = asyncio.create_task(self._end_with_the_tasks())

    @staticmethod
    async def start(worker: Any, attempt: str) -> "_Peer":
        if (name := handler_name(attempt)) not in worker.handlers:
            worker.handlers[name] = (peer := _Peer(worker, attempt)).serve
            await peer._pool.start()
        return worker.handlers[name].__self__

    async def serve(self, request: Request) -> Any:
        reply = await self._answer(request)
        return reply and to_serialize(reply)

    async def ask(self, address: str, request: Request) -> Reply:
        try:
            reply = await self._ask_while_held(address, request) or await self._ask_copies(request)
        except OSError as error:
            reply, cause = None, str(error) or type(error).__name__
        else:
            cause = "it no longer has them"
        if reply is None:
            me = self._worker.address
            raise ExchangeError(f"the worker {me} got no rows from {address} ({cause})")
        return reply

    async def _ask_copies(self, request: Request) -> Reply | None:
        """Dask moves results off a retiring worker, and of two copies it may drop either."""
        answers, holders = [], await self._who_has(request)
        for question in request.questions:
            where, alone = holders[question[0]], request._replace(questions=[question])
            if not (where and (reply := await self._ask_while_held(where[0], alone))):
                return None
            answers += reply.answers
        return Reply(answers)

    async def _ask_while_held(self, address: str, request: Request) -> Reply | None:
        if address == self._worker.address:
            return await self._answer(request)
        async with self._turns[address], self._in_flight:
            handler = getattr(self._pool(address), handler_name(self._attempt))
            asking = asyncio.create_task(handler(request=to_serialize(request)))
            try:
                return await self._wait_while_held(asking, address, request)
            finally:
                asking.cancel()

    async def _wait_while_held(
        self, asking: asyncio.Task[Reply | None], address: str, request: Request
    ) -> Reply | None:
        """Dask would try for half a minute to reach a worker that the scheduler knows is dead."""
        waited, seconds = 0.0, 2 * _SECONDS_BETWEEN_LOOKS
        while not (await asyncio.wait([asking], timeout=seconds))[0]:
            if (waited := waited + seconds) >= self._patience:
                raise TimeoutError(f"no answer in {waited:.0f} s")
            holders = await self._who_has(request)
            if not (asking.done() or any(address in where for where in holders.values())):
                return None
            seconds = min(waited, self._patience - waited)
        return asking.result()

    async def _who_has(self, request: Request) -> dict[Key, list[str]]:
        return await self._worker.scheduler.who_has(keys=[key for key, *_ in request.questions])

    async def _answer(self, request: Request) -> Reply | None:
        try:
            parts = [self._worker.data[key][number] for key, number, _ in request.questions]
        except KeyError:
            return None
        questions = [question for *_, question in request.questions]

        def answer() -> Reply:
            return Reply([*map(request.answer, parts, questions)])

        size = sum(getattr(question, "nbytes", _SMALL_REQUEST) for question in questions)
        return answer() if size < _SMALL_REQUEST else await asyncio.to_thread(answer)

    async def _end_with_the_tasks(self) -> None:
        try:
            while any(_attempt_of(key) == self._attempt for key in self._worker.state.tasks):
                await asyncio.sleep(_SECONDS_BETWEEN_LOOKS)
        finally:
            del self._worker.handlers[handler_name(self._attempt)]
            await self._pool.close()
            await asyncio.to_thread(self.folder.remove)
