"""A delimiter, with its rules for quotes and comments."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from graem_dask._tables.formats.textfile import LONGEST_LINE

SPACES = " "
DELIMITERS = ("\t", "::", ";", "|", ",", SPACES)  # of two that fit alike, the first is taken
_FOR_TWO_COLONS = "\x1f"
_LOOSE_SPACING = (b"  ", b"\t", b"\n ", b" \n", b" \r")


class TextRecord(NamedTuple):
    lines_before: int
    fields: list[str]


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    # An id such as #python must not pass for a comment, unless the ids are numbers.
    comment: str = r"[#%](?:[ \t][^\n]*|[#%][^\n]*|\r?$)"

    @property
    def separator(self) -> str:
        """The one character that separates fields after `tidied`."""
        return _FOR_TWO_COLONS if self.delimiter == "::" else self.delimiter

    @property
    def quotes(self) -> bool:
        return self.delimiter != "::"

    def tidied(self, block: bytes) -> bytes:
        """Blank out comments, and leave one character between fields. Lines keep their numbers."""
        if b"#" in block or b"%" in block:
            block = self._outside_quotes(f"^{self.comment}", b"", block)
        if self.delimiter == "::":
            return block.replace(b"::", _FOR_TWO_COLONS.encode())
        if self.delimiter == SPACES and any(gap in b"\n%b\n" % block for gap in _LOOSE_SPACING):
            block = self._outside_quotes(r"^[ \t]+|[ \t]+(?=\r?$)", b"", block)
            return self._outside_quotes(r"[ \t]{2,}|\t", b" ", block)
        return block

    def records(self, tidy: bytes) -> Iterator[TextRecord]:
        """Yield the records that are not blank. One with an unclosed quote has no fields."""
        lines = io.StringIO(tidy.decode(errors="replace") + "\n\n", newline="")
        quoting: Any = csv.QUOTE_MINIMAL if self.quotes else csv.QUOTE_NONE
        reader, before = csv.reader(lines, delimiter=self.separator, quoting=quoting), 0
        end = len(lines.getvalue())
        csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE))
        try:
            for fields in reader:
                if len(fields) > 1 or "".join(fields).strip():
                    yield TextRecord(before, fields if lines.tell() < end else [])
                before = reader.line_num
        except csv.Error:
            yield TextRecord(before, [])

    def stray_quote(self, tidy: bytes) -> int | None:
        """The offset of a quote that takes in line breaks and then closes in mid-field."""
        ends = rf"\r\n{re.escape(self.separator)}"
        fields = re.finditer(rf'(?<![^{ends}])"(?:[^"]++|"")*+"([^{ends}]?)'.encode(), tidy)
        return next((field.start() for field in fields if field[1] and b"\n" in field[0]), None)

    def _outside_quotes(self, pattern: str, new: bytes, block: bytes) -> bytes:
        replacement: bytes | Callable[[re.Match[bytes]], bytes] = new
        if self.quotes and b'"' in block:
            pattern = rf'{pattern}|((?<![^\s{re.escape(self.delimiter)}])(?:"[^"]*")+)'
            replacement = lambda match: match[1] or new  # noqa: E731
        return re.sub(pattern.encode(), replacement, block, flags=re.MULTILINE)
