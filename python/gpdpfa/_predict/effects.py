"""What each level of a season or covariate does to the total.

The factors' own effects do not add up to this, since their strengths can take over part of a
rhythm. So it is a quasi-Poisson regression of the steps' totals on the levels and a slow trend.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from gpdpfa._data.covariates import Covariate
from gpdpfa._posterior.draws import band
from gpdpfa._posterior.factors import EFFECT_LEVEL
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._predict.blend.history import History, View
from gpdpfa._types import Array

COLUMNS = ["name", "level", "mean", "lower", "upper"]
KNOT_SPACING, MOST_KNOTS = 28, 200  # Of the trend, which bends at most once in two cycles
PRIOR_DEVIATION = 3.0  # Of a logarithm; it keeps a level without counts finite.
NEWTON_STEPS, DRAWS = 30, 2000


def overall_effects(posterior: Posterior) -> pd.DataFrame:
    data = posterior.fit.data
    if not (data.covariates and len(posterior.factors)):
        return pd.DataFrame(columns=COLUMNS)
    history = History.of(posterior, View.BOTH_SIDES)
    steps, tables = np.flatnonzero(history.exposure_of_totals), []
    covariates = [covariate.at(steps) for covariate in data.covariates]
    trend = _trend(steps, max(KNOT_SPACING, *(2 * c.period for c in covariates)))
    for own in covariates:
        # A day's season lies within the week's, so neither is held fixed for the other.
        others = [c for c in covariates if not _are_nested(c, own)]
        design = sparse.hstack([*map(_columns, [own, *others]), trend], format="csr")
        logs, covariance = _regress(
            design, history.totals[steps], history.exposure_of_totals[steps]
        )
        n = len(own.effect_levels)
        draws = np.random.default_rng(0).multivariate_normal(
            logs[:n], covariance[:n, :n], DRAWS, method="eigh", check_valid="ignore"
        )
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
    piece, part = np.divmod((steps - steps[0]) / (np.ptp(steps) + 1) * n_pieces, 1)
    knots = sparse.eye_array(n_pieces + 1, format="csr")
    return sparse.csr_array(
        knots[piece.astype(int)] * (1 - part[:, None])
        + knots[piece.astype(int) + 1] * part[:, None]
    )


def _regress(design: sparse.csr_array, totals: Array, exposure: Array) -> tuple[Array, Array]:
    """The coefficients and their covariance."""
    offsets, logs = exposure * totals.sum() / exposure.sum(), np.zeros(design.shape[1])
    spare, is_near = max(len(totals) - len(logs), 1), False
    for _ in range(NEWTON_STEPS):
        means = offsets * np.exp(design @ logs)
        dispersion = max(((totals - means) ** 2 / means).sum() / spare, 1) if is_near else 1
        ridge = dispersion / PRIOR_DEVIATION**2
        information = (design.T @ (design * means[:, None])).toarray() + ridge * np.eye(len(logs))
        step = np.linalg.solve(information, design.T @ (totals - means) - ridge * logs)
        logs += step / max(abs(step).max(), 1)
        is_near |= abs(step).max() < 1
    return logs, dispersion * np.linalg.inv(information)
