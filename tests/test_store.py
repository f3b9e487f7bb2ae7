import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import zarr
from hypothesis import given
from hypothesis import strategies as st

from graem_dask._cluster.blocks import each
from graem_dask._cluster.inline import InlineRunner
from graem_dask._cluster.writing import Output, merged, write_blocks
from graem_dask._errors import DamagedStoreError, InputError
from graem_dask._store import arrays
from graem_dask._store.arrays import StoredArray, write_array
from graem_dask._store.location import Location
from graem_dask._store.model import StoredModel
from graem_dask._store.versions import FORMAT
from tests.servers import new_bucket
from tests.support import fit

QUICK = {"ridge": 1, "graph_weight": 0.5, "sweeps": 4}


@pytest.fixture(scope="module")
def fitted(data, tmp_path_factory):
    return fit(data, tmp_path_factory.mktemp("fit"), 3, **QUICK)


@pytest.fixture(params=["disk", pytest.param("s3", marks=pytest.mark.slow)])
def root(request, tmp_path):
    return Location.of(tmp_path / "[root]" if request.param == "disk" else f"{new_bucket()}/root")


def as_csr(group, shape):
    indices = group["indices"][:]
    values = group["values"][:] if "values" in group else np.ones(len(indices))
    return sp.csr_array((values, indices, group["indptr"][:]), shape).toarray()


@pytest.mark.filterwarnings("error")
def test_plain_zarr_reads_a_whole_version(fitted, data):
    group, train = fitted.zarr, data.train
    assert dict(group.members(max_depth=None))
    rated = np.zeros((150, 110))
    rated[train.user, train.item] = 1
    stored = as_csr(group["user/rated"], rated.shape)
    np.testing.assert_allclose(stored[train.user, train.item], train.rating, rtol=1e-6)
    assert not stored[rated == 0].any()
    np.testing.assert_array_equal(group["item/rating_counts"][:], rated.sum(axis=0))

    edges, pruned = fitted.edges("item"), np.zeros((110, 110))
    given = data.graphs["item"].sort_values(["source", "target"]).reset_index(drop=True)
    pd.testing.assert_frame_equal(edges[given.columns], given, check_dtype=False)
    pruned[edges.source, edges.target] = edges.weight * edges.kept
    np.testing.assert_array_equal(as_csr(group["item/graph"], pruned.shape), pruned + pruned.T)
    assert 0 < edges.kept.sum() == fitted.summary["graphs"]["item"]["kept"] < len(edges)

    scaling = group.attrs["scaling"]
    scores = group["user/factors"][:] @ group["item/factors"][:].T
    scores += group["user/bias"][:][:, None] + group["item/bias"][:]
    predicted = (scaling["mean"] + scaling["scale"] * scores).clip(
        scaling["lowest"], scaling["highest"]
    )
    errors = predicted[data.test.user, data.test.item] - data.test.rating
    assert fitted.rmse() == pytest.approx((errors**2).mean() ** 0.5, rel=1e-5)
    assert group.attrs["settings"].items() >= QUICK.items()


def read_everything(store):
    group = StoredModel.open(Location.of(store)).group
    for name in {key.split("/c/")[0] for key in group.attributes["checksums"] if "/c/" in key}:
        group.array(name).read()


@pytest.mark.parametrize("harm", ["flip", "delete"])
@pytest.mark.slow
def test_harm_to_any_object_that_is_read_is_named(fitted, tmp_path, harm):
    store = shutil.copytree(fitted.store.url, tmp_path / "model")
    read_everything(store)
    is_read = [
        file
        for file in sorted(store.rglob("*"))
        if file.is_file() and (file.name != "zarr.json" or (file.parent / "c").exists())
    ]
    assert len(is_read) > 60
    for file in [*is_read, *store.glob("versions/*/zarr.json")]:
        content = bytearray(before := file.read_bytes())
        content[len(content) // 2] ^= 1
        file.write_bytes(content) if harm == "flip" else file.unlink()
        with pytest.raises(InputError) as error:
            read_everything(store)
        assert str(file) in str(error.value)
        file.write_bytes(before)


def test_a_chunk_of_zeros_is_written_and_missed(root):
    stored = StoredArray(root, "zeros", write_array(root, "zeros", np.zeros((5, 2))))
    assert stored.read(1, 4).tolist() == [[0, 0]] * 3
    (root / "zeros/c/0/0").remove()
    with pytest.raises(DamagedStoreError, match="zeros/c/0/0 is missing"):
        stored.read()


def test_a_newer_format_is_refused(fitted, tmp_path):
    store = shutil.copytree(fitted.store.url, tmp_path / "model")
    (manifest,) = store.glob("versions/*/zarr.json")
    document = json.loads(manifest.read_text())
    document["attributes"]["format_version"] = FORMAT.version + 1
    manifest.write_text(json.dumps(document))
    with pytest.raises(InputError, match="upgrade graem-dask"):
        StoredModel.open(Location.of(store))


def test_a_new_version_leaves_the_old_one_as_it_was(data, tmp_path):
    def contents(result):
        folder = Path(result.model.group.root.url)
        return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}

    first = fit(data, tmp_path, **QUICK)
    before = contents(first)
    second = fit(data, tmp_path, method="pmf", **QUICK)
    assert contents(first) == before
    assert (
        StoredModel.open(first.store).version
        == second.summary["version"]
        > first.summary["version"]
    )


def test_a_failed_write_leaves_the_old_object(root):
    (root / "file").write(b"old")

    def fail():
        with (root / "file").writing() as stream:
            stream.write(b"new")
            raise KeyError

    with pytest.raises(KeyError):
        fail()
    assert (root.children(), (root / "file").read()) == (["file"], b"old")
    with (root / "file").writing() as stream:
        stream.write(b"new")
    assert (root / "file").read(1, 3) == b"ew"


@given(st.lists(st.integers(0, 12), min_size=1, max_size=8), st.integers(2, 20))
def test_blocks_of_any_lengths_make_one_array(tmp_path_factory, lengths, chunk_values):
    root, runner = Location.of(tmp_path_factory.mktemp("array")), InlineRunner()
    values = np.arange(2 * sum(lengths)).reshape(-1, 2)
    parts = [(part,) for part in np.split(values, np.cumsum(lengths)[:-1])]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(arrays, "_CHUNK_VALUES", chunk_values)
        writes = write_blocks(runner, root, [Output("x", int, lengths, (2,))], list, each(parts))
        checksums = merged(runner.fetch(writes))
    np.testing.assert_array_equal(zarr.open((root / "x").url, mode="r")[:], values)
    np.testing.assert_array_equal(StoredArray(root, "x", checksums).read(), values)
