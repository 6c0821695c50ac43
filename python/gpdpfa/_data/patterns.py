"""What the counts show before any fit: seasons, and more noise than a Poisson's."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.ndimage import uniform_filter1d

from gpdpfa._choices import MONTH
from gpdpfa._data.axis import Axis
from gpdpfa._data.covariates import MONTH_DAYS, season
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
MOST_CYCLES = 80


@dataclass(frozen=True)
class Series:
    """The recent steps of the largest features, the rest in groups. NaN is unobserved."""

    counts: Array
    exposure: Array
    rows: slice
    n_single: int  # The first columns, which are features

    @classmethod
    def of(cls, data: Data) -> "Series":
        rows = slice(max(0, data.n_steps - MOST_STEPS), data.n_steps)
        seen = data.counts[rows]
        gaps = data.gaps[rows]
        ranks = np.argsort(np.argsort(-seen.sum(axis=0), kind="stable"))
        single = MOST_SERIES * 3 // 4
        groups = np.where(ranks < single, ranks, single + ranks % (MOST_SERIES - single))
        into = sparse.csr_array((np.ones(len(ranks)), (np.arange(len(ranks)), groups)))
        sizes = into * (seen.sum(axis=0)[:, None] + 1e-9)
        part = 1 - (gaps @ sizes).toarray() / sizes.sum(axis=0)
        exposure = data.exposure[rows, None] * np.where(part > 0.01, part, 0)
        counts = np.where(exposure > 0, (seen @ into).toarray(), np.nan)
        return cls(counts, exposure, rows, min(single, len(ranks)))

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
    known = np.isfinite(roots)
    into = sparse.csr_array(
        (np.ones(len(phases)), (phases, np.arange(len(phases)))), (period, len(phases))
    )
    shape = (into @ residuals) / np.maximum(into @ known, 1)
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
    correlation, z, _ = _agreement(rest, days, MONTH_DAYS)
    return {MONTH: correlation} if z > BARS["customary"] and correlation > LEAST_AGREEMENT else {}


def find_dispersion(series: Series, lags: list[int]) -> float:
    """Variance over mean, of each count around its two neighbours at the lag that suits best."""
    counts = series.counts
    exposure = series.exposure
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
