"""Delta and Iceberg tables give the rows that their own libraries give, or are refused."""

import json
import os
import shutil
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.types import DoubleType

from graem_dask._errors import InputError
from graem_dask._store.dataset import Dataset
from graem_dask._store.location import Location
from tests.forms import FORMS, HEADER, ROWS, WHOLE, read, written
from tests.servers import new_bucket
from tests.support import ingest, stored_ratings

LIVE = {(user, item): 9 if item == 1 else r for (user, item), r in WHOLE.items() if user != "a"}


def arrow(rows, names=HEADER):
    return pa.table(dict(zip(names, zip(*rows, strict=True), strict=True)))


def as_ratings(table):
    return {(row["user"], row["item"]): row["rating"] for row in table.to_pylist()}


def delta_table(url, **options):
    storage = {"AWS_ALLOW_HTTP": "true"} if url.startswith("s3") else None
    write_deltalake(url, arrow(ROWS), storage_options=storage, **options)
    table = DeltaTable(url, storage_options=storage)
    table.delete("user = 'a'")
    table.update(new_values={"rating": 9.0}, predicate="item = 1")
    return {"format": "delta", "version": 2}


def catalogue(url, folder):
    properties = {
        "s3.endpoint": os.environ["AWS_ENDPOINT_URL"],
        "py-io-impl": "pyiceberg.io.fsspec.FsspecFileIO",
    }
    catalog = SqlCatalog("own", uri=f"sqlite:///{folder}/catalog.db", warehouse=url, **properties)
    catalog.create_namespace_if_not_exists("shop")
    return catalog


def iceberg_table(url, folder):
    table = catalogue(url, folder).create_table("shop.ratings", arrow(ROWS).schema, location=url)
    table.append(arrow(ROWS))
    table.delete("user = 'a'")
    table.overwrite(arrow([(*pair, 9.0) for pair in LIVE if pair[1] == 1]), "item = 1")
    return table


@pytest.mark.parametrize("place", ["disk", "s3"])
@pytest.mark.parametrize("kind", ["delta", "partitioned delta", "iceberg"])
def test_only_a_lakehouse_table_s_live_rows_are_read(graem, cluster, tmp_path, kind, place):
    url = f"{new_bucket() if place == 's3' else tmp_path}/table"
    if kind == "iceberg":
        current = iceberg_table(url, tmp_path).current_snapshot()
        snapshot = {"format": "iceberg", "snapshot_id": str(current.snapshot_id)}
    else:
        snapshot = delta_table(url, partition_by=["user"] if kind != "delta" else None)
    flags = "--out", tmp_path / "out", "--scheduler", cluster.address, "--json"
    account = graem("ingest", url, *flags).json["inputs"]["ratings"]

    assert stored_ratings(Dataset.open(Location.of(tmp_path / "out"))) == LIVE
    assert (account["rows"], account["snapshots"]) == (len(LIVE), [snapshot])


@pytest.mark.slow
def test_files_that_may_be_stale_are_refused(tmp_path, monkeypatch):
    delta_table(str(delta := tmp_path / "lake/delta"), partition_by=["item"])
    metadata = iceberg_table(str(iceberg := tmp_path / "iceberg"), tmp_path).metadata_location
    hudi = written(tmp_path / "hudi/a.parquet", FORMS["parquet"]([HEADER, *ROWS])).parent
    written(hudi / ".hoodie/hoodie.properties", "")
    inside = (
        delta / "item=1",
        delta / "*/*.parquet",
        min(delta.glob("*/*.parquet"), key=os.path.getmtime),
        delta.parent,
    )
    for path in (*inside, iceberg / "data"):
        with pytest.raises(InputError, match="may hold deleted rows; give the table's own folder"):
            read(path, tmp_path)
    with pytest.raises(InputError, match="Hudi"):
        read(hudi, tmp_path)

    shutil.copy(metadata, metadata.replace(".metadata", "-rival.metadata"))
    with pytest.raises(InputError, match="several newest versions"):
        read(iceberg, tmp_path)
    assert read(metadata, tmp_path) == LIVE
    for module, extra, path in (
        ("deltalake", "delta", delta),
        ("pyiceberg.table", "iceberg", metadata),
    ):
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(InputError, match=rf"pip install '.\[{extra}\]'"):
            read(path, tmp_path)


def test_a_delta_table_that_removes_nothing_needs_no_library(tmp_path, monkeypatch):
    for rows in (ROWS[:4], ROWS[4:]):
        write_deltalake(table := tmp_path / "t", arrow(rows), mode="append", partition_by=["user"])
    monkeypatch.setitem(sys.modules, "deltalake", None)
    assert read(table / "*/*.parquet", tmp_path) == WHOLE
    written(table / "user=a/uncommitted.parquet", FORMS["parquet"]([HEADER, ("a", 7, 1)]))
    assert read(table, tmp_path) == WHOLE


def test_deletion_vectors_are_refused(tmp_path):
    """The library writes none, so one is added to the log. It marks rows 3, 4, 7, 11, 18 and 29."""
    rows, vectors = [("a", n, 1.0) for n in range(30)], {"delta.enableDeletionVectors": "true"}
    write_deltalake(table := tmp_path / "t", arrow(rows), configuration=vectors)
    first = (table / f"_delta_log/{0:020}.json").read_text().splitlines()
    (add,) = (action["add"] for action in map(json.loads, first) if "add" in action)
    vector = {"storageType": "i", "sizeInBytes": 44, "cardinality": 6}
    vector["pathOrInlineDv"] = "^Bg9^0rr910000000000iXQKl0rr91000f55c8Xg0@@D72lkbi5=-{L"
    actions = (
        {"remove": {"path": add["path"], "dataChange": True}},
        {"add": add | {"deletionVector": vector}},
    )
    written(table / f"_delta_log/{1:020}.json", "\n".join(map(json.dumps, actions)))

    with pytest.raises(InputError, match="has deletion vectors"):
        read(table, tmp_path)


@pytest.fixture(params=["with deltalake", "without"])
def read_delta(request, tmp_path, monkeypatch):
    def read_table(source):
        with monkeypatch.context() as patch:
            if request.param == "without":
                patch.setitem(sys.modules, "deltalake", None)
            dataset = ingest(source, tmp_path / "out", objective=None)
        assert dataset.objective == "rating"
        return stored_ratings(dataset)

    return read_table


def move_files(table, new_path):
    """Move each data file to where `new_path(name, number)` says, and edit the log to match."""
    moved = {}
    for commit in sorted((table / "_delta_log").glob("*.json")):
        actions = [json.loads(line) for line in commit.read_text().splitlines()]
        for entry in (a[kind] for a in actions for kind in ("add", "remove") if kind in a):
            if entry["path"] not in moved:
                moved[entry["path"]] = path = new_path(entry["path"], len(moved))
                (table / entry["path"]).rename(table / path.removeprefix("file:"))
            entry |= {"path": moved[entry["path"]], "modificationTime": 0}
        commit.write_text("\n".join(map(json.dumps, actions)))


def test_the_latest_append_wins_whatever_its_name_and_time(tmp_path, read_delta):
    for rating in range(1, 6):
        write_deltalake(table := tmp_path / "t", arrow([("a", 1, rating)]), mode="append")
    move_files(table, lambda name, number: f"{9 - number}.parquet")
    assert read_delta(table) == read_delta(table / "*.parquet") == {("a", 1): 5}


def test_files_with_no_suffix_do_not_hide_the_table(tmp_path):
    delta_table(str(table := tmp_path / "t"))
    move_files(table, lambda name, number: f"20240101_{number}")
    assert read(table, tmp_path) == as_ratings(DeltaTable(table).to_pyarrow_table()) == LIVE
    with pytest.raises(InputError, match="may hold deleted rows"):
        read(table / "2024*", tmp_path)


@pytest.mark.parametrize("scheme", ["", "file:", "file://"])
@pytest.mark.slow
def test_a_shallow_clone_reads_files_outside_its_folder(tmp_path, read_delta, scheme):
    write_deltalake(clone := tmp_path / "clone", arrow(ROWS[:4]))
    move_files(clone, lambda name, number: f"{scheme}{tmp_path}/original.parquet")
    assert len(read_delta(clone)) == 4
    write_deltalake(clone, arrow(ROWS[4:]), mode="append")
    assert read_delta(clone) == WHOLE
    (tmp_path / "original.parquet").unlink()
    with pytest.raises(InputError, match=r"cannot read .*original\.parquet"):
        read_delta(clone)


def test_an_unknown_reader_feature_is_refused(tmp_path, read_delta):
    write_deltalake(table := tmp_path / "t", arrow(ROWS))
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7}
    protocol |= {"readerFeatures": ["rowsInTheLog"], "writerFeatures": ["rowsInTheLog"]}
    written(table / f"_delta_log/{1:020}.json", json.dumps({"protocol": protocol}))
    with pytest.raises(InputError, match="rowsInTheLog"):
        read_delta(table)


def test_a_partition_that_is_only_in_the_log_is_a_column(tmp_path, read_delta):
    write_deltalake(table := tmp_path / "t", arrow(ROWS), partition_by=["rating"])
    move_files(table, lambda name, number: f"{number}.parquet")
    assert read_delta(table) == WHOLE


@pytest.mark.parametrize(
    "renames",
    [
        [("rating", "legacy"), ("stars_v2", "rating")],
        [("user", "was"), ("item", "user"), ("was", "item")],
    ],
)
def test_renamed_columns_go_by_their_field_ids(graem, tmp_path, renames):
    rows = arrow([(*row, 10 * row[2]) for row in ROWS], (*HEADER, "stars_v2"))
    table = catalogue(str(tmp_path), tmp_path).create_table("shop.ratings", rows.schema)
    table.append(rows)
    job = f'[data]\nratings = "{table.location()}"\n[output]\nstore = "m"\n'
    assert graem("run", job := written(tmp_path / "job.toml", job)).status == 0
    for old, new in renames:
        table.update_schema().rename_column(old, new).commit()

    assert read(table.location(), tmp_path) == as_ratings(table.scan().to_arrow()) != WHOLE
    assert json.loads(graem("run", job, "--json").out)["inputs"]["ratings"]["files_read"] == 1


def test_imported_files_get_the_name_mapping_and_lack_later_columns(tmp_path):
    pq.write_table(rows := arrow(ROWS, ("who", "item", "rating")), file := tmp_path / "r.parquet")
    table = catalogue(str(tmp_path), tmp_path).create_table("shop.ratings", rows.schema)
    table.add_files([str(file)])
    table.update_schema().rename_column("who", "user").add_column("time", DoubleType()).commit()
    assert read(table.metadata_location, tmp_path) == as_ratings(table.scan().to_arrow()) == WHOLE


def test_a_folder_that_leaves_doubt_is_refused_and_the_catalogue_settles_it(
    graem, tmp_path, monkeypatch
):
    monkeypatch.setenv("PYICEBERG_CATALOG__OWN__URI", f"sqlite:///{tmp_path}/catalog.db")
    table = iceberg_table(url := str(tmp_path / "t"), tmp_path)
    current = Path(table.metadata_location)
    assert "may be a failed commit's" in ingest(url, tmp_path / "out").warnings[0]

    hint = written(current.with_name("version-hint.text"), "1")
    with pytest.raises(InputError, match=r"version-hint\.text of '1'.*iceberg://CATALOGUE"):
        read(url, tmp_path)
    hint.write_text(current.name[:5])
    assert not ingest(url, tmp_path / "out").warnings
    hint.unlink()

    failed = shutil.copy(
        next(current.parent.glob("00001-*")), current.with_name("00009-f.metadata.json")
    )
    with pytest.raises(InputError, match="as after a failed commit"):
        read(url, tmp_path)
    assert read("iceberg://own/shop.ratings", tmp_path) == LIVE
    failed.unlink()

    (catalog := catalogue(url, tmp_path)).drop_table("shop.ratings")
    catalog.create_table("shop.ratings", arrow(ROWS).schema, location=url).append(arrow(ROWS[:2]))
    with pytest.raises(InputError, match="dropped and made again"):
        read(url, tmp_path)
    assert (
        graem("fit", "iceberg://own/shop.ratings", "--out", tmp_path / "m", "--json").json[
            "ratings"
        ]
        == 2
    )
    for name, cause in (
        ("own/shop.other", "does not exist"),
        ("far/a.b", "no catalogue is called"),
    ):
        with pytest.raises(InputError, match=cause):
            read(f"iceberg://{name}", tmp_path)


def test_a_dated_json_file_is_not_taken_for_iceberg_metadata(tmp_path):
    lines = [json.dumps(dict(zip(HEADER, row, strict=True))) for row in ROWS]
    file = written(tmp_path / "2024-06-01-item-metadata.json", "\n".join(lines))
    assert read(file, tmp_path) == WHOLE
