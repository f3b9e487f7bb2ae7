"""What a web server can do, and what its failures mean."""

from http import HTTPStatus
from typing import Any

from fsspec.asyn import sync
from fsspec.config import conf

_PASSING = HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS


def web_options() -> dict[str, Any]:
    """aiohttp would ask for gzip, and HTTP applies a range to the compressed bytes."""
    given = (conf.get("http", {}) | conf.get("https", {})).get("client_kwargs", {})
    headers = given.get("headers", {}) | {"Accept-Encoding": "identity"}
    return {"client_kwargs": given | {"headers": headers}}


def answers_ranges(filesystem: Any, url: str) -> bool:
    """By a trial, since servers seldom say. It must tell the size too."""

    async def ask() -> bool:
        session, headers = await filesystem.set_session(), {"Range": "bytes=0-0"}
        async with session.get(filesystem.encode_url(url), headers=headers) as reply:
            is_encoded = reply.headers.get("Content-Encoding", "identity") != "identity"
            return reply.status == HTTPStatus.PARTIAL_CONTENT and not is_encoded

    return sync(filesystem.loop, ask) and filesystem.size(url) is not None


def true_cause(error: Exception) -> Exception:
    """fsspec reports a server that is down, or that refuses, as a missing file."""
    cause = error.__cause__ if isinstance(error, FileNotFoundError) else error
    if not isinstance(cause, Exception):
        return error
    status = getattr(cause, "status", HTTPStatus.INTERNAL_SERVER_ERROR)
    if status in (HTTPStatus.NOT_FOUND, HTTPStatus.GONE):
        return FileNotFoundError()
    is_refusal = status < HTTPStatus.INTERNAL_SERVER_ERROR and status not in _PASSING
    return PermissionError(str(cause)) if is_refusal else cause
