"""One kept draw as rates and loadings, in counts. Given its counts, phi[k] is a Dirichlet."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import poch

from gpdpfa._checks import fraction, warn
from gpdpfa._choices import UNDIRECTED
from gpdpfa._data.covariates import Covariate, categorical, numeric, slope_effects
from gpdpfa._posterior.loadings import Loadings, combined, paired
from gpdpfa._sampling.chain import UNSEEN_LOG_DISPERSION, Chain, Detail, etas_of, mean_bursts
from gpdpfa._sampling.fit import Fit
from gpdpfa._sampling.sampler import mode_sizes
from gpdpfa._types import Array

ALL = slice(None)
# With rows: the part of a factor's counts that its loadings may spread evenly. A step's sums would
# otherwise fall short on every common feature.
MOST_ON_THE_FLOOR = 0.02


class FullDraw:
    """A draw that still has its detail."""

    def __init__(self, fit: Fit, traces: dict[str, Any], detail: Detail) -> None:
        self.detail = detail
        self.traces = traces
        self.covariates = fit.data.covariates
        self.step_rates = traces["c_t"]
        self.totals = traces["totals"]
        self.etas = etas_of(traces, fit.prior)
        if fit.prior.rows:
            most = MOST_ON_THE_FLOOR * np.maximum(self.totals, 1) / fit.data.n_features
            self.etas = np.minimum(self.etas, most)
        self.masses = self.etas * fit.data.n_features + self.totals  # The Dirichlets' sums
        self.burst_sizes = traces.get("burst_sizes", np.ones(len(self.totals)))
        self.weights = traces["lambda"] * self.burst_sizes

    def levels(self, steps: Any = ALL) -> Array:
        """Steps x factors: the strengths without their effects."""
        own = self.detail.strengths[steps]
        return own * self.burst_sizes if self.has_bursts else own

    def strengths(self, steps: Any = ALL) -> Array:
        if not self.covariates:
            return self.levels(steps)
        return np.asarray(self.levels(steps) * self.effects([c.at(steps) for c in self.covariates]))

    @cached_property
    def effect_tables(self) -> dict[str, Array]:
        """By categorical covariate: levels x factors."""
        covariates = categorical(self.covariates)
        ends = np.cumsum([len(covariate.levels) for covariate in covariates], dtype=int)
        tables = np.split(self.detail.effects, ends)
        return {c.name: table for c, table in zip(covariates, tables, strict=False)}

    @cached_property
    def slopes(self) -> dict[str, Array]:
        """By numeric covariate, and then by factor."""
        names = [covariate.name for covariate in numeric(self.covariates)]
        return dict(zip(names, self.detail.slopes.astype(float), strict=True))

    def effects(
        self, covariates: Sequence[Covariate], rng: np.random.Generator | None = None
    ) -> Array:
        """Steps x factors. A level that is new has its prior's mean, or with `rng` a draw."""
        product = np.ones((1, len(self.totals)))
        if terms := [np.outer(c.standardised, self.slopes[c.name]) for c in numeric(covariates)]:
            product = slope_effects(np.sum(terms, axis=0))
        for j, covariate in enumerate(categorical(covariates)):
            table = self.effect_tables[covariate.name]
            if n_new := len(covariate.levels) - len(table):
                shape = self.traces["effect_shapes"][j]
                size = (n_new, len(self.totals))
                table = np.vstack(
                    [table, rng.gamma(shape, 1 / shape, size) if rng else np.ones(size)]
                )
            product = product * table[covariate.codes]
        return product

    @property
    def has_bursts(self) -> bool:
        return "burst_sizes" in self.traces

    def log_dispersions(self, features: Array) -> Array:
        return np.asarray(self.detail.log_dispersions[features])

    def dispersions(self, features: Array) -> Array:
        """Variance over mean."""
        if not self.has_bursts:
            return np.ones(len(features))
        return np.exp(self.log_dispersions(features), dtype=float)

    def shapes(self, columns: Array) -> Loadings:
        """The Dirichlets' parameters, at features or at places among a tensor's stacked modes."""
        return Loadings(
            self.detail.counts_at(columns, len(self.totals)), self.etas, np.ones(len(columns))
        )

    def loadings(self, features: Array) -> Loadings:
        """The means, given the counts: each factor's shares of its counts, not of its bursts."""
        phi = _over(self.shapes(features), self.masses * self.burst_sizes)
        if not self.has_bursts:
            return phi
        return phi.divided(1 / mean_bursts(self.log_dispersions(features)))

    def moments(self, features: Array) -> tuple[Loadings, Loadings]:
        """For binary data: the means of the loadings, and their variances."""
        means = self.loadings(features)
        return means, means.mapped(lambda phi, k: phi * (1 - phi) / (self.masses + 1)[k])

    def random_loadings(self, rng: np.random.Generator, features: Array) -> Array:
        """Factors x features. Each feature has its exact marginal distribution."""
        return self._betas(rng, features, self.masses) * self.burst_ratios(features)

    def burst_ratios(self, features: Array) -> Array:
        """Factors x features, or x 1: from shares of a factor's bursts to shares of its counts."""
        sizes = mean_bursts(self.log_dispersions(features)) if self.has_bursts else 1
        return np.asarray(sizes / self.burst_sizes[:, None])

    def _betas(self, rng: np.random.Generator, columns: Array, masses: Array) -> Array:
        own = self.shapes(columns).toarray()
        rest = masses[:, None] - own
        least = self.etas[:, None] / 2  # Below it the feature is the only one.
        return np.where(rest > least, rng.beta(own, np.maximum(rest, least)), 1.0)


class TensorDraw(FullDraw):
    """Its `features` are positions, or rows of codes for any combinations."""

    def __init__(self, fit: Fit, traces: dict[str, Any], detail: Detail) -> None:
        super().__init__(fit, traces, detail)
        self.labels = fit.data.feature_labels
        sizes = mode_sizes(self.labels, fit.prior)
        self.mode_columns = np.split(np.arange(sum(sizes)), np.cumsum(sizes[:-1]))
        self.mode_masses = [self.etas * size + self.totals for size in sizes]

    def modes(self) -> list[Loadings]:
        pairs = zip(self.mode_columns, self.mode_masses, strict=True)
        return [_over(self.shapes(columns), masses) for columns, masses in pairs]

    def unseen_scales(self) -> Array:
        """By factor: from the product of the `modes` to the loading of an unlisted combination."""
        if not self.has_bursts:
            return np.ones(len(self.totals))
        return np.asarray(mean_bursts(np.array(UNSEEN_LOG_DISPERSION)) / self.burst_sizes)

    def log_dispersions(self, features: Array) -> Array:
        own = np.append(self.detail.log_dispersions, np.float64(UNSEEN_LOG_DISPERSION))
        return np.asarray(own[positions_of(self.labels, features)])

    def loadings(self, features: Array) -> Loadings:
        phi = self._means(as_codes(self.labels, features))
        if not self.has_bursts:
            return phi
        return in_counts(phi, mean_bursts(self.log_dispersions(features)), self.burst_sizes)

    def moments(self, features: Array) -> tuple[Loadings, Loadings]:
        codes = as_codes(self.labels, features)
        means = self._means(codes)
        return means, self._mean_squares(codes) - means.power(2)

    def random_loadings(self, rng: np.random.Generator, features: Array) -> Array:
        drawn = self._drawn(rng, as_codes(self.labels, features))
        return np.asarray(drawn * self.burst_ratios(features))

    def _means(self, codes: Array) -> Loadings:
        return combined(self.modes(), codes)

    def _mean_squares(self, codes: Array) -> Loadings:
        def squares(mode: Loadings, masses: Array) -> Loadings:
            return mode.mapped(lambda phi, k: phi * (phi * masses[k] + 1) / (masses[k] + 1))

        return combined(list(map(squares, self.modes(), self.mode_masses)), codes)

    def _drawn(self, rng: np.random.Generator, codes: Array) -> Array:
        product = np.ones((1, 1))
        for m, masses in enumerate(self.mode_masses):
            used, places = np.unique(codes[:, m], return_inverse=True)
            product = product * self._betas(rng, self.mode_columns[m][used], masses)[:, places]
        return product


class UndirectedDraw(TensorDraw):
    """Both ends of a pair come from one Dirichlet, so they are not independent."""

    def __init__(self, fit: Fit, traces: dict[str, Any], detail: Detail) -> None:
        super().__init__(fit, traces, detail)
        self.mode_masses = [self.mode_masses[0] + self.totals]  # A count adds to both ends.

    def unseen_scales(self) -> Array:
        """Of two different nodes, whose shares of one Dirichlet compete."""
        masses = self.mode_masses[0]
        return np.asarray(super().unseen_scales() * masses / (masses + 1))

    def _means(self, codes: Array) -> Loadings:
        return self._moment(codes, 1)

    def _mean_squares(self, codes: Array) -> Loadings:
        return self._moment(codes, 2)

    def _moment(self, codes: Array, order: int) -> Loadings:
        """A Dirichlet's moments are ratios of rising factorials."""
        shapes = self.shapes(self.mode_columns[0])
        ends = shapes.mapped(lambda shape, _: poch(shape, order))
        pairs = paired(
            ends, codes, 2**order, lambda nodes: poch(shapes[nodes].toarray(), 2 * order)
        )
        return _over(pairs, poch(self.mode_masses[0], 2 * order))

    def _drawn(self, rng: np.random.Generator, codes: Array) -> Array:
        nodes, places = np.unique(codes.ravel(), return_inverse=True)
        own = self.shapes(nodes).toarray()
        rest = np.maximum(self.mode_masses[0] - own.sum(axis=1), 0)
        rest *= len(nodes) < len(self.mode_columns[0])
        phi = np.array([rng.dirichlet(shapes) for shapes in np.column_stack([own, rest])])
        ways = 1 + (codes[:, 0] != codes[:, 1])
        return np.asarray(ways * phi[:, places[::2]] * phi[:, places[1::2]])


def in_counts(phi: Loadings, feature_bursts: Array, factor_bursts: Array) -> Loadings:
    """From shares of each factor's bursts to shares of its counts, given their mean sizes."""
    return phi.divided(1 / feature_bursts).mixed(sparse.diags_array(1 / factor_bursts))


def _over(shapes: Loadings, masses: Array) -> Loadings:
    """Takes over their entries."""
    shapes.counted.data /= masses[shapes.counted.indices]
    return Loadings(shapes.counted, shapes.floor / masses, shapes.scale)


def full_draws(fit: Fit, chain: Chain, n_draws: int | None = None) -> list[FullDraw]:
    kind = {False: FullDraw, True: TensorDraw, UNDIRECTED: UndirectedDraw}[fit.prior.tensor]
    return [kind(fit, d.traces, d.detail) for d in chain.draws[:n_draws] if d.detail is not None]


def as_codes(labels: Any, features: Array) -> Array:
    """Features x modes."""
    if features.ndim == 2:
        return features
    return np.column_stack([codes[features] for codes in labels.codes]).astype(np.intp)


def columns_at(cells: sparse.csc_array, labels: pd.Index, features: Array) -> sparse.csc_array:
    """A combination that the data do not list gets an empty one."""
    padded = sparse.hstack([cells, sparse.csc_array((cells.shape[0], 1))], format="csc")
    return padded[:, positions_of(labels, features)]


def positions_of(labels: pd.Index, features: Array) -> Array:
    """`features` are positions, or rows of codes; -1 for a combination that has not occurred."""
    if features.ndim == 1:
        return features
    return np.asarray(labels.get_indexer(pd.MultiIndex(labels.levels, features.T)))


def tail_of(level: float) -> float:
    """The chance on each side of a central interval."""
    return (1 - fraction("level", level)) / 2


def check_draws(level: float, n_draws: int, cure: str = "keep more (n_samples, or resume)") -> None:
    """Warns where the ends of a `band` lie beyond the least and the greatest draw."""
    needed = math.ceil(1 / tail_of(level) - 1 - 1e-9)
    if n_draws < needed:
        warn(
            f"an interval of level {level:g} needs {needed:,} draws, and these {n_draws:,} cover "
            f"only {(n_draws - 1) / (n_draws + 1):.3g}: lower the level, or {cure}"
        )


def band(draws: Array, level: float) -> tuple[Array, Array]:
    """Over the first axis. Weibull's positions give a new draw exactly `level` chance inside."""
    tail = tail_of(level)
    ordered = np.sort(draws, axis=0)  # NumPy sorts on vectors, and selects far sooner afterwards.
    lower, upper = np.quantile(ordered, [tail, 1 - tail], 0, method="weibull", overwrite_input=True)
    return lower, upper
