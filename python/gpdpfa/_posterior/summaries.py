"""Summaries of the kept draws."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpdpfa._checks import fraction
from gpdpfa._machine import chunks, require_memory
from gpdpfa._sampling.chain import TRACES, Chain, Detail
from gpdpfa._sampling.fit import Fit
from gpdpfa._types import Array


@dataclass(frozen=True)
class FullDraw:
    """A draw that still has its detail. Given its counts, phi[k] is a Dirichlet."""

    detail: Detail
    weights: Array
    rates: Array
    eta: float
    masses: Array  # By factor, the sum of the Dirichlet's parameters

    @property
    def strengths(self) -> Array:
        return self.detail.strengths

    def concentrations(self, features: Array) -> Array:
        """Factors x features."""
        return self.eta + mean_counts([self], features)

    def mean_loadings(self, features: Array) -> Array:
        return np.asarray(self.concentrations(features) / self.masses[:, None])

    def random_loadings(self, rng: np.random.Generator, features: Array) -> Array:
        """Each feature has its exact marginal distribution."""
        own = self.concentrations(features)
        rest = self.masses[:, None] - own
        return np.where(rest > self.eta / 2, rng.beta(own, np.maximum(rest, self.eta / 2)), 1.0)


def tail_of(level: float) -> float:
    """The chance on each side of a central interval."""
    return (1 - fraction("level", level)) / 2


def band(draws: Array, level: float) -> tuple[Array, Array]:
    """Over the first axis. Weibull's positions give a new draw exactly `level` chance inside."""
    tail = tail_of(level)
    lower, upper = np.quantile(draws, [tail, 1 - tail], axis=0, method="weibull")
    return lower, upper


def mean_counts(draws: list[FullDraw], features: Array, *, over_masses: bool = False) -> Array:
    """Factors x features."""
    n_factors = len(draws[0].masses)
    total = np.zeros(len(features) * n_factors)
    for draw in draws:
        places, factors, counts = draw.detail.entries(features)
        values = counts / (draw.masses.take(factors) if over_masses else 1)
        np.add.at(total, places * n_factors + factors, values)
    return total.reshape(len(features), n_factors).T / len(draws)


class Posterior:
    def __init__(self, fit: Fit) -> None:
        self.fit, self.n_draws = fit, fit.n_draws

    @cached_property
    def traces(self) -> dict[str, Array]:
        kept = [chain.draws[: self.fit.n_draws] for chain in self.fit.chains]
        return {
            name: np.array([[draw.traces[name] for draw in draws] for draws in kept])
            for name in TRACES
        }

    @cached_property
    def by_chain(self) -> list[list[FullDraw]]:
        return [self._full_draws(chain) for chain in self.fit.chains]

    @cached_property
    def draws(self) -> list[FullDraw]:
        return [draw for draws in self.by_chain for draw in draws]

    def _full_draws(self, chain: Chain) -> list[FullDraw]:
        eta = self.fit.prior.eta
        prior_mass = eta * self.fit.data.n_features
        return [
            FullDraw(
                d.detail, d.traces["lambda"], d.traces["c_t"], eta, prior_mass + d.traces["totals"]
            )
            for d in chain.draws[: self.fit.n_draws]
            if d.detail is not None
        ]

    @cached_property
    def reported_chain(self) -> int:
        if self.fit.reported_chain is not None:
            return self.fit.reported_chain
        return int(np.argmax(self.traces["log_likelihood"].mean(axis=1)))

    @property
    def reported_draws(self) -> list[FullDraw]:
        return self.by_chain[self.reported_chain]

    @cached_property
    def factors(self) -> Array:
        """Those of the reported chain that hold counts in most draws, largest first."""
        totals = self.traces["totals"][self.reported_chain]
        by_size = np.argsort(-totals.mean(axis=0), kind="stable").tolist()
        active = (totals > 0).mean(axis=0) > 0.5
        order = dict.fromkeys(self.fit.factor_order + by_size)
        return np.array([k for k in order if active[k]], np.intp)

    @cached_property
    def shares(self) -> Array:
        totals = self.traces["totals"][self.reported_chain].mean(axis=0)
        return np.asarray(totals[self.factors] / (totals.sum() or 1))

    @cached_property
    def weights(self) -> Array:
        return np.asarray(self.traces["lambda"][self.reported_chain].mean(axis=0)[self.factors])

    @cached_property
    def strengths(self) -> Array:
        total = np.zeros((self.fit.data.n_steps, len(self.factors)))
        for draw in self.reported_draws:
            total += draw.strengths[:, self.factors]
        return total / len(self.reported_draws)

    def feature_runs(self) -> list[Array]:
        """All the features held here, in runs whose loadings are small."""
        features = np.arange(len(self.fit.data.feature_labels))
        return [features[part] for part in chunks(len(features), self.fit.prior.n_factors)]

    def loadings(self, features: Array) -> Array:
        """Active factors x features: the posterior mean of phi."""
        draws = self.reported_draws
        floor = np.mean([draw.eta / draw.masses for draw in draws], axis=0)
        return (mean_counts(draws, features, over_masses=True) + floor[:, None])[self.factors]

    @cached_property
    def components(self) -> Array:
        result = _grid(self.factors, np.arange(len(self.fit.data.feature_labels)))
        for run in self.feature_runs():
            result[:, run[0] : run[-1] + 1] = self.loadings(run)
        return result

    def heaviest(self, n: int) -> tuple[Array, Array]:
        """Active factors x n: the features with the largest loadings, and those loadings."""
        best: Array = np.zeros((len(self.factors), 0), np.intp)
        loadings: Array = np.zeros(best.shape)
        for run in self.feature_runs():
            more = self.loadings(run)
            contenders = (more > (loadings[:, -1:] if best.shape[1] == n else -1)).any(axis=0)
            best = np.hstack([best, np.tile(run[contenders], (len(best), 1))])
            loadings = np.hstack([loadings, more[:, contenders]])
            order = np.argsort(-loadings, axis=1, kind="stable")[:, :n]
            best, loadings = (np.take_along_axis(x, order, axis=1) for x in (best, loadings))
        return best, loadings

    def total_rate(self) -> Array:
        totals = sum(draw.strengths.sum(axis=1, dtype=float) for draw in self.draws)
        return np.asarray(totals) / len(self.draws)

    def rate(self, steps: Array, features: Array) -> Array:
        total = _grid(steps, features)
        for draw in self.draws:
            strengths = draw.strengths[steps].astype(float)
            for part in chunks(len(features), len(steps) + self.fit.prior.n_factors):
                total[:, part] += strengths @ draw.mean_loadings(features[part])
        total /= len(self.draws)
        return total

    def expected(self, steps: Array, features: Array) -> Array:
        exposure = self.fit.data.given_exposure[steps, None]
        if not self.fit.prior.binary:
            return np.asarray(exposure * self.rate(steps, features))
        total = _grid(steps, features)
        for draw in self.draws:
            strengths = exposure * draw.strengths[steps]
            for part in chunks(len(features), len(steps) + self.fit.prior.n_factors):
                phi = draw.mean_loadings(features[part])
                spread = phi * (1 - phi) / (draw.masses[:, None] + 1)
                total[:, part] += chance_of_any(strengths @ phi, strengths**2 @ spread)
        total /= len(self.draws)
        return total

    def rate_band(self, steps: Array, features: Array, level: float) -> tuple[Array, Array]:
        lower, upper = _grid(steps, features), _grid(steps, features)
        rng = np.random.default_rng(self.fit.seed)
        n_factors, n_draws = self.fit.prior.n_factors, len(self.draws)
        for part in chunks(len(features), n_draws * n_factors):
            phis = [draw.random_loadings(rng, features[part]) for draw in self.draws]
            for rows in chunks(len(steps), n_draws * phis[0].shape[1]):
                rates = [
                    d.strengths[steps[rows]] @ p for d, p in zip(self.draws, phis, strict=True)
                ]
                lower[rows, part], upper[rows, part] = band(np.array(rates), level)
        return lower, upper

    def expected_band(self, feature: int, level: float) -> Array:
        """The lower and upper ends, by step, for one feature's expected count or probability."""
        data = self.fit.data
        rates = self.rate_band(np.arange(data.n_steps), np.array([feature]), level)
        ends = data.given_exposure * np.array(rates)[..., 0]
        return -np.expm1(-ends) if self.fit.prior.binary else ends

    def strength_band(self, steps: Array, level: float) -> tuple[Array, Array]:
        lower, upper = _grid(steps, self.factors), _grid(steps, self.factors)
        draws = self.reported_draws
        for rows in chunks(len(steps), len(draws) * len(self.factors)):
            values = np.array([draw.strengths[steps[rows]][:, self.factors] for draw in draws])
            lower[rows], upper[rows] = band(values, level)
        return lower, upper


def chance_of_any(mean: Array, variance: Array) -> Array:
    """E[1 - exp(-rate)] for a gamma-distributed rate with these moments."""
    scale = np.divide(variance, mean, out=np.zeros_like(mean), where=mean > 0)
    damping = np.divide(np.log1p(scale), scale, out=np.ones_like(mean), where=scale > 0)
    return np.asarray(-np.expm1(-mean * damping))


def _grid(rows: Array, columns: Array) -> Array:
    what = f"a dense {len(rows):,} x {len(columns):,} result (ask for fewer steps or features)"
    require_memory({what: 8.0 * len(rows) * len(columns)})
    return np.zeros((len(rows), len(columns)))
