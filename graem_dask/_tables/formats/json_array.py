"""Converts a JSON array to JSON Lines as it is streamed."""

import codecs
import json
import re
from collections.abc import Iterator

_START = re.compile(rb'\s*\[\s*(\{\s*"|\]\s*$)')
_SPACE, _AFTER_ELEMENT = re.compile(r"[ \t\r\n]*"), re.compile(r"[ \t\r\n]*([,\]])")


def is_json_array(start: bytes) -> bool:
    """Whether a file's first bytes begin a JSON array of objects, or an empty array."""
    return bool(_START.match(start.removeprefix(codecs.BOM_UTF8)))


def as_lines(chunks: Iterator[bytes], longest: int) -> Iterator[bytes]:
    """Convert the chunks of a JSON array into chunks of JSON Lines, an element to a line.

    Raises ValueError if an element is malformed or exceeds `longest` bytes. Latin-1 carries the
    bytes through, whatever their encoding.
    """
    decoder, text, count, mark = json.JSONDecoder(parse_int=str, parse_float=str), "", 0, None
    for chunk in chunks:
        text += chunk.decode("latin-1")
        if mark is None:
            text, mark = text.partition("[")[2], ","
        lines, at = list[str](), 0
        while mark == ",":
            start = _SPACE.match(text, at).end()  # type: ignore[union-attr]
            if not (count or lines) and text[start:].rstrip() == "]":
                return
            try:
                stop = decoder.raw_decode(text, start)[1]
            except ValueError:  # perhaps the rest is in the next chunk
                break
            if not (after := _AFTER_ELEMENT.match(text, stop)):
                break
            lines.append(text[start:stop].replace("\n", " ").replace("\r", " ") + "\n")
            mark, at = after[1], after.end()
        text, count = text[at:], count + len(lines)
        if len(text) > longest:
            break
        if lines:
            yield "".join(lines).encode("latin-1")
    if mark != "]" or text.strip():
        raise ValueError(f"element {count + 1:,} is broken, cut short or too long")
