"""Groups and matches the factors of several chains, from inner products alone."""

from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment

from gpdpfa._posterior.factors import Factors
from gpdpfa._types import Array


def group(products: Array, weights: Array, n_groups: int) -> Array:
    """Groups x members: each member's weight in its group. Ward's method gives the start."""
    labels = _ward(products, weights, n_groups)
    for _ in range(50):
        centres = _membership(labels, weights)
        centres /= centres.sum(axis=1, keepdims=True)
        along = centres @ products
        nearest = ((along * centres).sum(axis=1)[:, None] - 2 * along).argmin(axis=0)
        if len(np.unique(nearest)) < len(centres) or np.array_equal(nearest, labels):
            break
        labels = nearest
    return _membership(labels, weights)


def _membership(labels: Array, weights: Array) -> Array:
    return np.asarray((labels == np.unique(labels)[:, None]) * weights)


# SciPy's linkage takes no weights.
def _ward(products: Array, weights: Array, n_groups: int) -> Array:
    sizes, labels, squares = weights.copy(), np.arange(len(weights)), np.diag(products)
    costs = (
        (squares[:, None] + squares - 2 * products)
        * np.outer(sizes, sizes)
        / np.add.outer(sizes, sizes)
    )
    np.fill_diagonal(costs, np.inf)
    for _ in range(len(labels) - n_groups):
        i, j = divmod(int(costs.argmin()), len(labels))
        joined = (sizes[i] + sizes) * costs[i] + (sizes[j] + sizes) * costs[j] - sizes * costs[i, j]
        costs[i] = costs[:, i] = joined / (sizes[i] + sizes[j] + sizes)
        costs[j] = costs[:, j] = costs[i, i] = np.inf
        sizes[i] += sizes[j]
        labels[labels == j] = i
    return np.unique(labels, return_inverse=True)[1]


def cosines(products: Array, a: Array, b: Array) -> Array:
    """Between the rows of two tables of weights over the members."""
    lengths = [np.sqrt(np.maximum(((x @ products) * x).sum(axis=1), 1e-300)) for x in (a, b)]
    return np.asarray(a @ products @ b.T / np.outer(*lengths))


def matches(products: Array, a: Array, b: Array) -> Array:
    """For each row of `a`, the row of `b` that it is paired with, one to one; zeros if none."""
    rows, columns = linear_sum_assignment(cosines(products, a, b), maximize=True)
    result = np.zeros(a.shape)
    result[rows] = b[columns]
    return result


class Members:
    """The factors of several chains, or of one chain's halves, end to end."""

    def __init__(self, parts: list[Factors]) -> None:
        self.parts, self.owners = parts, np.repeat(np.arange(len(parts)), list(map(len, parts)))
        self.shares = np.concatenate([part.shares for part in parts]) / len(parts) + 1e-300
        self.products, self.root_products = np.zeros((2, len(self.owners), len(self.owners)))
        for run in parts[0].runs():
            loadings = np.vstack([part.columns(run) for part in parts]).astype(np.float32)
            self.products += loadings @ loadings.T
            roots = np.sqrt(loadings)
            self.root_products += roots @ roots.T

    @cached_property
    def likeness(self) -> Array:
        """In square roots of the loadings, and of the shares of each step, in equal parts."""
        first = self.parts[0]
        strengths = np.hstack([part.strengths[first.fit.data.observed] for part in self.parts])
        strengths /= np.maximum(strengths.sum(axis=1, keepdims=True), 1e-300)
        roots = np.sqrt(strengths / np.maximum(strengths.sum(axis=0), 1e-300))
        return np.asarray(self.root_products / max(len(first.mode_sizes), 1) + roots.T @ roots)

    def grouped(self, parts: list[int], n_groups: int) -> Array:
        """Groups x members, from these parts alone."""
        chosen = np.flatnonzero(np.isin(self.owners, parts))
        result = np.zeros((min(n_groups, len(chosen)), len(self.owners)))
        if len(result):
            result[:, chosen] = group(
                self.likeness[np.ix_(chosen, chosen)], self.shares[chosen], n_groups
            )
        return result

    def own(self, part: int) -> Array:
        return np.diag(self.shares)[self.owners == part]

    def agreement(self, groups: Array, a: Array, b: Array) -> Array:
        """The cosine between each group's matches among `a` and among `b`."""
        found = [matches(self.products, groups, side) for side in (a, b)]
        return np.clip(np.diag(cosines(self.products, *found)), 0, 1)
