"""Data drawn from the model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from gpdpfa._checks import MAX_COUNT, generator, positive, whole
from gpdpfa._data.observations import check_exposure, check_lengths
from gpdpfa._machine import require_memory
from gpdpfa._sampling.settings import Prior
from gpdpfa._types import Array, Seed


@dataclass(frozen=True, eq=False)
class Simulation:
    """`X`, and the truth behind it: its rates are `strengths @ components`."""

    X: sparse.csr_array
    components: Array
    strengths: Array
    weights: Array


def simulate(
    n_steps: int,
    n_features: int,
    n_factors: int = 5,
    *,
    likelihood: str = "poisson",
    dynamics: str = "per_step",
    innovation: float = 0.0,
    eta: float = 0.1,
    e0: float = 500.0,
    f0: float = 500.0,
    theta_start: float = 50.0,
    weights: Any = None,
    exposure: Any = None,
    lengths: Any = None,
    random_state: Seed = None,
) -> Simulation:
    """Draw parameters from the prior, and a sparse matrix from them.

    The arguments are those of `Model` and `fit`, but `e0`, `f0` and `theta_start` have other
    defaults: `Model`'s are so vague that their draws are nearly all empty or enormous. `weights`
    pins lambda, which the prior makes very uneven; with `weights=1` every factor shows.
    """
    prior = Prior(n_factors, likelihood, dynamics, innovation, eta, e0, f0, theta_start)
    size = whole("n_steps", n_steps) + whole("n_features", n_features)
    require_memory({"the factors": 24.0 * size * n_factors})
    rng = generator(random_state)
    if weights is None:
        gamma0, c = rng.gamma(e0, 1 / f0, 2)
        weights = rng.gamma(gamma0 / n_factors, 1 / c, n_factors)
    elif np.shape(weights) not in {(), (n_factors,)}:
        raise ValueError(f"weights must be one number or {n_factors}, not {np.shape(weights)}")
    else:
        given = np.broadcast_to(weights, n_factors).tolist()
        weights = np.array([positive("weights", weight, or_zero=True) for weight in given])
    components = rng.dirichlet(np.full(n_features, eta), n_factors)
    with np.errstate(all="ignore"):
        theta = np.vstack([_chain(rng, prior, n) for n in check_lengths(lengths, n_steps)])
        rates = weights * theta * check_exposure(exposure, n_steps)[:, None]
    if not rates.sum() <= MAX_COUNT:
        raise ValueError(
            "the simulated rates exploded: raise e0 and f0 together, or take fewer steps"
        )
    X = _spread(rng, rng.poisson(rates), components)
    return Simulation(X.sign() if prior.binary else X, components, weights * theta, weights)


def _chain(rng: np.random.Generator, prior: Prior, length: int) -> Array:
    rates = rng.gamma(prior.e0, 1 / prior.f0, length + 1)
    if prior.dynamics == "shared":
        rates[2:] = rates[1]
    theta = rng.standard_gamma(prior.theta_start, (length + 1, prior.n_factors)) / rates[:, None]
    if prior.dynamics != "static":
        for step in range(1, length + 1):
            theta[step] = rng.standard_gamma(theta[step - 1] + prior.innovation) / rates[step]
    return theta[1:]


def _spread(rng: np.random.Generator, counts: Array, components: Array) -> sparse.csr_array:
    """Deals each factor's counts by step out to the features, at a cost set by the non-zeros."""
    shape = (len(counts), components.shape[1])
    require_memory({"the non-zeros": 48.0 * np.minimum(counts.sum(axis=1), shape[1]).sum()})
    total = sparse.csr_array(shape, dtype=np.int64)
    for by_step, phi in zip(counts.T, components, strict=True):
        is_large = by_step > shape[1]
        steps = np.repeat(np.arange(shape[0]), np.where(is_large, 0, by_step))
        features = rng.choice(shape[1], len(steps), p=phi)
        total += sparse.csr_array((np.ones(len(steps), np.int64), (steps, features)), shape)
        dense = sparse.coo_array(rng.multinomial(by_step[is_large], phi))
        total += sparse.csr_array(
            (dense.data, (np.flatnonzero(is_large)[dense.row], dense.col)), shape
        )
    return total
