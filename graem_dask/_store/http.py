"""Support for reading over HTTP: client options, range requests and the causes of failures."""

from http import HTTPStatus
from typing import Any

from fsspec.asyn import sync
from fsspec.config import conf

_TRANSIENT_STATUSES = HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS


def web_options() -> dict[str, Any]:
    """Return fsspec's HTTP options with compression turned off. aiohttp would ask for gzip, and
    HTTP applies a range to the compressed bytes.
    """
    given = (conf.get("http", {}) | conf.get("https", {})).get("client_kwargs", {})
    headers = given.get("headers", {}) | {"Accept-Encoding": "identity"}
    return {"client_kwargs": given | {"headers": headers}}


def supports_range_requests(filesystem: Any, url: str) -> bool:
    """Return whether the server serves uncompressed byte ranges of `url` and reports its size.
    Servers seldom advertise ranges, so this requests one byte.
    """

    async def ask() -> bool:
        session, headers = await filesystem.set_session(), {"Range": "bytes=0-0"}
        async with session.get(filesystem.encode_url(url), headers=headers) as reply:
            is_encoded = reply.headers.get("Content-Encoding", "identity") != "identity"
            return reply.status == HTTPStatus.PARTIAL_CONTENT and not is_encoded

    return sync(filesystem.loop, ask) and filesystem.size(url) is not None


def underlying_http_error(error: Exception) -> Exception:
    """Return the real cause of a failed request: a missing file, a refusal (PermissionError) or a
    transient error. fsspec reports all three as FileNotFoundError.
    """
    cause = error.__cause__ if isinstance(error, FileNotFoundError) else error
    if not isinstance(cause, Exception):
        return error
    status = getattr(cause, "status", HTTPStatus.INTERNAL_SERVER_ERROR)
    if status in (HTTPStatus.NOT_FOUND, HTTPStatus.GONE):
        return FileNotFoundError()
    is_refusal = status < HTTPStatus.INTERNAL_SERVER_ERROR and status not in _TRANSIENT_STATUSES
    return PermissionError(str(cause)) if is_refusal else cause
