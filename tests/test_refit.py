"""Job files, warm starts and the quality gate."""

import json
import shutil
from datetime import date

import numpy as np
import pandas as pd
import pytest

from benchmarks import nights
from graem_dask._cluster.inline import InlineRunner
from graem_dask._errors import InputError
from graem_dask._model.warm.carry_over import carried_factors
from graem_dask._progress import PhaseStarted, Reporter
from graem_dask._refit.job_file import read_job
from graem_dask._refit.run import Refit
from graem_dask._store.location import Location
from graem_dask._summary import held_out_score
from tests.faults import faulty_s3
from tests.servers import new_bucket
from tests.support import Data, Fit, fit, load, planted, planted_clicks, whole

pytestmark = pytest.mark.slow

QUICK = "ridge = 1\ngraph_weight = 0.5\n"
JOB = '[data]\nratings = "r.csv"\n[output]\nstore = "m"\n'


@pytest.fixture(scope="module")
def tables(data):
    return {"ratings": data.train} | {f"{side}_graph": g for side, g in data.graphs.items()}


def read(tmp_path, text):
    (tmp_path / "job.toml").write_text(text)
    return read_job(Location.of(tmp_path / "job.toml"), date(2026, 3, 4))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (JOB + "[model]\nrnak = 3", "no key 'rnak'; the nearest is 'rank'"),
        (JOB + "[model]\ngraph-weight = 3", "the nearest is 'graph_weight'"),
        (JOB + "[modle]\nrank = 3", "the nearest is 'model'"),
        (
            JOB + '[model]\nrank = "3"',
            "rank: input should be a valid integer; write it without quotes",
        ),
        (JOB + "[model]\nrank = true", "rank: input should be a valid integer"),
        (JOB + "[model]\nrank = 0", "greater than or equal to 1"),
        (JOB + '[model]\nmethod = "gream"', "the nearest is 'graem'"),
        (JOB + '[model]\nmethod = "pmf"\nprune = "sign"', "[model] method pmf does not prune"),
        (JOB + "rank = 3", "it belongs under [model]"),
        (JOB + "keep = 1", "greater than or equal to 2"),
        ("rank = 3\n" + JOB, "rank belongs under [model]"),
        ("model = 3\n" + JOB, "must be a section"),
        ('[data]\nratings = "r.csv"', "[output] needs the key store"),
        (JOB.replace('"r.csv"', "3"), "ratings: input should be a valid"),
        (JOB.replace('"m"', '""'), "store is empty"),
        (JOB + "[model\n", "line 5"),
        (JOB + 'aws_secret_access_key = "hunter2"', "from the environment"),
        (JOB.replace("r.csv", "s3://key:hun/ter2@shop/r.csv"), "from the environment"),
        (JOB.replace("r.csv", "https://127.0.0.1/r.csv?Signature=hunter2"), "from the environment"),
    ],
)
def test_a_faulty_job_file_is_refused_with_its_remedy(tmp_path, text, message):
    with pytest.raises(InputError) as error:
        read(tmp_path, text)
    assert message in str(error.value)
    assert "job.toml" in str(error.value)
    assert "ter2" not in str(error.value)


def test_paths_take_the_date_and_start_at_the_job_file(tmp_path):
    text = '[data]\nratings = "s3://b/{date}/{x}"\nuser_graph = "{date:%Y/%m}.csv"\n'
    job = read(tmp_path, text + '[model]\nridge = 2\nblocks = 3\n[output]\nstore = "/m"')
    assert (job.data.ratings, job.data.user_graph) == (
        "s3://b/2026-03-04/{x}",
        f"{tmp_path}/2026/03.csv",
    )
    assert (job.model.ridge, job.layout.blocks, job.output.store) == (2, 3, "/m")


def test_a_job_on_s3_from_dry_run_to_unchanged(graem, cluster, files, tmp_path):
    bucket, job = Location.of(new_bucket()), tmp_path / "job.toml"
    job.write_text(
        f'[data]\nratings = "{bucket}/{{date}}.csv"\n[model]\n{QUICK}'
        f'[output]\nstore = "{bucket}/m"\n'
        f'[cluster]\nscheduler = "{cluster.address}"\nmin_workers = 2'
    )
    days = "2026-01-01", "2026-01-02"
    assert (
        "2026-01-01.csv does not exist" in graem("run", job, "--dry-run", "--date", days[0]).refusal
    )
    for day in days:
        (bucket / f"{day}.csv").write(files.train.read_bytes())
    assert graem("run", job, "--dry-run", "--date", days[0], "--json").json["workers"] == 2
    assert not (bucket / "m").exists()

    first = graem("run", job, "--date", days[0], "--json", "--log-format=json")
    assert json.loads(first.err.splitlines()[-1])["outcome"] == first.json["outcome"] == "published"
    second = graem("run", job, "--date", days[1])
    assert (second.status, "unchanged" in second.out) == (0, True)
    assert (bucket / "m/versions").children() == [first.json["version"]]
    written = b"".join(
        file.read() for file in (bucket / "m").files() if file.name.endswith(".json")
    )
    assert "dummy-" not in first.out + first.err + written.decode()

    job.write_text(job.read_text().replace(f"{bucket}/m", f"{bucket}-gone/m"))
    denied = graem("run", job, "--dry-run", "--date", days[0])
    assert (denied.status, "cannot write" in denied.err) == (1, True)


def test_a_week_of_warm_refits_matches_cold_fits_in_a_tenth_of_the_sweeps(tmp_path):
    data = planted(users=900, items=500, ratings=50_000, noise=0.7)  # as noisy as real stars
    tables = {"ratings": data.train, "user_graph": data.graphs["user"]}
    data.test.to_parquet(tmp_path / "test.parquet")
    for night in nights.compare(tables, tmp_path / "test.parquet", tmp_path):
        assert night.outcome == "published"
        assert night.sweeps <= (night.cold_sweeps + night.cold_search_sweeps) / 10
        assert night.test_change <= 0.005
        assert abs(night.held_out_change) <= 0.005


@pytest.mark.parametrize(
    "model",
    [
        'method = "grals"',
        'method = "pmf"',
        "plain = true",
        'prune = "mixture"',
        'method = "graem-bayes"\nsweeps = 40',
    ],
)
def test_each_method_starts_warm_with_its_settings(tables, tmp_path, model):
    before, after = list(nights.week(tables))[-2:]
    first = nights.refit(before, tmp_path / "m", model)
    second = nights.refit(after, tmp_path / "m", model, "[gate]\ntolerance = 0.1")
    assert (second["outcome"], second["warm_start"]) == ("published", first["version"])
    assert second["sweeps"]["search"] == 0
    assert "bayes" in model or second["ridge"] == first["ridge"]


def test_a_warm_mixture_does_not_fit_with_edges_that_it_knows_to_be_wrong(graem, tmp_path):
    """At the weight of a clean graph, a few of them raise the objective and drag their ends."""
    graem("synth", "planted", tmp_path)
    names, store = ("user_graph", "item_graph"), tmp_path / "m"
    tables = {name: pd.read_parquet(tmp_path / f"{name}.parquet") for name in names}
    tables["ratings"] = pd.read_parquet(tmp_path / "train")
    for night in list(nights.week(tables))[-2:]:
        summary = nights.refit(night, store, 'prune = "mixture"')
    history = Fit(summary, Location.of(store), None).zarr.attrs["history"]
    objectives = [sweep["objective"] for sweep in history if sweep["phase"] == "e_step"]
    assert summary["warm_start"]
    assert summary["graphs"]["user"]["kept"] < 0.8 * summary["graphs"]["user"]["edges"]
    assert max(objectives) < 1.05 * objectives[0]


def test_factors_are_carried_over_by_id_into_new_units(data, tmp_path):
    old = fit(data, tmp_path / "old", ridge=1, graph_weight=0.5)
    train = data.train[data.train.user % 7 > 0].assign(rating=lambda rows: 3 * rows.rating)
    strangers = pd.DataFrame({"user": "new", "item": [-5, 3], "rating": 9})
    problem, _ = load(Data(pd.concat([train, strangers])), tmp_path / "new", blocks=3)
    carried, stored = carried_factors(problem, old.model, "before_final/"), old.zarr
    ids = {side: problem.dataset.ids(side).read().tolist() for side in ("user", "item")}
    users, items = whole(carried, "user"), whole(carried, "item")
    assert not users[ids["user"].index("new")].any()
    for user, item in train[["user", "item"]][:50].to_numpy():
        u, v = users[ids["user"].index(str(user))], items[ids["item"].index(item)]
        was = [stored[f"{side}/before_final"] for side in ("user", "item")]
        score = (
            was[0]["factors"][user] @ was[1]["factors"][item]
            + was[0]["bias"][user]
            + was[1]["bias"][item]
        )
        now = problem.scaling.mean + problem.scaling.scale * (u[:-1] @ v[:-1] + u[-1] + v[-1])
        assert now == pytest.approx(
            old.model.scaling.mean + old.model.scaling.scale * score, abs=1e-4
        )


def test_the_summary_counts_edges_that_were_dropped_and_restored(tables, tmp_path):
    before, *_, after = nights.week(tables)
    gone = after | {"user_graph": after["user_graph"].query("source != 3 and target != 3")}
    summaries = [nights.refit(night, tmp_path / "m", QUICK) for night in (before, gone)]
    for side in ("user", "item"):
        old, new = (Fit(s, Location.of(tmp_path / "m"), None).edges(side) for s in summaries)
        both, graph = old.merge(new, on=["source", "target"]), summaries[1]["graphs"][side]
        assert graph["newly_dropped"] == (both.kept_x & ~both.kept_y).sum() > 0
        assert graph["restored"] == (~both.kept_x & both.kept_y).sum() > 0


def test_warm_starts_do_not_leak_the_held_out_ratings(tables, tmp_path):
    """With rank to spare, factors that had seen the slice would remember it."""
    noise = np.random.default_rng(0).standard_normal(len(tables["ratings"]))
    ratings, errors = tables["ratings"].assign(rating=noise), []
    for missing in (2, 1, 0):
        summary = nights.refit(
            {"ratings": ratings[missing:]}, tmp_path / "m", "ridge = 0.5\nrank = 40"
        )
        errors.append(held_out_score(summary).value)
    assert summary["warm_start"]
    assert errors == pytest.approx([errors[0]] * 3, rel=0.01)


BAD_NIGHTS = {
    "RMSE rose": lambda t: (
        t
        | {
            "ratings": t["ratings"].assign(
                rating=t["ratings"].rating.sample(frac=1, random_state=0).to_numpy()
            )
        }
    ),
    "ratings fell": lambda t: t | {"ratings": t["ratings"][::2]},
    "item edges fell": lambda t: t | {"item_graph": t["item_graph"][::2]},
    "lost their spread": lambda t: t | {"ratings": t["ratings"].assign(rating=3)},
}


@pytest.mark.parametrize("reason", BAD_NIGHTS)
def test_a_bad_night_is_held_back_and_kept_for_a_look(graem, tables, files, tmp_path, reason):
    store = tmp_path / "m"
    good = nights.refit(tables, store, QUICK)["version"]
    bad = nights.refit(BAD_NIGHTS[reason](tables), store, QUICK)
    assert (bad["outcome"], bad["current"]) == ("held_back", good)
    assert reason in " ".join(bad["gate"]["reasons"])
    assert graem("evaluate", store, files.test, "--version", bad["version"]).status == 0
    assert graem("evaluate", store, files.test, "--json").json["version"] == good


def test_bad_nights_exit_with_3_and_displace_no_good_version(graem, tables, tmp_path):
    store, keep = tmp_path / "m", "keep = 2"
    good = [
        nights.refit(night, store, QUICK, keep)["version"]
        for night in list(nights.week(tables))[-3:]
    ]
    for _ in range(2):
        nights.refit(BAD_NIGHTS["ratings fell"](tables), store, QUICK, keep)
    held = graem("run", tmp_path / "m.toml")
    assert (held.status, "Held back" in held.out, "ratings fell" in held.out) == (3, True, True)
    rows = graem("versions", store, "--json").json["versions"]
    assert [row["status"] for row in rows] == ["earlier", "current", "held_back", "held_back"]
    assert [row["version"] for row in rows[:2]] == good[1:]
    assert graem("run", tmp_path / "m.toml", "--force", "--json").json["published"]
    assert graem("rollback", store, "--json").json["version"] == good[2]


def test_changed_settings_or_a_damaged_version_start_cold(tables, tmp_path):
    nights.refit(tables, tmp_path / "m", QUICK)
    second = nights.refit(tables, tmp_path / "m", QUICK + "rank = 12")
    assert (second["outcome"], second["warm_start"]) == ("published", None)
    (tmp_path / "m/versions" / second["version"] / "item/before_final/factors/c/0/0").unlink()
    third = nights.refit(tables, tmp_path / "m", QUICK + "rank = 12")
    assert (third["outcome"], third["warm_start"]) == ("published", None)
    assert third["gate"]["against"] == second["version"]


@pytest.mark.parametrize("harm", ["pointer", "manifests"])
def test_damage_does_not_open_the_gate(graem, tables, tmp_path, harm):
    store, half = tmp_path / "m", BAD_NIGHTS["ratings fell"](tables)
    nights.refit(tables, store, QUICK)
    nights.refit(half, store, QUICK, "[gate]\nmax_shrink = 1\ntolerance = 9")
    assert graem("rollback", store).status == 0
    for file in store.glob("current.json" if harm == "pointer" else "versions/*/zarr.json"):
        file.write_text("{")
    assert nights.refit(half, store, QUICK, "keep = 2")["outcome"] == "held_back"


def test_an_outage_is_no_bad_input_but_a_refusal_is(graem, tmp_path, monkeypatch):
    """Schedulers try again after exit status 1, and not after 2."""
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    ratings = f"{new_bucket()}/r.csv"
    for harm, status in ((500, 1), (403, 2)):
        with faulty_s3(lambda request, harm=harm: harm):
            assert graem("fit", ratings, "--out", tmp_path).status == status


def test_scratch_inside_the_input_is_refused(graem, files, tmp_path):
    (folder := tmp_path / "in").mkdir()
    shutil.copy(files.train, folder)
    assert "lies in" in graem("fit", folder, "--out", tmp_path / "m", "--scratch", folder).refusal


def test_a_slow_run_does_not_replace_a_later_one(tables, tmp_path):
    before, after = list(nights.week(tables))[-2:]
    nights.refit(before, tmp_path / "m", QUICK)
    later = []

    def overtake(event):
        if event == PhaseStarted("write"):
            later.append(nights.refit(after, tmp_path / "m", QUICK)["version"])

    job = read_job(Location.of(tmp_path / "m.toml"), date.today())
    slow = Refit.open(job, Reporter(overtake)).run(InlineRunner(), force=True)
    assert (slow["outcome"], slow["current"]) == ("superseded", later[0])
    assert (tmp_path / "m/versions" / slow["version"] / "zarr.json").exists()


def test_a_night_that_was_stopped_goes_on(tables, tmp_path):
    nights.refit(tables, tmp_path / "m", QUICK)
    job = read_job(Location.of(tmp_path / "m.toml"), date.today())

    def stop(event):
        if event == PhaseStarted("write"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Refit.open(job, Reporter(stop)).run(InlineRunner(), force=True)
    resumed = Refit.open(job, Reporter()).run(InlineRunner(), force=True)
    assert (resumed["outcome"], resumed["seconds"]["ingest"]) == ("published", 0)


def test_ranking_refits_warm_and_a_shuffled_night_is_held_back(tmp_path):
    clicks = planted_clicks(users=600, items=400, clicks=9000)
    files, model = clicks.write(tmp_path), 'objective = "ranking"'
    tables = {"ratings": clicks.train[["user", "item"]], "user_graph": clicks.graphs["user"]}
    for night in nights.compare(tables, files.test, tmp_path, model, count=3):
        assert (night.outcome, night.sweeps <= 8) == ("published", True)
        assert night.test_change > -0.04
    shuffled = tables["ratings"].assign(
        item=np.random.default_rng(0).permutation(clicks.train.item)
    )
    summary = nights.refit(tables | {"ratings": shuffled}, tmp_path / "warm")
    assert summary["outcome"] == "held_back"
    assert any("the held-out NDCG fell" in reason for reason in summary["gate"]["reasons"])
