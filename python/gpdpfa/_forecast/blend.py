"""Learns the default forecast from the fitted steps: how the next total divides among features.

The shares are a blend of exponential averages, half over the factors' strengths and half over
the features' own counts. The weights are those that would have forecast the last steps best.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import gammaln, softmax

from gpdpfa._data.observations import MISSING
from gpdpfa._forecast.level import SMOOTHING_RATES
from gpdpfa._machine import chunks
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._types import Array

FEWEST_STEPS = 4
MOST_FEATURES = 50_000  # The weights are learned on a sample of wider data.
CONCENTRATIONS = np.geomspace(0.1, 1e10, 100)


@dataclass(frozen=True)
class Blend:
    shares: Array
    concentration: float  # Of a Dirichlet around the shares
    totals: Array  # Of the last sequence's observed steps
    exposure: Array
    unobserved_since: int
    binary: bool


def learn_blend(posterior: Posterior) -> Blend | None:
    """None where the last sequence is too short, or too empty, to learn from."""
    data = posterior.fit.data
    steps = np.flatnonzero(data.observed)
    steps = steps[steps >= data.n_steps - data.lengths[-1]]
    if len(steps) < FEWEST_STEPS or len(posterior.factors) == 0:
        return None
    counts = _filled_counts(posterior)[steps]
    totals = counts.sum(axis=1)
    if not totals.any():
        return None
    own_weights, factor_weights, concentration = _learn_weights(posterior, steps, counts)

    recency = _recency(len(steps))
    strengths = recency @ (posterior.strengths[steps] * data.exposure[steps, None])
    rates = np.hstack([strengths @ posterior.loadings(run) for run in posterior.feature_runs()])
    own, factors = _candidates(recency @ counts, rates, posterior.fit.prior.binary)
    return Blend(
        shares=(own_weights @ own + factor_weights @ factors) / 2,
        concentration=concentration,
        totals=totals,
        exposure=data.exposure[steps],
        unobserved_since=int(data.n_steps - 1 - steps[-1]),
        binary=posterior.fit.prior.binary,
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
        phi = posterior.loadings(distinct).T[places]
        rates[part] = np.einsum("ik,ik->i", posterior.strengths[steps[part]], phi)
    return np.asarray(np.maximum(rates * posterior.fit.data.exposure[steps], 1e-100))


def _filled_counts(posterior: Posterior) -> sparse.csr_array:
    cells = posterior.fit.data.columns().astype(float).tocoo()
    gaps = cells.data == MISSING
    rates = _cell_rates(posterior, cells.row[gaps], cells.col[gaps])
    cells.data[gaps] = -np.expm1(-rates) if posterior.fit.prior.binary else rates
    return cells.tocsr()


def _counts_over_rates(posterior: Posterior, features: Array) -> sparse.csr_array:
    """Times strength and loading, an entry is the count that a factor expects in that cell."""
    cells = posterior.fit.data.columns()[:, features].astype(float).tocoo()
    rates = _cell_rates(posterior, cells.row, features[cells.col])
    ratios = cells.data / (-np.expm1(-rates) if posterior.fit.prior.binary else rates)
    cells.data = np.where(cells.data == MISSING, 1, ratios)
    return cells.tocsr()


def _learn_weights(
    posterior: Posterior, steps: Array, counts: sparse.csr_array
) -> tuple[Array, Array, float]:
    fit = posterior.fit
    n_features = fit.data.n_features
    features = np.sort(np.random.default_rng(fit.seed).permutation(n_features)[:MOST_FEATURES])
    counts = counts[:, features]
    # Shares drift, so the latest steps count most; sparse data need more of them.
    memory = float(np.clip(200 / max(counts[-10:].sum(axis=1).mean(), 1), 1.5, 10))
    strengths = posterior.strengths * fit.data.exposure[:, None]
    phi, ratios = posterior.loadings(features), _counts_over_rates(posterior, features)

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
    evidence = np.zeros(len(CONCENTRATIONS))
    for trial in trials:
        shares = (own_weights @ trial.own + factor_weights @ trial.factors) / 2
        for i, concentration in enumerate(CONCENTRATIONS):
            evidence[i] += trial.weight * log_dirichlet_multinomial(
                trial.counts, shares, concentration
            )
    concentration = np.exp(softmax(evidence) @ np.log(CONCENTRATIONS))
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


def log_dirichlet_multinomial(counts: Array, shares: Array, concentration: float) -> float:
    """The categories with a count of zero may be left out, which SciPy's version does not allow."""
    alpha, total = concentration * shares, counts.sum()
    cells = gammaln(counts + alpha) - gammaln(alpha) - gammaln(counts + 1)
    return float(
        cells.sum() + gammaln(total + 1) + gammaln(concentration) - gammaln(total + concentration)
    )
