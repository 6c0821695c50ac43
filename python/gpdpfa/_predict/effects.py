"""What each level of a season or covariate does to the total.

The factors' own effects do not add up to this, since their strengths can take over part of a
rhythm. So it is a quasi-Poisson regression of the steps' totals on the levels and a slow trend.
"""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import SuperLU, splu

from gpdpfa._data.covariates import Covariate
from gpdpfa._data.rows import with_narrow_indices
from gpdpfa._posterior.draws import band
from gpdpfa._posterior.factors import EFFECT_LEVEL
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._predict.blend.history import History, View
from gpdpfa._types import Array

COLUMNS = ["name", "level", "mean", "lower", "upper"]
KNOT_SPACING = 28  # Of the trend, which also bends at most once in two cycles
MOST_KNOTS = 200
PRIOR_DEVIATION = 3.0  # Of a logarithm; it keeps a level without counts finite.
NEWTON_STEPS = 30
TOLERANCE = 1e-7
DRAWS = 2000


def overall_effects(posterior: Posterior) -> pd.DataFrame:
    data = posterior.fit.data
    if not (data.covariates and len(posterior.factors)):
        return pd.DataFrame(columns=COLUMNS)
    history = History.of(posterior, View.BOTH_SIDES)
    steps = np.flatnonzero(history.exposure_of_totals)
    tables = []
    covariates = [covariate.at(steps) for covariate in data.covariates]
    trend = _trend(steps, max(KNOT_SPACING, *(2 * c.period for c in covariates)))
    for own in covariates:
        # A day's season lies within the week's, so neither is held fixed for the other.
        others = [c for c in covariates if not _are_nested(c, own)]
        design = sparse.hstack([*map(_columns, [own, *others]), trend], format="csr")
        logs, precision = _regress(design, history.totals[steps], history.exposure_of_totals[steps])
        n = len(own.effect_levels)
        draws = logs[:n] + _normal_errors(precision)[:, :n]
        effects = _effects(own, np.vstack([logs[:n], draws]))
        values = (own.name, own.effect_levels, effects[0], *band(effects[1:], EFFECT_LEVEL))
        tables.append(pd.DataFrame(dict(zip(COLUMNS, values, strict=True))))
    return pd.concat(tables, ignore_index=True)


def _effects(covariate: Covariate, coefficients: Array) -> Array:
    if covariate.is_numeric:
        return covariate.effect_of_one_more(coefficients)
    effects = np.exp(coefficients)
    shares = np.bincount(covariate.codes, minlength=len(covariate.levels)) / len(covariate.codes)
    return np.asarray(effects / (effects @ shares[:, None]))


def _are_nested(first: Covariate, second: Covariate) -> bool:
    if first.is_numeric or second.is_numeric:
        return first is second
    return _decides(first, second) or _decides(second, first)


def _decides(first: Covariate, second: Covariate) -> bool:
    pairs = first.codes.astype(np.int64) * len(second.levels) + second.codes
    return len(np.unique(pairs)) == len(np.unique(first.codes))


def _columns(covariate: Covariate) -> sparse.csr_array:
    if covariate.is_numeric:
        return sparse.csr_array(covariate.standardised[:, None])
    return sparse.eye_array(len(covariate.levels), format="csr")[covariate.codes]


def _trend(steps: Array, spacing: int) -> sparse.csr_array:
    """Straight pieces between knots."""
    n_pieces = int(np.clip(np.ptp(steps) // spacing, 1, MOST_KNOTS))
    places = (steps - steps[0]) / (np.ptp(steps) + 1) * n_pieces
    knots = np.arange(-1.0, n_pieces + 2)
    return BSpline.design_matrix(places, knots, k=1)


def _regress(design: sparse.csr_array, totals: Array, exposure: Array) -> tuple[Array, SuperLU]:
    """The coefficients, and the factors of their precision."""
    offsets = exposure * totals.sum() / exposure.sum()
    logs = np.zeros(design.shape[1])
    spare = max(len(totals) - len(logs), 1)
    prior = sparse.eye_array(len(logs)) / PRIOR_DEVIATION**2
    is_near = False
    for _ in range(NEWTON_STEPS):
        means = offsets * np.exp(design @ logs)
        dispersion = max(((totals - means) ** 2 / means).sum() / spare, 1) if is_near else 1
        precision = _factored(design.T @ (design * means[:, None]) / dispersion + prior)
        step = precision.solve(design.T @ (totals - means) / dispersion - prior @ logs)
        logs += step / max(abs(step).max(), 1)
        if is_near and abs(step).max() < TOLERANCE:
            break
        is_near |= abs(step).max() < 1
    return logs, precision


def _factored(precision: sparse.sparray) -> SuperLU:
    """As L D L', with U = D L'. The levels of one season do not meet, so L stays sparse."""
    return splu(
        with_narrow_indices(sparse.csc_array(precision)),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )


def _normal_errors(precision: SuperLU) -> Array:
    """Draws x coefficients. If b has the precision P as its covariance, P^-1 b has P^-1."""
    noise = np.random.default_rng(0).standard_normal((precision.shape[0], DRAWS))
    noise *= np.sqrt(abs(precision.U.diagonal()))[:, None]
    return np.asarray(precision.solve((precision.L @ noise)[precision.perm_r]).T)
