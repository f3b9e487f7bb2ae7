"""Learns the weights of a score's terms on the latest events, and leaves out the useless ones.

Each of a few simple scores proposes candidate items for a sample of users, and a softmax over those
gives weights. The blend then proposes its own best items, and the weights are fitted again.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from graem_dask._cluster.blocks import each
from graem_dask._cluster.refs import Ref, result_of
from graem_dask._kernels.jit import Offsets
from graem_dask._model.data.factors import Factors
from graem_dask._model.data.problem import Problem
from graem_dask._model.ranking.held_out import HeldOutLists, mean_ndcg
from graem_dask._model.ranking.shortlists import Doubles, Shortlister, Shortlists
from graem_dask._model.time.softmax import Gaussian, fit_softmax
from graem_dask._scores import Breakdown, Score, ndcg_score
from graem_dask._scoring.batches import Users
from graem_dask._scoring.scorer import TopLists
from graem_dask._scoring.time_terms import TIME_TERMS
from graem_dask._sides import Side
from graem_dask._store.dataset import StoredEvents
from graem_dask._summary import BlendSummary

Groups = dict[str, list[str]]  # names of terms, which are kept or left out together

# The terms that propose candidates, each with the trend to break its ties.
_PROPOSERS = (
    "factors",
    "trend_fast",
    "trend_medium",
    "after_latest",
    "after_all",
    "like_latest",
    "user_neighbour",
    "own_by_age",
)
_PROPOSED, _PROPOSED_BY_BLEND = 50, 100  # candidates for each user
# The earlier night's precision of the weights is multiplied by 0.7 ^ min(1, new events / 500).
_ENOUGH_EVENTS, _MEMORY = 500, 0.7
_LEAST_WALD = 3  # a group of n terms is kept if its Wald statistic is at least 3 (n + 1)
_LEAST_REPEATS = 0.02  # of the held-out pairs, for lists with seen items to get their own weights


class Learnt(NamedTuple):
    """The weights for one kind of list."""

    terms: list[str]
    belief: Gaussian  # about all of them, for the next night
    weights: Doubles  # 0 for those that are left out

    def by_name(self) -> dict[str, float]:
        return dict(zip(self.terms, self.weights.tolist(), strict=True))


@dataclass(frozen=True)
class Blend:
    for_new: Learnt  # for lists of items that the user has not had
    with_seen: Learnt | None
    adds: dict[str, float | None]  # to the NDCG, by group; None for one that is left out
    score: Score | None = None  # by `cross_validated_ndcgs`, if tonight had events to judge

    @property
    def weights(self) -> dict[str, float]:
        return self.for_new.by_name()

    def uses(self, group: str) -> bool:
        """Whether either kind of list has this group of TIME_TERMS."""
        kinds = filter(None, (self.for_new, self.with_seen))
        return any(kind.by_name().get(term.name) for kind in kinds for term in TIME_TERMS[group])

    def summary(self) -> BlendSummary:
        with_seen = self.with_seen.by_name() if self.with_seen else None
        return {"weights": self.weights, "weights_with_seen": with_seen, "adds": self.adds}

    def stored(self) -> list[Any]:
        """Return all that a warm start needs, as JSON."""
        kinds = filter(None, (self.for_new, self.with_seen))
        return [
            [kind.terms, *(part.tolist() for part in (*kind.belief, kind.weights))]
            for kind in kinds
        ]

    @staticmethod
    def of_stored(stored: list[Any] | None, new_events: int) -> "Blend | None":
        """Return an earlier night's blend, less sure of its weights the more events are new."""
        kept = _MEMORY ** min(1, new_events / _ENOUGH_EVENTS)
        kinds = [
            Learnt(terms, Gaussian(np.array(mean), kept * np.array(precision)), np.array(weights))
            for terms, mean, precision, weights in stored or ()
        ]
        return Blend(kinds[0], kinds[1] if kinds[1:] else None, {}) if kinds else None


def learn_blend(
    lists: HeldOutLists, factors: Factors, graphs: list[Side], earlier: Blend | None
) -> Blend:
    """Learn weights for lists of new items, and if users repeat items, for lists with those too."""
    problem, groups = lists.problem, _groups(lists.problem, graphs)
    users, runner = problem.sides["user"], problem.runner
    for_new, with_seen = (earlier.for_new, earlier.with_seen) if earlier else (None, None)
    for_new, adds, ndcg = _learn(lists, factors, lists.relevant, groups, for_new)
    stored = problem.dataset.events("user"), problem.holdout.start, problem.dataset.nodes("item")
    parts = users.map(_late_events, users.nodes.span, each(lists.sample), *stored)
    relevant = runner.task(sp.vstack, result_of(parts), "csr", home=0)
    repeats = runner.task(_share_of_repeats, result_of(relevant), result_of(lists.relevant), home=0)
    if runner.fetch_one(repeats, keep=[relevant]) >= _LEAST_REPEATS or with_seen:
        groups["own_items"] = [term.name for term in TIME_TERMS["own_items"]]
        with_seen, with_seen_adds, _ = _learn(lists, factors, relevant, groups, with_seen)
        adds["own_items"] = with_seen_adds["own_items"]
    return Blend(for_new, with_seen, adds, ndcg_score(ndcg))


def _groups(problem: Problem, graphs: list[Side]) -> Groups:
    """Return the terms for lists of new items. `--neighbour-weight 0` bars the graphs' terms."""
    names = {group: [term.name for term in terms] for group, terms in TIME_TERMS.items()}
    groups = {"factors": ["factors"], "trend": names["trend"], "successors": names["successors"]}
    allowed = [side for side in graphs if problem.settings.neighbour_weight_of(side) != 0]
    if "user" in allowed:
        groups["user_neighbours"] = ["user_neighbour"]
    if "item" in allowed:
        groups["similar_items"] = ["item_neighbour", *names["similar_items"]]
    return groups


def _learn(
    lists: HeldOutLists,
    factors: Factors,
    relevant: Ref[sp.csr_array],
    groups: Groups,
    earlier: Learnt | None,
) -> tuple[Learnt, dict[str, float | None], Breakdown]:
    """Return the weights for one kind of list, what each group adds to its NDCG, and that NDCG."""
    runner = lists.problem.runner
    terms = [term for group in groups.values() for term in group]
    shortlister = Shortlister.of(lists, factors, include_seen="own_items" in groups)
    prior = earlier.belief if earlier and earlier.terms == terms else None

    def examples(proposed: list[Ref[TopLists]]) -> Shortlists:
        return result_of(shortlister.shortlists(proposed, terms, relevant))

    proposed = [
        shortlister.proposals({"trend_slow": 1e-4, term: 1}, _PROPOSED)
        for term in _PROPOSERS
        if term in terms
    ]
    first = runner.fetch_one(runner.task(fit_softmax, examples(proposed), prior, home=0), proposed)
    proposed.append(
        shortlister.proposals(
            dict(zip(terms, first.mean.tolist(), strict=True)), _PROPOSED_BY_BLEND
        )
    )
    members = [np.isin(terms, group) for group in groups.values()]
    users = result_of(lists.users)
    fitting = runner.task(_fit_and_judge, examples(proposed), prior, members, users, home=0)
    belief, weights, adds, ndcg = runner.fetch_one(fitting)
    by_group = {
        g: float(add) if weights[m].any() else None
        for g, m, add in zip(groups, members, adds, strict=True)
    }
    return Learnt(terms, belief, weights), by_group, ndcg


def _fit_and_judge(
    examples: Shortlists, prior: Gaussian | None, groups: list[Any], users: Users
) -> tuple[Gaussian, Doubles, Doubles, Breakdown]:
    """Return the belief about all weights, the weights to use, the NDCG that each group adds, and
    the blend's own. `groups` are masks of the terms."""
    belief = fit_softmax(examples, prior)
    left_out = _could_be_chance(belief, groups)
    weights = belief.without(left_out)[0]
    others = [examples.ndcg(belief.without(left_out | group)[0]) for group in groups]
    adds = examples.ndcg(weights) - np.array(others)
    ndcgs = cross_validated_ndcgs(examples, prior, groups)
    return belief, weights, adds, mean_ndcg(ndcgs / max(1, len(ndcgs)), users)


def cross_validated_ndcgs(
    examples: Shortlists, prior: Gaussian | None, groups: list[Any]
) -> Doubles:
    """Score each half of the users with the terms and weights that the other half chooses."""
    halves, ndcgs = [slice(first, None, 2) for first in (0, 1)], np.zeros(len(examples.values))
    for training, test in (halves, halves[::-1]):
        belief = fit_softmax(examples.of_users(training), prior)
        weights = belief.without(_could_be_chance(belief, groups))[0]
        ndcgs[test] = examples.of_users(test).ndcgs(weights)
    return ndcgs


def _could_be_chance(belief: Gaussian, groups: list[Any]) -> Any:
    """Return a mask of the terms to leave out: each group whose weights could be chance, the
    weakest first. The first group, the factors, always stays."""
    left_out, kept = np.zeros(len(belief.mean), bool), groups[1:]
    while kept:
        so_far = belief.without(left_out)[1]
        walds = [
            (belief.without(left_out | group)[1] - so_far) / (1 + group.sum()) for group in kept
        ]
        if min(walds) >= _LEAST_WALD:
            break
        left_out |= kept.pop(int(np.argmin(walds)))
    return left_out


def _late_events(
    span: range, sample: Offsets, events: StoredEvents, since: float, items: int
) -> sp.csr_array:
    """Return the items that a block's sampled users had from `since` on, repeats among them."""
    users, columns, times = events.read(span)
    is_late = times >= since
    entries = np.ones(is_late.sum(), bool), (users[is_late], columns[is_late])
    return sp.csr_array(entries, (len(span), items))[sample]


def _share_of_repeats(all_late: sp.csr_array, new: sp.csr_array) -> float:
    return 1 - int(new.nnz) / max(1, int(all_late.nnz))
