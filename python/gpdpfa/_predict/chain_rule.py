"""The model's own forecast: each draw's gamma chains run on from the last step."""

from collections.abc import Iterator
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse
from scipy.special import exprel, gammaln, logsumexp, xlog1py, xlogy

from gpdpfa._checks import MAX_COUNT
from gpdpfa._data.observations import Data
from gpdpfa._machine import chunks, require_memory
from gpdpfa._posterior.draws import FullDraw, TensorDraw, check_draws, tail_of
from gpdpfa._posterior.loadings import Loadings, add_chances, side_by_side
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._predict.combinations import undirected_loops
from gpdpfa._predict.distribution import TINY, Counts
from gpdpfa._predict.future import Future
from gpdpfa._predict.groups import Groups, as_ones, n_unlisted, unlisted_by_group
from gpdpfa._predict.periods import Periods
from gpdpfa._predict.rule import NUMBERS_FOR_A_CELL, Aggregate
from gpdpfa._sampling.chain import UNSEEN_LOG_DISPERSION
from gpdpfa._types import Array

CEILING = 10  # A trend stops at this many times the largest fitted step.
SATURATED = 1000  # A floor's events for each feature, beyond which more change next to nothing
DENSITY_PATHS = INTERVAL_SAMPLES = 2000


class ChainRule:
    """theta[T + h] ~ Gam(theta[T + h - 1], c), with c = 1 to hold the level (eq. 10)."""

    def __init__(self, posterior: Posterior, future: Future, trend: bool) -> None:
        self.posterior = posterior
        self.fit = posterior.fit
        self.draws = posterior.draws
        self.future = future
        self.horizon = len(future.steps)
        self.all_features = np.arange(self.fit.data.n_features)
        self.growths = [self._growth(d) if trend else np.ones(self.horizon) for d in self.draws]

    def mean(self, features: Array) -> Array:
        total = np.zeros((len(features), self.horizon))
        for draw, (strengths, variances) in zip(self.draws, self._strengths(), strict=True):
            if not self.fit.prior.binary:
                total += draw.loadings(features).rates(strengths).T
                continue
            phi, phi_variances = draw.moments(features)
            spreads = side_by_side([phi.power(2), phi_variances])
            add_chances(
                total, strengths, phi, np.hstack([variances, variances + strengths**2]), spreads
            )
        return np.ascontiguousarray(total.T) / len(self.draws)

    def counts(self, features: Array) -> Counts:
        """With the variance of the strengths, the loadings and the counts, and that among draws."""
        means = self.mean(features)
        if self.fit.prior.binary:
            return Counts.of_chances(means)
        total = np.zeros(means.shape)
        for draw, (strengths, variances) in zip(self.draws, self._strengths(), strict=True):
            phi = draw.loadings(features)
            own = phi.rates(strengths)
            of_loadings = phi.rates(strengths**2 / ((draw.masses + 1) * draw.burst_sizes))
            total += (own + of_loadings) * draw.dispersions(features)
            total += phi.power(2).rates(variances) + (own - means) ** 2
        return Counts(means, total / len(self.draws))

    def zero_inflation(self, features: Array) -> Array:
        return np.zeros(len(features))

    def totals(self, gaps: sparse.csc_array) -> Counts:
        whole = Counts(self.total_mean, self._sampled_totals.var(axis=0))
        features = np.flatnonzero(np.diff(gaps.indptr))
        unseen = np.zeros(self.horizon)
        for part in chunks(len(features), 2 * self.horizon):
            unseen += (gaps[:, features[part]] * self.mean(features[part])).sum(axis=1)
        return whole.thinned(np.clip(1 - unseen / (whole.mean + 1e-100), 0, 1))

    @property
    def novel_totals(self) -> Array:
        """None: the strengths already stand for all the counts, wherever they fall."""
        return np.zeros(self.horizon)

    @property
    def unseen_mean(self) -> Array:
        return self._sum_of(np.flatnonzero(~self.posterior.has_occurred)) + self._unlisted_mean

    def _sum_of(self, features: Array) -> Array:
        parts = self.posterior.runs(len(features), 2 * self.horizon)
        return sum((self.mean(features[p]).sum(axis=1) for p in parts), np.zeros(self.horizon))

    @cached_property
    def _unlisted_mean(self) -> Array:
        """By step: on the combinations that a tensor does not list."""
        totals = np.zeros(self.horizon)
        if not (n_cells := n_unlisted(self.posterior)):
            return totals
        for draw, (strengths, _) in zip(self.draws, self._strengths(), strict=True):
            events = strengths @ self._unlisted_shares(draw)
            totals += as_ones(events, n_cells) if self.fit.prior.binary else events
        return totals / len(self.draws)

    def _unlisted_shares(self, draw: FullDraw) -> Array:
        """By factor."""
        parts = self.posterior.runs(len(self.all_features))
        listed = sum(draw.loadings(self.all_features[part]).sums() for part in parts)
        return np.asarray(np.clip(1 - listed, 0, 1))

    def aggregate(self, groups: Groups, periods: Periods, level: float) -> Aggregate:
        if groups.is_total:
            check_draws(level, INTERVAL_SAMPLES, "take the quantiles of a larger `sample`")
            samples = periods.sums(self._sampled_totals, axis=1)[..., None]
            means = periods.sums(self.total_mean)[:, None]
            return Aggregate(means, *_sampled_ends(samples, tail_of(level)))
        means, noise, slopes = (periods.sums(sums) for sums in self._sums_by_group(groups))
        counts = Counts(means, noise + slopes**2 * self._relative_variances(groups, periods))
        return Aggregate(means, *counts.interval(tail_of(level)))

    def _sums_by_group(self, groups: Groups) -> Array:
        """Steps x groups, of the cells' means, their variances given the rates, and how far the
        means move with the rates' logarithm."""
        sums = np.zeros((3, self.horizon, len(groups.labels)))
        if groups.level is not None and self.fit.prior.tensor:
            loops = undirected_loops(self.posterior)
            sums += unlisted_by_group(self.posterior, groups, *self.unlisted_terms(), loops)
            for part in self.posterior.runs(len(loops), NUMBERS_FOR_A_CELL * self.horizon):
                sums[..., loops[part, 0]] += self.mean(loops[part])
        for part in self.posterior.runs(len(self.all_features), NUMBERS_FOR_A_CELL * self.horizon):
            means = self.mean(self.all_features[part])
            if self.fit.prior.binary:
                cells = means, means * (1 - means), -xlog1py(1 - means, -means)
            else:
                cells = means, means * self.posterior.dispersions[part], means
            sums += [values @ groups.members[part] for values in cells]
        return sums

    def _relative_variances(self, groups: Groups, periods: Periods) -> Array:
        """Periods x groups: of the rates' sums, from the paths and from the loadings."""
        totals, squares = np.zeros((2, len(periods.starts), len(groups.labels)))
        for draw, _, paths in self._paths(np.random.default_rng(self.fit.seed), INTERVAL_SAMPLES):
            shares = sum(
                draw.loadings(self.all_features[part]).gather(groups.members[part].T).T
                for part in self.posterior.runs(len(self.all_features))
            )
            spreads = shares * np.maximum(1 - shares, 0) / (draw.masses + 1)[:, None]
            for path in periods.sums(paths, axis=1):
                rates = path @ shares
                totals += rates
                squares += rates**2 + path**2 @ spreads
        return np.maximum(INTERVAL_SAMPLES * squares / (totals**2 + TINY) - 1, 0)

    def unlisted_terms(self) -> tuple[Array, list[Loadings]]:
        strengths = np.hstack([means for means, _ in self._strengths()]) / len(self.draws)
        draws = cast(list[TensorDraw], self.draws)
        strengths *= np.concatenate([draw.unseen_scales() for draw in draws])
        modes = zip(*(draw.modes() for draw in draws), strict=True)
        live = np.flatnonzero(strengths.any(axis=0))
        return strengths[:, live], [side_by_side(own).of_factors(live) for own in modes]

    def _strengths(self) -> Iterator[tuple[Array, Array]]:
        """For each draw: the means of the strengths times exposure, and their variances."""
        for draw, growth in zip(self.draws, self.growths, strict=True):
            exposed = self.future.exposure[:, None] * draw.effects(self.future.covariates)
            levels, variances = self._moments(draw, growth)
            yield exposed * levels, exposed**2 * variances

    def _moments(self, draw: FullDraw, growth: Array) -> tuple[Array, Array]:
        """Eq. 10, for rates that may differ from step to step. It leaves out covariances."""
        if self.fit.prior.dynamics == "static":
            levels = self._static_levels(draw)
            return np.outer(np.ones(self.horizon), levels.mean(axis=0)), levels.var(axis=0)[None]
        start = draw.levels(-1).astype(float)
        grown = np.cumprod(growth)
        if not self.fit.prior.transitions:
            spread = grown**2 * np.cumsum(growth / grown)
            return np.outer(grown, start), np.outer(spread, start * draw.weights)
        matrix = _in_counts(draw)
        means = [start]
        variances = [0 * start]
        for rate in growth:
            means.append(rate * means[-1] @ matrix)
            variances.append(rate * draw.weights * means[-1] + rate**2 * variances[-1] @ matrix**2)
        return np.array(means[1:]), np.array(variances[1:])

    @cached_property
    def total_mean(self) -> Array:
        if self.fit.prior.binary:
            return np.asarray(self._sum_of(self.all_features) + self._unlisted_mean)
        return np.asarray(np.mean([means.sum(axis=1) for means, _ in self._strengths()], axis=0))

    def sample(self, rng: np.random.Generator, n: int, features: Array) -> Array:
        result = np.zeros((n, self.horizon, len(features)), np.int64)
        for draw, rows, paths in self._paths(rng, n):
            result[rows] = _counts(
                rng, _random_rates(rng, draw, paths, features), draw.dispersions(features)
            )
        return np.minimum(result, 1) if self.fit.prior.binary else result

    def interval(self, tail: float, features: Array) -> Array:
        self._require_room()
        ends = np.zeros((2, self.horizon, len(features)), np.int64)
        rng = np.random.default_rng(self.fit.seed)
        # P(count > 0) is at most the mean, which settles most of a sparse matrix.
        places = np.flatnonzero(self.mean(features).max(axis=0) > tail)
        for part in chunks(len(places), INTERVAL_SAMPLES * self.horizon):
            distinct, again = np.unique(features[places[part]], return_inverse=True, axis=0)
            ends[..., places[part]] = _sampled_ends(
                self.sample(rng, INTERVAL_SAMPLES, distinct), tail
            )[..., again]
        return ends

    @cached_property
    def _sampled_totals(self) -> Array:
        self._require_room()
        rng = np.random.default_rng(self.fit.seed)
        n = INTERVAL_SAMPLES
        result = np.zeros((n, self.horizon), np.int64)
        for draw, rows, paths in self._paths(rng, n):
            if self.fit.prior.binary and not self.fit.prior.tensor:
                shapes = draw.shapes(self.all_features)
                result[rows] = [_count_ones(rng, shapes, path) for path in paths]
                continue
            if self.fit.prior.binary:
                result[rows] = self._ones_in_tensor(rng, draw, paths)
                continue
            totals = paths.sum(axis=2)
            dispersion = np.ones(1)
            if self.fit.prior.bursts:
                by_factor = _mean_dispersions(draw, self.all_features)
                dispersion = paths @ by_factor / np.maximum(totals, 1e-300)
            result[rows] = _counts(rng, totals, dispersion)
        return result

    def _ones_in_tensor(self, rng: np.random.Generator, draw: FullDraw, paths: Array) -> Array:
        """Paths x steps."""
        listed = []
        for path in paths:
            rates = _random_rates(rng, draw, path[None], self.all_features)[0]
            listed.append((rng.standard_exponential(rates.shape) < rates).sum(axis=1))
        n_cells = int(min(n_unlisted(self.posterior), MAX_COUNT))
        ones = as_ones(paths @ self._unlisted_shares(draw), n_cells)
        return np.asarray(listed + rng.binomial(n_cells, ones / max(n_cells, 1)))

    def log_densities(self, more: Data, features: Array) -> Array:
        """Averages each step's likelihood over simulated paths, with phi at its mean."""
        cells = more.counts.tocsr()
        gaps = more.gaps.tocsr()
        by_path = np.zeros((DENSITY_PATHS, more.n_steps))
        for draw, rows, paths in self._paths(np.random.default_rng(self.fit.seed), DENSITY_PATHS):
            phi = draw.loadings(features)
            q = np.log(draw.dispersions(features))
            cost = phi.divided(exprel(q))  # -ln P(0) for a unit of strength
            whole = 1 / draw.burst_sizes
            by_path[rows] = -np.einsum("ptk,tk->pt", paths, whole - cost.gather(gaps))
            for step in np.flatnonzero(np.diff(cells.indptr)):
                stored = slice(*cells.indptr[step : step + 2])
                present = cells.indices[stored]
                seen = 1 - gaps[[step]].toarray()[0, present] if gaps.nnz else 1
                # A chain that has underflowed is improbable there, not impossible.
                rates = np.maximum(phi[present].rates(paths[:, step]) * seen, 1e-290)
                by_path[rows, step] += self._log_odds(cells.data[stored], rates, q[present]).sum(
                    axis=1
                )
        return np.where(more.observed, logsumexp(by_path, axis=0) - np.log(DENSITY_PATHS), 0)

    def _require_room(self) -> None:
        require_memory(
            {"the intervals (ask for fewer steps)": 24.0 * INTERVAL_SAMPLES * self.horizon}
        )

    def _log_odds(self, counts: Array, means: Array, q: Array) -> Array:
        """ln p(count) - ln p(0)."""
        if self.fit.prior.binary:
            return np.asarray(means + np.log(-np.expm1(-means)))
        if self.fit.prior.bursts:
            return np.asarray(Counts(means, means * np.exp(q)).log_pmf(counts) + means / exprel(q))
        return np.asarray(xlogy(counts, means) - gammaln(counts + 1))

    def _paths(self, rng: np.random.Generator, n: int) -> Iterator[tuple[FullDraw, Array, Array]]:
        """For each draw, the samples that use it and their strengths times exposure."""
        picks = rng.integers(len(self.draws), size=n)
        for number in np.unique(picks):
            draw = self.draws[number]
            rows = np.flatnonzero(picks == number)
            exposed = self.future.exposure[:, None] * draw.effects(self.future.covariates, rng)
            if self.fit.prior.dynamics == "static":
                yield (
                    draw,
                    rows,
                    rng.choice(self._static_levels(draw), (len(rows), self.horizon)) * exposed,
                )
                continue
            start = draw.levels(-1).astype(float)
            theta = np.tile(start / np.where(start > 0, draw.weights, 1), (len(rows), 1))
            paths = np.empty((len(rows), self.horizon, theta.shape[1]))
            for step, growth in enumerate(self.growths[number]):
                shapes = theta @ draw.detail.transitions if self.fit.prior.transitions else theta
                paths[:, step] = theta = rng.standard_gamma(shapes) * growth
            yield draw, rows, paths * draw.weights * exposed

    def _static_levels(self, draw: FullDraw) -> Array:
        """Without a chain the steps are exchangeable, so a new one is like any fitted one."""
        observed = self.fit.data.observed
        return draw.levels(observed if observed.any() else slice(None)).astype(float)

    def _growth(self, draw: FullDraw) -> Array:
        """1 / c for each step ahead."""
        prior = self.fit.prior
        data = self.fit.data
        steps = slice(data.n_steps - data.lengths[-1], data.n_steps)
        totals = draw.levels(steps).sum(axis=1, dtype=float)
        fitted = totals[: np.flatnonzero(data.observed[steps]).max(initial=0) + 1]
        if prior.dynamics == "shared" and prior.innovation == 0:
            log_growth = -np.log(draw.step_rates[-1])
        elif fitted[:-1].sum() > 0 and fitted[1:].sum() > 0:
            # Each c_t alone is noise, so this is the one rate that fits all the steps.
            log_growth = np.log(fitted[1:].sum() / fitted[:-1].sum())
        else:
            log_growth = 0.0
        headroom = np.log(CEILING * totals.max() / totals[-1]) if totals[-1] > 0 else 0.0
        climb = np.clip(log_growth * np.arange(self.horizon + 1), -600, headroom)
        return np.exp(np.diff(climb))


def _sampled_ends(samples: Array, tail: float) -> Array:
    return np.asarray(np.quantile(samples, [tail, 1 - tail], axis=0, method="inverted_cdf"))


def _mean_dispersions(draw: FullDraw, features: Array) -> Array:
    """By factor. What the features leave of its loadings lies on a tensor's other combinations."""
    unseen = np.exp(UNSEEN_LOG_DISPERSION)
    return np.asarray(unseen + draw.loadings(features).sums(draw.dispersions(features) - unseen))


def _in_counts(draw: FullDraw) -> Array:
    return np.asarray(draw.detail.transitions * draw.burst_sizes / draw.burst_sizes[:, None])


def _counts(rng: np.random.Generator, means: Array, dispersions: Array) -> Array:
    return Counts(means, means * dispersions).sample(rng)


def _random_rates(rng: np.random.Generator, draw: FullDraw, paths: Array, features: Array) -> Array:
    """Each path gets loadings of its own, from the Dirichlet over these features and the rest."""
    if isinstance(draw, TensorDraw):
        return np.asarray(paths @ draw.random_loadings(rng, features))
    own = draw.shapes(features).toarray()
    scales = draw.burst_ratios(features)
    rest = draw.masses - own.sum(axis=1)
    shapes = np.column_stack([own, np.where(rest > draw.etas / 2, rest, 0)])
    rates = np.zeros((*paths.shape[:2], len(features)))
    for k in np.flatnonzero(paths.any(axis=(0, 1))):
        rates += (
            paths[:, :, k, None] * rng.dirichlet(shapes[k], len(paths))[:, None, :-1] * scales[k]
        )
    return rates


def _count_ones(rng: np.random.Generator, shapes: Loadings, path: Array) -> Array:
    """By step: the features that are on, under one draw of the Dirichlets with these shapes.

    A factor's Dirichlet is a gamma for each of its counts, and one for its whole floor.
    """
    counted = shapes.counted.copy()
    counted.data = rng.standard_gamma(counted.data)
    masses = shapes.floor * shapes.n_features
    floors = rng.standard_gamma(masses)
    scaled = path / np.maximum(counted.sum(axis=0) + floors, 1e-300)
    is_on = rng.standard_exponential((shapes.n_features, len(path))) < counted @ scaled.T
    # The floor's events follow Polya's urn: each repeats an earlier one, or takes any feature.
    n_events = rng.poisson(np.minimum(scaled * floors, SATURATED * shapes.n_features)).T
    factors, steps = (np.repeat(x.ravel(), n_events.ravel()) for x in np.indices(n_events.shape))
    firsts = np.searchsorted(factors, factors)
    places = rng.random(len(factors)) * (np.arange(len(factors)) - firsts + masses[factors])
    sources = np.minimum(firsts + places.astype(np.int64), np.arange(len(factors)))
    while (sources != (further := sources[sources])).any():
        sources = further
    is_on[rng.integers(shapes.n_features, size=len(factors))[sources], steps] = True
    return np.asarray(is_on.sum(axis=0))
