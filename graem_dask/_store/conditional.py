"""Writes that an object store makes only if the object is still the one that was read."""

import time
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from graem_dask._store.location import Location

_S3_ANSWERS = {"PreconditionFailed": False, "NoSuchKey": False, "NotImplemented": None}
_PAUSES_AFTER_CONFLICT = 0.1, 0.5, 2, 5


@dataclass(frozen=True)
class ConditionalObject(ABC):
    filesystem: Any
    path: str
    stale_tag: ClassVar[str]  # well formed, but of no object

    @abstractmethod
    def tags(self) -> list[str]:
        """Its present ETag or generation, in each spelling that a server may want."""

    @abstractmethod
    def put(self, data: bytes, tag: str | None) -> bool | None:
        """Write if the object has this tag, or with None if it does not exist. Returns whether that
        held; None if the server knows no conditions."""


class _S3Object(ConditionalObject):
    stale_tag = f'"{"0" * 32}"'

    def tags(self) -> list[str]:
        """Some Ceph gateways, and DigitalOcean Spaces, answer 412 to one that is quoted."""
        tag = self.filesystem.info(self.path, refresh=True)["ETag"]
        return [tag, tag.strip('"')]

    def put(self, data: bytes, tag: str | None) -> bool | None:
        condition = {"IfMatch": tag} if tag else {"IfNoneMatch": "*"}
        for pause in _PAUSES_AFTER_CONFLICT:
            try:
                self.filesystem.pipe_file(self.path, data, **condition)
            except OSError as error:
                code = getattr(error.__cause__, "response", {}).get("Error", {}).get("Code")
                if code in _S3_ANSWERS:
                    return _S3_ANSWERS[code]
                if code != "ConditionalRequestConflict":
                    raise
                time.sleep(pause)  # another write is under way, and has yet to win or lose
            else:
                return True
        raise OSError("other writes keep conflicting with this one")


class _AzureBlob(ConditionalObject):
    stale_tag = '"0x1"'

    def tags(self) -> list[str]:
        return [self.filesystem.info(self.path, refresh=True)["etag"]]

    def put(self, data: bytes, tag: str | None) -> bool | None:
        from azure.core import MatchConditions, exceptions

        matching = {"etag": tag, "match_condition": MatchConditions.IfNotModified}
        try:
            self.filesystem.pipe_file(self.path, data, **matching if tag else {"overwrite": False})
        except (FileExistsError, exceptions.ResourceExistsError, exceptions.ResourceModifiedError):
            return False
        return True


class _GcsObject(ConditionalObject):
    stale_tag = "1"

    def tags(self) -> list[str]:
        return [self.filesystem.info(self.path)["generation"]]

    def put(self, data: bytes, tag: str | None) -> bool | None:
        # An older gcsfs ignores the second, which `is_atomic` finds out.
        condition = {"if_generation_match": int(tag)} if tag else {"mode": "create"}
        try:
            self.filesystem.pipe_file(self.path, data, **condition)
        except OSError as error:
            if isinstance(error.__cause__ or error, FileExistsError):  # gcsfs's word for 412
                return False
            raise
        return True


_BY_SCHEME: dict[str, type[ConditionalObject]] = {
    **dict.fromkeys(("s3", "s3a"), _S3Object),
    **dict.fromkeys(("az", "abfs", "abfss"), _AzureBlob),
    **dict.fromkeys(("gs", "gcs"), _GcsObject),
}


def conditional_kind(file: Location) -> type[ConditionalObject] | None:
    return _BY_SCHEME.get(file.url.partition("://")[0])
