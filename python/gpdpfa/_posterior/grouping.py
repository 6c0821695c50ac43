"""Groups and matches the factors of several chains, from inner products alone."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

from gpdpfa._posterior.factors import Factors, modes_side_by_side
from gpdpfa._posterior.loadings import DENSE
from gpdpfa._types import Array

# Both make coarse groups agree between runs; bench/recovery.py shows how well. More fuzziness would
# blur the groups.
FUZZINESS = 1.15
WEIGHT_OF_TIME = 2
# Among more groups than this, members that are far from all would draw several groups to one place,
# and fill their loadings. So none is shared, and Ward's groups stay as they are.
MANY_GROUPS = 100
COPY = 0.98  # From this cosine, in loadings and times together, two groups are one factor.


def group(products: Array, weights: Array, n_groups: int) -> Array:
    """Groups x members: each member's weight in each group, by fuzzy c-means (Bezdek 1981).

    Ward's method gives the starts. Coarse groups have many optima, so they get more of those.
    """
    rng = np.random.default_rng(0)
    n_starts = min(len(weights) // (2 * n_groups), 12)
    tilts = [1.0, *(rng.exponential(size=len(weights)) for _ in range(n_starts - 1))]
    tries = [
        _refine(products, weights, _ward(products, tilt * weights, n_groups)) for tilt in tilts
    ]
    return np.asarray(min(tries, key=lambda found: found[1])[0] * weights)


def _refine(products: Array, weights: Array, labels: Array) -> tuple[Array, float]:
    """Each member's parts in the groups, and their cost. A member between two groups is shared."""
    parts = (labels == np.unique(labels[labels >= 0])[:, None]).astype(float)
    if len(parts) > MANY_GROUPS:
        squares = _distances(products, parts * weights)
        newcomers = np.flatnonzero(labels < 0)
        parts[squares[:, newcomers].argmin(axis=0), newcomers] = 1
        return parts, float((parts * squares * weights).sum())
    for _ in range(100):
        squares = _distances(products, parts**FUZZINESS * weights + 1e-300)
        nearness = (squares.min(axis=0) / squares) ** (1 / (FUZZINESS - 1))
        before = parts
        parts = nearness / nearness.sum(axis=0)
        if abs(parts - before).max() < 1e-3:
            break
    return parts, float((parts**FUZZINESS * squares * weights).sum())


def _distances(products: Array, pulls: Array) -> Array:
    """Groups x members: squared, from the mean of the members by each group's `pulls`."""
    centres = pulls / pulls.sum(axis=1, keepdims=True)
    along = _times(centres, products)
    squares = (along * centres).sum(axis=1)[:, None] - 2 * along + np.diag(products)
    return np.maximum(squares, 1e-12)


def _times(weights: Array, products: Array) -> Array:
    is_dense = np.count_nonzero(weights) >= DENSE * weights.size
    return np.asarray((weights if is_dense else sparse.csr_array(weights)) @ products)


# SciPy's linkage takes no weights.
def _ward(products: Array, weights: Array, n_groups: int) -> Array:
    sizes = weights.copy()
    labels = np.arange(len(weights))
    squares = np.diag(products)
    costs = (
        (squares[:, None] + squares - 2 * products)
        * np.outer(sizes, sizes)
        / np.add.outer(sizes, sizes)
    )
    np.fill_diagonal(costs, np.inf)
    nearest = costs.argmin(axis=1)
    members = np.arange(len(labels))
    for _ in range(len(labels) - n_groups):
        i = costs[members, nearest].argmin()
        i, j = sorted((i, nearest[i]))
        joined = (sizes[i] + sizes) * costs[i] + (sizes[j] + sizes) * costs[j] - sizes * costs[i, j]
        costs[i] = costs[:, i] = joined / (sizes[i] + sizes[j] + sizes)
        costs[j] = costs[:, j] = costs[i, i] = np.inf
        sizes[i] += sizes[j]
        labels[labels == j] = i
        # A union is no nearer to any other than the nearer of its parts was.
        stale = np.flatnonzero(
            ((nearest == i) | (nearest == j) | (members == i)) & (labels == members)
        )
        nearest[stale] = costs[stale].argmin(axis=1)
    return np.unique(labels, return_inverse=True)[1]


def cosines(products: Array, a: Array, b: Array) -> Array:
    """Between the rows of two tables of weights over the members."""
    along = _times(a, products)
    squares = [(along * a).sum(axis=1), (_times(b, products) * b).sum(axis=1)]
    lengths = [np.sqrt(np.maximum(own, 1e-300)) for own in squares]
    return np.asarray(_times(b, along.T).T / np.outer(*lengths))


def matches(products: Array, a: Array, b: Array) -> Array:
    """For each row of `a`, the row of `b` that it is paired with, one to one; zeros if none."""
    rows, columns = linear_sum_assignment(cosines(products, a, b), maximize=True)
    result = np.zeros(a.shape)
    result[rows] = b[columns]
    return result


class Members:
    """The factors of several chains, or of one chain's halves, end to end."""

    def __init__(self, parts: list[Factors]) -> None:
        self.parts = parts
        self.owners = np.repeat(np.arange(len(parts)), list(map(len, parts)))
        self.shares = np.concatenate([part.shares for part in parts]) / len(parts) + 1e-300
        self.modes = modes_side_by_side(parts)

    @cached_property
    def products(self) -> Array:
        """Of the loadings."""
        return np.asarray(sum(mode.gram() for mode in self.modes))

    @cached_property
    def likeness(self) -> Array:
        """In square roots of the loadings, and of the shares of each step."""
        first = self.parts[0]
        strengths = np.hstack([part.strengths[first.fit.data.observed] for part in self.parts])
        strengths /= np.maximum(strengths.sum(axis=1, keepdims=True), 1e-300)
        roots = np.sqrt(strengths / np.maximum(strengths.sum(axis=0), 1e-300))
        of_loadings = sum(mode.power(0.5).gram() for mode in self.modes) / len(self.modes)
        return np.asarray(of_loadings + WEIGHT_OF_TIME * roots.T @ roots)

    def grouped(self, parts: list[int], n_groups: int) -> Array:
        """Groups x members, from these parts alone."""
        chosen = np.flatnonzero(np.isin(self.owners, parts))
        result = np.zeros((min(n_groups, len(chosen)), len(self.owners)))
        if len(result):
            result[:, chosen] = group(
                self.likeness[np.ix_(chosen, chosen)], self.shares[chosen], n_groups
            )
        return result

    def regrouped(self, labels: Array) -> Array:
        """Groups x members, starting from these labels. A member with -1 joins the nearest."""
        return np.asarray(_refine(self.likeness, self.shares, labels)[0] * self.shares)

    def without_copies(self, groups: Array) -> tuple[Array, Array]:
        """The groups with their copies joined, and for each the first row that went into it.

        Chains have tiny factors that none of the others shares. A group that is spare for that
        reason does not go to them, but takes a large factor from some of the chains.
        """
        are_alike = sparse.csr_array(cosines(self.likeness, groups, groups) >= COPY)
        _, joined = connected_components(are_alike, directed=False)
        _, firsts = np.unique(joined, return_index=True)
        result = np.zeros((len(firsts), groups.shape[1]))
        np.add.at(result, joined, groups)
        return result, firsts

    def own(self, part: int) -> Array:
        members = np.arange(len(self.owners))
        return np.asarray((members[self.owners == part, None] == members) * self.shares)

    def agreement(self, groups: Array, a: Array, b: Array) -> Array:
        """The cosine between each group's matches among `a` and among `b`."""
        found = [matches(self.products, groups, side) for side in (a, b)]
        return np.clip(np.diag(cosines(self.products, *found)), 0, 1)
