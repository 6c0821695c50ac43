"""Steps that follow the fitted ones: their strengths alone, or a refit that includes them."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from gpdpfa._data.observations import Data
from gpdpfa._posterior.summaries import Posterior, mean_counts
from gpdpfa._sampling import core
from gpdpfa._sampling.chain import Chain
from gpdpfa._sampling.fit import Fit
from gpdpfa._sampling.settings import Schedule
from gpdpfa._types import Array

# With the loadings frozen only one short chain for each factor has to mix.
FROZEN_SCHEDULE = Schedule(n_burnin=200, n_samples=300, thin=1)


def strengths(
    posterior: Posterior, more: Data, threads: int, factors: Array | None = None
) -> Array:
    """Steps x factors, by default the active ones, starting from the last fitted step."""
    factors = posterior.factors if factors is None else factors
    if len(factors) == 0:
        return np.zeros((more.n_steps, 0))
    fit, draws = posterior.fit, posterior.reported_draws
    weights = np.mean([draw.weights[factors] for draw in draws], axis=0)
    last = np.mean([draw.strengths[-1, factors] for draw in draws], axis=0, dtype=float) / weights
    # The counts of all the draws, with as many times eta, have the posterior mean as their mean.
    parts = [
        sparse.csr_array(mean_counts(draws, run)[factors].T) for run in posterior.feature_runs()
    ]
    counts = sparse.vstack(parts, format="csr") * len(draws)
    prior = replace(fit.prior, n_factors=len(factors), eta=fit.prior.eta * len(draws))
    sampler = core.Sampler(more, prior, seed=fit.seed, threads=threads, frozen=True)
    state = sampler.get_state()
    # Every factor starts alive, so that the data decide which of them continue.
    state["theta"] = state["theta"] * state["lambda"] / weights
    state |= {"lambda": weights[None], "theta0": last[None], "counts": np.rint(counts.data)}
    sampler.set_state(state | {"sizes": np.diff(counts.indptr), "factors": counts.indices})

    total = np.zeros((more.n_steps, len(factors)))
    for sweep in range(FROZEN_SCHEDULE.last_sweep):
        sampler.sweep()
        if sweep >= FROZEN_SCHEDULE.n_burnin:
            total += sampler.get_state()["theta"]
    return np.asarray(total * weights / FROZEN_SCHEDULE.n_samples)


def extend(posterior: Posterior, more: Data, full: Schedule) -> Fit:
    """A fit of the old and new steps, which starts where the chains stand and holds no draws."""
    fit = posterior.fit
    sweeps = max(chain.sweeps for chain in fit.chains)
    chains = []
    for chain in fit.chains:
        state = dict(chain.state or {})
        theta, rates = state["theta"], state["c_t"]
        # A factor that starts at exactly zero could never take a count, however well it fits.
        start = 0.9 * theta[-1] + 0.1 * theta.mean(axis=0)
        state["theta"] = np.vstack([theta, np.tile(start, (more.n_steps, 1))])
        rate = 1.0 if fit.prior.dynamics == "per_step" else rates[-1]
        state["c_t"] = np.append(rates, np.full(more.n_steps, rate))
        chains.append(Chain(state | {"sweeps": sweeps}))
    return replace(
        fit,
        data=fit.data.followed_by(more),
        schedule=Schedule(sweeps + full.n_burnin // 10, full.n_samples, max(1, full.thin // 5)),
        chains=chains,
        reported_chain=posterior.reported_chain,
        factor_order=posterior.factors.tolist(),
    )
