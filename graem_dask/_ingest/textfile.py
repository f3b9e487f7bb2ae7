"""A text file as a stream of bytes with ASCII line breaks, however it is compressed and encoded."""

import codecs
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import IO, Any

import pyarrow as pa

from graem_dask._errors import InputError
from graem_dask._store.location import Location

SAMPLE_BYTES = 2**16
_READ_BYTES = 2**20
_MOST_EXPANSION, _ALWAYS_FINE_BYTES = 500, 2**26
_COMPRESSIONS = {
    rb"\x1f\x8b": "gzip",
    rb"BZh[1-9](1AY&SY|\x17rE8P)": "bz2",
    rb"\x28\xb5\x2f\xfd": "zstd",
    rb"PK\x03\x04": "zip",
}


@dataclass(frozen=True)
class TextFile:
    file: Location
    size: int  # as stored
    compression: str | None = None
    transcode_from: str | None = None

    @property
    def is_seekable(self) -> bool:
        return not (self.compression or self.transcode_from)

    @contextmanager
    def open(self, offset: int = 0) -> Iterator[IO[bytes]]:
        with self.file.open() as stored:
            if self.is_seekable:
                stored.seek(offset)
                # fsspec's own readline takes no limit.
                yield io.BufferedReader(stored)  # type: ignore[type-var]
            else:
                stream = io.BufferedReader(_Joined(self._chunks(stored)), _READ_BYTES)
                stream.read(offset)
                yield stream

    def head(self) -> bytes:
        with self.open() as stream:
            return stream.read(SAMPLE_BYTES)

    def line_at(self, offset: int) -> int:
        with self.open() as stream:
            sizes = (min(_READ_BYTES, offset - at) for at in range(0, offset, _READ_BYTES))
            return 1 + sum(stream.read(size).count(b"\n") for size in sizes)

    def _chunks(self, stored: IO[bytes]) -> Iterator[bytes]:
        try:
            stream, total = self._decompressed(stored), 0
            if self.transcode_from:
                stream = io.TextIOWrapper(stream, self.transcode_from, self._on_errors)
            while chunk := stream.read(_READ_BYTES):
                total += len(chunk)
                if total > max(_MOST_EXPANSION * self.size, _ALWAYS_FINE_BYTES):
                    raise InputError(
                        f"{self.file} expands more than {_MOST_EXPANSION} times, which is the "
                        "limit; if it is sound, decompress it first"
                    )
                yield chunk.encode(errors=self._on_errors) if self.transcode_from else chunk
        except (
            OSError,
            EOFError,
            UnicodeError,
            RuntimeError,
            zlib.error,
            zipfile.BadZipFile,
        ) as error:
            form = self.compression or self.transcode_from
            raise InputError(
                f"{self.file} cannot be read as {form} ({error}); check that it is whole"
            ) from None

    @property
    def _on_errors(self) -> str:
        return "surrogateescape" if self.transcode_from == "utf-8" else "strict"

    def _decompressed(self, stored: IO[bytes]) -> Any:
        if self.compression != "zip":
            return (
                pa.CompressedInputStream(stored, self.compression) if self.compression else stored
            )
        archive = zipfile.ZipFile(stored)
        names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__)", name)]
        if len(names) != 1:
            raise InputError(
                f"{self.file} holds {len(names)} files ({', '.join(names[:4])}), not one table; "
                "extract the table, or save it as CSV"
            )
        return archive.open(names[0])


def probe(file: Location) -> tuple[TextFile, bytes]:
    """Find how a file is stored, from its first bytes. Also returns the first of its text."""
    text = TextFile(file, file.size())
    head = text.head()
    for magic, compression in _COMPRESSIONS.items():
        if re.match(magic, head):
            text = replace(text, compression=compression)
            head = text.head()
    if encoding := _needs_transcoding(head):
        text = replace(text, transcode_from=encoding)
        head = text.head()
    if b"\0" in head:
        line = head.count(b"\n", 0, head.index(b"\0")) + 1
        raise InputError(
            f"{file}, line {line}: it has a NUL byte, so this is not a text file; save it as CSV "
            "or Parquet"
        )
    return text, head


def _needs_transcoding(head: bytes) -> str | None:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for encoding, high, low in (
        ("utf-16-le", head[1::2], head[::2]),
        ("utf-16-be", head[::2], head[1::2]),
    ):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    # Transcoding also turns lone carriage returns into line feeds.
    return "utf-8" if b"\r" in head and b"\n" not in head else None


class _Joined(io.RawIOBase):
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._rest = chunks, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(self._rest))
        buffer[:size], self._rest = self._rest[:size], self._rest[size:]
        return size
