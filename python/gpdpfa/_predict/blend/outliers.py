"""Tells an outlier, which a level should ignore, from a level shift, which it should follow.

All arrays are steps x series. An offset of zero is a cell that was not seen.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d
from scipy.special import kl_div

from gpdpfa._predict.blend.smoothing import running_sums
from gpdpfa._types import Array

OUTLIER = 4.0  # In a series' own standard errors
SHIFT = 5.0  # The same, for a jump
LARGE = 25  # A mean
STEADIEST = 0.25  # The least deviation, beside a Poisson's
MEDIAN_OF = 5  # Steps. So two odd ones are outliers, and three are not.
LEAST_SHIFT = 1.5  # A smaller ratio is left to the smoothing.
# The steps before a shift, and after it, that must agree; thin series need more.
SHIFT_WINDOWS = ((3, 3), (12, 3), (12, 6), (24, 12), (24, 24))
MOST_SHIFTS = 2  # A series that jumps more often is only volatile: its jumps seldom last.
LONGEST_EPISODE = 20  # In steps; what lasts longer is a new level.
RUN = 5  # Steps that are judged together, though none of them is an outlier
NINE_TENTHS = 1.645  # That quantile of a standard normal's size
ONE_DEVIATION = 0.7  # The share of a normal that lies within about one


def root_errors(counts: Array, means: Array) -> Array:
    """About standard normal for Poisson counts (Anscombe 1948)."""
    return np.asarray(2 * (np.sqrt(counts + 0.375) - np.sqrt(means + 0.375)))


def usual_size(errors: Array, is_used: Array, share: float = 0.9, spared: int = 0) -> Array:
    """For each column, a quantile of the sizes of its errors, but for the `spared` largest."""
    sizes = np.sort(np.where(is_used, abs(errors), np.inf), axis=0)
    last = is_used.sum(axis=0) - 1 - spared
    place = (share * np.maximum(last, 0)).astype(int)
    return np.where(last >= 0, np.take_along_axis(sizes, place[None], axis=0)[0], 0)


def deviations(counts: Array, means: Array, offsets: Array, *, strict: bool = False) -> Array:
    """The usual size of each cell's root error, from those of its series.

    Unless `strict`, a thin series may leap to any height, as an epidemic's first weeks do.
    """
    errors = root_errors(counts, means)
    is_used = (counts > 0) | (means > 0)
    # A median lies on a steady rise, so the changes from step to step set a floor.
    earlier = np.roll(counts / np.where(offsets > 0, offsets, np.inf), 1, axis=0) * offsets
    changes = root_errors(counts, earlier) / np.sqrt(2)
    is_paired = is_used & (np.roll(offsets, 1, axis=0) > 0)

    def deviation(scale: Array | float, less: float) -> Array:
        of_errors = usual_size((abs(errors) - less).clip(0) / scale, is_used, spared=1)
        of_changes = usual_size((abs(changes) - less).clip(0) / scale, is_paired, spared=2)
        return np.asarray(np.maximum(of_errors, of_changes) * scale / NINE_TENTHS)

    # Only large counts can show that they vary less than Poisson ones.
    least = np.clip(np.sqrt(LARGE / (means + 1)), STEADIEST, 1)
    # Noise may grow with the root of the level, or with the level.
    floor = strict * least
    with_level = floor + deviation(np.sqrt(np.maximum(counts, means) + 1), floor * NINE_TENTHS)
    return np.maximum(np.maximum(deviation(1.0, 0), with_level), least)


def _errors_from_median(counts: Array, offsets: Array, width: int, strict: bool) -> Array:
    means = running_median(counts, offsets, width)
    return np.asarray(
        root_errors(counts, means) / deviations(counts, means, offsets, strict=strict)
    )


def robust_weights(errors: Array) -> Array:
    """1 for an ordinary error, and falling beyond."""
    return np.asarray((OUTLIER / np.maximum(abs(errors), OUTLIER)) ** 2)


def running_median(counts: Array, offsets: Array, width: int) -> Array:
    """The offsets times the median of counts over offsets, among cells with offset enough."""
    is_used = (offsets > 0.2 * offsets.mean(axis=0)).T
    # End to end, the columns are one series, for which SciPy has a fast path.
    medians = median_filter(counts.T[is_used] / offsets.T[is_used], width, mode="nearest")
    ends = np.cumsum(is_used.sum(axis=1))[:, None]
    starts = ends - is_used.sum(axis=1, keepdims=True)
    places = np.cumsum(is_used).reshape(is_used.shape) - 1
    places = np.clip(places, starts + width // 2, ends - 1 - width // 2)  # No window spans two.
    local = np.append(medians, 0)[places.clip(0, len(medians))]
    overall = counts.sum(axis=0) / (offsets.sum(axis=0) + 1e-300)
    return np.asarray(offsets * np.where(ends - starts >= width, local, overall[:, None]).T)


def outlier_weights(counts: Array, offsets: Array) -> Array:
    """Below 1 for a count that is far from both its neighbours."""
    return robust_weights(_errors_from_median(counts, offsets, MEDIAN_OF, strict=False))


def is_ordinary(counts: Array, offsets: Array) -> Array:
    """False at an outlier, and in an outbreak or an outage, whose steps would excuse each other."""
    wide = max(min(LONGEST_EPISODE, len(counts) // 6), 1) * 2 + 1
    alone, errors = (_errors_from_median(counts, offsets, w, strict=True) for w in (3, wide))
    runs = uniform_filter1d(errors.clip(-OUTLIER, OUTLIER), RUN, axis=0) * np.sqrt(RUN)
    runs /= np.maximum(usual_size(runs, offsets > 0, ONE_DEVIATION), 1)
    is_outlier = np.maximum(abs(alone), abs(errors)) > OUTLIER
    return np.asarray(~(is_outlier | maximum_filter1d(abs(runs) > OUTLIER, RUN, axis=0)))


def level_shifts(counts: Array, offsets: Array) -> Array:
    """The mean level of each stretch between shifts, over that of the last stretch."""
    is_first = _find_shifts(counts, offsets)
    is_first &= is_first.sum(axis=0) <= MOST_SHIFTS
    if not is_first.any():
        return np.ones(counts.shape)
    is_first[0] = True
    stretches = np.cumsum(is_first.T).reshape(is_first.T.shape).T - 1
    count, offset = (np.bincount(stretches.ravel(), x.ravel()) for x in (counts, offsets))
    levels = ((count + 0.5) / (offset + 1e-100))[stretches]
    return np.asarray(levels / levels[-1])


def _find_shifts(counts: Array, offsets: Array) -> Array:
    """True after a jump far beyond the series' usual ones, on which the steps around agree."""
    n_steps = len(counts)
    sums = running_sums(counts), running_sums(offsets)
    found = np.zeros(counts.shape, bool)
    for before, after in SHIFT_WINDOWS:
        if before + 2 * after >= n_steps:
            break
        edges = np.clip(np.arange(n_steps) + np.array([[-before], [0], [after]]), 0, n_steps)
        count, offset = (np.diff(own[edges], axis=0).clip(0) for own in sums)
        level = count.sum(axis=0) / (offset.sum(axis=0) + 1e-100)
        jumps = np.sqrt(2 * kl_div(count, offset * level + 1e-300).sum(axis=0).clip(0))
        usual = np.maximum(usual_size(jumps, level > 0, ONE_DEVIATION, before + after - 1), 1)
        is_shift = (jumps > SHIFT * usual) & ~maximum_filter1d(found, 2 * before - 1, axis=0)
        is_shift[n_steps - after + 1 :] = False
        steps, columns = np.nonzero(is_shift)
        thirds = np.append(before * np.arange(-3, 0), after * np.arange(4)) // 3
        edges = np.maximum(steps + thirds[:, None], 0)
        is_shift[is_shift] = _is_agreed(*(np.diff(own[edges, columns], axis=0) for own in sums))
        jumps *= is_shift
        found |= is_shift & (jumps == maximum_filter1d(jumps, 2 * before - 1, axis=0))
    return found


def _is_agreed(counts: Array, offsets: Array) -> Array:
    """Of three stretches before some jumps, and three after: whether the levels differ enough, and
    each stretch is nearer to its own side's."""
    counts, offsets = (x.clip(0).reshape(2, 3, -1) for x in (counts, offsets))
    levels = counts.sum(axis=1, keepdims=True) / (offsets.sum(axis=1, keepdims=True) + 1e-100)
    own, other = (abs(root_errors(counts, offsets * side)) for side in (levels, levels[::-1]))
    is_large = levels.max(axis=(0, 1)) > LEAST_SHIFT * levels.min(axis=(0, 1))
    return np.asarray(is_large & (own <= other + 0.5).all(axis=(0, 1)))
