"""The time axis."""

import warnings
from typing import Any

import pandas as pd


def _frequency(dates: pd.DatetimeIndex) -> Any:
    with warnings.catch_warnings(action="ignore"):  # pandas is changing the type; either serves.
        return dates.freq or (dates.inferred_freq if len(dates) > 2 else None)


def following(steps: pd.Index, count: int) -> pd.Index:
    """The labels of the next steps: the calendar's if there is one, and otherwise positions."""
    if isinstance(steps, pd.PeriodIndex):
        return pd.period_range(steps[-1] + 1, periods=count, name=steps.name)
    if isinstance(steps, pd.RangeIndex):
        start = steps[-1] + steps.step
        return pd.RangeIndex(start, start + count * steps.step, steps.step, name=steps.name)
    dates = steps
    if steps.inferred_type == "date":
        dates = pd.DatetimeIndex(steps)
    if isinstance(dates, pd.DatetimeIndex) and (frequency := _frequency(dates)):
        ahead = pd.date_range(dates[-1], periods=count + 1, freq=frequency, name=steps.name)[1:]
        return ahead if dates is steps else pd.Index(ahead.date, name=steps.name)
    if dates.dtype.kind in "iufM" and len(dates) > 1 and dates[-1] > dates[-2]:
        gaps = pd.Series(dates[1:] - dates[:-1])
        gap = gaps.mode().iloc[0]
        return pd.Index([dates[-1] + gap * i for i in range(1, count + 1)], name=steps.name)
    return pd.RangeIndex(len(steps), len(steps) + count)
