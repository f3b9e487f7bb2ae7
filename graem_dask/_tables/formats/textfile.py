"""A text file as a stream of bytes with ASCII line breaks, however it is compressed and encoded."""

import codecs
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import IO, Any, NamedTuple

import pyarrow as pa

from graem_dask._errors import GraemError, InputError
from graem_dask._store.location import Location
from graem_dask._tables.formats import json_array, workbook

LONGEST_LINE = 2**24
_SAMPLE_BYTES, _SAMPLE_LINES = 2**16, 10
_READ_BYTES = 2**20
_MOST_EXPANSION, _ALWAYS_FINE_BYTES = 500, 2**26
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_COMPRESSIONS = {
    rb"\x1f\x8b": "gzip",
    rb"BZh[1-9](1AY&SY|\x17rE8P)": "bz2",
    rb"\x28\xb5\x2f\xfd": "zstd",
    rb"PK\x03\x04": "zip",
}


class Head(NamedTuple):
    """The first lines of a text file, from which its format is detected."""

    data: bytes  # whole lines, with no byte order mark
    start: int  # the offset of `data` in the file
    is_all: bool  # the file ends here


@dataclass(frozen=True)
class TextFile:
    """A file read as text, with any decompression, transcoding or conversion done as it streams."""

    file: Location
    size: int  # as stored
    container: str | None = None  # a compression, xlsx or npz
    transcode_from: str | None = None  # an encoding to convert to UTF-8 while reading
    sheet: str | None = None
    is_json_array: bool = False  # it is then read with an element to a line

    @property
    def is_seekable(self) -> bool:
        """Whether the stored bytes are the text itself, so that a task can start at any offset."""
        return not (self.container or self.transcode_from or self.is_json_array)

    @contextmanager
    def open(self, offset: int = 0) -> Iterator[IO[bytes]]:
        """Open the decoded text at byte `offset`, reading up to there if seeking is impossible."""
        with self.file.open() as stored:
            if self.is_seekable:
                stored.seek(offset)
                # fsspec's own readline takes no limit.
                yield io.BufferedReader(stored)  # type: ignore[type-var]
            else:
                stream = io.BufferedReader(_ChunkStream(self._chunks(stored)), _READ_BYTES)
                stream.read(offset)
                yield stream

    def head(self) -> Head:
        """Read the first 64 kB or more, in whole lines. Refuses binary data and overlong lines."""
        with self.open() as stream:
            data = stream.read(_SAMPLE_BYTES)
            if b"\0" in data:
                line = self.name_line(data.count(b"\n", 0, data.index(b"\0")) + 1)
                raise InputError(
                    f"{line}: it has a NUL byte, so this is not a text file; save it as CSV or "
                    "Parquet"
                )
            # The lines of a wide matrix are long.
            while data[-1:] != b"\n" or (
                data.count(b"\n") < _SAMPLE_LINES and len(data) < _READ_BYTES
            ):
                if not (line_end := stream.readline(LONGEST_LINE)):
                    break
                data += line_end
                if len(data) - data.rfind(b"\n", 0, -1) > LONGEST_LINE:
                    raise self.too_long(data.count(b"\n", 0, -1) + 1)
            lines = data.removeprefix(codecs.BOM_UTF8)
            return Head(lines, len(data) - len(lines), is_all=not stream.read(1))

    def sheet_names(self) -> list[str]:
        with self.file.open() as stored, self._as_input_errors():
            return workbook.sheet_names(stored)

    def name_line(self, number: int) -> str:
        """Return the file and line (or sheet row, or JSON element) as a message names them."""
        unit = "element" if self.is_json_array else "line"
        return f"{self.file}, {f'sheet {self.sheet!r}, row' if self.sheet else unit} {number}"

    def too_long(self, number: int) -> InputError:
        return InputError(
            f"{self.name_line(number)}: it is longer than {LONGEST_LINE:,} bytes, which is the "
            "limit; check the file's line breaks"
        )

    def line_at(self, offset: int) -> int:
        """Return the number, from 1, of the line at byte `offset`, by reading up to there."""
        with self.open() as stream:
            sizes = (min(_READ_BYTES, offset - at) for at in range(0, offset, _READ_BYTES))
            return 1 + sum(stream.read(size).count(b"\n") for size in sizes)

    def _chunks(self, stored: IO[bytes]) -> Iterator[bytes]:
        """Yield the content as chunks of text: a sheet as CSV, and a JSON array as JSON Lines."""
        with self._as_input_errors():
            if self.sheet:
                yield from workbook.sheet_as_csv(stored, self.sheet)
            elif self.is_json_array:
                yield from json_array.as_lines(self._decoded(stored), LONGEST_LINE)
            else:
                yield from self._decoded(stored)

    def _decoded(self, stored: IO[bytes]) -> Iterator[bytes]:
        """Yield the decompressed bytes in chunks, transcoded to UTF-8 if that is needed."""
        stream, total = self._decompressed(stored), 0
        if self.transcode_from:
            stream = io.TextIOWrapper(stream, self.transcode_from, self._codec_errors)
        while chunk := stream.read(_READ_BYTES):
            self._check_expansion(total := total + len(chunk))
            yield chunk.encode(errors=self._codec_errors) if self.transcode_from else chunk

    def _check_expansion(self, size: int) -> None:
        """Refuse a decompression bomb: a file whose expanded `size` far exceeds its stored one."""
        if size > max(_MOST_EXPANSION * self.size, _ALWAYS_FINE_BYTES):
            raise InputError(
                f"{self.file} expands more than {_MOST_EXPANSION} times, which is the limit; if it "
                "is sound, save it uncompressed"
            )

    @contextmanager
    def _as_input_errors(self) -> Iterator[None]:
        """Turn any exception of a decoding library into an InputError that names the file."""
        try:
            yield
        except (GraemError, MemoryError):
            raise
        except Exception as error:  # each library has exceptions of its own
            form = "a JSON array" if self.is_json_array else self.container or self.transcode_from
            raise InputError(
                f"{self.file} cannot be read as {form} ({error}); check that it is whole"
            ) from None

    def _first_bytes(self) -> bytes:
        with self.open() as stream:
            return stream.read(_SAMPLE_BYTES)

    def _kind_of_zip(self) -> str:
        """Return "xlsx", "npz" or plain "zip", according to the archive's members."""
        with self.file.open() as stored, self._as_input_errors():
            archive = zipfile.ZipFile(stored)
        self._check_expansion(sum(member.file_size for member in archive.infolist()))
        if workbook.is_workbook(archive):
            return "xlsx"
        return "npz" if any(name.endswith(".npy") for name in archive.namelist()) else "zip"

    def probed(self) -> "TextFile":
        """Return a copy with the container, encoding and JSON layout that the first bytes show."""
        text, start = self, self._first_bytes()
        if start.startswith(_OLD_EXCEL):
            raise InputError(f"{self.file} is an old or an encrypted workbook; save it as .xlsx")
        for magic, compression in _COMPRESSIONS.items():
            if re.match(magic, start):
                text = replace(text, container=compression)
        if text.container == "zip":
            text = replace(text, container=text._kind_of_zip())
        if text.container in ("xlsx", "npz"):
            return text
        start = text._first_bytes() if text.container else start
        if encoding := _encoding_to_transcode(start):
            start = (text := replace(text, transcode_from=encoding))._first_bytes()
        return replace(text, is_json_array=json_array.is_json_array(start))

    @property
    def _codec_errors(self) -> str:
        """The codec's error handler. UTF-8 is transcoded only for its line breaks, so invalid bytes
        pass through, to be dealt with later.
        """
        return "surrogateescape" if self.transcode_from == "utf-8" else "strict"

    def _decompressed(self, stored: IO[bytes]) -> Any:
        """Return a stream of the decompressed bytes. A zip archive must hold just one data file."""
        if self.container != "zip":
            return pa.CompressedInputStream(stored, self.container) if self.container else stored
        archive = zipfile.ZipFile(stored)
        names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__)", name)]
        if len(names) != 1:
            raise InputError(
                f"{self.file} holds {len(names)} files ({', '.join(names[:4])}), not one table; "
                "extract the table, or save it as CSV"
            )
        return archive.open(names[0])


def _encoding_to_transcode(head: bytes) -> str | None:
    """Return the encoding that a file's first bytes show, or None if it can be read as it is.

    UTF-16 and UTF-32 are known by a byte order mark, and UTF-16 also by its zero bytes.
    """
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


class _ChunkStream(io.RawIOBase):
    """A readable binary stream over an iterator of byte chunks."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._rest = chunks, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(self._rest))
        buffer[:size], self._rest = self._rest[:size], self._rest[size:]
        return size
