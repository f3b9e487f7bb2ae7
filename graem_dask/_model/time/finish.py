"""The last step of a ranking fit that is judged by time: from the factors to the whole score."""

from dataclasses import replace

from graem_dask._model.data.problem import Graphs
from graem_dask._model.output.outcome import Outcome
from graem_dask._model.pruning.kept import kept_graphs
from graem_dask._model.ranking.held_out import HeldOutLists, count_judged
from graem_dask._model.ranking.unknown import with_neighbour_means
from graem_dask._model.time.blend import Blend, learn_blend
from graem_dask._model.time.signals import TimeSignals
from graem_dask._scoring.time_terms import TRENDING
from graem_dask._store.model import StoredModel

_LEAST_JUDGED = 100  # held-out events of returning users, from which to learn weights afresh
_MOST_USERS = 4000  # that the weights are learnt on


def with_time_terms(outcome: Outcome, graphs: Graphs, earlier: StoredModel | None) -> Outcome:
    """Learn the terms' weights on the held-out events, with every term made from the events before
    those, and score the blend. Then make the terms again from all events, to be served.

    The weights of an `earlier` version are the prior.
    """
    factors, graphs = outcome.before_final, graphs | kept_graphs(outcome.prunings)
    problem, timeline = factors.problem, factors.problem.dataset.timeline()
    assert timeline is not None
    scores, judged = dict(outcome.scores), count_judged(problem)
    blend = Blend.of_stored(earlier.group.attributes.get("blend"), judged) if earlier else None
    if judged:
        past = TimeSignals.of(problem, timeline.before(problem.holdout.start))
        for side, graph in graphs.items():
            factors = with_neighbour_means(factors, side, graph, with_held_out=False)
        lists = past.added_to(HeldOutLists.of(problem, graphs, _MOST_USERS))
        scores["trending"] = lists.baseline(TRENDING)
        if blend or judged >= _LEAST_JUDGED:
            blend = learn_blend(lists, factors, [*graphs], blend)
            scores["model"] = blend.score
        del past, lists
    return replace(outcome, scores=scores, blend=blend, signals=TimeSignals.of(problem, timeline))
