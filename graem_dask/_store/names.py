"""The names of versions and runs: unique, and sorted by time to the millisecond."""

import re
import secrets
from datetime import UTC, datetime

_NAME = re.compile(r"\d{8}T\d{9}Z-[0-9a-f]{6}")
_TIME = "%Y%m%dT%H%M%S%f"


def new_name() -> str:
    return f"{datetime.now(UTC).strftime(_TIME)[:-3]}Z-{secrets.token_hex(3)}"


def is_name(text: str) -> bool:
    return _NAME.fullmatch(text) is not None


def time_of(name: str) -> datetime:
    return datetime.strptime(name.split("Z")[0], _TIME).replace(tzinfo=UTC)
