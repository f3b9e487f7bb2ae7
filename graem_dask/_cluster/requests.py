"""Runs on a worker's event loop: sends its requests to other workers, in as few messages as it can.

With W workers, an exchange has W^2 requests. Where they are small, the messages cost more than
their bytes. So the workers are put on a square grid, and a request goes along its sender's row to a
*relay*, and then along that one's column. That makes about 2 W^1.5 messages, for twice the bytes.
"""

import asyncio
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import dask
from dask.utils import parse_timedelta
from distributed.core import ConnectionPool
from distributed.protocol import to_serialize

from graem_dask._cluster.refs import Key

MOST_IN_FLIGHT, MOST_CONNECTIONS = 8, 32  # from one worker, for one job
_SECONDS_TO_A_FIRST_CHECK = 3.0


class Request(NamedTuple):
    """All that one task asks of one worker."""

    worker: str
    answer: Callable[[Any, Any], Any]
    questions: list[tuple[Key, int, Any]]  # each about one result of one task


Reply = list[Any] | None  # the answers; None if the worker does not have the results


class Message(NamedTuple):
    """A list of requests or replies. It is wrapped since Dask pickles a NamedTuple whole, where it
    would go through a list item by item.
    """

    items: list[Any]


class _Link(NamedTuple):
    """A message's next hop: a worker, and whether it is asked as a relay."""

    worker: str
    is_to_relay: bool


class _Batch(NamedTuple):
    """The requests that will share one message, and the task that sends it."""

    requests: list[Request]
    replies: asyncio.Task[list[Reply] | OSError]


def relays(sender: str, workers: Sequence[str]) -> dict[str, str]:
    """Map each of the sorted `workers` to the relay through which `sender` reaches it: on a square
    grid, the worker in its column and in the sender's row.
    """
    if sender not in workers:
        return {}
    width = math.ceil(math.sqrt(len(workers)))
    row = workers[workers.index(sender) // width * width :][:width]
    return {to: row[n % width] for n, to in enumerate(workers) if n % width < len(row)}


class Sender:
    """Sends one worker's requests to its peers, batching those for the same peer.

    One message to a peer is in flight at a time, so one connection to it is enough. Requests that
    come up meanwhile share the next.
    """

    def __init__(self, worker: Any, handler: str) -> None:
        self._scheduler, self._handler = worker.scheduler, handler
        self.pool = ConnectionPool(MOST_CONNECTIONS, connection_args=worker.connection_args)
        self._patience = 2 * parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
        self._waiting: dict[_Link, _Batch] = {}
        self._link_locks: dict[_Link, asyncio.Lock] = defaultdict(asyncio.Lock)
        # Messages to relays wait for the relays' own, so one limit for both could deadlock.
        self._in_flight = {kind: asyncio.Semaphore(MOST_IN_FLIGHT) for kind in (False, True)}

    async def send(self, request: Request, relay: str | None = None) -> Reply:
        """Add `request` to the next message to its worker, or to `relay`, and return its reply."""
        link = _Link(relay or request.worker, relay is not None)
        if link not in self._waiting:
            self._waiting[link] = _Batch([], asyncio.create_task(self._send_batch(link)))
        requests, sending = self._waiting[link]
        place = len(requests)
        requests.append(request)
        if isinstance(replies := await asyncio.shield(sending), OSError):
            raise replies
        return replies[place] if replies else None

    async def _send_batch(self, link: _Link) -> list[Reply] | OSError:
        """Once the link is free, send its waiting requests as one message. Returns the replies, or
        the connection error for each waiter to raise.
        """
        async with self._link_locks[link], self._in_flight[link.is_to_relay]:
            message = to_serialize(Message(self._waiting.pop(link).requests))
            call = getattr(self.pool(link.worker), self._handler)
            calling = asyncio.create_task(call(requests=message))
            try:
                replies = await self._while_alive(calling, link.worker)
            except (OSError, RuntimeError) as error:  # the second, from a pool that was closed
                return OSError(str(error) or type(error).__name__)
            finally:
                calling.cancel()
        return replies.items if replies else []

    async def _while_alive(self, calling: asyncio.Task[Message], worker: str) -> Message | None:
        """Await the reply of `calling`. Returns None if the scheduler loses `worker`, and raises on
        a timeout.

        Dask would try for half a minute to reach a worker that the scheduler knows is dead.
        """
        waited, seconds = 0.0, _SECONDS_TO_A_FIRST_CHECK
        while not (await asyncio.wait([calling], timeout=seconds))[0]:
            if (waited := waited + seconds) >= self._patience:
                raise TimeoutError(f"no answer in {waited:.0f} s")
            if not (await self._scheduler.ncores(workers=[worker]) or calling.done()):
                return None
            seconds = min(waited, self._patience - waited)
        return calling.result()
