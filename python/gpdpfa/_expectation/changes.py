"""Tells a wild step, which a level should ignore, from a break, which it should follow at once.

All arrays are steps x series. An offset of zero is a cell that was not seen.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d
from scipy.special import kl_div

from gpdpfa._types import Array

WILD = 4.0  # In a series' own standard errors
BREAK = 5.0
LEAST_JUMP = 1.5  # A smaller ratio is left to the filters.
BREAK_WIDTHS = (3, 6, 12, 24)  # The steps on each side that must agree; thin series need more.
LONGEST_EPISODE = 20  # In steps; what lasts longer is a new level.
RUN = 5  # Steps that are judged together, though none of them is wild
NINE_TENTHS = 1.645  # That quantile of a standard normal's size
ONE_DEVIATION = 0.7  # The share of a normal that lies within about one


def root_errors(counts: Array, means: Array) -> Array:
    """About standard normal for Poisson counts (Anscombe 1948)."""
    return np.asarray(2 * (np.sqrt(counts + 0.375) - np.sqrt(means + 0.375)))


def usual_size(errors: Array, telling: Array, share: float = 0.9, spared: int = 0) -> Array:
    """For each column, a quantile of the sizes of its errors that are `telling`, but for the
    `spared` largest."""
    sizes = np.sort(np.where(telling, abs(errors), np.inf), axis=0)
    last = telling.sum(axis=0) - 1 - spared
    place = (share * np.maximum(last, 0)).astype(int)
    return np.where(last >= 0, np.take_along_axis(sizes, place[None], axis=0)[0], 0)


def _running_median(counts: Array, offsets: Array, width: int) -> Array:
    """Of counts over offsets, among the seen cells that have enough offset to tell."""
    telling = (offsets > 0.2 * offsets.mean(axis=0)).T
    # End to end, the columns are one series, for which SciPy has a fast path.
    medians = median_filter(counts.T[telling] / offsets.T[telling], width, mode="nearest")
    ends = np.cumsum(telling.sum(axis=1))[:, None]
    starts = ends - telling.sum(axis=1, keepdims=True)
    places = np.cumsum(telling).reshape(telling.shape) - 1
    places = np.clip(places, starts + width // 2, ends - 1 - width // 2)  # No window spans two.
    overall = counts.sum(axis=0) / (offsets.sum(axis=0) + 1e-300)
    return np.where(
        ends - starts >= width,
        np.append(medians, 0)[places.clip(0, len(medians))],
        overall[:, None],
    ).T


def departures(
    counts: Array, offsets: Array, width: int, *, strict: bool = False
) -> tuple[Array, Array]:
    """What the median of `width` steps expects, and the errors in units of the usual ones.

    Unless `strict`, a thin series may leap to any height, as an epidemic's first weeks do.
    """
    means = offsets * _running_median(counts, offsets, width)
    errors, telling = root_errors(counts, means), (counts > 0) | (means > 0)
    # A median lies on a steady rise, so the changes from step to step set a floor.
    earlier = np.roll(counts / np.where(offsets > 0, offsets, np.inf), 1, axis=0) * offsets
    paired = telling & (np.roll(offsets, 1, axis=0) > 0)
    changes = root_errors(counts, earlier) / np.sqrt(2)

    def size(scale: Array | float, less: float) -> Array:
        sizes = [
            usual_size((abs(x) - less).clip(0) / scale, own, spared=n)
            for x, own, n in ((errors, telling, 1), (changes, paired, 2))
        ]
        return np.maximum(*sizes) * scale / NINE_TENTHS

    # Noise may grow with the root of the level, or with the level.
    with_level = strict + size(np.sqrt(np.maximum(counts, means) + 1), strict * NINE_TENTHS)
    return means, errors / np.maximum(np.maximum(size(1.0, 0), with_level), 1)


def tamed(counts: Array, offsets: Array) -> Array:
    """With each count that is far from both its neighbours drawn back towards them."""
    means, errors = departures(counts, offsets, 3)
    return np.asarray(means + (counts - means) * (WILD / np.maximum(abs(errors), WILD)) ** 2)


def is_ordinary(counts: Array, offsets: Array) -> Array:
    """False at a wild step, and in an outbreak or an outage, whose steps would excuse each
    other."""
    width = min(LONGEST_EPISODE, len(counts) // 6) * 2 + 1
    alone, errors = (departures(counts, offsets, max(w, 3), strict=True)[1] for w in (3, width))
    runs = uniform_filter1d(errors.clip(-WILD, WILD), RUN, axis=0) * np.sqrt(RUN)
    runs /= np.maximum(usual_size(runs, offsets > 0, ONE_DEVIATION), 1)
    is_wild = np.maximum(abs(alone), abs(errors)) > WILD
    return np.asarray(~(is_wild | maximum_filter1d(abs(runs) > WILD, RUN, axis=0)))


def _running(values: Array) -> Array:
    """Row t sums the rows before it."""
    return np.cumsum(np.pad(values, ((1, 0), (0, 0))), axis=0)


def last_breaks(counts: Array, offsets: Array) -> Array:
    """At each step, where the last break before it lay; 0 for none.

    A break is a jump far beyond the series' usual ones, on which several steps agree.
    """
    x, o, n_steps = _running(counts), _running(offsets), len(counts)
    now, found = np.arange(n_steps), np.zeros(counts.shape, int)
    for width in (width for width in BREAK_WIDTHS if 3 * width < n_steps):
        edges = (np.maximum(now - width, 0), now, np.minimum(now + width, n_steps))
        (before, after), (a, b) = (
            np.diff(sums[np.array(edges)], axis=0).clip(0) for sums in (x, o)
        )
        level = (before + after) / (a + b + 1e-100)
        jumps = np.sqrt(
            2 * (kl_div(before, a * level + 1e-300) + kl_div(after, b * level + 1e-300)).clip(0)
        )
        usual = np.maximum(usual_size(jumps, level > 0, ONE_DEVIATION, spared=2 * width - 1), 1)
        is_large = np.maximum(before * b, after * a) > LEAST_JUMP * np.minimum(
            before * b, after * a
        )
        is_break = (
            (jumps > BREAK * usual)
            & is_large
            & (jumps == maximum_filter1d(jumps, 2 * width - 1, axis=0))
        )
        known = np.where(is_break, now[:, None], 0)[:-width]
        found[width:] = np.maximum(found[width:], np.maximum.accumulate(known, axis=0))
    return found
