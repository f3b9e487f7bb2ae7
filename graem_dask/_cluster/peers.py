"""Runs on workers: they ask each other for rows over Dask's connections, as its P2P shuffle does.

The rows are those of ordinary Dask results, which Dask may spill, move or release. A worker serves
an attempt only while it has tasks of that attempt, so nothing is left behind, however a job ends.
"""

import asyncio
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

from dask.sizeof import sizeof
from distributed import get_worker
from distributed.protocol import to_serialize
from distributed.utils import sync

from graem_dask._cluster.calls import Results
from graem_dask._cluster.refs import Key
from graem_dask._cluster.requests import Message, Reply, Request, Sender, relays
from graem_dask._cluster.sources import Sources
from graem_dask._errors import ExchangeError
from graem_dask._store.location import Location

A = TypeVar("A")
Q = TypeVar("Q")
R = TypeVar("R")

_POLL_SECONDS = 1.0
_SMALL_REQUEST = 2**14  # bytes. Answering a larger one would hold up the worker's event loop
_FEWEST_FOR_RELAYS = 25  # workers. Among fewer, relays would save few messages
_SMALL_REPLY = 2**18  # bytes. Sending that twice costs about as much as one more message


class Holder(NamedTuple):
    """The location of one result: its worker, its Dask key and its call number."""

    worker: str
    key: Key
    number: int  # among that task's results


def offer(keys: list[Key], *results: Results) -> Results:
    """A task that starts serving this worker's `results` to its peers, and returns a Holder for
    each.
    """
    worker = get_worker()
    sync(worker.loop, _Peer.start, worker, _attempt_of(keys[0]))
    return Results(
        (number, Holder(worker.address, key, number))
        for key, of_task in zip(keys, results, strict=True)
        for number in of_task
    )


def local_folder() -> Location:
    """Inside a task, return a folder on this worker's disk that lasts as long as the attempt."""
    worker = get_worker()
    return sync(worker.loop, _Peer.start, worker, _attempt_of(worker.get_current_task())).folder


class PeerSources(Sources[R]):
    """Results on a cluster's workers, which a task queries over the network."""

    def ask(self, answer: Callable[[R, Q], A], questions: Mapping[int, Q]) -> list[A]:
        """Return `answer(part, question)` for each numbered part, computed on the worker that holds
        it. Each worker is sent one request.
        """
        worker = get_worker()
        requests: dict[str, Request] = {}
        places = []  # of each answer, in its worker's reply
        for part, question in questions.items():
            address, key, number = self.parts[part]
            request = requests.setdefault(address, Request(address, answer, []))
            places.append((address, len(request.questions)))
            request.questions.append((key, number, question))
        holders = sorted({holder.worker for holder in self.parts})

        async def ask_peers() -> dict[str, list[Any]]:
            return await (await _Peer.start(worker, _attempt_of(key))).ask_all(requests, holders)

        replies = sync(worker.loop, ask_peers)
        return [replies[address][at] for address, at in places]


def handler_name(attempt: str) -> str:
    """Return the name of the RPC handler with which workers serve rows for this attempt."""
    return f"graem_rows_{attempt}"


def _attempt_of(key: Any) -> str:
    """Return the attempt token that ends a Dask key's name, or "" if the key is no tuple."""
    return str(key[0]).rpartition("-")[2] if isinstance(key, tuple) else ""


class _Peer:
    """One worker's end of one attempt's exchanges. It lives on the worker's event loop."""

    def __init__(self, worker: Any, attempt: str) -> None:
        self._worker, self._attempt = worker, attempt
        self.folder = Location.of(worker.local_directory) / f"graem-{uuid.uuid4().hex}"
        self.sender = Sender(worker, handler_name(attempt))
        self._ending = asyncio.create_task(self._close_when_tasks_end())

    @staticmethod
    async def start(worker: Any, attempt: str) -> "_Peer":
        """Return the worker's peer for this attempt, creating and registering it on first use."""
        if (name := handler_name(attempt)) not in worker.handlers:
            worker.handlers[name] = (peer := _Peer(worker, attempt)).serve
            await peer.sender.pool.start()
        return worker.handlers[name].__self__

    async def serve(self, requests: Message) -> Any:
        """Answer other workers' requests, and pass on those that are for a third."""
        return to_serialize(Message(await asyncio.gather(*map(self._try_reply, requests.items))))

    async def ask_all(
        self, requests: dict[str, Request], holders: list[str]
    ) -> dict[str, list[Any]]:
        """Send all `requests` concurrently, and return the replies by worker. Among many workers,
        small replies go through relays.
        """
        me, replies, relay_of = self._worker.address, {}, {}
        # Each worker begins with its own successor, or all would ask the same one at once.
        addresses = sorted(requests, key=lambda address: (address <= me, address))
        if len(addresses) >= _FEWEST_FOR_RELAYS:  # the first reply shows how big they are
            first = addresses.pop(0)
            replies[first] = await self._ask(requests[first], None)
            if sizeof(replies[first]) < _SMALL_REPLY:
                relay_of = relays(me, holders)
        asking = [asyncio.create_task(self._ask(requests[a], relay_of.get(a))) for a in addresses]
        try:
            return replies | dict(zip(addresses, await asyncio.gather(*asking), strict=True))
        finally:
            for task in asking:
                task.cancel()

    async def _ask(self, request: Request, relay: str | None) -> list[Any]:
        """Return the reply to one request, trying the `relay`, the worker itself, and then any
        workers with copies. Raises ExchangeError if all fail.
        """
        if relay and (reply := await self._try_reply(request, relay)):
            return reply
        try:
            reply = await self._reply_to(request) or await self._ask_copies(request)
            if reply is not None:
                return reply
            cause = "it no longer has them"
        except OSError as error:
            cause = str(error) or type(error).__name__
        me = self._worker.address
        raise ExchangeError(f"the worker {me} got no rows from {request.worker} ({cause})")

    async def _ask_copies(self, request: Request) -> Reply:
        """Ask whichever workers the scheduler says hold the results, or return None if one is lost.

        Dask moves results off a retiring worker, and of two copies it may drop either.
        """
        answers, keys = [], [key for key, *_ in request.questions]
        holders = await self._worker.scheduler.who_has(keys=keys)
        for key, question in zip(keys, request.questions, strict=True):
            if not holders[key]:
                return None
            reply = await self._reply_to(Request(holders[key][0], request.answer, [question]))
            if not reply:
                return None
            answers += reply
        return answers

    async def _try_reply(self, request: Request, relay: str | None = None) -> Reply:
        """Return the reply, or None if the connection fails. The requesting worker then asks again
        directly, and so learns the cause.
        """
        with suppress(OSError):
            return await self._reply_to(request, relay)
        return None

    async def _reply_to(self, request: Request, relay: str | None = None) -> Reply:
        """Answer a request from this worker's data, or send it on if it is for another worker.
        Returns None if the results are not there.
        """
        me = self._worker.address
        if request.worker != me:
            return await self.sender.send(request, None if relay == me else relay)
        try:
            parts = [self._worker.data[key][number] for key, number, _ in request.questions]
        except KeyError:
            return None
        questions = [question for *_, question in request.questions]

        def answer() -> Reply:
            return [*map(request.answer, parts, questions)]

        size = sum(getattr(question, "nbytes", _SMALL_REQUEST) for question in questions)
        return answer() if size < _SMALL_REQUEST else await asyncio.to_thread(answer)

    async def _close_when_tasks_end(self) -> None:
        """Wait until the worker has no task of this attempt, and then remove the handler, the
        connections and the local folder.
        """
        try:
            while any(_attempt_of(key) == self._attempt for key in self._worker.state.tasks):
                await asyncio.sleep(_POLL_SECONDS)
        finally:
            del self._worker.handlers[handler_name(self._attempt)]
            await self.sender.pool.close()
            await asyncio.to_thread(self.folder.remove)
