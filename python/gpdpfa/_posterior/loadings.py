"""Loadings at the cost of their counts: a floor that all features have, and a sparse part."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Self

import numpy as np
from scipy import sparse

from gpdpfa._machine import chunks
from gpdpfa._ranking import TopN
from gpdpfa._sampling import core
from gpdpfa._types import Array

# From this share of entries on, a dense product is quicker, and no more than a few times as large.
DENSE = 0.125
ADDED_TOGETHER = 16  # Loadings that are held at once while their mean is taken


@dataclass(frozen=True)
class Loadings:
    """phi[k, v] = floor[k] * scale[v] + counted[v, k]."""

    counted: sparse.csr_array  # Features x factors
    floor: Array
    scale: Array  # Ones, or each feature's mean burst

    @classmethod
    def of_one_factor(cls, values: Array) -> Self:
        return cls(sparse.csr_array((len(values), 1)), np.ones(1), values)

    @property
    def n_features(self) -> int:
        return len(self.scale)

    @property
    def n_factors(self) -> int:
        return len(self.floor)

    def __getitem__(self, features: Array | slice) -> "Loadings":
        if not isinstance(features, slice) and is_range(features, self.n_features):
            return self
        return Loadings(self.counted[features], self.floor, self.scale[features])

    def toarray(self) -> Array:
        """Factors x features."""
        return np.asarray(self.counted.toarray().T + np.outer(self.floor, self.scale))

    def sums(self, weights: Array | float = 1.0) -> Array:
        """By factor, over the features."""
        weights = np.broadcast_to(weights, self.n_features).astype(float)
        return np.asarray(weights @ self.counted + self.floor * (weights @ self.scale))

    def peaks(self) -> Array:
        """Each factor's largest loading, where the scale is ones."""
        return np.asarray(self.floor + self.counted.max(axis=0).toarray().ravel())

    def rates(self, strengths: Array) -> Array:
        """`strengths @ phi`, for factors on the last axis."""
        rows = strengths.reshape(int(np.prod(strengths.shape[:-1])), self.n_factors)
        if self.counted.nnz >= DENSE * self.n_features * self.n_factors and len(rows) > 1:
            rates = rows @ self.toarray()
        else:
            rates = (self.counted @ rows.T).T
            rates += np.outer(self.scale, rows @ self.floor).T
        return np.asarray(rates.reshape(*strengths.shape[:-1], self.n_features))

    def at(self, strengths: Array, steps: Array, features: Array) -> Array:
        """`rates(strengths)[steps, features]`, for two lists, or for a column and a row."""
        if steps.ndim == 2:
            return self[features[0]].rates(strengths[steps[:, 0]])
        listed = core.listed_products(strengths, self.counted, steps, features)
        return np.asarray(listed + (strengths @ self.floor)[steps] * self.scale[features])

    def gather(self, cells: Any) -> Array:
        """`cells @ phi.T`, for sparse steps x features."""
        cells = sparse.csr_array(cells)
        return np.asarray(
            core.dense_product(cells, self.counted) + np.outer(cells @ self.scale, self.floor)
        )

    def gram(self) -> Array:
        """`phi @ phi.T`."""
        is_dense = (
            np.diff(self.counted.indptr) >= DENSE / 2 * self.n_factors
        )  # It costs the square.
        thin = self.counted[~is_dense]
        dense = self.counted[is_dense]
        products = core.dense_product(thin.T.tocsr(), thin)
        for part in chunks(dense.shape[0], self.n_factors):
            rows = dense[part].toarray()
            products += rows.T @ rows
        shared = self.scale @ self.counted + self.floor * (self.scale @ self.scale / 2)
        products += np.outer(self.floor, shared)
        products += np.outer(shared, self.floor)
        return products

    def mixed(self, weights: Any) -> "Loadings":
        """Factor g of the result is the sum of weights[k, g] phi[k]."""
        weights = sparse.csr_array(weights)
        return Loadings(self.counted @ weights, self.floor @ weights, self.scale)

    def of_factors(self, chosen: Array) -> "Loadings":
        return Loadings(self.counted[:, chosen], self.floor[chosen], self.scale)

    def divided(self, by_feature: Array) -> "Loadings":
        data = self.counted.data / np.repeat(by_feature, np.diff(self.counted.indptr))
        return Loadings(self._with_entries(data), self.floor, self.scale / by_feature)

    def power(self, exponent: float) -> "Loadings":
        powers = self.mapped(lambda phi, _: phi**exponent)
        return Loadings(powers.counted, powers.floor, self.scale**exponent)

    def mapped(self, function: Callable[[Array, Any], Array]) -> "Loadings":
        """`function(phi, factors)` of each loading. The floor is right for a scale of ones."""
        factors = self.counted.indices
        floors = self.floor[factors]
        floor = function(self.floor, slice(None))
        if (self.scale == 1).all():
            mapped_floors = floor[factors]
        else:
            floors *= np.repeat(self.scale, np.diff(self.counted.indptr))
            mapped_floors = function(floors, factors)
        data = function(floors + self.counted.data, factors) - mapped_floors
        return Loadings(self._with_entries(data), floor, self.scale)

    def __sub__(self, other: "Loadings") -> "Loadings":
        """Of two with one scale."""
        return Loadings(self.counted - other.counted, self.floor - other.floor, self.scale)

    def __mul__(self, other: "Loadings") -> "Loadings":
        """Loading by loading, of two whose scales are ones."""
        counted = self.counted * other.counted
        for one, floor in ((self, other.floor), (other, self.floor)):
            counted += one._with_entries(one.counted.data * floor[one.counted.indices])
        return Loadings(counted, self.floor * other.floor, self.scale)

    def top(self, n: int) -> Array:
        """Factors x `n`: the features with the largest loadings. Ties go to the earlier one."""
        n = min(n, self.n_features)
        on_floor = np.argsort(-self.scale, kind="stable")[:n]  # No other can lead without a count.
        top = TopN(n, self.n_factors, above=-1)
        entries = self.counted.tocoo()
        top.add(
            entries.col,
            entries.row,
            self.floor[entries.col] * self.scale[entries.row] + entries.data,
        )
        is_counted = np.zeros((n, self.n_factors), bool)
        is_counted[self.counted[on_floor].tocoo().coords] = True
        floors = np.where(is_counted, -1, np.outer(self.scale[on_floor], self.floor))
        top.add(np.arange(self.n_factors), on_floor[:, None], floors)
        return top.keys.reshape(self.n_factors, n)

    def _with_entries(self, data: Array) -> sparse.csr_array:
        return _rows(data, self.counted.indices, self.counted.indptr, self.n_factors)


def is_range(features: Array, size: int) -> bool:
    """Whether they are all the features, in order."""
    return features.shape == (size,) and bool((features == np.arange(size)).all())


def side_by_side(parts: Sequence[Loadings]) -> Loadings:
    """The factors of all. Their floors take the mean of their scales."""
    if len(parts) == 1:
        return parts[0]
    return Loadings(
        sparse.hstack([part.counted for part in parts], format="csr"),
        np.concatenate([part.floor for part in parts]),
        np.asarray(sum(part.scale for part in parts)) / len(parts),
    )


def averaged(items: Sequence[Any], loadings_of: Callable[[Any], Loadings]) -> Loadings:
    """The mean of the items' loadings. Its floor is their mean floor times their mean scale."""
    total = loadings_of(items[0])
    for first in range(1, len(items), ADDED_TOGETHER):
        parts = [total, *map(loadings_of, items[first : first + ADDED_TOGETHER])]
        counted = core.sparse_sum([part.counted for part in parts])
        total = Loadings(
            _rows(*counted, total.n_factors),
            np.asarray(sum(part.floor for part in parts)),
            np.asarray(sum(part.scale for part in parts)),
        )
    return Loadings(total.counted / len(items), total.floor / len(items), total.scale / len(items))


def _rows(data: Array, indices: Array, starts: Array, n_factors: int) -> sparse.csr_array:
    starts = starts.astype(sparse.get_index_dtype(maxval=starts[-1]), copy=False)
    return sparse.csr_array((data, indices, starts), (len(starts) - 1, n_factors))


def combined(modes: Sequence[Loadings], codes: Array) -> Loadings:
    """A tensor's loadings on combinations, which are rows of `codes`. Undirected pairs have one
    mode for both ends."""
    if len(modes) == 1:
        return paired(modes[0], codes, 2, lambda nodes: modes[0][nodes].toarray() ** 2)
    return reduce(Loadings.__mul__, (mode[codes[:, m]] for m, mode in enumerate(modes)))


def paired(
    ends: Loadings, codes: Array, multiple: float, at_loops: Callable[[Array], Array]
) -> Loadings:
    """A multiple of the product of both ends. Self-loops get `at_loops(nodes)`, by factor."""
    product = ends[codes[:, 0]] * ends[codes[:, 1]]
    pairs = Loadings(multiple * product.counted, multiple * product.floor, product.scale)
    loops = np.flatnonzero(codes[:, 0] == codes[:, 1])
    if not len(loops):
        return pairs
    changes = sparse.csr_array((at_loops(codes[loops, 0]) - pairs[loops].toarray()).T)
    placed = sparse.eye_array(len(codes), format="csc")[:, loops].tocsr() @ changes
    return Loadings(pairs.counted + placed, pairs.floor, pairs.scale)


def add_chances(
    total: Array, strengths: Array, means: Loadings, weights: Array, variances: Loadings
) -> None:
    """Adds, to features x steps, the chance of a one under a gamma-distributed rate whose mean is
    `means.rates(strengths)` and whose variance is `variances.rates(weights)`."""
    floors = np.array([strengths @ means.floor, weights @ variances.floor])
    core.add_chances(total, means.counted, strengths.T, variances.counted, weights.T, floors)


def chances_at(
    steps: Array, features: Array, strengths: Array, means: Loadings, variances: Loadings
) -> Array:
    """The same at listed cells, where the weights are the strengths' squares."""
    floors = np.array([strengths @ means.floor, strengths**2 @ variances.floor])
    return core.listed_chances(steps, features, means.counted, variances.counted, strengths, floors)
