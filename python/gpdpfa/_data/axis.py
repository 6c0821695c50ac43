"""The time axis: what a step is, which steps are absent, what comes next, and a season's phase."""

import calendar
import contextlib
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries import offsets

from gpdpfa._data.spacing import (
    DAY,
    WEEKDAYS,
    YEAR,
    months_of,
    usual_spacing,
    wall_seconds,
    weekdays_of,
)
from gpdpfa._types import Array

LONGEST_GRID = 20_000_000
_ISO = r"\d{4}-\d\d(?:-\d\d(?:[ T]\d\d:\d\d.*)?)?$"
_OFFSET = r":[\d:.,]+(.*)"  # What follows the clock


def as_dates(labels: pd.Index) -> pd.DatetimeIndex | None:
    """Periods, dates, times, and text in ISO 8601."""
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp()
    if isinstance(labels, pd.DatetimeIndex):
        return labels
    if len(labels) == 0 or labels.nlevels > 1 or labels.dtype.kind in "biufm":
        return None
    values = labels.astype(object)
    kind = pd.api.types.infer_dtype(values[:1])
    is_text = kind == "string" and all(part.str.match(_ISO).all() for part in (values[:1], values))
    if not is_text and kind not in {"date", "datetime"}:
        return None
    # Mixed offsets have no zone but UTC in common.
    is_mixed = is_text and len(values[0]) > 10 and len(values.str.extract(_OFFSET)[0].unique()) > 1
    for utc in (is_mixed, True):
        with contextlib.suppress(ValueError, TypeError):
            return pd.DatetimeIndex(pd.to_datetime(values, format="ISO8601", utc=utc))
    return None


def starts_of(labels: pd.Index) -> Array:
    """Of steps that are dates, in seconds by the local clock, or that are plain numbers."""
    dates = as_dates(labels)
    return labels.to_numpy() if dates is None else wall_seconds(dates)


class Axis:
    """The labels of one sequence's steps."""

    def __init__(self, labels: pd.Index) -> None:
        self.labels = labels
        self.dates = as_dates(labels)

    @cached_property
    def spacing(self) -> Any:
        """A pandas offset for dates, a number for numbers, and None if there is no telling."""
        if self.dates is not None:
            return self._date_spacing(self.dates)
        labels = self.labels
        if isinstance(labels, pd.RangeIndex):
            return labels.step
        if labels.dtype.kind in "iufm" and len(labels) > 1 and labels[-1] > labels[-2]:
            return pd.Series(labels[1:] - labels[:-1]).mode().iloc[0]
        return None

    def _date_spacing(self, dates: pd.DatetimeIndex) -> Any:
        if isinstance(self.labels, pd.PeriodIndex):
            return self.labels.freq
        if dates.freq is not None and dates.freq.n > 0:
            return dates.freq
        dates = dates.dropna().unique().sort_values()
        if len(dates) < 2:
            return None
        return pd.DatetimeIndex(dates, freq="infer").freq or usual_spacing(dates)

    @cached_property
    def width(self) -> float | None:
        """The usual length of a dated step, in seconds."""
        if self.dates is None or self.spacing is None:
            return None
        starts = as_dates(Axis(self.labels[-1:]).continued(self.spacing, 12))
        assert starts is not None
        return float(np.median(np.diff(wall_seconds(starts)))) or None

    def following(self, count: int) -> pd.Index:
        """The next labels: the calendar's if there is one, and otherwise positions."""
        if self.spacing is None:
            return pd.RangeIndex(len(self.labels), len(self.labels) + count)
        return self.continued(self.spacing, count)

    def continued(self, spacing: Any, count: int) -> pd.Index:
        labels = self.labels
        last = self.labels[-1]
        if isinstance(labels, pd.PeriodIndex):
            return pd.period_range(last + 1, periods=count, name=labels.name)
        if isinstance(labels, pd.RangeIndex):
            return pd.RangeIndex(
                last + spacing, last + (count + 1) * spacing, spacing, name=labels.name
            )
        if self.dates is None:
            return pd.Index(last + spacing * np.arange(1, count + 1), name=labels.name)
        ahead = _range(self.dates[-1], spacing, periods=count + 1)
        ahead = ahead[int(ahead[0] <= self.dates[-1]) :][:count].rename(labels.name)
        if isinstance(last, str):
            return pd.Index(ahead.astype(str).str[: len(last) if len(last) <= 10 else None])
        return pd.Index(ahead.date, name=labels.name) if labels.inferred_type == "date" else ahead

    def places(self, labels: pd.Index) -> Array | None:
        """How many steps each label lies after the first step; None if any lies between steps."""
        own = self.dates
        other = as_dates(labels)
        spacing = self.spacing
        if spacing is None or (own is None) != (other is None):
            return None
        if own is None or other is None:
            if labels.dtype.kind not in "iu" or self.labels.dtype.kind not in "iu":
                return None
            places, rests = np.divmod(labels.to_numpy(np.int64) - self.labels[0], spacing)
            return None if rests.any() else np.asarray(places)
        if isinstance(self.labels, pd.PeriodIndex):
            periods = (
                labels
                if labels.dtype == self.labels.dtype
                else other.tz_localize(None).to_period(spacing)
            )
            return np.asarray(periods.asi8 - self.labels.asi8[0]) // spacing.n
        if own.tz is None or other.tz is None:
            own = own.tz_localize(None)
            other = other.tz_localize(None)
        if isinstance(spacing, offsets.Tick) and not isinstance(spacing, offsets.Day):
            places, rests = np.divmod((other - own[0]).to_numpy(), pd.Timedelta(spacing).to_numpy())
            return None if rests.any() else np.asarray(places)
        first = wall_seconds(own[:1])
        seconds = wall_seconds(other.tz_convert(own.tz) if own.tz else other)
        if apart := self._months:
            return np.asarray(months_of(seconds) - months_of(first)) // apart
        ends = pd.to_datetime(
            [min(seconds.min(), first[0]), max(seconds.max(), first[0])], unit="s"
        )
        if (ends[1] - ends[0]).total_seconds() > LONGEST_GRID * (self.width or 1):
            return None
        grid = pd.Index(wall_seconds(pd.date_range(*ends, freq=spacing)))
        found = grid.get_indexer(np.concatenate([first, seconds]))
        return None if (found < 0).any() else np.asarray(found[1:] - found[0])

    def containing(self, times: pd.Index, *, by_last_day: bool) -> Array:
        """The step that each time lies in, or -1. A step starts at its date, unless that is the end
        of a month or `by_last_day`."""
        dates = self.dates
        wanted = as_dates(times)
        if dates is None or wanted is None or not (self.width and dates.is_monotonic_increasing):
            return np.full(len(times), -1)
        if dates.tz and wanted.tz:
            wanted = wanted.tz_convert(dates.tz)
        dates = dates.tz_localize(None)
        day = pd.Timedelta(days=1)
        if self.width > DAY and (by_last_day or (self._months and dates.is_month_end.all())):
            starts = _shifted(dates, -self.spacing) + day
            ends = dates + day
        else:
            starts = dates
            ends = dates + day if self.weekdays else _shifted(dates, self.spacing)
        seconds = wall_seconds(wanted)
        steps = np.searchsorted(wall_seconds(starts), seconds, side="right") - 1
        return np.where((steps >= 0) & (seconds < wall_seconds(ends)[steps]), steps, -1)

    @property
    def _months(self) -> int:
        """In a step, or 0 if steps are not whole months."""
        months = (self.width or 0) / (YEAR / 12)
        fixed = isinstance(self.spacing, offsets.Tick | offsets.Day | offsets.Week)
        return round(months) if months > 0.9 and not fixed else 0

    @property
    def weekdays(self) -> list[int]:
        """Those that have steps, if steps are working days."""
        if not isinstance(self.spacing, offsets.BusinessDay) or self.spacing.n != 1:
            return []
        week = getattr(self.spacing, "calendar", None) or np.busdaycalendar()
        return np.flatnonzero(week.weekmask).tolist()

    def calendar_periods(self) -> list[int]:
        """The steps in an hour, a day, a week and a year, where those are whole."""
        width = self.width
        if width is None:
            return []
        if self.weekdays:
            return [len(self.weekdays)]
        periods = [int(span // width) for span in (3600, DAY, 7 * DAY) if span % width == 0]
        return [p for p in periods + [round(YEAR / width)] * (width >= DAY) if p >= 2]

    def phases(self, period: int) -> tuple[Array, list[Any]]:
        """Each step's phase, and the phases' names. Dates follow the local calendar."""
        numbers: list[Any] = list(range(period))
        if self.dates is None or self.width is None:
            return np.arange(len(self.labels)) % period, numbers
        seconds = wall_seconds(self.dates)
        width = self.width
        days = self.weekdays
        if apart := self._months:
            phases = months_of(seconds) // apart % period
            first = int(months_of(seconds[:1])[0]) % apart
            in_year = apart * period == 12
            return phases, list(calendar.month_abbr[1 + first :: apart]) if in_year else numbers
        if days:
            ticks = (seconds // DAY + 3) // 7 * len(days) + np.searchsorted(
                days, weekdays_of(seconds)
            )
            return ticks % period, [WEEKDAYS[d] for d in days] if period == len(days) else numbers
        is_year = abs(period * width - YEAR) <= max(width, DAY) or (period, width) == (52, 7 * DAY)
        if is_year:
            leap_days = self.dates.is_leap_year & (self.dates.day_of_year >= 60)
            within = np.asarray(self.dates.day_of_year - 1 - leap_days) * DAY + seconds % DAY
            return np.minimum(within // width, period - 1).astype(np.int64), numbers
        phases = ((seconds + 3 * DAY) // width % period).astype(np.int64)
        if period * width not in {DAY, 7 * DAY} or width % 60:
            return phases, numbers
        spelling = ("%a " if period * width > DAY else "") + ("%H:%M" if width < DAY else "")
        starts = pd.date_range("2024-01-01", periods=period, freq=f"{int(width)}s")  # A Monday
        return phases, starts.strftime(spelling.strip()).tolist()


def _shifted(dates: pd.DatetimeIndex, offset: Any) -> pd.DatetimeIndex:
    """pandas adds some offsets one by one anyway, and would warn of that."""
    if isinstance(offset, offsets.Tick | offsets.Day):
        return dates + offset
    return pd.DatetimeIndex([date + offset for date in dates])


def _range(start: pd.Timestamp, spacing: Any, periods: int) -> pd.DatetimeIndex:
    if start.tz is None or (
        isinstance(spacing, offsets.Tick) and not isinstance(spacing, offsets.Day)
    ):
        return pd.date_range(start, periods=periods, freq=spacing)
    # Where clocks change at midnight, a day can begin at one o'clock, or begin twice.
    naive = pd.date_range(start.tz_localize(None), periods=periods, freq=spacing)
    return naive.tz_localize(
        start.tz, ambiguous=np.ones(periods, bool), nonexistent="shift_forward"
    )


def following(steps: pd.Index, count: int) -> pd.Index:
    return Axis(steps).following(count)


def first_steps(lengths: Array) -> Array:
    return np.asarray(np.cumsum(lengths) - lengths)


def sequences(lengths: Array) -> list[slice]:
    ends = np.cumsum(lengths).tolist()
    return [slice(end - length, end) for end, length in zip(ends, lengths.tolist(), strict=True)]
