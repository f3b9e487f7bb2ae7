"""Bounds the time that an S3 endpoint can take to fail."""

from typing import Any
from weakref import WeakSet

_clients: WeakSet[Any] = WeakSet()


def bound_retries(filesystem: Any) -> None:
    """Register handlers that limit retries on an s3fs file system's client, once for each
    client.
    """
    if (client := filesystem.s3) not in _clients:
        _clients.add(client)
        retries, events = _Retries(), client.meta.events
        events.register_first("needs-retry.s3", retries.allow)
        events.register("after-call-error.s3", retries.give_up)


class _Retries:
    """Handlers of botocore's events, for one client."""

    def __init__(self) -> None:
        self._is_silent = False

    def allow(self, response: object, **_: Any) -> bool | None:
        """Return False to forbid a retry, or None to leave it to botocore.

        Once a request has finally timed out, others get one try until any is answered. A failed
        command still has to clean up, and each request would take as long again.
        """
        self._is_silent &= response is None
        return False if self._is_silent else None

    def give_up(self, exception: Exception, **_: Any) -> None:
        """Note whether a failed request timed out, and stop s3fs from repeating all of botocore's
        tries five times. s3fs still retries a reply that breaks off, which botocore does not.
        """
        from botocore.exceptions import ConnectTimeoutError, ReadTimeoutError
        from s3fs.core import S3_RETRYABLE_ERRORS

        self._is_silent = isinstance(exception, ConnectTimeoutError | ReadTimeoutError)
        if isinstance(exception, S3_RETRYABLE_ERRORS):
            raise ConnectionError(str(exception) or type(exception).__name__) from exception
