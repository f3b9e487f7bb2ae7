"""Weights folded users' edges by trust, which is the evidence, from 0 to 1, that an edge joins
users who are more alike than chance."""

import numpy as np
import scipy.sparse as sp

from graem_dask._ids.arrays import UNKNOWN
from graem_dask._kernels.jit import Indices, Vector
from graem_dask._kernels.pairs import Pairs, list_weights
from graem_dask._kernels.sparse import as_rows
from graem_dask._model.evidence.classifier import Classifier
from graem_dask._model.evidence.findings import LEAST_SCORE, trust_of
from graem_dask._model.evidence.profiles import PairFeaturiser, Profiles
from graem_dask._serve.predictor import Predictor
from graem_dask._store.model import StoredModel


def weighted_by_trust(
    model: StoredModel,
    predictor: Predictor,
    rows: Indices,
    ratings: sp.csr_array,
    graph: sp.csr_array,
) -> sp.csr_array:
    """Return `graph` with each edge's weight multiplied by its trust: the stored value for an edge
    of the fit, and the edge classifier's estimate for a new one. If the model has no classifier,
    return `graph` unchanged.

    `graph` is the `history_graph` of the folded users, who have these `rows` in the model and these
    `ratings`.
    """
    if not (graph.nnz and model.has("user", "trust/form")):
        return graph
    count, size = predictor.users.size, graph.shape[1]
    folded = np.where(rows == UNKNOWN, np.arange(count, size), rows).astype(np.int32)
    sources = np.repeat(folded, np.diff(graph.indptr))
    targets = np.append(np.arange(count, dtype=np.int32), folded)[graph.indices]
    stored, degrees = _stored_edges(model, folded, size)
    trust = stored[sources, targets] - 1
    if (is_new := trust < 0).any():
        added = _symmetric(sources[is_new], targets[is_new], trust[is_new], size)
        nodes = np.union1d(folded, (stored + added)[folded].indices).astype(np.int32)
        neighbours = (_stored_edges(model, nodes, size)[0] + added)[nodes]
        neighbours.data = list_weights((degrees + np.diff(added.indptr))[neighbours.indices])
        rated = _rated_items(predictor, nodes, folded, ratings)
        new_edges = Pairs.of_edges(sources[is_new], targets[is_new])
        trust[is_new] = _predict_trust(model, nodes, neighbours, rated, new_edges)
    weighted = sp.csr_array((graph.data * trust, graph.indices, graph.indptr), graph.shape)
    weighted.eliminate_zeros()
    return weighted


def _stored_edges(model: StoredModel, nodes: Indices, size: int) -> tuple[sp.csr_array, Indices]:
    """Return the fit's input edges that touch `nodes`, as a symmetric matrix, and every node's
    degree. An entry is 1 plus the edge's trust, so that a trust of 0 differs from no edge."""
    is_wanted, degrees, parts = np.zeros(size, bool), np.zeros(size, np.int32), []
    is_wanted[nodes] = True
    names = "source", "target", "trust"
    columns = (model.array("user", f"edges/{name}").open() for name in names)
    for source, target, trust in zip(*columns, strict=True):
        np.add.at(degrees, np.append(source, target), np.int32(1))
        wanted = is_wanted[source] | is_wanted[target]
        parts.append((source[wanted], target[wanted], 1.0 + trust[wanted].astype(float)))
    sources, targets, values = map(np.concatenate, zip(*parts, strict=True))
    return _symmetric(sources, targets, values, size), degrees


def _symmetric(sources: Indices, targets: Indices, values: Vector, size: int) -> sp.csr_array:
    """Return the adjacency matrix of these edges, with each in both directions."""
    one_way = sp.csr_array((values, (sources, targets)), (size, size))
    return one_way + one_way.T


def _rated_items(
    predictor: Predictor, nodes: Indices, folded: Indices, ratings: sp.csr_array
) -> sp.csr_array:
    """Return the items that each of `nodes` has rated, weighted in proportion to
    `1 / sqrt(the item's rating count)`. For the `folded` users, `ratings` replaces what is
    stored."""
    stored = predictor.rated[np.where(nodes < predictor.users.size, nodes, UNKNOWN)]
    rows = np.arange(len(nodes))
    rows[nodes.searchsorted(folded)] = len(nodes) + np.arange(len(folded))
    rated = sp.vstack([stored, ratings], format="csr")[rows]
    rated.data = list_weights(predictor.items.rating_counts[rated.indices])
    return rated


def _predict_trust(
    model: StoredModel, nodes: Indices, neighbours: sp.csr_array, rated: sp.csr_array, edges: Pairs
) -> Vector:
    """Return the trust of new edges. The stored classifier scores each by how far its two ends'
    neighbours and rated items overlap, and an edge that scores too low gets 0."""
    lists = as_rows(neighbours.sorted_indices()), as_rows(rated.sorted_indices())
    sizes = np.diff(rated.indptr).astype(np.int32)
    no_directions = np.zeros((len(nodes), 0), np.float32)
    profiles = Profiles(nodes, *lists, sizes, no_directions)
    featuriser = PairFeaturiser(profiles, neighbours.shape[1], rated.shape[1])
    classifier = Classifier(*(model.array("user", f"trust/{n}").read() for n in Classifier._fields))
    scores = classifier.log_ratios(featuriser.describe(edges).traits)
    return trust_of(scores) * (scores >= LEAST_SCORE)
