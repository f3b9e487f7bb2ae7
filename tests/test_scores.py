import pytest

from graem_dask._scores import RMSE, Metric, Score
from graem_dask._summary import held_out_score

HITS = Metric("hits", "hits", higher_is_better=True)


@pytest.mark.parametrize(("metric", "good", "bad"), [(RMSE, 0.9, 1.0), (HITS, 1.1, 1.0)])
def test_comparisons_follow_the_metrics_direction(metric, good, bad):
    good, bad = Score(metric, good), Score(metric, bad)
    assert good.beats(bad)
    assert not bad.beats(good)
    assert not good.beats(good)
    assert bad.improved_by(0.1).value == pytest.approx(good.value)
    assert bad.is_worse_than(good, by=0.05)
    assert not bad.is_worse_than(good, by=0.15)
    assert (good.is_near(bad, 0.11), good.is_near(bad, 0.09)) == (True, False)


def test_a_summarys_score_is_that_of_the_last_fit_that_ran():
    values = {"no_graph": 0.9, "given_graph": 0.95, "pruned_graph": None}
    assert held_out_score({"held_out": {"rmse": values}}) == Score(RMSE, 0.95)
    assert held_out_score({"held_out": {"rmse": dict.fromkeys(values)}}) is None
