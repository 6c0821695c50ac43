"""One kept draw as rates and loadings, in counts. Given its counts, phi[k] is a Dirichlet."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gpdpfa._checks import fraction
from gpdpfa._data.covariates import Covariate
from gpdpfa._sampling.chain import Chain, Detail, mean_bursts
from gpdpfa._sampling.fit import Fit
from gpdpfa._sampling.sampler import mode_sizes
from gpdpfa._types import Array

ALL = slice(None)


class FullDraw:
    """A draw that still has its detail."""

    def __init__(self, fit: Fit, traces: dict[str, Any], detail: Detail) -> None:
        self.detail, self.traces, self.covariates = detail, traces, fit.data.covariates
        self.eta, self.step_rates, self.totals = (
            traces.get("eta", fit.prior.eta),
            traces["c_t"],
            traces["totals"],
        )
        self.masses = self.eta * fit.data.n_features + self.totals  # The Dirichlets' sums
        # By the whole matrix, so that a shard has the same bits.
        self.is_sparse = self.totals.sum() < fit.data.n_features * len(self.totals) / 4
        self.burst_sizes = traces.get("burst_sizes", np.ones(len(self.totals)))
        self.weights = traces["lambda"] * self.burst_sizes

    def levels(self, steps: Any = ALL) -> Array:
        """Steps x factors: the strengths without their effects."""
        own = self.detail.strengths[steps]
        return own * self.burst_sizes if "burst_sizes" in self.traces else own

    def strengths(self, steps: Any = ALL) -> Array:
        if not self.covariates:
            return self.levels(steps)
        return np.asarray(self.levels(steps) * self.effects([c.at(steps) for c in self.covariates]))

    @cached_property
    def effect_tables(self) -> dict[str, Array]:
        """By covariate: levels x factors."""
        ends = np.cumsum([len(covariate.levels) for covariate in self.covariates])
        tables = np.split(self.detail.effects, ends)
        return {c.name: table for c, table in zip(self.covariates, tables, strict=False)}

    def effects(
        self, covariates: Sequence[Covariate], rng: np.random.Generator | None = None
    ) -> Array:
        """Steps x factors. A level that is new has its prior's mean, or with `rng` a draw."""
        product = np.ones((1, len(self.totals)))
        for j, covariate in enumerate(covariates):
            table = self.effect_tables[covariate.name]
            if n_new := len(covariate.levels) - len(table):
                shape, size = self.traces["effect_shapes"][j], (n_new, len(self.totals))
                table = np.vstack(
                    [table, rng.gamma(shape, 1 / shape, size) if rng else np.ones(size)]
                )
            product = product * table[covariate.codes]
        return product

    def dispersions(self, features: Array) -> Array:
        """Variance over mean."""
        logarithms = self.detail.log_dispersions
        return (
            np.exp(logarithms[features], dtype=float) if logarithms.size else np.ones(len(features))
        )

    def in_counts(self, phi: Array, features: Array) -> Array:
        """From a factor's shares of its bursts to its shares of its counts."""
        if not self.detail.log_dispersions.size:
            return phi
        return np.asarray(
            phi * mean_bursts(self.detail.log_dispersions[features]) / self.burst_sizes[:, None]
        )

    def counts(self) -> sparse.csr_array:
        """Features, or a tensor's stacked modes, x factors."""
        sizes, factors = self.detail.sizes, self.detail.factors
        starts = np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])
        return sparse.csr_array(
            (self.detail.counts.astype(float), factors.astype(np.int32), starts),
            (len(sizes), len(self.totals)),
        )

    def counted_loadings(self) -> sparse.csr_array:
        """The part of the mean loadings that the counts make."""
        result = self.counts()
        result.data /= (self.masses * self.burst_sizes)[result.indices]
        if self.detail.log_dispersions.size:
            result.data *= np.repeat(mean_bursts(self.detail.log_dispersions), self.detail.sizes)
        return result

    def concentrations(self, columns: Array) -> Array:
        """Factors x features, or for a tensor, x places among its stacked modes."""
        places, factors, counts = self.detail.entries(columns)
        result = np.full((len(columns), len(self.totals)), self.eta)
        result[places, factors] += counts
        return result.T

    def mean_loadings(self, features: Array) -> Array:
        return self.in_counts(self.concentrations(features) / self.masses[:, None], features)

    def rates(self, strengths: Array, features: Array) -> Array:
        """`strengths @ mean_loadings(features)`."""
        scaled = strengths / (self.masses * self.burst_sizes)
        rates = self._weighted(scaled, features, lambda shapes, _: shapes)
        logarithms = self.detail.log_dispersions
        return rates * mean_bursts(logarithms[features]) if logarithms.size else rates

    def rate_variances(self, strengths: Array, features: Array) -> Array:
        """For binary data: what the loadings' own spread adds."""
        scaled = strengths**2 / (self.masses**2 * (self.masses + 1))
        return self._weighted(scaled, features, lambda shapes, masses: shapes * (masses - shapes))

    def _weighted(self, weights: Array, features: Array, term: Callable[..., Array]) -> Array:
        """The sums over factors of weights times `term` of the Dirichlet's shape and mass."""
        if not self.is_sparse:
            return np.asarray(weights @ term(self.concentrations(features), self.masses[:, None]))
        places, factors, counts = self.detail.entries(features)
        floors = term(self.eta, self.masses) * np.ones(len(self.masses))
        above = term(self.eta + counts, self.masses[factors]) - floors[factors]
        table = sparse.csr_array((above, (places, factors)), (len(features), len(floors)))
        return np.asarray((table @ weights.T).T + (weights @ floors)[:, None])

    def loading_variances(self, phi: Array, features: Array) -> Array:
        """For binary data, given the mean loadings."""
        return np.asarray(phi * (1 - phi) / (self.masses[:, None] + 1))

    def random_loadings(self, rng: np.random.Generator, features: Array) -> Array:
        """Each feature has its exact marginal distribution."""
        return self.in_counts(self._betas(rng, features, self.masses), features)

    def _betas(self, rng: np.random.Generator, columns: Array, masses: Array) -> Array:
        own = self.concentrations(columns)
        rest = masses[:, None] - own
        return np.where(rest > self.eta / 2, rng.beta(own, np.maximum(rest, self.eta / 2)), 1.0)


class TensorDraw(FullDraw):
    """Its `features` are positions, or rows of codes for any combinations."""

    def __init__(self, fit: Fit, traces: dict[str, Any], detail: Detail) -> None:
        super().__init__(fit, traces, detail)
        self.labels = fit.data.feature_labels
        self.mode_sizes = mode_sizes(self.labels, fit.prior)
        self.mode_masses = [self.eta * size + self.totals for size in self.mode_sizes]

    def _product(self, features: Array, of_mode: Any) -> Array:
        codes, product = as_codes(self.labels, features), np.ones((1, 1))
        for mode, masses in enumerate(self.mode_masses):
            used, places = np.unique(codes[:, mode], return_inverse=True)
            product = product * of_mode(sum(self.mode_sizes[:mode]) + used, masses)[:, places]
        return product

    def mean_loadings(self, features: Array) -> Array:
        return self._product(
            features, lambda used, masses: self.concentrations(used) / masses[:, None]
        )

    def rates(self, strengths: Array, features: Array) -> Array:
        return np.asarray(strengths @ self.mean_loadings(features))

    def rate_variances(self, strengths: Array, features: Array) -> Array:
        return np.asarray(
            strengths**2 @ self.loading_variances(self.mean_loadings(features), features)
        )

    def loading_variances(self, phi: Array, features: Array) -> Array:
        def squares(used: Array, masses: Array) -> Array:
            own = self.concentrations(used)
            return np.asarray(own * (own + 1) / (masses * (masses + 1))[:, None])

        return np.maximum(self._product(features, squares) - phi**2, 0)

    def random_loadings(self, rng: np.random.Generator, features: Array) -> Array:
        return self._product(features, lambda used, masses: self._betas(rng, used, masses))


def full_draws(fit: Fit, chain: Chain, n_draws: int | None = None) -> list[FullDraw]:
    kind = TensorDraw if fit.prior.tensor else FullDraw
    return [kind(fit, d.traces, d.detail) for d in chain.draws[:n_draws] if d.detail is not None]


def as_codes(labels: Any, features: Array) -> Array:
    """Features x modes."""
    if features.ndim == 2:
        return features
    return np.column_stack([codes[features] for codes in labels.codes]).astype(np.intp)


def tail_of(level: float) -> float:
    """The chance on each side of a central interval."""
    return (1 - fraction("level", level)) / 2


def band(draws: Array, level: float) -> tuple[Array, Array]:
    """Over the first axis. Weibull's positions give a new draw exactly `level` chance inside."""
    tail = tail_of(level)
    lower, upper = np.quantile(draws, [tail, 1 - tail], axis=0, method="weibull")
    return lower, upper
