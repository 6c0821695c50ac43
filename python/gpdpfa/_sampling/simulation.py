"""Data drawn from the model."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gpdpfa._checks import MAX_COUNT, generator, positive, switch, whole
from gpdpfa._data.covariates import from_table, season, slope_effects
from gpdpfa._data.rows import with_narrow_indices
from gpdpfa._data.validation import check_exposure, check_lengths
from gpdpfa._machine import require_memory
from gpdpfa._sampling.chain import mean_bursts
from gpdpfa._sampling.settings import Prior
from gpdpfa._types import Array, Seed


@dataclass(frozen=True, eq=False)
class Simulation:
    """`X`, and the truth behind it: its rates are `strengths @ components`."""

    X: sparse.csr_array
    components: Array
    strengths: Array
    weights: Array
    effects: dict[str, Array] = field(default_factory=dict)  # By name: levels x factors
    transitions: Array | None = None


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
    seasons: Any = None,
    covariates: Any = None,
    effect_shape: float = 5.0,
    dispersion: Any = 3.0,
    transitions: Any = False,
    random_state: Seed = None,
) -> Simulation:
    """Draw parameters from the prior, and a sparse matrix from them.

    The arguments are those of `Model` and `fit`, but `e0`, `f0` and `theta_start` have other
    defaults: `Model`'s are so vague that their draws are nearly all empty or enormous. `weights`
    pins lambda, which the prior makes very uneven; with `weights=1` every factor shows.

    Effects are Gam(`effect_shape`, `effect_shape`). A covariate with fractions is numeric, and its
    slopes are normal, with the same variance. `dispersion` is the negative binomial's
    variance over its mean, for all features or for each. `transitions` is True, or a matrix from
    rows to columns.

    Returns
    -------
    Simulation, with the sparse `X` (steps x features), `components` (factors x features),
    `strengths` (steps x factors), `weights`, `effects` and `transitions`
    """
    linked = np.ndim(transitions) > 0 or switch("transitions", transitions)
    prior = Prior(
        n_factors,
        likelihood,
        dynamics,
        innovation,
        eta,
        e0,
        f0,
        theta_start,
        seasons=seasons,
        transitions=linked,
    )
    prior.check_covariates(covariates is not None)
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
    matrix = _transition_matrix(rng, transitions, n_factors) if linked else None
    sizes = check_lengths(lengths, n_steps)
    steps = pd.RangeIndex(n_steps)
    with np.errstate(all="ignore"):
        strengths = weights * np.vstack([_chain(rng, prior, n, matrix) for n in sizes])
    known = [
        season(whole("a period", period, 2, n_steps), steps, sizes) for period in prior.seasons
    ]
    known += [] if covariates is None else from_table(covariates, steps)
    shape = positive("effect_shape", effect_shape)
    effects = {}
    for covariate in known:
        if covariate.is_numeric:
            slopes = rng.normal(0, shape**-0.5, (1, n_factors))
            effects[covariate.name] = covariate.effect_of_one_more(slopes)
            strengths = strengths * slope_effects(covariate.standardised[:, None] * slopes)
        else:
            effects[covariate.name] = rng.gamma(
                shape, 1 / shape, (len(covariate.levels), n_factors)
            )
            strengths = strengths * effects[covariate.name][covariate.codes]
    with np.errstate(all="ignore"):
        rates = strengths * check_exposure(exposure, pd.RangeIndex(n_steps))[:, None]
    if not rates.sum() <= MAX_COUNT:
        raise ValueError(
            "the simulated rates exploded: raise e0 and f0 together, or take fewer steps"
        )
    X = (
        _bursts(rng, rates, components, dispersion)
        if prior.bursts
        else _spread(rng, rng.poisson(rates), components)
    )
    X = with_narrow_indices(X.sign() if prior.binary else X)
    return Simulation(X, components, strengths, weights, effects, matrix)


def _transition_matrix(rng: np.random.Generator, given: Any, size: int) -> Array:
    if np.ndim(given) == 0:
        return np.array([rng.dirichlet(1 / size + row) for row in np.eye(size)])
    matrix = np.asarray(given, float)
    if matrix.shape != (size, size) or not (
        (matrix >= 0).all() and np.allclose(matrix.sum(axis=1), 1)
    ):
        raise ValueError(
            f"transitions must be True, or {size} x {size} chances whose rows add up to 1"
        )
    return matrix


def _bursts(
    rng: np.random.Generator, rates: Array, components: Array, dispersion: Any
) -> sparse.csr_array:
    """Fewer events, each of a logarithmic number of counts."""
    n_features = components.shape[1]
    if np.shape(dispersion) not in {(), (n_features,)} or not np.all(
        np.greater(dispersion, 1) & np.less(dispersion, 1e15)
    ):
        raise ValueError(f"dispersion must be one number above 1, or {n_features} of them")
    q = np.broadcast_to(np.log(dispersion), n_features)
    phi = components / mean_bursts(q)
    X = _spread(rng, rng.poisson(rates * phi.sum(axis=1)), phi / phi.sum(axis=1, keepdims=True))
    require_memory({"the bursts": 40.0 * X.sum()})
    cells = np.repeat(np.arange(X.nnz), X.data)
    X.data = np.bincount(cells, rng.logseries(-np.expm1(-q[X.indices[cells]])), X.nnz).astype(
        np.int64
    )
    return X


def _chain(rng: np.random.Generator, prior: Prior, length: int, matrix: Array | None) -> Array:
    rates = rng.gamma(prior.e0, 1 / prior.f0, length + 1)
    if prior.dynamics == "shared":
        rates[2:] = rates[1]
    if (
        prior.dynamics == "pooled"
    ):  # They vary around their mean as much as it does around the prior's.
        rates[1:] = rng.gamma(prior.e0, rates[1] / prior.e0, length)
    theta = rng.standard_gamma(prior.theta_start, (length + 1, prior.n_factors)) / rates[:, None]
    if prior.dynamics != "static":
        for step in range(1, length + 1):
            inherited = theta[step - 1] if matrix is None else theta[step - 1] @ matrix
            theta[step] = rng.standard_gamma(inherited + prior.innovation) / rates[step]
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
