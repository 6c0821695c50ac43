"""The model's own forecast: each draw's gamma chains run on from the last step."""

from collections.abc import Iterator

import numpy as np
from scipy.special import gammaln, logsumexp, xlogy

from gpdpfa._data.observations import MISSING, Data
from gpdpfa._posterior.summaries import FullDraw, Posterior, chance_of_any
from gpdpfa._types import Array

CEILING = 10  # A trend stops at this many times the largest fitted step.
DENSITY_PATHS = 2000


class ChainRule:
    """theta[T + h] ~ Gam(theta[T + h - 1], c), with c = 1 to hold the level (eq. 10)."""

    def __init__(self, posterior: Posterior, exposure: Array, trend: bool) -> None:
        self.fit, self.draws, self.exposure = posterior.fit, posterior.draws, exposure
        self.all_features = np.arange(self.fit.data.n_features)
        self.growths = [
            self._growth(draw) if trend else np.ones(len(exposure)) for draw in self.draws
        ]

    def mean(self) -> Array:
        total = np.zeros((len(self.exposure), len(self.all_features)))
        for draw, growth in zip(self.draws, self.growths, strict=True):
            phi = draw.mean_loadings(self.all_features)
            start = draw.strengths[-1].astype(float)
            grown = np.cumprod(growth)
            strengths = np.outer(self.exposure * grown, start)
            if not self.fit.prior.binary:
                total += strengths @ phi
                continue
            # Eq. 10, for rates that may differ from step to step.
            spread = (self.exposure * grown) ** 2 * np.cumsum(growth / grown)
            variances = np.outer(spread, start * draw.weights)
            phi_variance = phi * (1 - phi) / (draw.masses[:, None] + 1)
            variance = variances @ (phi**2 + phi_variance) + strengths**2 @ phi_variance
            total += chance_of_any(strengths @ phi, variance)
        return total / len(self.draws)

    def sample(self, rng: np.random.Generator, n: int, features: Array) -> Array:
        result = np.zeros((n, len(self.exposure), len(features)), np.int64)
        for draw, rows, paths in self._paths(rng, n):
            result[rows] = rng.poisson(_random_rates(rng, draw, paths, features))
        return np.minimum(result, 1) if self.fit.prior.binary else result

    def sample_totals(self, rng: np.random.Generator, n: int) -> Array:
        result = np.zeros((n, len(self.exposure)), np.int64)
        for draw, rows, paths in self._paths(rng, n):
            if self.fit.prior.binary:
                for row, path in zip(rows, paths, strict=True):
                    rates = _random_rates(rng, draw, path[None], self.all_features)[0]
                    result[row] = np.count_nonzero(rng.poisson(rates), axis=1)
            else:
                result[rows] = rng.poisson(paths.sum(axis=2))
        return result

    def log_density(self, more: Data) -> float:
        """Averages each step's likelihood over simulated paths, with phi at its mean."""
        cells = more.columns().tocsr()
        by_path = np.zeros((DENSITY_PATHS, more.n_steps))
        for draw, rows, paths in self._paths(np.random.default_rng(self.fit.seed), DENSITY_PATHS):
            phi = draw.mean_loadings(self.all_features)
            for step in np.flatnonzero(more.observed):
                stored = slice(*cells.indptr[step : step + 2])
                counts, rates = cells.data[stored], paths[:, step] @ phi[:, cells.indices[stored]]
                # A chain that has underflowed is improbable there, not impossible.
                rates = np.maximum(rates, np.finfo(float).tiny)
                if self.fit.prior.binary:
                    terms = rates + np.log(-np.expm1(-rates))
                else:
                    terms = xlogy(counts, rates) - gammaln(np.abs(counts) + 1)
                terms = np.where(counts == MISSING, rates, terms)
                by_path[rows, step] = terms.sum(axis=1) - paths[:, step].sum(axis=1)
        return float((logsumexp(by_path, axis=0) - np.log(DENSITY_PATHS)).sum())

    def _paths(self, rng: np.random.Generator, n: int) -> Iterator[tuple[FullDraw, Array, Array]]:
        """For each draw, the samples that use it and their strengths times exposure."""
        picks = rng.integers(len(self.draws), size=n)
        for number in np.unique(picks):
            draw, rows = self.draws[number], np.flatnonzero(picks == number)
            start = draw.strengths[-1].astype(float)
            theta = np.tile(start / np.where(start > 0, draw.weights, 1), (len(rows), 1))
            paths = np.empty((len(rows), len(self.exposure), theta.shape[1]))
            for step, growth in enumerate(self.growths[number]):
                paths[:, step] = theta = rng.standard_gamma(theta) * growth
            yield draw, rows, paths * draw.weights * self.exposure[:, None]

    def _growth(self, draw: FullDraw) -> Array:
        """1 / c for each step ahead."""
        prior, data = self.fit.prior, self.fit.data
        steps = slice(data.n_steps - data.lengths[-1], data.n_steps)
        totals = draw.strengths[steps].sum(axis=1, dtype=float)
        fitted = totals[: np.flatnonzero(data.observed[steps]).max(initial=0) + 1]
        if prior.dynamics == "shared" and prior.innovation == 0:
            log_growth = -np.log(draw.rates[-1])
        elif prior.dynamics != "static" and fitted[:-1].sum() > 0 and fitted[1:].sum() > 0:
            # Each c_t alone is noise, so this is the one rate that fits all the steps.
            log_growth = np.log(fitted[1:].sum() / fitted[:-1].sum())
        else:
            log_growth = 0.0
        headroom = np.log(CEILING * totals.max() / totals[-1]) if totals[-1] > 0 else 0.0
        climb = np.clip(log_growth * np.arange(len(self.exposure) + 1), -600, headroom)
        return np.exp(np.diff(climb))


def _random_rates(rng: np.random.Generator, draw: FullDraw, paths: Array, features: Array) -> Array:
    """Each path gets loadings of its own, from the Dirichlet over these features and the rest."""
    own = draw.concentrations(features)
    rest = draw.masses - own.sum(axis=1)
    shapes = np.column_stack([own, np.where(rest > draw.eta / 2, rest, 0)])
    rates = np.zeros((*paths.shape[:2], len(features)))
    for k in np.flatnonzero(paths.any(axis=(0, 1))):
        rates += paths[:, :, k, None] * rng.dirichlet(shapes[k], len(paths))[:, None, :-1]
    return rates
