"""What all settings share: validation, with errors that name the flag."""

from collections.abc import Callable
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from graem_dask._errors import InputError


class Settings(BaseModel):
    """The base of all settings: immutable, and refusing unknown fields, NaN and infinity."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


def optional(description: str, **limits: Any) -> Any:
    """Return a pydantic field that defaults to None, with this help text and these limits."""
    return Field(default=None, description=description, **limits)


_S = TypeVar("_S", bound=Settings)


def flag_name(field: str) -> str:
    return "--" + field.replace("_", "-")


def explained(message: str) -> str:
    """Reword one of pydantic's error messages so that it can go in mid-sentence."""
    message = message.removeprefix("Value error, ")
    return message[0].lower() + message[1:]


def validated(
    kind: type[_S], values: dict[str, Any], spell: Callable[[str], str] = flag_name
) -> _S:
    """Build settings of class `kind` from `values`, or raise an InputError that lists each fault.

    `spell` turns a field's name into what the user typed, which by default is its flag.
    """
    try:
        return kind(**values)
    except ValidationError as error:
        faults = [
            (f"{spell(str(fault['loc'][0]))} {fault['input']}: " if fault["loc"] else "")
            + explained(fault["msg"])
            for fault in error.errors()
        ]
        raise InputError("; ".join(faults)) from None
