"""Learns the default forecast from the fitted steps: how the next total divides among features.

The shares are a blend of exponential averages, half over the factors' strengths and half over
the features' own counts. The weights are those that would have forecast the last steps best.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gpdpfa._forecast.blend_rule import Blend, fit_concentration
from gpdpfa._forecast.future import Future, recent_steps
from gpdpfa._forecast.level import SMOOTHING_RATES, level_and_shapes
from gpdpfa._machine import chunks
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._types import Array

MOST_STEPS = 5000
MOST_FEATURES = 50_000  # The weights are learned on a sample of wider data.


def learn_blend(posterior: Posterior, future: Future) -> Blend:
    data, factors = posterior.fit.data, posterior.factors
    steps = recent_steps(data)[-MOST_STEPS:]
    counts = _filled_counts(posterior)[steps]
    own_weights, factor_weights, concentration = _learn_weights(posterior, steps, counts)

    recency = _recency(len(steps))
    strengths = recency @ (factors.strengths[steps] * data.exposure[steps, None])
    rates = np.hstack([strengths @ factors.loadings(run) for run in factors.runs()])
    own, fitted = _candidates(recency @ counts, rates, posterior.fit.prior.binary)
    shares = (own_weights @ own + factor_weights @ fitted) / 2
    level, shapes = level_and_shapes(counts.sum(axis=1), data.exposure[steps], future.leads)
    return Blend(
        np.full(len(shapes), level), shapes, lambda features: shares[None, features], concentration
    )


def learn_tensor_blend(posterior: Posterior, future: Future) -> Blend:
    """Only the factors give shares, since most combinations have no history of their own."""
    data, factors = posterior.fit.data, posterior.factors
    steps, draws = recent_steps(data), posterior.reported_draws
    levels = (
        np.mean([d.levels(steps)[:, factors.slots] for d in draws], axis=0, dtype=float) + 1e-100
    )
    effects = np.mean([d.effects(future.covariates)[:, factors.slots] for d in draws], axis=0)
    seasonal = np.maximum(factors.strengths[steps].sum(axis=1) / levels.sum(axis=1), 1e-6)
    totals = _filled_counts(posterior)[steps].sum(axis=1)
    level, shapes = level_and_shapes(totals, data.exposure[steps] * seasonal, future.leads)
    mix = _recency(len(steps)).mean(axis=0) @ levels
    ahead = np.broadcast_to(effects * mix / mix.sum(), (len(shapes), len(mix)))
    parts = ahead / ahead.sum(axis=1, keepdims=True)
    return Blend(
        level * ahead.sum(axis=1),
        shapes,
        lambda features: parts @ factors.loadings(features),
        concentration=float(totals.sum()) + 1,
    )


def _recency(n_steps: int) -> Array:
    weights = (1 - SMOOTHING_RATES[:, None]) ** np.arange(n_steps)[::-1]
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def _candidates(own: Array, rates: Array, binary: bool) -> tuple[Array, Array]:
    """Two families of shares. Each includes even shares, which is what covers new features."""

    def shares(rows: Array) -> Array:
        rows = np.vstack([rows, np.zeros(rows.shape[1])]) + 1e-100
        return np.asarray(rows / rows.sum(axis=1, keepdims=True))

    return shares(own), shares(-np.expm1(-rates) if binary else rates)


def _cell_rates(posterior: Posterior, steps: Array, features: Array) -> Array:
    rates = np.empty(len(steps))
    for part in chunks(len(steps), len(posterior.factors)):
        distinct, places = np.unique(features[part], return_inverse=True)
        phi = posterior.factors.loadings(distinct).T[places]
        rates[part] = np.einsum("ik,ik->i", posterior.factors.strengths[steps[part]], phi)
    return np.asarray(np.maximum(rates * posterior.fit.data.exposure[steps], 1e-100))


def _filled_counts(posterior: Posterior) -> sparse.csr_array:
    gaps = posterior.fit.data.gaps().tocoo()
    rates = gaps.data * _cell_rates(posterior, gaps.row, gaps.col)
    gaps.data = -np.expm1(-rates) if posterior.fit.prior.binary else rates
    return sparse.csr_array(posterior.fit.data.seen() + gaps)


def _counts_over_rates(posterior: Posterior, features: Array) -> sparse.csr_array:
    """Times strength and loading, an entry is the count that a factor expects in that cell."""
    cells = posterior.fit.data.seen()[:, features].astype(float).tocoo()
    rates = _cell_rates(posterior, cells.row, features[cells.col])
    cells.data /= -np.expm1(-rates) if posterior.fit.prior.binary else rates
    return sparse.csr_array(cells + posterior.fit.data.gaps()[:, features])


def _learn_weights(
    posterior: Posterior, steps: Array, counts: sparse.csr_array
) -> tuple[Array, Array, float]:
    fit = posterior.fit
    n_features = fit.data.n_features
    features = np.sort(np.random.default_rng(fit.seed).permutation(n_features)[:MOST_FEATURES])
    counts = counts[:, features]
    # Shares drift, so the latest steps count most; sparse data need more of them.
    memory = float(np.clip(200 / max(counts[-10:].sum(axis=1).mean(), 1), 1.5, 10))
    strengths = posterior.factors.strengths * fit.data.exposure[:, None]
    phi, ratios = posterior.factors.loadings(features), _counts_over_rates(posterior, features)

    trials = []
    allocated, done = np.zeros(phi.shape), 0
    for origin in range(max(1, len(steps) - int(6 * memory)), len(steps)):
        # The fitted loadings have seen the outcome, so they are rebuilt from earlier steps.
        cut = steps[origin]
        allocated += phi * (strengths[done:cut].T @ ratios[done:cut])
        done = cut
        masses = fit.prior.eta * n_features + strengths[:cut].sum(axis=0)
        recency = _recency(origin)
        rates = (recency @ strengths[steps[:origin]] / masses) @ (fit.prior.eta + allocated)
        own, factors = _candidates(recency @ counts[:origin], rates, fit.prior.binary)
        for target in range(origin, min(origin + 2, len(steps))):
            seen = counts[[target]]
            weight = np.exp((target + 1 - len(steps)) / memory)
            trials.append(_Trial(weight, seen.data, own[:, seen.indices], factors[:, seen.indices]))

    tokens = np.concatenate([trial.weight * trial.counts for trial in trials])
    own_weights = _mixture_weights(np.hstack([trial.own for trial in trials]), tokens)
    factor_weights = _mixture_weights(np.hstack([trial.factors for trial in trials]), tokens)
    concentration = fit_concentration(
        (t.weight, t.counts, (own_weights @ t.own + factor_weights @ t.factors) / 2) for t in trials
    )
    return own_weights, factor_weights, float(concentration * n_features / len(features))


@dataclass(frozen=True)
class _Trial:
    """A past step's non-zeros, and the shares that each candidate gave them beforehand."""

    weight: float
    counts: Array
    own: Array
    factors: Array


def _mixture_weights(shares: Array, tokens: Array) -> Array:
    """Expectation-maximisation, with one prior token spread over the candidates."""
    weights = np.full(len(shares), 1 / len(shares))
    for _ in range(100):
        weights = weights * (shares @ (tokens / (weights @ shares))) + 1 / len(shares)
        weights /= weights.sum()
    return weights
