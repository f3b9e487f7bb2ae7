"""Reads a job file. Messages name keys and never quote values, in case one is a secret."""

import difflib
import os
import re
import tomllib
from dataclasses import dataclass
from datetime import date
from typing import Any

from pydantic import Field, ValidationError

from graem_dask._errors import InputError
from graem_dask._settings.base import Settings, explained
from graem_dask._settings.cluster import ClusterSettings, LayoutSettings
from graem_dask._settings.commands import ListSettings, NewcomerSettings
from graem_dask._settings.data import DataSettings
from graem_dask._settings.model import ModelSettings
from graem_dask._store.location import Location, reading_input, without_secrets


class JobDataSettings(DataSettings):
    ratings: list[str] | str


class StoreSettings(Settings):
    store: str
    # At least two, so that a reader of the version that was current a moment ago can finish.
    keep: int | None = Field(default=None, ge=2)
    scratch: str | None = None
    metrics: str | None = None


class RefitSettings(Settings):
    warm_start: bool = True
    incremental: bool = True


class GateSettings(Settings):
    """The `[gate]` section: the thresholds at which a new version is held back."""

    tolerance: float = Field(default=0.03, ge=0)
    max_shrink: float = Field(default=0.1, ge=0, le=1)
    max_new_error: float = Field(default=0.2, ge=0)
    min_agreement: float = Field(default=0.25, ge=0, le=1)
    max_new_edges: float = Field(default=0.4, ge=0, le=1)
    max_lost_ids: float = Field(default=0.5, ge=0, le=1)
    max_list_shrink: float = Field(default=0.5, ge=0, le=1)
    max_coverage_fall: float = Field(default=0.5, ge=0, le=1)
    max_list_change: float = Field(default=0.9, ge=0, le=1)


class RecommendSettings(ListSettings, NewcomerSettings):
    k: int = Field(default=10, ge=1)
    similar_items: int | None = Field(default=None, ge=1)  # how many to publish for each item
    labels: list[str] = Field(default_factory=list)

    @property
    def files(self) -> dict[str, Any]:
        """The paths of the input files that this section names, by key."""
        others = self.model_dump(include={"labels", *NewcomerSettings.model_fields})
        return super().files | {name: paths for name, paths in others.items() if paths}


class JobClusterSettings(ClusterSettings):
    blocks: int | None = LayoutSettings.model_fields["blocks"]  # type: ignore[assignment]


@dataclass(frozen=True)
class Job:
    """The validated settings of a job file, with one field for each TOML section."""

    data: JobDataSettings
    model: ModelSettings
    output: StoreSettings
    refit: RefitSettings
    gate: GateSettings
    cluster: JobClusterSettings
    recommend: RecommendSettings | None = None

    @property
    def layout(self) -> LayoutSettings:
        return LayoutSettings(blocks=self.cluster.blocks, scratch=self.output.scratch)


_SECTIONS: dict[str, type[Settings]] = Job.__annotations__ | {"recommend": RecommendSettings}
# The section that each key belongs to; the first, if two sections have it.
_SECTION_OF = {key: name for name, kind in reversed(_SECTIONS.items()) for key in kind.model_fields}
# Patterns for the keys whose values are paths, and for keys that look like credentials.
_PATHS = (
    r"ratings|store|scratch|metrics|users|allow|exclude|candidates|groups|recent|labels"
    r"|.*(_graph|_features|history)"
)
_SECRETS = r"secret|password|token|credential|access_?key"
_FROM_THE_ENVIRONMENT = "credentials come from the environment, such as AWS_ACCESS_KEY_ID"


def read_job(file: Location, day: date) -> Job:
    """Read and validate a TOML job file, filling `day` into the `{date}` fields of its paths."""
    sections = _sections(file, document := _parse(file))
    settings: dict[str, Any] = {}
    for name, kind in _SECTIONS.items():
        values = {key: _as_flag(file, key, value, day) for key, value in sections[name].items()}
        try:
            settings[name] = kind.model_validate(values, strict=True)
        except ValidationError as error:
            faults = "; ".join(_explain(name, fault) for fault in error.errors())
            raise InputError(f"{file}: {faults}") from None
    if "recommend" not in document:
        del settings["recommend"]
    return Job(**settings)


def _parse(file: Location) -> dict[str, Any]:
    try:
        with reading_input():
            return tomllib.loads(file.read().decode("utf-8-sig"))
    except UnicodeDecodeError:
        raise InputError(f"{file} is not UTF-8 text; a job file is TOML") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{file} is not valid TOML: {error}; mend that line") from None


def _sections(file: Location, document: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Return the document's keys grouped by section, moving fit options given under `[model]` to
    the section that owns them. Raise InputError for an unknown, misplaced or repeated key.
    """
    sections: dict[str, dict[str, Any]] = {name: {} for name in _SECTIONS}
    for name, table in document.items():
        if name in _SECTION_OF:
            raise InputError(f"{file}: {name} belongs under [{_SECTION_OF[name]}]")
        if name not in _SECTIONS:
            raise InputError(f"{file}: there is no section [{name}]; {_nearest(name, _SECTIONS)}")
        if not isinstance(table, dict):
            raise InputError(f"{file}: {name} must be a section; write [{name}] above its keys")
        for key, value in table.items():
            section = name if key in _SECTIONS[name].model_fields else _SECTION_OF.get(key)
            is_flag = name == "model" and section != "recommend"  # it takes any flag of a fit
            if section is None or not (name == section or is_flag):
                raise InputError(f"{file}: [{name}] has no key {key!r}; {_key_hint(name, key)}")
            if key in sections[section]:
                raise InputError(f"{file}: {key} is under both [model] and [{section}]; remove one")
            sections[section][key] = value
    return sections


def _key_hint(section: str, key: str) -> str:
    """Return advice for a key that `section` lacks: its right section, or the nearest valid key.
    Keys that look like credentials are pointed to the environment.
    """
    if key in _SECTION_OF:
        return f"it belongs under [{_SECTION_OF[key]}]"
    if re.search(_SECRETS, key, re.IGNORECASE):
        return _FROM_THE_ENVIRONMENT
    return _nearest(key, _SECTIONS[section].model_fields)


def _nearest(name: str, valid: Any) -> str:
    """Return a hint that names the closest match to `name` among the `valid` names."""
    (nearest,) = difflib.get_close_matches(name.lower(), valid, n=1, cutoff=0)
    return f"the nearest is {nearest!r} (of {', '.join(valid)})"


def _explain(section: str, fault: Any) -> str:
    """Word one pydantic validation error in terms of the job file's sections and keys."""
    if not fault["loc"]:
        text = explained(fault["msg"])
        return f"[{section}] " + re.sub(r"--([\w-]+)", lambda flag: flag[1].replace("-", "_"), text)
    key = fault["loc"][0]
    if fault["type"] == "missing":
        return f"[{section}] needs the key {key}"
    cause = f"[{section}] {key}: {explained(fault['msg'])}"
    if fault["type"] == "literal_error":
        choices = re.findall("'(.*?)'", fault["ctx"]["expected"])
        return f"[{section}] {key} has no such choice; {_nearest(str(fault['input']), choices)}"
    is_quoted = fault["type"].endswith("_type") and isinstance(fault["input"], str)
    return f"{cause}; write it without quotes" if is_quoted else cause


def _as_flag(file: Location, key: str, value: Any, day: date) -> Any:
    """Convert a TOML value to the form that the matching flag has, and resolve paths. TOML has
    lists, numbers and booleans where a flag has only text.
    """
    if key.endswith(("_column", "_columns", "_form")) and isinstance(value, int | list):
        return ",".join(map(str, value)) if isinstance(value, list) else str(value)
    if key == "header" and isinstance(value, bool):
        return "yes" if value else "no"
    if key == "labels" and isinstance(value, str):
        value = [value]
    if key == "event_weight" and isinstance(value, dict):
        return [f"{kind}={number}" for kind, number in value.items()]
    if key in ("missing", "missing_id", "event_weight", "user"):
        return [str(code) for code in (value if isinstance(value, list) else [value])]
    if not re.fullmatch(_PATHS, key):
        return value
    if isinstance(value, list):
        return [_resolve_path(file, key, path, day) for path in value]
    return _resolve_path(file, key, value, day)


def _resolve_path(file: Location, key: str, value: Any, day: date) -> Any:
    """Fill in `{date}` or `{date:FORMAT}`, and resolve a relative path from the job file's folder.
    Raise InputError if the path is empty or holds credentials.
    """
    if not isinstance(value, str):
        return value
    if not value:
        raise InputError(f"{file}: {key} is empty; give it a path, or remove it")
    if without_secrets(value) != value:
        raise InputError(f"{file}: {key} holds a password or a signature; {_FROM_THE_ENVIRONMENT}")
    path = re.sub(
        r"\{date(?::([^{}]+))?\}", lambda field: day.strftime(field[1] or "%Y-%m-%d"), value
    )
    if "://" in path or os.path.isabs(os.path.expanduser(path)):
        return path
    return f"{os.path.dirname(file.url)}/{path}"
