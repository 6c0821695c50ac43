"""Steps that follow the fitted ones: their strengths alone, or a refit that includes them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gpdpfa._choices import PER_FACTOR
from gpdpfa._data.covariates import categorical, numeric, slope_effects
from gpdpfa._data.observations import Data
from gpdpfa._posterior.consensus import numbers_by_slot
from gpdpfa._posterior.factors import relative_effects
from gpdpfa._posterior.loadings import averaged
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._sampling.chain import Chain
from gpdpfa._sampling.fit import Fit
from gpdpfa._sampling.sampler import make_sampler, mode_sizes, n_loadings
from gpdpfa._sampling.settings import Prior, Schedule
from gpdpfa._types import Array

# With the loadings frozen only one short chain for each factor has to mix.
FROZEN_SCHEDULE = Schedule(n_burnin=200, n_samples=300, thin=1)


def strengths(
    posterior: Posterior, more: Data, threads: int, factors: Array | None = None
) -> Array:
    """Steps x factors, by default the active ones, starting from the last fitted step."""
    factors = posterior.factors.slots if factors is None else factors
    if len(factors) == 0:
        return np.zeros((more.n_steps, 0))
    fit = posterior.fit
    draws = posterior.reported_draws
    weights = np.mean([draw.traces["lambda"][factors] for draw in draws], axis=0)
    last, tables = _last_step_and_effects(posterior, more, factors)
    more, prior, frozen = _frozen_loadings(posterior, more, factors)
    sampler = make_sampler(more, prior, seed=fit.seed, threads=threads, frozen=True)
    state = sampler.get_state() | _frozen_options(posterior) | frozen
    if tables:
        state["effects"] = np.vstack(tables)
    state["slopes"] = np.mean([draw.detail.slopes[:, factors] for draw in draws], axis=0)
    # Every factor starts alive, so that the data decide which of them continue.
    state["theta"] = state["theta"] * state["lambda"] / weights
    state |= {"lambda": weights[None], "theta0": (last / weights)[None]}
    sampler.set_state(state)

    total = np.zeros((more.n_steps, len(factors)))
    for sweep in range(FROZEN_SCHEDULE.last_sweep):
        sampler.sweep()
        if sweep >= FROZEN_SCHEDULE.n_burnin:
            total += sampler.get_state()["theta"]
    for table, covariate in zip(tables, categorical(more.covariates), strict=True):
        total *= table[covariate.codes]
    if numbers := [covariate.standardised for covariate in numeric(more.covariates)]:
        total *= slope_effects(np.transpose(numbers) @ state["slopes"])
    burst_sizes = np.mean([draw.burst_sizes[factors] for draw in draws], axis=0)
    return np.asarray(total * weights * burst_sizes / FROZEN_SCHEDULE.n_samples)


def _frozen_loadings(
    posterior: Posterior, more: Data, factors: Array
) -> tuple[Data, Prior, dict[str, Any]]:
    """The data, the prior and the part of a state that hold the loadings at their posterior mean.

    That is the mean of the counts of all the draws, with the sum of their etas. Zeros bear only on
    each factor's total, so the features that have nothing else become one.
    """
    fit = posterior.fit
    draws = posterior.reported_draws
    etas = np.sum([draw.etas[factors] for draw in draws], axis=0)
    columns = np.arange(n_loadings(fit.data, fit.prior))
    if not fit.prior.tensor:
        columns = np.flatnonzero(np.diff(more.counts.indptr) + np.diff(more.gaps.indptr))
    counts = averaged(draws, lambda draw: draw.shapes(columns)).of_factors(factors).counted
    counts = counts * len(draws)
    state = {"factor_eta": etas[None]}
    if not fit.prior.tensor:
        n_others = more.n_features - len(columns)
        if n_others:
            totals = sum(draw.totals[factors] for draw in draws)
            others = totals - counts.sum(axis=0) + (n_others - 1) * etas
            counts = sparse.vstack([counts, sparse.csr_array(others[None])], format="csr")
            columns = np.append(columns, -1)
        more = more.take_features(columns, pd.RangeIndex(len(columns)))
    if fit.prior.bursts:
        features = posterior.columns_of(more) if fit.prior.tensor else columns
        state["log_dispersions"] = posterior.log_dispersions_at(features)
    counts.data = np.rint(counts.data)
    counts.eliminate_zeros()
    counts.sort_indices()
    state |= {"sizes": np.diff(counts.indptr), "factors": counts.indices, "counts": counts.data}
    return more, replace(fit.prior, n_factors=len(factors), learn_eta=PER_FACTOR), state


def _last_step_and_effects(
    posterior: Posterior, more: Data, factors: Array
) -> tuple[Array, list[Array]]:
    """The mean strengths of the last step, and each covariate's mean levels x factors."""
    draws = posterior.reported_draws
    last = np.array([draw.detail.strengths[-1, factors] for draw in draws], dtype=float)
    tables = []
    both = categorical(posterior.fit.data.covariates), categorical(more.covariates)
    for fitted, new in zip(*both, strict=True):
        # Only the product of strength and effects is pinned down, and its parts trade off from draw
        # to draw. So each draw's scale goes to the strength before they are averaged.
        effects, scales = relative_effects(draws, fitted, factors)
        last *= scales
        table = effects.mean(axis=0)
        tables.append(_padded(table, [len(fitted.levels)], [len(new.levels)], 1))
    return last.mean(axis=0), tables


def _frozen_options(posterior: Posterior) -> dict[str, Any]:
    """The other options' part of a state, at its posterior mean."""
    fit = posterior.fit
    state: dict[str, Any] = {}
    if fit.prior.transitions:
        state["transitions"] = posterior.factors.transitions
    for name in {"pool_shape", "pool_mean"} & posterior.traces.keys():
        state[name] = float(np.median(posterior.traces[name]))
    return state


def _n_levels(data: Data) -> list[int]:
    return [len(covariate.levels) for covariate in categorical(data.covariates)]


def _padded(stacked: Array, old: list[int], new: list[int], value: float) -> Array:
    """With each of its parts lengthened."""
    places = np.repeat(np.cumsum(old, dtype=int), np.subtract(new, old).astype(int))
    return np.insert(stacked, places, value, axis=0)


def extend(posterior: Posterior, data: Data, full: Schedule) -> Fit:
    """A fit of `data`, which go on from the fitted ones. It starts where the chains stand."""
    fit = posterior.fit
    sweeps = max(chain.sweeps for chain in fit.chains)
    chains = []
    for chain in fit.chains:
        assert chain.state is not None
        state = _extended(chain.state, fit, data)
        state["sweeps"] = sweeps
        if fit.prior.rows:
            state["sums"] = _extended(state["sums"], fit, data)
            if not data.as_rows().begins_with(fit.data.as_rows()):
                state["clusters"] = state["clusters"][:0]
        chains.append(Chain(state))
    schedule = Schedule(sweeps + full.n_burnin // 10, full.n_samples, max(1, full.thin // 5))
    return replace(
        fit,
        data=data,
        schedule=schedule,
        ceiling=None,
        stops_early=False,
        chains=chains,
        reported_chain=posterior.reported_chain,
        factor_order=posterior.factors.slots.tolist(),
        listed_numbers=numbers_by_slot(posterior),
    )


def _extended(fitted: dict[str, Any], fit: Fit, data: Data) -> dict[str, Any]:
    """A state with room for the steps, features and levels that `data` add."""
    state = fitted | {"tokens": np.zeros(0, np.uint16)}
    n_new = data.n_steps - fit.data.n_steps
    columns = [mode_sizes(d.feature_labels, fit.prior) or [d.n_features] for d in (fit.data, data)]
    theta = state["theta"]
    rates = state["c_t"]
    # A factor that starts at exactly zero could never take a count, however well it fits.
    start = 0.9 * theta[-1] + 0.1 * theta.mean(axis=0)
    state["theta"] = np.vstack([theta, np.tile(start, (n_new, 1))])
    rate = 1.0 if fit.prior.dynamics in {"per_step", "pooled"} else rates[-1]
    state["c_t"] = np.append(rates, np.full(n_new, rate))
    state["sizes"] = _padded(state["sizes"], columns[0], columns[1], 0)
    state["effects"] = _padded(state["effects"], _n_levels(fit.data), _n_levels(data), 1)
    if fit.prior.bursts:
        usual = np.median(state["log_dispersions"])
        state["log_dispersions"] = _padded(
            state["log_dispersions"], [fit.data.n_features], [data.n_features], usual
        )
    return state
