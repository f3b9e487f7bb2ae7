"""A delimiter, with its rules for quotes and comments."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from graem_dask._tables.formats.textfile import LONGEST_LINE

SPACES = " "
_DELIMITERS = ("\t", "::", ";", "|", ",", SPACES)  # of two that fit alike, the first is taken
_FOR_TWO_COLONS = "\x1f"
_LOOSE_SPACING = (b"  ", b"\t", b"\n ", b" \n", b" \r")
_ATTRIBUTES = rb"\{(?:'[^\n]*)?\}(?=\r?\n|\Z)"
_SCAN_BYTES, _SCAN_LINES = 2**16, 100  # bytes and lines, in which escapes are looked for
_SAMPLE_RECORDS = 200


def delimiters_for(head: bytes, given: str | None = None) -> tuple[str, ...]:
    """Return the delimiters to try. A control character on most lines, as from Hive, must be it."""
    lines = head.splitlines()[:_SCAN_LINES]
    controls = (
        mark for mark in "\x01\x1f" if 2 * sum(mark.encode() in x for x in lines) > len(lines)
    )
    return (given,) if given else (*controls,) or _DELIMITERS


class TextRecord(NamedTuple):
    """One parsed row of delimited text, with the number of lines above it in its block."""

    lines_before: int
    fields: list[str]


@dataclass(frozen=True)
class Dialect:
    """The syntax of a delimited file: its delimiter, comments, quoting and escapes."""

    delimiter: str
    # An id such as #python must not pass for a comment, unless the ids are numbers.
    comment: str = r"[#%](?:[ \t][^\n]*|[#%][^\n]*|\r?$)"
    escapes: bool = False  # a backslash makes the next character plain
    has_attributes: bool = False  # a line ends in a dict, as NetworkX writes an edge's

    @property
    def separator(self) -> str:
        """The one character that separates fields after `normalise`."""
        return _FOR_TWO_COLONS if self.delimiter == "::" else self.delimiter

    @property
    def quotes(self) -> bool:
        """Whether fields may be quoted, as they may in all but MovieLens's `::` format."""
        return self.delimiter != "::"

    def normalise(self, block: bytes) -> bytes:
        """Rewrite a block for a CSV parser: blank out comments, leave one character between fields,
        and replace NetworkX's attributes with the weight. Lines keep their numbers.
        """
        if b"#" in block or b"%" in block:
            block = self._replace_unquoted(f"^{self.comment}", b"", block)
        if b"\xef" in block:  # files that were joined each keep their byte order mark
            block = block.replace(b"\n" + codecs.BOM_UTF8, b"\n")
        if self.has_attributes:
            block = re.sub(_ATTRIBUTES, _weight_in, block)
        if self.escapes:  # a backslash before a letter is kept, as in \N for null
            block = re.sub(rb"(\\\\)|\\(?=\w)", rb"\\\\", block)
        if self.delimiter == "::":
            return block.replace(b"::", _FOR_TWO_COLONS.encode())
        if self.delimiter == SPACES and any(gap in b"\n%b\n" % block for gap in _LOOSE_SPACING):
            block = self._replace_unquoted(r"^[ \t]+|[ \t]+(?=\r?$)", b"", block)
            return self._replace_unquoted(r"[ \t]{2,}|\t", b" ", block)
        if b'"' in block and b' "' in block and self.delimiter != SPACES:
            before_quote = rf'(?<![^\n{re.escape(self.delimiter)}]) +(?=")'
            return self._replace_unquoted(before_quote, b"", block)
        return block

    def refined_by(self, head: bytes, may_be_edges: bool) -> "Dialect":
        """Return a copy with the escapes and NetworkX attributes that the first lines show."""
        ends = rb"\S" + re.escape(self.delimiter.encode()) + _ATTRIBUTES
        lines = [line for line in head.splitlines()[:20] if line.strip() and line[:1] not in b"#%"]
        has_attributes = may_be_edges and all(re.search(ends, line) for line in lines)
        escapes = self.escapes or self.shows_escapes(head)
        return replace(self, has_attributes=has_attributes, escapes=escapes)

    def shows_escapes(self, block: bytes) -> bool:
        """Whether backslashes in the block appear to escape quotes or delimiters.

        They do if some line parses, or has the usual number of fields, only when read that way.
        """
        if not (self.quotes and b"\\" in block):
            return False
        marked = re.finditer(rb'\\["%b]' % re.escape(self.delimiter.encode()), block)
        plain = (line for line in block[:_SCAN_BYTES].splitlines() if b"\\" not in line)
        first_plain = itertools.islice(plain, _SCAN_LINES)
        widths = Counter(self._count_fields(line, None) for line in first_plain)
        usual = widths.most_common(1)[0][0] if widths else None
        for found in itertools.islice(marked, _SCAN_LINES):
            stop = block.find(b"\n", found.start()) % (len(block) + 1)
            line = block[block.rfind(b"\n", 0, found.start()) + 1 : stop]
            without, escaped = self._count_fields(line, None), self._count_fields(line, "\\")
            if escaped > 1 and escaped != without and (not without or escaped == usual):
                return True
        return False

    def _count_fields(self, line: bytes, escape: str | None) -> int:
        """Return the number of fields in a line, or 0 if its quotes are malformed."""
        options: Any = {"delimiter": self.delimiter, "skipinitialspace": True, "strict": True}
        try:
            rows = csv.reader([line.decode(errors="replace")], escapechar=escape, **options)
            return len(next(rows, []))
        except csv.Error:
            return 0

    def has_open_quote(self, block: bytes) -> bool:
        """Whether the block ends inside a quoted field, its unescaped quotes being odd in count."""
        if self.escapes:
            block = re.sub(rb"\\.", b"", block)
        return self.quotes and b'"' in block and block.count(b'"') % 2 == 1

    def records(self, tidy: bytes) -> Iterator[TextRecord]:
        """Yield the records that are not blank. One with an unclosed quote has no fields."""
        lines = io.StringIO(tidy.decode(errors="replace") + "\n\n", newline="")
        quoting: Any = csv.QUOTE_MINIMAL if self.quotes else csv.QUOTE_NONE
        escape = "\\" if self.escapes else None
        reader = csv.reader(lines, delimiter=self.separator, quoting=quoting, escapechar=escape)
        before, end = 0, len(lines.getvalue())
        csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE))
        try:
            for fields in reader:
                if len(fields) > 1 or "".join(fields).strip():
                    yield TextRecord(before, fields if lines.tell() < end else [])
                before = reader.line_num
        except csv.Error:
            yield TextRecord(before, [])

    def sample(self, head: bytes) -> list[TextRecord]:
        """Parse the first records of a file's raw leading bytes."""
        return list(itertools.islice(self.records(self.normalise(head)), _SAMPLE_RECORDS))

    def stray_quote(self, tidy: bytes) -> int | None:
        """The offset of a quote that takes in line breaks and then closes in mid-field."""
        ends = rf"\r\n{re.escape(self.separator)}"
        inside = r'[^"\\]++|\\[\s\S]' if self.escapes else '[^"]++'
        fields = re.finditer(rf'(?<![^{ends}])"(?:{inside}|"")*+"([^{ends}]?)'.encode(), tidy)
        return next((field.start() for field in fields if field[1] and b"\n" in field[0]), None)

    def _replace_unquoted(self, pattern: str, new: bytes, block: bytes) -> bytes:
        """Replace the matches of `pattern` with `new`, except inside quoted fields."""
        replacement: bytes | Callable[[re.Match[bytes]], bytes] = new
        if self.quotes and b'"' in block:
            inside = r'(?:[^"\\]|\\.)*+' if self.escapes else '[^"]*'
            pattern = rf'{pattern}|((?<![^\s{re.escape(self.delimiter)}])(?:"{inside}")+)'
            replacement = lambda match: match[1] or new  # noqa: E731
        return re.sub(pattern.encode(), replacement, block, flags=re.MULTILINE)


def _weight_in(attributes: re.Match[bytes]) -> bytes:
    """Return the weight in a NetworkX edge's attribute dict, or 1 if it has none."""
    weight = re.search(rb"'weight': (?:np\.\w+\()?'?([^\s,')}]+)", attributes[0])
    return weight[1] if weight else b"1"
