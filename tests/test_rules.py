"""The rules of `recommend` against brute force, and `top` against `recommend`."""

from collections import Counter
from functools import partial

import numpy as np
import pandas as pd
import pytest

from graem_dask import GRAEM
from graem_dask._cluster import workers
from graem_dask._kernels import candidates, lists
from graem_dask._kernels.groups import CappedTopK
from graem_dask._serve.lists import batching as ranking
from graem_dask._serve.lists import catalogue
from tests.forms import written
from tests.support import planted, planted_clicks, planted_log

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]

RANKED = {"objective": "ranking", "rank": 20, "ridge": 0.01, "unseen_weight": 0.1}
KINDS = {
    "ratings": (planted, {"rank": 3, "ridge": 1, "graph_weight": 0.5}),
    "clicks": (
        planted_clicks,
        RANKED | {"graph_weight": 0.5, "neighbour_weight": 0.3, "co_occurrence_weight": 0.5},
    ),
    "log": (planted_log, RANKED | {"graph_weight": 0.5}),
}


@pytest.fixture(scope="module", params=KINDS)
def case(request):
    make, settings = KINDS[request.param]
    data = make()
    graphs = {f"{side}_graph": edges for side, edges in data.graphs.items()}
    return data, GRAEM(**settings, **graphs).fit(data.train)


def by_brute_force(scores, k, groups_of, cap, per_group):
    """Walk down one user's scores, which are sorted."""
    if per_group:
        names = sorted({name for item in scores.index for name in groups_of.get(item, ())})
        members = ([i for i in scores.index if name in groups_of.get(i, ())] for name in names)
        return [item for items in members for item in items[: min(k, cap or k)]]
    chosen, counts = [], Counter()
    for item in scores.index:
        if len(chosen) < k and all(counts[name] < cap for name in groups_of.get(item, ())):
            chosen.append(item)
            counts.update(groups_of.get(item, ()))
    return chosen


def random_rules(rng, model):
    users, items, rules = rng.choice(model.user_ids_, 12, replace=False), model.item_ids_, {}
    if rng.random() < 0.4:
        rules["allow"] = [*rng.choice(items, len(items)), -5]
    if rng.random() < 0.4:
        rules["exclude"] = [*rng.choice(items, 20), -5]
    if rng.random() < 0.5:
        rows = rng.choice([*users[1:], -9], 500), rng.choice([*items, -5], 500)
        rules["candidates"] = pd.DataFrame(dict(zip(("user", "item"), rows, strict=True)))
    if rng.random() < 0.8:
        grouped = rng.choice(items, len(items) * 9 // 10, replace=rng.random() < 0.4)
        names = [f"g{n:02}" for n in rng.integers(rng.choice([1, 3, 40]), size=len(grouped))]
        rules["groups"] = pd.DataFrame({"item": grouped, "group": names})
        rules["per_group"] = bool(rng.random() < 0.3)
        rules["most_per_group"] = int(rng.integers(not rules["per_group"], 4)) or None
    return [*users, -9], rules


@pytest.mark.parametrize("blocks", ["one", "many"])
def test_rules_alone_and_together_equal_brute_force(case, monkeypatch, blocks):
    data, model = case
    if blocks == "many":
        monkeypatch.setattr(workers, "_SMALL_TABLE", 0)
        monkeypatch.setattr(workers, "least_memory", lambda runner: 8)
        monkeypatch.setattr(catalogue, "_CHUNK_VALUES", 70 * model.summary_["rank"])
        monkeypatch.setattr(ranking, "_MOST_BLOCK_ROWS", 7)
        monkeypatch.setattr(lists, "_TILE_COLUMNS", 32)
        monkeypatch.setattr(candidates, "_SCORES_AT_ONCE", 100)
    for seed in range(14):
        rng = np.random.default_rng([seed, blocks == "one"])
        (users, rules), k = random_rules(rng, model), int(rng.choice([1, 5, 30]))
        common = {"include_seen": bool(rng.random() < 0.3), "min_ratings": rng.choice([0, 15])}
        if rng.random() < 0.3:
            common["recent"] = data.test[data.test.user.isin(users)]
        found, every = (
            model.recommend(users, k, **common, **rules),
            model.recommend(users, 999, **common),
        )
        every = every[every.item.isin(rules.get("allow", every.item))]
        every = every[~every.item.isin(rules.get("exclude", []))]
        if "candidates" in rules:
            every = every.merge(rules["candidates"].drop_duplicates())
        groups_of = rules["groups"].groupby("item").group.agg(set) if "groups" in rules else {}
        assert {*found.user} <= {*every.user}
        for user, rows in every.groupby("user"):
            scores, own = rows.set_index("item").score, found[found.user == user]
            rule = groups_of, rules.get("most_per_group"), rules.get("per_group")
            expected = by_brute_force(scores, k, *rule)
            np.testing.assert_allclose(own.score, scores[expected], atol=1e-4)
            np.testing.assert_allclose(own.score, scores[own.item], atol=1e-4)
        if rules.get("per_group"):
            assert all(row.group in groups_of[row.item] for row in found.itertuples())
            assert (found["rank"] == 1 + found.groupby(["user", "group"]).cumcount()).all()


@pytest.mark.parametrize("seed", range(6))
def test_a_cap_equals_brute_force_on_wide_rows_with_ties(seed):
    rng = np.random.default_rng(seed)
    groups = rng.integers(-(seed % 2), [2, 4, 300][seed % 3], 5000).astype(np.int32)
    left, right = (rng.integers(-9, 10, (rows, 3)).astype("f4") for rows in (9, 5000))
    right[groups == 0] *= 3
    order = np.argsort(groups, kind="stable").astype(np.int32)
    selection = lists.Selection(partial(CappedTopK, groups=groups, cap=3), order)
    groups_of = {item: [group] for item, group in enumerate(groups) if group >= 0}
    found = lists.top_k_columns(left, right, None, 10, (), selection)[1]
    for items, scores in zip(found, left @ right.T, strict=True):
        scores = pd.Series(scores).sort_values(ascending=False, kind="stable")
        assert items[items >= 0].tolist() == by_brute_force(scores, 10, groups_of, 3, False)


def test_recent_rows_give_the_lists_of_the_whole_history(case):
    data, model = case
    recent = pd.concat([data.test[data.test.user < 30], data.test[:3].assign(user=-9)])
    recent = pd.concat([recent, data.train[data.train.user == 3][:2].assign(**recent.iloc[-1, 2:])])
    past = data.train[data.train.user.isin(recent.user)]
    whole, added = (
        model.recommend(history=pd.concat([past, recent])),
        model.recommend(recent=recent),
    )
    both = model.recommend(history=past, recent=recent)
    for found in (added, both):
        scores = found.set_index(["user", "rank"]).score[
            [*zip(whole.user, whole["rank"], strict=True)]
        ]
        np.testing.assert_allclose(scores, whole.score, atol=2e-3)
    others = added[~added.user.isin(recent.user)]
    assert {*added.user} == {*model.user_ids_, -9}
    np.testing.assert_allclose(others.score, model.recommend(others.user).score, atol=1e-4)
    assert not len(added.merge(recent[["user", "item"]]))


def test_recent_events_keep_their_kinds_and_dislikes():
    data, rng = planted_log(), np.random.default_rng(0)
    train, test = (
        rows.assign(kind=rng.choice(["view", "buy", "hide"], len(rows), p=[0.7, 0.27, 0.03]))
        for rows in (data.train, data.test[data.test.user < 40])
    )
    model = GRAEM(**RANKED, event_weight={"buy": 5, "hide": -1}, half_life=30).fit(train)
    hidden = model.recommend([5], 2)[["user", "item"]].assign(kind="hide", time=test.time.max())
    recent = pd.concat([test, hidden, hidden[:1].assign(item=train.item[train.user == 5].iloc[0])])
    whole = pd.concat([train[train.user.isin(recent.user)], recent])
    found, expected = (
        model.recommend(recent.user, **{n: t}) for n, t in (("recent", recent), ("history", whole))
    )
    np.testing.assert_allclose(found.score, expected.score, atol=2e-3)
    listed = model.recommend(recent.user, 999, recent=recent, include_seen=True)
    assert not len(listed.merge(whole[whole.kind == "hide"][["user", "item"]]))
    as_views = model.recommend(recent.user, recent=recent.replace("buy", "view"))
    assert abs(as_views.score - found.score).max() > 0.05


def test_top_agrees_with_recommend(case):
    model = case[1]
    items, rng = model.item_ids_, np.random.default_rng(0)
    for user in (3, 8, "new"):
        allow, exclude = rng.choice(items, 60), [*map(str, rng.choice(items, 9)), "?"]
        numbers = {
            int(item): n for item, n in zip(rng.permutation(items), (4, -1, 1, 2), strict=False)
        }
        for rows in (
            {},
            {"recent": numbers},
            {"history": numbers},
            {"history": {0: 2}, "recent": numbers},
        ):
            tables = {
                name: pd.DataFrame({"user": user, "item": [*given], "rating": given.values()})
                for name, given in rows.items()
            }
            expected = model.recommend([user], 99, allow=allow, exclude=exclude, **tables)
            found = model.top(user, 99, allow=allow, exclude=exclude, **rows)
            assert {*found[0]} == {*expected.item}
            np.testing.assert_allclose(found[1], expected.score, atol=2e-3)
    stock = [*model.top(3, 2)[0]]
    assert [*model.top(3, allow=stock)[0]] == stock
    del stock[0]
    assert [*model.top(3, allow=stock)[0]] == stock
    with pytest.raises(ValueError, match="no item is left"):
        model.top(3, allow=["?"])


def test_top_takes_a_history_in_any_form(case):
    model, counts = case[1], {7: 2, 3: 1, 40: 1}
    expected = model.top(None, history=counts)
    table = pd.DataFrame(counts.items(), columns=["item", "rating"])
    forms = [
        pd.Series(counts, name="count"),
        [*counts.items()],
        table,
        table.to_numpy(),
        table.assign(user=99),
    ]
    forms.append(table.set_index("item").rating)
    for form in forms:
        np.testing.assert_allclose(model.top(None, history=form)[1], expected[1], atol=2e-3)
    if model.summary_["objective"] == "ranking":
        column = table.item.set_axis([5, 9, 11])
        assert [*model.top(None, history=column)[0]] == [*model.top(None, history=[*counts])[0]]
        with pytest.raises(ValueError, match="could both be the items"):
            model.top(None, history=pd.Series(counts))
        filtered = pd.Series([*counts], [1000, 1005, 1009])
        assert [*model.top(None, history=filtered)[0]] == [*model.top(None, history=column)[0]]
        by_text = pd.Series(counts).rename(index=str).add(1000)
        assert [*model.top(None, history=by_text)[0]] == [*model.top(None, history={**by_text})[0]]
    for unknown in ({"?": 1}, table.assign(item="?")):
        assert [*model.top(3, history=unknown)[0]] == [*model.top(3)[0]]
    for wrong in ("7", 7, [(7, 1, 2)], [{"item": 7, "n": 1}]):
        with pytest.raises(ValueError, match="must map"):
            model.top(None, history=wrong)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    GRAEM(**RANKED).fit(planted_clicks().train).save(folder := tmp_path_factory.mktemp("s") / "m")
    return folder


@pytest.fixture
def recommend(graem, store, tmp_path):
    """Runs the command. An argument with a line break is the text of a file."""

    def run(*flags):
        flags = [written(tmp_path / f"{n}.csv", f) if "\n" in f else f for n, f in enumerate(flags)]
        return graem("recommend", store, "--json", *flags)

    return run


def pairs(result):
    return [(row["user"], row["item"]) for row in result.json["table"]]


def test_repeated_files_add_up(recommend):
    allowed = "--allow", "1\n2\n", "--allow", "item\n3\n4\n", "--exclude", "1\n", "--exclude", "4\n"
    found = recommend("--users", "5\n", "--users", "6\n", "--include-seen", *allowed)
    assert {*pairs(found)} == {(5, 2), (5, 3), (6, 2), (6, 3)}
    found = recommend("-k1", "--history", "user,item\na,1\n", "--history", "user,item\nb,2\n")
    assert [user for user, _ in pairs(found)] == ["a", "b"]
    labels = "--labels", "item,title\n2,two\n", "--labels", "item,title\n3,three\n"
    table = recommend("--user=5", "--include-seen", *allowed, *labels).json["table"]
    assert {row["item_label"] for row in table} == {"two", "three"}


def test_users_in_a_list_of_items_draw_a_warning_whose_advice_works(recommend, store):
    ((user, best),) = pairs(recommend("--user=5", "-k1"))
    assert "for everyone" in recommend("--exclude", f"user,item\n5,{best}\n").json["warnings"][0]
    hidden = recommend("--user=5", "-k99", "--recent", f"user,item,count\n5,{best},-1\n")
    assert (user, best) not in pairs(hidden)
    with pytest.warns(UserWarning, match="allowed for everyone"):
        GRAEM.load(store).recommend(allow=pd.DataFrame({"user": [5], "item": [best]}))


def test_a_history_of_unknown_items_leaves_a_known_user_their_list(recommend):
    found = recommend("--history", "user,item\n5,new\n6,1\n", "--user=5")
    assert pairs(found) == pairs(recommend("--user=5"))
    assert "keep the history" in found.json["warnings"][1]


@pytest.mark.parametrize(
    ("flags", "known", "is_refused"),
    [
        (["--allow", "item\nx\ny\n"], "1\n", True),
        (["--candidates", "user,item\n5,x\n6,x\n5,y\n"], "nobody,1\n", True),
        (["--most-per-group=1", "--groups", "item,group\nx,a\ny,a\n"], "1,a\n", True),
        (["--exclude", "item\nx\ny\n"], "1\n", False),
        (["--recent", "user,item\n5,x\nnobody,y\n"], "5,1\n", False),
    ],
)
def test_unknown_ids_are_counted(recommend, flags, known, is_refused):
    *flags, text = flags
    some = recommend(*flags, text + known).json
    assert some["rows"]
    assert "2 of" in some["warnings"][0]
    for nothing in (text, text[: text.index("\n") + 1]):
        result = recommend(*flags, nothing)
        assert (
            result.refusal
            if is_refused
            else result.json["warnings"] and result.json["users"] >= 150
        )


def test_a_user_with_no_candidates_gets_no_list(recommend):
    found = recommend("--candidates", "user,item\nnobody,1\n", "--user=5", "--user=nobody")
    assert pairs(found) == [("nobody", 1)]
    assert "1 of the 2 users, such as '5', have no candidates" in found.json["warnings"][0]
    assert "give both" in recommend("--per-group").refusal


def test_a_job_has_the_rules_and_publishes_similar_items(graem, cluster, tmp_path):
    data = planted_log()
    data.write(tmp_path)
    pd.DataFrame({"item": range(200), "brand": np.arange(200) % 4}).to_csv(
        tmp_path / "g.csv", index=False
    )
    data.train[["user", "item"]].assign(item=data.train.item[::-1].to_numpy()).to_csv(
        tmp_path / "c.csv", index=False
    )
    written(tmp_path / "gone.txt", "7\n")
    job = written(
        tmp_path / "job.toml",
        '[data]\nratings = "train.csv"\n[model]\nrank = 8\nridge = 0.01\nunseen_weight = 0.1\n'
        '[output]\nstore = "m"\n[recommend]\ngroups = "g.csv"\nmost_per_group = 1\nexplain = true\n'
        'candidates = "c.csv"\nrecent = "test.csv"\nexclude = ["gone.txt"]\nsimilar_items = 3\n',
    )
    result = graem("run", job, "--scheduler", cluster.address, "--json").json
    table, similar = map(
        pd.read_parquet, (result["recommendations"], result["similar_items"]["file"])
    )
    assert table.groupby([table.user, table.item % 4]).size().max() == 1
    assert len(table.merge(pd.read_csv(tmp_path / "c.csv").drop_duplicates())) == len(table) > 1000
    assert not len(table.merge(data.test))
    assert table.because.notna().mean() > 0.9
    assert 7 not in {*table.item, *similar.target}
    assert similar.groupby("source").size().max() == 3
    assert graem("versions", tmp_path / "m", "--verify").status == 0
    assert graem("run", job, "--json").json["outcome"] == "unchanged"
