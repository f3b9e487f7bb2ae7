"""A shuffle from worker to worker, by way of their disks.

Each sender writes one file, with a parcel for each receiver. A receiver asks each worker once for
all its parcels there. Through object storage that would be a request for each pair of blocks.
"""

import uuid
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from graem_dask._errors import ExchangeError
from graem_dask._kernels.jit import Offsets
from graem_dask._store.location import Location, MissingError

Disk = Callable[[], Location]  # called in a task, it gives a folder on that worker's disk


class Outbox(NamedTuple):
    """A handle on one sender's shuffle file, which has a byte range (a parcel) for each
    receiver."""

    file: Location
    offsets: Offsets  # of the parcels, in bytes

    @staticmethod
    def of(disk: Disk, data: bytes | memoryview, offsets: Offsets) -> "Outbox":
        """Write `data`, whose parcels begin at `offsets`, to a new file on the worker's disk."""
        (file := disk() / uuid.uuid4().hex).write(data, durable=False)
        return Outbox(file, offsets)

    @staticmethod
    def of_parcels(disk: Disk, parcels: Sequence[bytes | memoryview]) -> "Outbox":
        """Write the parcels, one for each receiver, to a new file on the worker's disk."""
        offsets = np.array([*accumulate(map(len, parcels), initial=0)])
        return Outbox.of(disk, b"".join(parcels), offsets)

    def read(self, receiver: int | None) -> bytes:
        """Return the parcel for `receiver`, or with None all parcels together."""
        start, stop = self.offsets[[0, -1] if receiver is None else [receiver, receiver + 1]]
        try:
            return self.file.read(int(start), int(stop)) if stop > start else b""
        except MissingError:  # Dask moved this handle off a worker that retired
            raise ExchangeError(f"{self.file} is not on this worker's disk") from None

    def remove(self) -> None:
        self.file.remove()
