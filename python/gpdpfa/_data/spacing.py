"""The beat that times keep. They are seconds since 1970 by the local clock."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from gpdpfa._types import Array

DAY = 86_400
YEAR = 365.25 * DAY
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


def usual_spacing(dates: pd.DatetimeIndex) -> Any:
    """A pandas offset, for two or more sorted and distinct dates. Some may be absent."""
    seconds = wall_seconds(dates)
    if apart := months_apart(seconds):
        if dates.is_month_end.all():
            return offsets.MonthEnd(apart)
        if dates.is_month_start.all():
            return offsets.MonthBegin(apart)
        return pd.DateOffset(months=apart)
    days = np.diff(seconds // DAY)
    if not days.all() or _keep_other_hours(seconds):
        return to_offset(pd.Series(dates[1:] - dates[:-1]).mode().iloc[0])
    usual = int(pd.Series(days).mode().iloc[0])
    if usual >= 7 or (mask := working_days(seconds)) is None:
        return offsets.Day(usual)
    if mask == " ".join(WEEKDAYS[:5]):
        return offsets.BusinessDay()
    return offsets.CustomBusinessDay(weekmask=mask)


def _keep_other_hours(seconds: Array) -> bool:
    """As every 36 hours does. Otherwise, with at most one time a day, the hour does not matter."""
    gaps, counts = np.unique(np.diff(seconds), return_counts=True)
    return bool(gaps[counts.argmax()] % DAY and counts.max() > counts.sum() / 2)


def months_in(spacing: Any) -> int:
    """Of what `usual_spacing` gives; 0 unless it is whole months."""
    if isinstance(spacing, offsets.MonthBegin | offsets.MonthEnd):
        return int(spacing.n)
    return int(spacing.kwds.get("months", 0))


def wall_seconds(dates: pd.DatetimeIndex) -> Array:
    """Since 1970 by the local clock."""
    return dates.tz_localize(None).to_numpy().astype("datetime64[s]").view(np.int64)


def months_of(seconds: Array) -> Array:
    return seconds.astype("datetime64[s]").astype("datetime64[M]").astype(np.int64)


def month_starts(months: Array) -> Array:
    return months.astype("datetime64[M]").astype("datetime64[s]").astype(np.int64)


def weekdays_of(seconds: Array) -> Array:
    return (seconds // DAY + 3) % 7  # 1970 began on a Thursday.


def months_apart(distinct: Array) -> int:
    """For sorted times that keep one place in their months; otherwise 0."""
    months = months_of(distinct)
    gaps = np.diff(months)
    if len(gaps) == 0 or not gaps.all():
        return 0
    before_end = month_starts(months + 1) - distinct
    from_start = distinct - month_starts(months)
    # The last working day, or the 15th or the Monday after it, moves by a few days.
    slack = 3 * DAY if len(distinct) >= 6 else 0
    return int(np.gcd.reduce(gaps)) if min(np.ptp(before_end), np.ptp(from_start)) <= slack else 0


def working_days(distinct: Array) -> str | None:
    """The days of the week that daily dates keep to, if weeks of them leave some out."""
    days = np.unique(distinct // DAY)
    used = np.unique(weekdays_of(distinct))
    weeks = (days[-1] - days[0] + 1) / 7
    is_full = len(days) >= 0.8 * len(used) * weeks
    return (
        " ".join(WEEKDAYS[d] for d in used)
        if 2 <= len(used) < 7 and weeks >= 3 and is_full
        else None
    )
