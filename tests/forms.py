"""Writes one table in each supported form, and reads it back."""

import bz2
import csv
import gzip
import io
import json
import zipfile

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq

from tests.support import ingest, stored_ratings

HEADER = "user", "item", "rating"
ROWS = [
    (user, item, float(1 + (len(user) + item) % 5))
    for user in ("a", "b c", "d:é")
    for item in range(3)
]
WHOLE = {(user, item): rating for user, item, rating in ROWS}


def text(rows, delimiter=",", ending="\n", **options):
    out = io.StringIO()
    csv.writer(out, delimiter=delimiter, lineterminator=ending, **options).writerows(rows)
    return out.getvalue()


def json_lines(rows):
    return "".join(json.dumps(dict(zip(rows[0], row, strict=True))) + "\n" for row in rows[1:])


def json_array(rows):
    objects = [dict(zip(rows[0], row, strict=True)) for row in rows[1:]]
    return json.dumps(objects, indent=1, ensure_ascii=False)


def parquet(rows):
    def column(values):
        is_mixed = len(set(map(type, values)) - {type(None)}) > 1 and str in map(type, values)
        return [None if v is None else str(v) for v in values] if is_mixed else values

    columns = {name: column(values) for name, *values in zip(*rows, strict=True)}
    pq.write_table(pa.table(columns), out := io.BytesIO(), row_group_size=4)
    return out.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append([str(v) if isinstance(v, int) and v >= 1e15 else v for v in row])
    book.save(out := io.BytesIO())
    return out.getvalue()


def zipped(content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr(zipfile.ZipInfo("data/ratings.csv"), content)
    return buffer.getvalue()


FORMS = {
    "csv": lambda rows: text(rows).encode(),
    "tsv.gz": lambda rows: gzip.compress(text(rows, "\t").encode()),
    "semicolons.bz2": lambda rows: bz2.compress(text(rows, ";", "\r\n").encode("utf-8-sig")),
    "pipes.zst": lambda rows: pa.compress(text(rows, "|").encode(), "zstd", asbytes=True),
    "spaces.txt": lambda rows: text(rows, " ", quoting=csv.QUOTE_ALL).encode(),
    "utf16.txt": lambda rows: ("An export\r\n\r\n" + text(rows, "\t", "\r\n")).encode("utf-16"),
    "zip": lambda rows: zipped("# a note\n" + text(rows)),
    "parquet": parquet,
    "jsonl": lambda rows: json_lines(rows).encode(),
    "jsonl.gz": lambda rows: gzip.compress(json_lines(rows).encode()),
    "json": lambda rows: json_array(rows).encode(),
    "joined.csv": lambda rows: b"".join(
        text([rows[0], row]).encode("utf-8-sig") for row in rows[1:]
    ),
    "escaped.csv": lambda rows: text(
        rows, doublequote=False, escapechar="\\", quoting=csv.QUOTE_ALL
    ).encode(),
    "spaced.csv": lambda rows: "".join(
        ", ".join(text([[v]], quoting=csv.QUOTE_ALL)[:-1] for v in row) + "\n" for row in rows
    ).encode(),
    "xlsx": lambda rows: workbook(data=rows),
}


def written(file, content):
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(content.encode() if isinstance(content, str) else content)
    return file


def read(source, tmp_path):
    return stored_ratings(ingest(source, tmp_path / "out"))
