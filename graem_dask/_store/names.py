"""The names of versions and runs: unique, and sorted by time to the millisecond."""

import re
import secrets
from datetime import UTC, datetime

_NAME = re.compile(r"\d{8}T\d{9}Z-[0-9a-f]{6}")
_TIME = "%Y%m%dT%H%M%S%f"


def new_name() -> str:
    """Return a name for a version or a run: the UTC time and a random suffix."""
    return f"{datetime.now(UTC).strftime(_TIME)[:-3]}Z-{secrets.token_hex(3)}"


def is_name(text: str) -> bool:
    """Return whether `text` has the form of a version's or a run's name."""
    return _NAME.fullmatch(text) is not None


def time_of(name: str) -> datetime:
    """Return the UTC time at which a version's or a run's name was made."""
    return datetime.strptime(name.split("Z")[0], _TIME).replace(tzinfo=UTC)
