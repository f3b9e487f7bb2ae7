"""Kinds of event and dislikes, from a log to its lists."""

import numpy as np
import pandas as pd
import pytest

from graem_dask import GRAEM
from graem_dask._errors import InputError
from tests.forms import written
from tests.support import (
    Data,
    fit,
    ingest,
    planted_clicks,
    stored_entries,
    stored_ratings,
    weights_of,
)

LOG = """user,item,action,quantity
ann,rug,view,
ann,rug,Dislike,
bob,rug,dislike,
bob,mug,view,
bob,mug,buy,2
cy,mug,hover,
cy,lamp,buy,6
cy,lamp,buy,-1
cy,vase,buy,-1
"""
WEIGHTS = "buy=4", "dislike=-1", "hover=0"


def test_kinds_weigh_cancel_or_leave_out(tmp_path):
    dataset = ingest(
        written(tmp_path / "log", LOG), tmp_path / "out", objective=None, event_weight=WEIGHTS
    )
    assert stored_ratings(dataset) == {("bob", "mug"): (1 + 4 * 2) / 4, ("cy", "lamp"): 6}
    assert weights_of(dataset) == {("bob", "mug"): 4, ("cy", "lamp"): 4}
    disliked = stored_entries(dataset, "user/disliked", "user", "item")
    assert [*disliked] == [("ann", "rug"), ("bob", "rug"), ("cy", "vase")]
    account = dataset.summary()["inputs"]["ratings"]
    assert account["left_out"] == {"kind": 1, "disliked": 5, "repeated": 1}
    assert account["kinds"]["dislike"] == {"rows": 2, "weight": -1}
    assert (dataset.warnings, dataset.group.attributes["format_version"]) == ([], 3)


@pytest.mark.parametrize(
    ("header", "kinds"),
    [
        ("user,item,event_type\n", "ab"),
        ("", ["pv", "buy"]),
        ("user,item,Art\n", ["sah", "kauf"]),
        ("user,item,behavior_type\n", "14"),
    ],
)
def test_kinds_that_count_alike_are_listed_from_the_whole_table(tmp_path, header, kinds):
    rows = [f"{n % 7},{n % 11},{kinds[n % 3 == 0]}\n" for n in range(300)]
    file = written(tmp_path / "log", header + "".join(rows) + "1,2,9\n")
    (warning,) = ingest(file, tmp_path / "out", objective=None).warnings
    assert (
        f"3 kinds of event, which all count alike: {kinds[0]!r} (200), {kinds[1]!r} (100), '9' (1)"
        in warning
    )
    column = warning.split("--event-column ")[1].split()[0]
    weights = "*=0", f"{kinds[1]}=1"
    kept = ingest(file, tmp_path / "out", objective=None, event_column=column, event_weight=weights)
    assert (sum(stored_ratings(kept).values()), kept.warnings) == (100, [])


def test_a_partition_may_hold_the_kinds(tmp_path):
    for kind, item in (("view", 1), ("buy", 2)):
        written(tmp_path / f"log/event_type={kind}/part.csv", f"user,item\nann,{item}\n")
    dataset = ingest(tmp_path / "log", tmp_path / "out", objective=None, event_weight=["view=0"])
    assert stored_ratings(dataset) == {("ann", 2): 1}


@pytest.mark.parametrize(
    ("content", "weights", "objective", "cause"),
    [
        ("user,item\na,b\n", ["buy=2"], None, "no column that looks like kinds"),
        (LOG, ["buy=2"], "rating", "are for ranking"),
        (LOG, ["*=0"], None, "check --event-weight"),
        (LOG, ["*=-1"], None, "only dislikes"),
    ],
)
def test_weights_that_cannot_work_are_refused(tmp_path, content, weights, objective, cause):
    with pytest.raises(InputError, match=cause):
        ingest(
            written(tmp_path / "log", content),
            tmp_path / "o",
            objective=objective,
            event_weight=weights,
        )


def test_a_misspelt_kind_draws_a_warning(tmp_path):
    dataset = ingest(
        written(tmp_path / "log", LOG), tmp_path / "o", objective=None, event_weight=["bye=2"]
    )
    assert "no event of the kind 'bye'; 'action' has 'buy' (4)" in dataset.warnings[0]


def shop(with_times=False):
    """Purchases follow taste, and twice as many views are at random. Most users who view item 0
    then dislike it."""
    data, rng = planted_clicks(300, 120, 4000), np.random.default_rng(0)
    views = pd.DataFrame(
        {"user": rng.integers(300, size=6400), "item": rng.integers(120, size=6400)}
    )
    bad = pd.DataFrame({"user": range(250), "item": 0})
    bad = pd.concat([bad, views[:300]])
    kinds = {
        "purchase": data.train[["user", "item"]],
        "view": pd.concat([views, bad]),
        "dislike": bad,
    }
    log = pd.concat([rows.assign(did=kind) for kind, rows in kinds.items()], ignore_index=True)
    if with_times:
        log["time"] = 1_700_000_000 + rng.integers(10**7, size=len(log))
    return Data(log, {}, data.test[["user", "item"]].assign(did="purchase"))


@pytest.mark.slow
@pytest.mark.parametrize("with_times", [False, True])
def test_weights_on_the_kinds_raise_the_ndcg_on_purchases(tmp_path, with_times):
    data = shop(with_times)
    alike = fit(data, tmp_path / "alike").ndcg()
    weighted = fit(data, tmp_path / "weighted", event_weight=["purchase=10", "dislike=-1"]).ndcg()
    assert weighted > 1.1 * alike


@pytest.mark.slow
def test_no_disliked_item_is_listed_in_any_way(tmp_path):
    log = shop().train
    disliked = {*map(tuple, log[log.did == "dislike"][["user", "item"]].to_numpy())}
    model = GRAEM(rank=8, event_column="did", event_weight={"dislike": -1}, warm_start=True).fit(
        log[::2]
    )
    model.fit(log).save(tmp_path / "model")
    assert model.summary_["warm_start"]
    model = GRAEM.load(tmp_path / "model")
    assert model.event_weight == {"dislike": -1}

    lists = model.recommend(k=120, include_seen=True)
    assert len(lists) == 300 * 120 - len(disliked)
    assert not disliked & {*zip(lists.user, lists.item, strict=True)}
    assert model.top(3, 120, include_seen=True)[0].tolist() == lists[lists.user == 3].item.tolist()
    assert 0 not in model.top("a stranger", 20)[0]
    history = pd.DataFrame({"user": 999, "item": [5, 6, 6], "did": ["view", "view", "dislike"]})
    folded = model.recommend(history=history, k=120, include_seen=True)
    assert {*range(120)} - {*folded.item} == {6}
    assert folded.score[0] == pytest.approx(
        model.recommend(history=history[:1], include_seen=True).score[0]
    )


def test_a_negative_number_is_a_dislike(graem, tmp_path):
    rows = "user,item,rating\nann,mug,1\nann,lamp,-1\nbob,mug,1\nbob,lamp,1\ncy,lamp,1\ncy,rug,1\n"
    graem("fit", written(tmp_path / "r", rows), "--objective=ranking", "--out", tmp_path / "m")
    table = graem("recommend", tmp_path / "m", "--user=ann", "--json").json["table"]
    assert [row["item"] for row in table] == ["rug"]


def test_kinds_survive_split_and_say_what_is_relevant(graem, tmp_path):
    shop().train.to_csv(log := tmp_path / "log.csv", index=False)
    graem("split", log, "--out", tmp_path)
    test = pd.read_parquet(file := tmp_path / "test.parquet")
    graem(
        "fit",
        tmp_path / "train.parquet",
        "--out",
        model := tmp_path / "m",
        "--rank=4",
        "--event-weight=purchase=5",
        "--event-weight=dislike=-1",
    )
    pairs = test.groupby(["user", "item"]).did.agg(set).reset_index()
    pairs = pairs[["dislike" not in kinds for kinds in pairs.did]]

    for kinds in ({"view", "purchase"}, {"purchase"}):
        relevant = pairs[[bool(kinds & own) for own in pairs.did]][["user", "item"]]
        relevant.to_csv(plain := tmp_path / "plain.csv", index=False)
        flags = ["--relevant-kind=purchase"] * (len(kinds) == 1)
        ours = graem("evaluate", model, file, *flags, "--json").json["ranking"]
        assert ours == graem("evaluate", model, plain, "--json").json["ranking"]
    assert "no column that looks like" in graem("evaluate", model, plain, *flags).refusal


def test_a_dislike_on_a_later_night_cancels_kept_events(graem, tmp_path):
    log = shop(with_times=True).train
    for night, rows in enumerate((log[log.did != "dislike"], log[log.did == "dislike"])):
        (tmp_path / "log").mkdir(exist_ok=True)
        rows.to_parquet(tmp_path / f"log/{night}.parquet", index=False)
        job = '[data]\nratings = "log"\nevent_weight = { purchase = 3, dislike = -1 }\n'
        job += '[model]\nrank = 4\n[output]\nstore = "m"\n[gate]\nmax_shrink = 1\n'
        result = graem("run", written(tmp_path / "job.toml", job), "--json").json
    assert result["inputs"]["ratings"]["files_read"] == 1
    whole = ingest(
        tmp_path / "log", tmp_path / "d", objective=None, event_weight=["purchase=3", "dislike=-1"]
    )
    assert (
        result["inputs"]["ratings"]["left_out"] == whole.summary()["inputs"]["ratings"]["left_out"]
    )
    model = GRAEM.load(tmp_path / "m", result["version"])
    assert 0 not in model.top(3, 120, include_seen=True)[0]
