"""Bounds the time that an S3 endpoint can take to fail."""

from typing import Any
from weakref import WeakSet

_clients: WeakSet[Any] = WeakSet()


def bound_retries(filesystem: Any) -> None:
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
        """Once a request has timed out for good, others get one try until any is answered. A failed
        command still has things to tidy, and each would take as long again."""
        self._is_silent &= response is None
        return False if self._is_silent else None

    def give_up(self, exception: Exception, **_: Any) -> None:
        """s3fs would repeat all of botocore's tries five times. It is left to repeat a request
        whose reply breaks off, which botocore does not."""
        from botocore.exceptions import ConnectTimeoutError, ReadTimeoutError
        from s3fs.core import S3_RETRYABLE_ERRORS

        self._is_silent = isinstance(exception, ConnectTimeoutError | ReadTimeoutError)
        if isinstance(exception, S3_RETRYABLE_ERRORS):
            raise ConnectionError(str(exception) or type(exception).__name__) from exception
