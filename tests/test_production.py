"""Splits, comparisons, labels, and what a nightly job publishes beside its factors."""

import itertools
import re

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.nights import refit
from graem_dask import GRAEM
from graem_dask._store.location import Location, StorageError
from graem_dask._store.model import LISTS, StoredModel
from graem_dask._tables.formats import lines
from tests.faults import failing_disk
from tests.support import QUICK_JOB, fit

pytestmark = pytest.mark.slow

HOSTILE = "<script>alert(1)</script>", "=SUM(A1)", "NA", "\x1b[31mred"


@pytest.fixture(scope="module")
def fitted(data, tmp_path_factory):
    return fit(data, tmp_path_factory.mktemp("fit"), ridge=1, graph_weight=0.5)


@pytest.mark.parametrize("by", ["random", "time"])
@pytest.mark.parametrize("part_bytes", [2**20, 9000])
def test_a_split_loses_no_row_and_keeps_its_order(
    graem, cluster, data, tmp_path, monkeypatch, by, part_bytes
):
    monkeypatch.setattr(lines, "PART_BYTES", part_bytes)
    rows = pd.concat(
        [data.train, data.train[:300], pd.DataFrame({"user": ["x"], "item": 1, "rating": 2})]
    )
    rows["timestamp"] = np.random.default_rng(0).integers(500, size=len(rows))
    rows.to_csv(tmp_path / "r.csv", index=False)
    flags = "--by", by, "--test-share=0.3", "--scheduler", cluster.address, "--json"
    said = graem("split", tmp_path / "r.csv", "--out", tmp_path, *flags).json
    train, test = (pd.read_parquet(tmp_path / f"{name}.parquet") for name in ("train", "test"))

    def in_order(frame):
        return sorted(
            zip(
                frame.user.map(str),
                frame.item,
                frame.rating.astype("f4"),
                frame.timestamp,
                strict=True,
            )
        )

    assert in_order(pd.concat([train, test])) == in_order(rows)
    assert said["test"] == len(test) == pytest.approx(0.3 * len(rows), rel=0.1)
    if by == "time":
        assert train.timestamp.max() < test.timestamp.min()
    else:
        assert train.merge(test, on=["user", "item"]).empty
    assert "lies in" in graem("split", tmp_path / "train.parquet", "--out", tmp_path).refusal


def test_a_split_by_time_needs_times(graem, files, tmp_path):
    assert (
        "--by time needs a time"
        in graem("split", files.train, "--out", tmp_path, "--by=time").refusal
    )


def test_a_difference_has_the_standard_error_of_a_bootstrap_over_users(
    graem, data, fitted, tmp_path
):
    ours, other = GRAEM.load(fitted.store.url), GRAEM(method="pmf", ridge=20).fit(data.train)
    other.save(tmp_path)
    found = graem(
        "evaluate", fitted.store, fitted.files.test, "-k5", "--against", tmp_path, "--json"
    ).json
    errors = {
        n: (own.predict(data.test[["user", "item"]]) - data.test.rating) ** 2
        for n, own in enumerate((ours, other))
    }
    sums = pd.DataFrame(errors).assign(count=1).groupby(data.test.user).sum().to_numpy()
    draws = sums[np.random.default_rng(0).integers(len(sums), size=(2000, len(sums)))].sum(axis=1)
    spread = np.diff(np.sqrt(draws[:, :2] / draws[:, 2:])).std()

    rmse, ndcg = found["differences"].values()
    assert rmse["difference"] == pytest.approx(found["rmse"] - found["against"]["rmse"])
    assert (rmse["standard_error"], rmse["is_clear"]) == (pytest.approx(spread, rel=0.2), True)
    assert ndcg["difference"] == pytest.approx(
        found["ranking"]["ndcg"] - found["against"]["ranking"]["ndcg"]
    )
    assert not ours.evaluate(data.test, against=ours)["differences"]["rmse"]["is_clear"]


def test_labels_stay_text_wherever_they_are_shown(graem, fitted, tmp_path):
    titles = dict(zip(range(110), itertools.cycle(HOSTILE), strict=False))
    pd.DataFrame({"year": 1999, "movieId": [*titles], "title": [*titles.values()]}).to_csv(
        tmp_path / "l.csv", index=False
    )
    given = fitted.store, "--labels", tmp_path / "l.csv"
    for command in (["recommend"], ["similar", "--side=item"], ["edges", "--side=item"]):
        name = "item" if command == ["recommend"] else "target"
        for ending in ("parquet", "csv"):
            assert graem(*command, *given, "--out", tmp_path / f"o.{ending}").status == 0
        exact, shown = (
            pq.read_table(tmp_path / "o.parquet"),
            pd.read_csv(tmp_path / "o.csv", na_filter=False),
        )
        assert exact[f"{name}_label"].to_pylist() == [titles[n] for n in exact[name].to_pylist()]
        assert exact.schema.metadata[b"model_version"].decode() == fitted.summary["version"]
        assert {*shown[f"{name}_label"]} == {*HOSTILE} - {"=SUM(A1)"} | {"'=SUM(A1)"}
    printed = graem("recommend", *given, "--user=3", "-k80").out
    assert (printed.split()[:3], "\x1b" in printed) == (["user", "item", "item_label"], False)
    assert len(printed.splitlines()) == 81

    graem("report", *given, "--out", tmp_path / "a.html")
    (model := GRAEM.load(fitted.store.url)).report(tmp_path / "b.html", labels=titles)
    for page in (tmp_path / "a.html").read_text(), (tmp_path / "b.html").read_text():
        assert ("&lt;script&gt;" in page, "<script" in page) == (True, False)
    assert model.similar("item", 1, labels=titles).source_label[0] == "=SUM(A1)"


def test_lists_are_published_verified_and_rolled_back_with_their_version(graem, data, tmp_path):
    tables, store, stock = {"ratings": data.train}, tmp_path / "m", tmp_path / "stock.txt"

    def night(items, more="k = 4", tables=tables):
        stock.write_text("\n".join(map(str, items)))
        return refit(tables, store, QUICK_JOB, f'[recommend]\nallow = "stock.txt"\n{more}')

    first = night(range(100))
    lists = pd.read_parquet(first["recommendations"])
    pd.testing.assert_frame_equal(lists, GRAEM.load(store).recommend(k=4, allow=range(100)))
    assert first["lists"]["coverage"] == lists.item.nunique() / 110
    again = night(range(100))
    assert (again["outcome"], again["recommendations"]) == ("unchanged", first["recommendations"])

    fewer = night(range(50, 100))
    now = pd.read_parquet(fewer["recommendations"])
    assert fewer["lists"]["change"] == pytest.approx(
        1 - len(now.merge(lists, on=["user", "item"])) / len(now)
    )
    assert (fewer["published"], night(range(50, 100), "k = 5")["published"]) == (True, True)
    collapsed = night(range(5), "k = 5", {"ratings": data.train[1:]})
    assert [reason.split()[-1] for reason in collapsed["gate"]["reasons"]] == [
        "max_coverage_fall",
        "max_list_change",
    ]

    assert GRAEM.load(store).save(tmp_path / "copy")
    assert graem("versions", tmp_path / "copy", "--verify").status == 0
    Location.of(fewer["recommendations"]).write(b"harmed")
    assert f"{LISTS} is damaged" in graem("rollback", store).refusal


def test_whichever_write_fails_the_current_lists_are_those_of_the_current_factors(data, tmp_path):
    store, failed = tmp_path / "m", []

    def night(k):
        return refit({"ratings": data.train}, store, QUICK_JOB, f"[recommend]\nk = {k}")

    def assert_whole(k):
        model = StoredModel.open(Location.of(store))
        lists = pq.read_table((model.group.root / LISTS).url)
        assert (lists.schema.metadata[b"model_version"].decode(), len(lists)) == (
            model.version,
            150 * k,
        )

    def fails(path):
        """Once for each object from the lists on, and for one before. test_publish has the rest."""
        name = path.partition("/versions/")[2].partition("/")[2] or path.rsplit("/", 1)[1]
        is_due = name.startswith(("user/ids/c", "recom", "list_", "user/zarr", "zarr", "current"))
        if is_due and name not in failed and not re.search("/(scratch|ingested)/", path):
            failed.append(name)
            return True
        return False

    night(2)
    with failing_disk(fails):
        while "current.json" not in failed:
            with pytest.raises(StorageError):
                night(3)
            assert_whole(2)
    assert (LISTS in failed, len(failed), night(3)["published"]) == (True, 7, True)
    assert_whole(3)


def test_metrics_tell_each_outcome_and_keep_the_last_success(graem, data, tmp_path):
    refit({"ratings": data.train}, tmp_path / "m", QUICK_JOB, 'metrics = "m.prom"\n[recommend]')

    def metrics(*flags):
        graem("run", tmp_path / "m.toml", *flags)
        families = text_string_to_metric_families((tmp_path / "m.prom").read_text())
        samples = (sample for family in families for sample in family.samples)
        return {
            (s.name, *(v for n, v in s.labels.items() if n != "store")): s.value for s in samples
        }

    good = metrics("--force")
    assert (good["graem_run_outcome", "published"], good["graem_ratings",]) == (1, len(data.train))
    assert (
        min(
            good["graem_held_out_score", "rmse"],
            good["graem_phase_seconds", "ingest"],
            good["graem_list_coverage",],
        )
        > 0
    )
    (tmp_path / "ratings.parquet").unlink()
    bad, key = metrics(), ("graem_last_success_timestamp_seconds",)
    assert (bad["graem_run_outcome", "failed"], bad[key]) == (1, good[key])
