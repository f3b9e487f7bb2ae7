"""The parts of `--prune evidence`, against brute force and an independent regression."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import PolynomialFeatures

from graem_dask._kernels.lanes import LANES
from graem_dask._kernels.pairs import HUB, NO_NODE, Pairs, list_weights
from graem_dask._kernels.sparse import as_rows
from graem_dask._model.evidence.classifier import learn
from graem_dask._model.evidence.findings import LEAST_SCORE, trust_of
from graem_dask._model.evidence.profiles import PairFeaturiser, Profiles, join_profiles

NODES, OTHERS = HUB + 200, HUB + 300


class World:
    """Dense matrices. Nodes 0 and 1 are hubs, and 1 and 2 have rated nearly everything."""

    def __init__(self, rng):
        density = np.r_[0.95, 0.9, 0.3, np.full(NODES - 3, 0.008)][:, None]
        upper = np.triu(rng.random((NODES, NODES)) < density, 1)
        self.linked = upper | upper.T
        self.rated = rng.random((NODES, OTHERS)) < np.roll(density, 1)
        self.trained = self.rated & (rng.random(self.rated.shape) < 0.8)
        self.degrees = self.linked.sum(axis=1)
        self.x = rng.standard_normal((NODES, LANES)).astype(np.float32)

    def profiles(self):
        neighbours = sp.csr_array(self.linked * list_weights(self.degrees))
        rated = sp.csr_array(self.rated, dtype=np.float32)
        rated.data[:] = (self.trained * list_weights(self.trained.sum(axis=0)))[self.rated]
        sizes, directions = self.trained.sum(axis=1), np.hstack([self.x, self.linked @ self.x])
        lists = as_rows(neighbours), as_rows(rated)
        nodes = np.arange(NODES, dtype=np.int32)
        return Profiles(nodes, *lists, sizes.astype(np.int32), directions)

    def pairs(self, rng):
        """Edges, and pairs with and without skips. Many have a hub at one end."""
        ends = np.where(
            rng.random((2, 400)) < 0.3,
            rng.integers(4, size=(2, 400)),
            rng.integers(NODES, size=(2, 400)),
        )
        i, j = ends[:, ends[0] != ends[1]]
        i, j = np.sort(i), j[np.argsort(i)]
        a, b = (
            np.array([rng.choice(np.flatnonzero(self.linked[n])) for n in end]) for end in (i, j)
        )
        nobody, apart = np.full(len(i), NO_NODE), ~self.linked[i, j]
        kinds = [i, a, a, i], [i, j, nobody, nobody], np.array([i, j, a, b])[:, apart]
        return Pairs(*np.hstack(kinds, dtype=np.int32))

    def describe(self, i, j, *skips):
        near = {
            n: self.linked[n] & (np.arange(NODES) != s) for n, s in zip((i, j), skips, strict=True)
        }
        weights, common = list_weights(self.degrees) / 1024, near[i] & near[j]
        through = weights * (self.degrees < HUB) * (self.degrees[[i, j]].max() < HUB)
        paths = through[near[i]] @ self.linked[near[i]][:, near[j]] @ through[near[j]]
        likeness = (
            list_weights(self.trained.sum(axis=0))[self.trained[i] & self.trained[j]].sum() / 1024
        )
        (d, n, i), (e, m, j) = sorted((near[k].sum(), self.trained[k].sum(), k) for k in (i, j))
        x, y = self.x[[i, j]]
        s, t = (v / np.sqrt(v @ v + 1e-6) for v in (near[i] @ self.x, near[j] @ self.x))
        amounts = [d, e, n, m, 10 * weights[common].sum(), 10 * likeness, 10 * paths]
        counts = common.sum(), (self.rated[i] & self.rated[j]).sum(), self.linked[i, j]
        return [*np.log1p(amounts), x @ y, s @ t, s @ y, x @ t], counts


@pytest.fixture(scope="module")
def world():
    return World(np.random.default_rng(0))


def test_traits_and_counts_are_those_of_brute_force(world):
    pairs = world.pairs(np.random.default_rng(1))
    described = PairFeaturiser(world.profiles(), NODES, OTHERS).describe(pairs)
    traits, counts = zip(*(world.describe(*pair) for pair in zip(*pairs, strict=True)), strict=True)

    np.testing.assert_array_equal(described.counts, counts)
    np.testing.assert_allclose(described.traits[:, :11], traits, atol=1e-4)


def test_both_directions_of_an_edge_get_the_same_bits_from_any_table(world):
    whole = world.profiles()
    sources, targets = np.argwhere(world.linked[2:40]).T.astype(np.int32).copy()
    sources += 2
    needed = np.union1d(sources, targets)
    halo = join_profiles([whole.take(needed[:9]), whole.take(needed[9:])])

    there = PairFeaturiser(halo, NODES, OTHERS).describe(Pairs.of_edges(sources, targets))
    back = PairFeaturiser(whole, NODES, OTHERS).describe(Pairs.of_edges(targets, sources))
    np.testing.assert_array_equal(there.traits, back.traits)


def traits(rng, count, shift=0.0, spread=1.0):
    return np.pad(rng.normal(shift, spread, (count, 4)), ((0, 0), (0, LANES - 4))).astype(
        np.float32
    )


def test_the_classifier_is_a_ridge_regression_on_products():
    rng = np.random.default_rng(0)
    edges, drawn = traits(rng, 1000, 0.5, 0.7), traits(rng, 3000)
    both = np.vstack([edges, drawn])
    terms = PolynomialFeatures(include_bias=False).fit_transform(
        (both[:, :4] - both[:, :4].mean(0)) / both[:, :4].std(0)
    )
    expected = LogisticRegression(C=1 / 30, tol=1e-8).fit(terms, np.arange(4000) < 1000)

    ratios = learn(edges, drawn).classifier.log_ratios(both)
    assert np.median(abs(ratios - np.log(3) - expected.decision_function(terms))) < 0.05


@pytest.mark.parametrize("share", [0, 0.3, 1])
def test_the_share_of_random_edges_is_found(share):
    rng, random = np.random.default_rng(0), int(3000 * share)
    edges = np.vstack([traits(rng, random), traits(rng, 3000 - random, 2)])
    assert learn(edges, traits(rng, 9000)).random_share(0.5) == pytest.approx(share, abs=0.05)


def test_a_few_random_edges_are_not_learnt_by_heart():
    rng = np.random.default_rng(0)
    pairs = rng.standard_normal((10, 750, LANES), np.float32)
    assert np.mean([learn(own[:150], own[150:]).random_share(0.5) for own in pairs]) > 0.9


def test_trust_rises_from_0_to_the_share_that_chance_leaves():
    scores = np.linspace(-8, 8, 161, dtype=np.float32)
    trust = trust_of(scores)

    assert (np.diff(trust, prepend=0) > 0).all()
    np.testing.assert_allclose(trust[scores > 0.7], 1 - np.exp(-scores[scores > 0.7]), atol=1e-3)
    assert trust_of(np.float32(LEAST_SCORE)) == pytest.approx(0.02, abs=1e-3)
