"""The rating model written out densely: the half-step's system, and the M-step's scores."""

import numpy as np

from graem_dask._sides import other_side
from tests.support import laplacian, training_triples, triples, whole


def dense_terms(factors, side, prior, sigma, graph_in_prior):
    """Return the covariance term and the product term of each entry of the input graph."""
    problem, x = factors.problem, whole(factors, side)
    own, index, _ = training_triples(problem, side)
    z = whole(factors, other_side(side))[index]
    if problem.scaling.biased:
        z[:, -1] = 1
    i, j, _ = triples(problem.runner.fetch(problem.graphs()[side]))
    graph, covariances = laplacian(problem, graph_in_prior), []
    for column in range(problem.columns):
        diagonal = prior.ridge[column] + np.bincount(own, z[:, column] ** 2, len(x))
        precision = (np.diag(diagonal) + prior.weight[column] * graph) / sigma**2
        covariances.append(np.linalg.inv(precision)[i, j])
    rated = np.bincount(own, minlength=len(x)) > 0
    centred = (x - x[rated].mean(axis=0)) * rated[:, None]
    return np.mean(covariances, axis=0), (centred[i] * centred[j]).mean(axis=1)


def prior_precision(problem, prior, nodes):
    """Over the rows of X, stacked."""
    graph = laplacian(problem, prior.graph) if prior.graph else np.zeros((nodes, nodes))
    return np.kron(np.eye(nodes), np.diag(prior.ridge)) + np.kron(graph, np.diag(prior.weight))


def design(factors, side):
    """The ratings as a linear regression on the stacked rows of one side."""
    problem = factors.problem
    own, index, target = training_triples(problem, side)
    z = whole(factors, other_side(side))[index]
    if problem.scaling.biased:
        target, z[:, -1] = target - z[:, -1], 1
    matrix = np.zeros((len(own), problem.dataset.nodes(side), problem.columns))
    matrix[np.arange(len(own)), own] = z
    return matrix.reshape(len(own), -1), target
