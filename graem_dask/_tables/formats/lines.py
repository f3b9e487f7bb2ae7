"""Cuts a text file into ranges of whole lines, which tasks read in blocks."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np

from graem_dask._errors import InputError
from graem_dask._tables.formats.dialect import Dialect
from graem_dask._tables.formats.textfile import LONGEST_LINE, TextFile
from graem_dask._tables.parts import CannotSplitError, EscapesError

PART_BYTES = 2**25


@dataclass(frozen=True)
class Lines:
    """The lines that begin in bytes [start, stop) of a file."""

    text: TextFile
    start: int
    stop: int | None = None  # None: the range is alone, and runs to the end
    starts_mid_line: bool = False

    def blocks(self, dialect: Dialect | None = None) -> Iterator[tuple[int, bytes]]:
        """Yield (offset, bytes) for each block of whole lines in the range.

        With a `dialect`, no block ends inside a quoted field. CannotSplitError or EscapesError
        tells the caller to plan the file's parts again.
        """
        offset = self.start - self.starts_mid_line
        with self.text.open(offset) as stream:
            if self.starts_mid_line:
                offset += len(stream.readline(LONGEST_LINE))
            while block := stream.read(
                PART_BYTES if self.stop is None else max(self.stop - offset, 0)
            ):
                if not block.endswith(b"\n"):
                    block += stream.readline(LONGEST_LINE)
                self._check_lengths(block, offset)
                if dialect and not dialect.escapes and dialect.shows_escapes(block):
                    raise EscapesError
                if dialect and dialect.has_open_quote(block):
                    if self.stop is not None:
                        raise CannotSplitError
                    block += _rest_of_quoted_field(stream, dialect)
                yield offset, block
                offset += len(block)

    def name(self, offset: int, lines_after: int = 0) -> str:
        """Name, for a message, the file and the line that is `lines_after` below byte `offset`."""
        return self.text.name_line(self.text.line_at(offset) + lines_after)

    def as_utf8(
        self, block: bytes, offset: int, encoding: str | None, warnings: list[str]
    ) -> bytes:
        """Return the block as UTF-8, recoding it if it is not, or raise an InputError.

        It is recoded from `encoding`, or by default from Windows-1252 with a warning.
        """
        try:
            block.decode()
        except UnicodeDecodeError as error:
            if (recoded := recode(block, encoding)) is None:
                place = self.name(offset, block.count(b"\n", 0, error.start))
                remedy = (
                    f"nor is it {encoding}" if encoding else "name its encoding with --encoding"
                )
                raise InputError(
                    f"{place}: the byte {block[error.start]:#x} is not UTF-8; {remedy}"
                ) from None
            if not encoding:
                warnings.append(
                    f"{self.text.file} is not UTF-8, so it is read as Windows-1252; --encoding "
                    "names another"
                )
            return recoded
        return block

    def _check_lengths(self, block: bytes, offset: int) -> None:
        """Refuse a block that has a line longer than LONGEST_LINE."""
        start = 0
        while len(block) - start >= LONGEST_LINE:
            if (end := block.rfind(b"\n", start, start + LONGEST_LINE)) < 0:
                raise self.text.too_long(self.text.line_at(offset + start))
            start = end + 1


def cut_lines(text: TextFile, start: int, split: bool) -> list[Lines]:
    """Cut a file, from byte `start`, into ranges of PART_BYTES for tasks to read.

    There is one range if `split` is false, or the file is small or not seekable.
    """
    if not (split and text.is_seekable and text.size > PART_BYTES):
        return [Lines(text, start)]
    cuts = range(start, text.size, PART_BYTES)
    return [Lines(text, cut, cut + PART_BYTES, starts_mid_line=cut > start) for cut in cuts]


def recode(block: bytes, encoding: str | None) -> bytes | None:
    """Convert a block to UTF-8 from `encoding`, or Windows-1252, unless it is UTF-8 already.

    Returns None if that fails, or if no encoding is given and it looks like damaged UTF-8.
    """
    sound = block.decode(errors="ignore")
    if not (broken := len(block) - len(sound.encode())):
        return block
    accented = len(sound) - len(sound.encode("ascii", "ignore"))
    if not encoding and (accented >= broken or re.search(rb"[\x81\x8d\x8f\x90\x9d]", block)):
        return None
    try:
        return block.decode(encoding or "cp1252").encode()
    except UnicodeError:
        return None


def other_lines(block: bytes, tidy: bytes, records: int) -> Counter[str]:
    """Count the lines of a block that begin no record: blank, comment, or a record's continuation.

    `tidy` is the block with its comments blanked out, and `records` is how many records it has.
    """
    lines = int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
    if (others := lines + (block[-1:] != b"\n") - records) <= 0:
        return Counter()
    blank, emptied = (
        min(others, _blank_lines(text, block[-1:] != b"\n")) for text in (block, tidy)
    )
    return Counter(blank=blank, comment=emptied - blank, continued=others - emptied)


def _blank_lines(text: bytes, is_unended: bool) -> int:
    """Count the lines that hold only white space. `is_unended` means that no line break ends the
    text.
    """
    runs = re.findall(rb"\n[ \t\r\n]*\n", b"\n" + text + b"\n" * is_unended)
    return sum(run.count(b"\n") - 1 for run in runs)


def _rest_of_quoted_field(stream: IO[bytes], dialect: Dialect) -> bytes:
    """Read whole lines up to the one that closes an open quote, or to the length limit."""
    rest = bytearray()
    while len(rest) < LONGEST_LINE and (line := stream.readline(LONGEST_LINE)):
        rest += line
        if dialect.has_open_quote(line):
            break
    return bytes(rest)
