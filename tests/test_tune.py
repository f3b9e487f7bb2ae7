"""`graem tune`, and the validation that it rests on."""

import tomllib

import numpy as np
import pytest

from graem_dask._tune import search
from graem_dask._tune.space import rounds, space_for
from graem_dask._tune.validation import Validation
from tests.support import (
    Data,
    fit_files,
    load,
    planted,
    planted_clicks,
    planted_log,
    training_triples,
    triples,
)

FIXED = "--ridge=0.5", "--graph-weight=0.5", "--sweeps=4"


def test_a_trial_is_judged_on_ratings_that_it_never_sees(data, tmp_path):
    problem, _ = load(data, tmp_path, blocks=3)
    validation, runner = Validation.of(problem, 1), problem.runner

    def pairs(of, side):
        own, other, _ = triples(
            [b.training(with_held_out=True) for b in runner.fetch(of.sides[side].ratings)]
        )
        return set(zip(*((own, other) if side == "user" else (other, own)), strict=True))

    held_out = triples(
        [b.held_out() for b in runner.fetch(validation._judged.sides["user"].ratings)]
    )
    trained, judged = pairs(validation.training, "user"), set(zip(*held_out[:2], strict=True))
    assert trained == pairs(validation.training, "item") == pairs(problem, "user") - judged
    assert (len(trained), len(judged)) == (
        validation.training.counts.ratings,
        pytest.approx(300, abs=50),
    )
    searched = set(zip(*training_triples(validation.training, "user")[:2], strict=True))
    assert searched == set(zip(*training_triples(problem, "user")[:2], strict=True)) - judged


def test_every_setting_is_varied_but_those_that_are_fixed():
    def tried(fixed):
        choices = []
        for some in rounds(
            fixed,
            {"user", "item"},
            lambda among: next(filter(among, choices), None),
            space_for("rating", 0),
        ):
            choices.extend(some)
        return {
            name for choice in choices for name in choice if len({c.get(name) for c in choices}) > 1
        }

    every = {"method", "prune", "rank", "tau", "item_ridge_ratio", "item_weight_ratio"}
    assert tried({}) == every
    assert tried({"rank": 7, "method": "grals"}) == {"item_ridge_ratio", "item_weight_ratio"}


def test_no_method_is_tried_that_refuses_the_fixed_settings():
    first = next(rounds({"user_bias_ridge": 1}, {"user"}, None, space_for("rating", 0)))
    assert {choice["method"] for choice in first} == {"graem", "grals", "pmf"}


def test_the_result_is_a_model_section_that_beats_the_start(graem, cluster, tmp_path):
    """A rank of 3 is planted, and with so weak a ridge a high rank overfits."""
    files, out = planted(noise=0.7).write(tmp_path), tmp_path / "best.toml"
    command = "tune", files.train, *files.graph_flags, *FIXED, "--scheduler", cluster.address
    result = graem(*command, "--folds=1", "--out", out, "--json").json
    best = tomllib.loads(out.read_text())["model"]
    assert (best, result["side_by_side"]) == (result["best"], True)
    assert result["rmse"] <= 1.001 * min(trial["rmse"] for trial in result["trials"])
    start = fit_files(files, tmp_path / "m", **result["trials"][0]["settings"])
    assert fit_files(files, tmp_path / "m", **best).rmse() < start.rmse()
    assert "more than a [model]" in graem(*command, "--out", files.train).refusal


@pytest.mark.slow
def test_big_data_is_tuned_one_distributed_fit_after_another(
    graem, cluster, data, tmp_path, monkeypatch
):
    files = Data(data.train).write(tmp_path)
    command = (
        "tune",
        files.train,
        "--ridge=0.5",
        "--sweeps=1",
        "--method=pmf",
        "--scheduler",
        cluster.address,
        "--folds=2",
    )
    together = graem(*command, "--json").json
    monkeypatch.setattr(search, "_MOST_RATINGS_IN_A_TASK", 0)
    finished = graem(*command, "--blocks=2", "--json")
    assert (finished.json["side_by_side"], finished.err.count("ingest: done")) == (False, 1)
    errors = ([trial["rmse"] for trial in result["trials"]] for result in (together, finished.json))
    np.testing.assert_allclose(*errors, rtol=1e-4)
    assert "[model]\nmethod" in graem(*command[:-3], "--rank=2", "--folds=1").out


@pytest.mark.slow
def test_ranking_is_tuned_by_ndcg(graem, tmp_path):
    files = planted_clicks().write(tmp_path)
    flags = (
        "--objective=ranking",
        "--ridge=0.02",
        "--unseen-weight=0.2",
        "--graph-weight=1",
        "--folds=1",
    )
    result = graem("tune", files.train, *files.graph_flags, *flags, "--threads=1", "--json").json
    scores = {trial["settings"]["method"]: trial["ndcg"] for trial in result["trials"][:2]}
    assert 0.1 < scores["pmf"] < scores["graem"] <= result["ndcg"] < 1
    assert 'objective = "ranking"' in result["model"]


@pytest.mark.slow
def test_a_log_is_tuned_on_its_latest_events_with_the_whole_score(graem, tmp_path):
    train, flags = planted_log().write(tmp_path).train, ("--ridge=0.02", "--unseen-weight=0.2")
    tuned = graem("tune", train, *flags, "--rank=16", "--threads=1", "--folds=2", "--json").json
    assert "--folds has no effect" in tuned["warnings"][0]
    fitted = graem("fit", train, *flags, "--rank=16", "--out", tmp_path / "m", "--json").json
    assert tuned["ndcg"] == pytest.approx(fitted["held_out"]["ndcg"]["model"], rel=0.01)
