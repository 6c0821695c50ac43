"""Runs of steps, such as weeks or months, over which a forecast is added up."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from gpdpfa._checks import warn, whole
from gpdpfa._data.axis import as_dates, following
from gpdpfa._data.labels import as_text
from gpdpfa._types import Array

# The readers' words, and the letters that pandas has retired
_FREQUENCIES = {"hour": "h", "day": "D", "week": "W", "month": "MS", "quarter": "QS", "year": "YS"}
_FREQUENCIES |= {"M": "MS", "Q": "QS", "Y": "YS"}


@dataclass(frozen=True)
class Periods:
    starts: Array  # The first step of each
    n_steps: int

    @classmethod
    def of(cls, every: Any, past: pd.Index, steps: pd.Index) -> Self:
        """`steps` follow `past`. It warns of a period that they cover only in part."""
        if every is None:
            return cls(np.arange(len(steps)), len(steps))
        if isinstance(every, str | pd.offsets.BaseOffset):
            numbers = _calendar_numbers(every, past, steps)
        else:
            numbers = np.arange(-1, len(steps) + 1) // whole("every", every)
        starts = np.append(0, 1 + np.flatnonzero(np.diff(numbers[1:-1])))
        is_partial = [numbers[0] == numbers[1], numbers[-2] == numbers[-1]]
        if partial := dict.fromkeys(map(as_text, steps[starts[[0, -1]][is_partial]])):
            which = " and of that from ".join(partial)
            warn(f"the forecast covers, and adds up, only part of the period from {which}")
        return cls(starts, len(steps))

    @property
    def lengths(self) -> Array:
        return np.diff(self.starts, append=self.n_steps)

    def sums(self, values: Array, axis: int = 0) -> Array:
        return np.add.reduceat(values, self.starts, axis=axis)

    def later(self, values: Array) -> Array:
        """By step: the sum over the steps after it in its period."""
        running = np.cumsum(values, axis=0)
        lasts = np.repeat(self.starts + self.lengths - 1, self.lengths)
        return np.asarray(running[lasts] - running)


def _calendar_numbers(every: Any, past: pd.Index, steps: pd.Index) -> Array:
    """The period of the step before, of each step, and of the step after."""
    before = as_dates(past[-1:])
    dates = as_dates(following(past, len(steps) + 1))
    if before is None or dates is None:
        raise ValueError(f"every={every!r} needs dated steps; pass a number of steps instead")
    try:
        offset = to_offset(_FREQUENCIES.get(every, every))
        grouper = pd.Grouper(freq=offset)
        grouped = pd.Series(0, dates.tz_localize(None)).sort_index().groupby(grouper)
        sizes = grouped.size()
    except (ValueError, ZeroDivisionError, OverflowError):
        sizes = None
    if sizes is None or offset.n < 1:
        raise ValueError(
            "every must be a number of steps, or a frequency such as 'week', 'month' or 'W-SAT', "
            f"not {every!r}"
        )
    last = before.tz_localize(None)[0]
    edge = sizes.index[0]
    is_inside = last.normalize() > edge - offset if grouper.closed == "right" else last >= edge
    return np.append(0 if is_inside else -1, np.repeat(np.arange(len(sizes)), sizes))
