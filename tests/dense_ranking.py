"""The model of docs/ranking.md as dense matrices, from the tables themselves."""

import numpy as np


class DenseRanking:
    def __init__(self, data, is_trained, hyper):
        self.hyper, table = hyper, data.train
        shape = [max(table[s].max(), data.graphs[s].max().target) + 1 for s in ("user", "item")]
        self.has, self.held_out, confidence = np.zeros((3, *map(int, shape)))
        self.held_out[table.user[~is_trained], table.item[~is_trained]] = 1
        strength = (1 + np.log(table.plays / table.plays.min())) ** hyper.confidence_exponent
        confidence[table.user, table.item] = strength * table.get("w", 1) * is_trained
        self.has[confidence > 0] = 1
        self.sizes = n, m = self.has.sum(axis=1) + 1, self.has.sum(axis=0) + 1
        confidence *= np.outer(n**-0.25, m**-hyper.popularity_exponent)
        self.confidence = confidence / confidence[self.has > 0].mean()
        p, q = n**0.75, m**hyper.popularity_exponent
        self.unseen = hyper.unseen_weight * np.outer(p / p.mean(), q / q.mean())
        self.adjacency = {}
        for side, nodes in zip(("user", "item"), self.has.shape, strict=True):
            edges, matrix = data.graphs[side], np.zeros((nodes, nodes))
            matrix[edges.source, edges.target] = edges.weight
            self.adjacency[side] = matrix + matrix.T

    def precision(self, side):
        ridge = self.hyper.ridge * (self.confidence + self.unseen).sum(axis=int(side == "user"))
        roots = np.maximum(self.adjacency[side].sum(axis=1), 1e-9) ** 0.5
        links = (
            self.hyper.graph_weight * ridge.mean() * self.adjacency[side] / np.outer(roots, roots)
        )
        return np.diag(ridge + links.sum(axis=1)) - links

    def solve(self, side, other):
        confidence, unseen = (m if side == "user" else m.T for m in (self.confidence, self.unseen))
        rank, matrix = other.shape[1], np.kron(self.precision(side), np.eye(other.shape[1]))
        for row, weights in enumerate(confidence + unseen):
            own = slice(row * rank, (row + 1) * rank)
            matrix[own, own] += other.T * weights @ other
        return np.linalg.solve(matrix, (confidence @ other).ravel()).reshape(-1, rank)

    def objective(self, users, items):
        scores = users @ items.T
        loss = (self.confidence * (1 - scores) ** 2 + self.unseen * scores**2).sum()
        priors = users.T @ self.precision("user") @ users + items.T @ self.precision("item") @ items
        return loss + np.trace(priors)

    def neighbours_term(self):
        users, items = (
            links
            * ((links > 0).sum(axis=1) ** 0.5 / links.sum(axis=1).clip(1e-9))[:, None]
            / sizes**0.5
            for links, sizes in zip(self.adjacency.values(), self.sizes, strict=True)
        )
        by_users = self.hyper.user_neighbour_weight * users @ self.has
        return by_users + self.hyper.item_neighbour_weight * self.has @ items.T

    def co_occurrence(self):
        """Every edge of the item-to-item graph."""
        (n, m), has = self.sizes, self.has
        edges = (has / n[:, None]).T @ has / np.outer(m**0.5, m**0.3)
        return edges - np.diag(np.diag(edges))

    def co_occurrence_term(self):
        sums = self.has @ self.co_occurrence() / self.has.sum(axis=1, keepdims=True).clip(1) ** 0.5
        return self.hyper.co_occurrence_weight * sums


def ndcg(scores, seen, liked, k=20):
    gains, figures = 1 / np.log2(np.arange(k) + 2), []
    for own, banned, wanted in zip(scores, seen, liked, strict=True):
        if wanted.any():
            top = [item for item in np.argsort(-own, kind="stable") if not banned[item]][:k]
            figures.append(wanted[top] @ gains[: len(top)] / gains[: int(wanted.sum())].sum())
    return np.mean(figures)
