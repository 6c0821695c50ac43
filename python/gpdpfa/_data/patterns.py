"""What the counts show before any fit: seasons, and more noise than a Poisson's."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse
from scipy.ndimage import uniform_filter1d

from gpdpfa._choices import MONTH
from gpdpfa._data.axis import Axis
from gpdpfa._data.covariates import MONTH_DAYS, Covariate, season
from gpdpfa._data.observations import Data
from gpdpfa._data.spacing import DAY
from gpdpfa._types import Array

CUSTOMARY_PERIODS = (4, 7, 12, 24, 52, 168, 365)
# How many standard errors the cycles must agree by, for each kind of candidate.
BARS = {"calendar": 3.0, "customary": 4.5, "other": 8.0}
# Two cycles cannot agree by much, and a season that is missed costs more than one too many.
FEW_CYCLES = 2.5
BAR_OF_FEW_CYCLES = 2.0
LEAST_AGREEMENT = 0.04
CALENDAR_CYCLES = 1.2  # A period that the dates suggest need only have begun to repeat.
FEWEST_MONTHS = 3
MOST_STEPS = 20_000
MOST_SERIES = 64
MOST_SINGLE = 48  # Of those; the others are groups.
MOST_CYCLES = 80
BACKFITTING_ROUNDS = 5
LEVEL_WIDTH = 29  # Steps, over which a level is taken as steady


@dataclass(frozen=True)
class Series:
    """The recent steps of the largest features, the rest in groups. NaN is unobserved."""

    counts: Array
    exposure: Array
    rows: slice
    n_single: int  # The first columns, which are features
    covariates: tuple[Covariate, ...]

    @classmethod
    def of(
        cls, data: Data, everyones: Callable[[Any], list[Any]], add: Callable[[Array], None]
    ) -> "Series":
        """Under MPI, `everyones` lists a value of each rank, and `add` sums an array over them."""
        rows = slice(max(0, data.n_steps - MOST_STEPS), data.n_steps)
        seen = data.counts[rows]
        totals = seen.sum(axis=0)
        numbers = data.first_feature + np.arange(len(totals))
        own = np.argsort(-totals, kind="stable")[:MOST_SINGLE]
        leaders = np.hstack(everyones(np.array([totals[own], numbers[own]])))
        largest = np.sort(leaders[1, np.argsort(-leaders[0], kind="stable")[:MOST_SINGLE]])
        before = np.searchsorted(largest, numbers)
        others = MOST_SINGLE + (numbers - before) % (MOST_SERIES - MOST_SINGLE)
        groups = np.where(np.isin(numbers, largest), before, others)
        shape = (len(totals), min(data.n_features, MOST_SERIES))
        into = sparse.csr_array((np.ones(len(totals)), (np.arange(len(totals)), groups)), shape)
        sizes = into * (totals[:, None] + 1e-9)
        sums = np.vstack(
            [(seen @ into).toarray(), (data.gaps[rows] @ sizes).toarray(), sizes.sum(axis=0)]
        ).copy("C")
        add(sums)
        counts, unseen = np.split(sums[:-1], 2)
        part = 1 - unseen / sums[-1]
        exposure = data.exposure[rows, None] * np.where(part > 0.01, part, 0)
        covariates = tuple(covariate.at(rows) for covariate in data.covariates)
        return cls(np.where(exposure > 0, counts, np.nan), exposure, rows, len(largest), covariates)

    def roots(self) -> Array:
        """Square roots make the noise alike at all levels. The total comes last."""
        with np.errstate(invalid="ignore", divide="ignore"):
            rates = self.counts / self.exposure * np.mean(self.exposure[self.exposure > 0])
            usual = np.nan_to_num(np.nansum(rates, axis=0) / np.isfinite(rates).sum(axis=0))
            total = np.nansum(rates, axis=1) / (np.isfinite(rates) @ usual) * usual.sum()
        return np.sqrt(np.column_stack([rates, total]))


def _around(values: Array, width: int) -> Array:
    """Less the mean of the known values nearby; zero where unknown."""
    known = np.isfinite(values)
    origins = (0, -1) if width % 2 == 0 else (0,)  # An even width is centred from both sides.
    sums, counts = (
        sum(
            uniform_filter1d(x, width, axis=0, mode="constant", origin=origin) for origin in origins
        )
        for x in (np.where(known, values, 0), known * 1.0)
    )
    return np.where(known, values - sums / np.maximum(counts, 1e-9), 0)


def _means_by(codes: Array, n_levels: int, values: Array, known: Array) -> Array:
    """Levels x series. `values` are zero where they are not known."""
    into = sparse.csr_array(
        (np.ones(len(codes)), (codes, np.arange(len(codes)))), (n_levels, len(codes))
    )
    return np.asarray((into @ values) / np.maximum(into @ known, 1))


def _explained(roots: Array, covariates: tuple[Covariate, ...], width: int) -> Array:
    """The part of the roots that the covariates explain, around a moving level; by backfitting."""
    known = np.isfinite(roots)
    explained = np.zeros(roots.shape)
    for covariate in covariates * BACKFITTING_ROUNDS:
        residuals = _around(roots - explained, width)
        if covariate.is_numeric:
            powers = covariate.standardised[:, None] ** [1, 2]  # Its effect is an exponential.
            design = _around(np.where(known[:, -1:], powers, np.nan), width)
            slopes = np.linalg.lstsq(design, residuals, 1e-6)[0]
            explained += (powers - powers.mean(axis=0)) @ slopes
        else:
            means = _means_by(covariate.codes, len(covariate.levels), residuals, known)
            explained += means[covariate.codes]
    return explained


def _agreement(roots: Array, phases: Array, period: int) -> tuple[float, float, Array]:
    """The cycles' correlation, its z-score against cycles turned at random, and their shape."""
    residuals = _around(roots, period)
    scales = np.sqrt((residuals**2).mean(axis=0)) + 1e-9
    cycles = np.cumsum(np.diff(phases, prepend=phases[0]) < 0)
    cycles = cycles - max(0, cycles[-1] + 1 - MOST_CYCLES)
    table = np.zeros((cycles[-1] + 1, period, roots.shape[1]))
    table[cycles[cycles >= 0], phases[cycles >= 0]] = np.clip(residuals / scales, -4, 4)[
        cycles >= 0
    ]
    table[..., -1] *= np.sqrt(roots.shape[1] / 4)  # The total counts for more than one series.
    table /= np.sqrt((table**2).sum(axis=(1, 2), keepdims=True)) + 1e-9
    spectra = np.fft.fft(table, axis=1, norm="ortho")[:, 1:].transpose(1, 0, 2)
    products = spectra @ spectra.conj().transpose(0, 2, 1)
    products *= 1 - np.eye(len(table))
    shared = products.sum().real
    spread = np.sqrt(2 * (np.abs(products) ** 2).sum())
    shape = _means_by(phases, period, residuals, np.isfinite(roots))
    return shared / max(len(table) * (len(table) - 1), 1), shared / (spread + 1e-12), shape


def _repeating_lags(roots: Array, longest: int) -> list[int]:
    """Peaks of the autocorrelation of the changes."""
    changes = np.nan_to_num(np.diff(roots, axis=0))
    changes /= np.sqrt((changes**2).sum(axis=0)) + 1e-9
    power = np.abs(np.fft.rfft(changes, 2 * len(changes), axis=0)) ** 2
    lags: list[int] = []
    for damping in (
        1,
        1 / (1e-3 + np.linspace(0, 1, len(power)) ** 2),
    ):  # The second shows slow, smooth seasons.
        correlations = np.fft.irfft((power.mean(axis=1) + power[:, -1]) * damping)[: longest + 2]
        inner = correlations[1:-1]  # SciPy's find_peaks takes longer to import than a small fit.
        is_peak = (inner > correlations[:-2]) & (inner >= correlations[2:])
        peaks = 1 + np.flatnonzero(is_peak & (inner >= 0.05 * correlations[0]))
        strong = peaks[correlations[peaks] > 0.7 * correlations[peaks].max(initial=0)]
        lags += [*strong[:1], *peaks[np.argsort(-correlations[peaks])[:1]]]
    return [int(lag) for lag in lags if lag >= 2]


def find_seasons(data: Data, series: Series) -> dict[int | str, float]:
    """Each period, with the correlation between its cycles."""
    n_steps = min(int(data.lengths.max()), len(series.counts))
    longest = n_steps // 2
    if longest < 3 or not np.nansum(series.counts):
        return {}
    roots = series.roots()
    calendar = Axis(data.step_labels[-data.lengths[-1] :]).calendar_periods()
    candidates = dict.fromkeys(_repeating_lags(roots, longest * 2 // 3), "other")
    candidates |= (
        dict.fromkeys(calendar, "calendar")
        if calendar
        else dict.fromkeys(CUSTOMARY_PERIODS, "customary")
    )
    monthly = _monthly_agreement(data, series, roots)
    known = [period for period, kind in candidates.items() if kind != "other"]
    scores = {}
    for period, kind in candidates.items():
        is_near_known = kind == "other" and any(
            abs(period - other) <= 0.06 * other for other in known
        )
        is_near_known |= kind == "other" and bool(monthly) and period > 3 * max(calendar[:1])
        fewest_cycles = CALENDAR_CYCLES if kind == "calendar" else 2
        if fewest_cycles * period <= n_steps and not is_near_known:
            scores[period] = season(period, data.step_labels, data.lengths).codes[series.rows]

    def remove_season(period: int, values: Array) -> tuple[float, Array]:
        """The correlation, or 0 if it may be chance, and the values less the season."""
        values = values - _explained(values, series.covariates, period)
        correlation, z, shape = _agreement(values, scores[period], period)
        bar = (
            BARS["customary" if correlation > 0.7 else "other"]
            if candidates[period] == "other"
            else BARS[candidates[period]]
        )
        if candidates[period] == "calendar" and n_steps < FEW_CYCLES * period:
            bar = BAR_OF_FEW_CYCLES
        return correlation * (z > bar and correlation > LEAST_AGREEMENT), values - shape[
            scores[period]
        ]

    found: dict[int, float] = {}
    rest = roots
    for period in sorted(scores):
        correlation, without = remove_season(period, rest)
        if correlation:
            found[period] = correlation
            rest = without
    # A shorter period may be only a part of a longer one's shape. The day within its week stays.
    for period, longer in combinations(list(found), 2):
        is_day = candidates[period] == "calendar" or (longer == 7 * period and period >= 24)
        if (
            period in found
            and not is_day
            and not remove_season(period, remove_season(longer, roots)[1])[0]
        ):
            del found[period]
    return dict([*found.items(), *monthly.items()])


def _monthly_agreement(data: Data, series: Series, roots: Array) -> dict[int | str, float]:
    """For daily steps. The week is taken out first, since it too repeats in some months."""
    axis = Axis(data.step_labels[-data.lengths[-1] :])
    if axis.width != DAY or len(roots) < FEWEST_MONTHS * MONTH_DAYS or len(data.lengths) > 1:
        return {}
    week = axis.calendar_periods()[0]
    weekdays, days = (
        season(p, data.step_labels, data.lengths).codes[series.rows] for p in (week, MONTH)
    )
    rest = roots - _agreement(roots, weekdays, week)[2][weekdays]
    rest -= _explained(rest, series.covariates, MONTH_DAYS)
    correlation, z, _ = _agreement(rest, days, MONTH_DAYS)
    return {MONTH: correlation} if z > BARS["customary"] and correlation > LEAST_AGREEMENT else {}


def find_dispersion(series: Series, lags: list[int]) -> float:
    """Variance over mean, of each count around its two neighbours at the lag that suits best."""
    counts = series.counts
    exposure = series.exposure
    if series.covariates and np.nansum(counts):
        roots = series.roots()
        level = np.nanmean(roots[:, -1]) * np.nansum(roots, axis=0) / np.nansum(roots[:, -1])
        effects = 1 + _explained(roots, series.covariates, LEVEL_WIDTH) / (level + 1e-9)
        exposure = exposure * np.maximum(effects[:, :-1], 0.03) ** 2
    if counts.shape[1] > 4:  # What all features do together, factors can follow.
        usual = np.nansum(counts, axis=0) / np.maximum(exposure.sum(axis=0), 1e-300)
        exposure = (
            exposure * ((np.nansum(counts, axis=1) + 0.5) / (exposure @ usual + 0.5))[:, None]
        )
    results = []
    for lag in (lag for lag in [1, *lags] if 2 * lag < len(counts)):
        parts = [
            np.s_[: -2 * lag, : series.n_single],
            np.s_[lag:-lag, : series.n_single],
            np.s_[2 * lag :, : series.n_single],
        ]
        total = np.sum([counts[part] for part in parts], axis=0)
        usable = total >= 2
        if usable.sum() >= 20:
            share = exposure[parts[1]][usable] / sum(exposure[part][usable] for part in parts)
            squares = (counts[parts[1]][usable] - share * total[usable]) ** 2
            ratios = squares / (total[usable] * share * (1 - share) + 1e-9)
            # A few outliers must not decide.
            results.append(float(np.minimum(ratios, np.quantile(ratios, 0.99)).mean()))
    return min(results, default=1.0)
