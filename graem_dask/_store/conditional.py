"""Writes that an object store makes only if the object is still the one that was read."""

import time
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from graem_dask._store.location import Location

_RESULT_BY_S3_ERROR = {"PreconditionFailed": False, "NoSuchKey": False, "NotImplemented": None}
_PAUSES_AFTER_CONFLICT = 0.1, 0.5, 2, 5


@dataclass(frozen=True)
class ConditionalObject(ABC):
    """An object in S3, Azure or GCS that can be written on condition that its version tag is
    unchanged.
    """

    filesystem: Any
    path: str
    stale_tag: ClassVar[str]  # a well-formed tag that matches no object

    @abstractmethod
    def tags(self) -> list[str]:
        """Return the object's current ETag or generation, in each spelling that a server may
        want.
        """

    @abstractmethod
    def put(self, data: bytes, tag: str | None) -> bool | None:
        """Write `data` only if the object has this `tag` or, when `tag` is None, does not exist.

        Return whether it was written, or None if the server does not support conditional writes.
        """


class _S3Object(ConditionalObject):
    stale_tag = f'"{"0" * 32}"'

    def tags(self) -> list[str]:
        """Return the ETag with and without quotes: some Ceph gateways, and DigitalOcean Spaces,
        answer 412 to a quoted one.
        """
        tag = self.filesystem.info(self.path, refresh=True)["ETag"]
        return [tag, tag.strip('"')]

    def put(self, data: bytes, tag: str | None) -> bool | None:
        """Write with If-Match or If-None-Match, retrying while a concurrent write conflicts."""
        condition = {"IfMatch": tag} if tag else {"IfNoneMatch": "*"}
        for pause in _PAUSES_AFTER_CONFLICT:
            try:
                self.filesystem.pipe_file(self.path, data, **condition)
            except OSError as error:
                code = getattr(error.__cause__, "response", {}).get("Error", {}).get("Code")
                if code in _RESULT_BY_S3_ERROR:
                    return _RESULT_BY_S3_ERROR[code]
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
        # An older gcsfs ignores `mode="create"`, which `is_atomic` detects.
        condition = {"if_generation_match": int(tag)} if tag else {"mode": "create"}
        try:
            self.filesystem.pipe_file(self.path, data, **condition)
        except OSError as error:
            if isinstance(error.__cause__ or error, FileExistsError):  # how gcsfs reports HTTP 412
                return False
            raise
        return True


_BY_SCHEME: dict[str, type[ConditionalObject]] = {
    **dict.fromkeys(("s3", "s3a"), _S3Object),
    **dict.fromkeys(("az", "abfs", "abfss"), _AzureBlob),
    **dict.fromkeys(("gs", "gcs"), _GcsObject),
}


def conditional_kind(file: Location) -> type[ConditionalObject] | None:
    """Return the class that makes conditional writes for this URL's scheme, or None if none
    does.
    """
    return _BY_SCHEME.get(file.url.partition("://")[0])
