"""JSON Lines: one object to a line. Arrow reads evenly typed blocks, and Python the others."""

import itertools
import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.json

from graem_dask._errors import InputError
from graem_dask._settings.data import ReadSettings
from graem_dask._tables.faults import refuse_or_warn
from graem_dask._tables.formats.lines import Lines, cut_lines, other_lines
from graem_dask._tables.formats.textfile import Head, TextFile
from graem_dask._tables.parts import FilePreview, Part, Positions, RawBatch

_SAMPLE_LINES = 1000
_LONGEST_NUMBER = 40  # digits


@dataclass(frozen=True)
class JsonPart:
    """A byte range of a JSON Lines file, which one task reads."""

    lines: Lines
    keys: dict[str, str]  # by role
    schema: pa.Schema | None  # from the first lines; None if Arrow would not read them exactly
    settings: ReadSettings

    def batches(self) -> Iterator[RawBatch]:
        for offset, block in self.lines.blocks():
            warnings: list[str] = []
            if not block.isspace():
                block = self.lines.as_utf8(block, offset, self.settings.encoding, warnings)
                parsed = self._parse_with_arrow(block)
                columns, bad = parsed or self._parse_with_python(block, offset, warnings)
                records = len(next(iter(columns.values()))) + bad
                left_out = Counter(bad=bad) + other_lines(block, block, records)
                yield RawBatch(columns, partial(self._place, block, offset), warnings, left_out)

    def _parse_with_arrow(self, block: bytes) -> tuple[dict[str, pa.Array], int] | None:
        """Parse a block quickly into columns by role, with a count of 0 bad lines.

        Returns None if there is no schema, or the block does not fit it.
        """
        # Arrow is not safe on a block that begins with anything but an object.
        if self.schema is not None and block.startswith(b"{"):
            with suppress(pa.ArrowInvalid):
                table = pyarrow.json.read_json(
                    pa.BufferReader(block),
                    pyarrow.json.ReadOptions(use_threads=False, block_size=len(block) + 1),
                    pyarrow.json.ParseOptions(self.schema, unexpected_field_behavior="ignore"),
                )
                return {role: table[key].combine_chunks() for role, key in self.keys.items()}, 0
        return None

    def _parse_with_python(
        self, block: bytes, offset: int, warnings: list[str]
    ) -> tuple[dict[str, pa.Array], int]:
        """Parse a block line by line into text columns by role, and count the lines that are
        skipped.

        A line that is not a JSON object is refused, unless bad rows are skipped.
        """
        texts: dict[str, list[str | None]] = {role: [] for role in self.keys}
        bad, examples = 0, list[str]()
        for number, row in _parse_lines(block):
            if row is not None:
                for role, key in self.keys.items():
                    texts[role].append(_value_as_text(row.get(key)))
                continue
            bad += 1
            if bad == 1:
                finding = f"{self.lines.name(offset, number)}: it is not one JSON object"
                refuse_or_warn(finding, self.settings.skips, examples)
        warnings += examples
        try:
            return {role: pa.array(values, pa.string()) for role, values in texts.items()}, bad
        except UnicodeError as error:
            raise InputError(f"{self.lines.text.file} holds broken Unicode: {error}") from None

    def _place(self, block: bytes, offset: int, row: int) -> str:
        """Return the file and line number of a block's parsed row, for a message."""
        numbers = (number for number, found in _parse_lines(block) if found is not None)
        return self.lines.name(offset, next(itertools.islice(numbers, row, None), row))


def is_json(head: Head) -> bool:
    """Whether the text begins with `{"`. A brace alone could begin an id such as {1b4e28ba-...}."""
    start = head.data.lstrip()[:200].translate(None, b" \t\r\n")
    return start.startswith(b'{"')


def open_json(text: TextFile, head: Head, settings: ReadSettings) -> FilePreview:
    """Preview a JSON Lines file as a table, whose columns are the keys of its first objects."""
    objects = _parse_lines(head.data.decode(errors="replace").encode())
    rows = [row for _, row in itertools.islice(objects, _SAMPLE_LINES) if row is not None]
    if not rows:
        raise InputError(
            f"{text.file} is one JSON document; save it as an array of objects, or with one "
            "object to a line"
        )
    keys = list(dict.fromkeys(key for row in rows for key in row))
    texts = [keys, *([_value_as_text(row.get(key)) or "" for key in keys] for row in rows)]
    if re.search("[\ud800-\udfff]", "".join(itertools.chain(*texts))):
        raise InputError(f"{text.file} holds broken Unicode: half of a surrogate pair")

    def cut(positions: Positions, has_header: bool, split: bool) -> list[Part]:
        wanted = {role: keys[at] for role, at in positions.items()}
        types = {key: _arrow_type(role, key, rows) for role, key in wanted.items()}
        schema = None if None in types.values() else pa.schema(types)
        ranges = cut_lines(text, head.start, split)
        return [JsonPart(lines, wanted, schema, settings) for lines in ranges]

    return FilePreview(text.file, texts, True, cut, is_typed=True)


def _parse_lines(block: bytes) -> Iterator[tuple[int, dict[str, Any] | None]]:
    """Yield (line index, object) for each non-blank line, with None if it is not a JSON object."""
    decoder = json.JSONDecoder(parse_float=Decimal)
    for number, line in enumerate(block.split(b"\n")):
        if line.strip():
            try:
                row = decoder.decode(line.decode())
            except (ValueError, ArithmeticError, RecursionError):
                row = None
            yield number, row if isinstance(row, dict) else None


def _arrow_type(role: str, key: str, rows: list[dict[str, Any]]) -> pa.DataType | None:
    """Return the Arrow type that reads the values of `key` in `rows` exactly, or else None."""
    kinds = {type(row.get(key)) for row in rows} - {type(None)}
    if kinds <= {int, Decimal} and role in ("rating", "weight", "time"):
        return pa.float64()
    return pa.string() if kinds == {str} else pa.int64() if kinds == {int} else None


def _value_as_text(value: Any) -> str | None:
    """Format a JSON value as a CSV would have it: lists joined by "|", and booleans as 0 or 1.

    Null, NaN and nested objects give None.
    """
    if isinstance(value, Decimal) and value.adjusted() < _LONGEST_NUMBER and value == int(value):
        return str(int(value))  # so 5.0 is the id 5
    if isinstance(value, list):
        return "|".join(filter(None, map(_value_as_text, value)))
    if isinstance(value, bool):
        return str(int(value))
    return None if value is None or isinstance(value, dict) or value != value else str(value)
