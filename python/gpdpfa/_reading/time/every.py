"""How wide a bin is: as the user spells it, or as the times themselves are spaced."""

import contextlib
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from gpdpfa._data.spacing import DAY, YEAR, months_in, usual_spacing, weekdays_of
from gpdpfa._reading.time.times import Times
from gpdpfa._types import Array

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": DAY, "week": 7 * DAY}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_SPELLINGS = {
    "step": "",
    "second": "s sec",
    "minute": "min",
    "hour": "h hourly",
    "day": "d daily",
    "week": "w weekly",
    "month": "m mo ms me monthly",
    "quarter": "q qs qe quarterly",
    "year": "y a ys ye yearly annual",
}


@dataclass(frozen=True)
class Every:
    count: int
    unit: str
    anchor: Any = None  # For working days, and weeks, quarters and years that end where they say

    @property
    def name(self) -> str:
        """Of one bin."""
        if (self.count, self.unit) == (7, "day"):
            return "week"
        return self.unit if self.count == 1 else "step"

    @property
    def width(self) -> float:
        """In seconds; of months, their mean."""
        if self.unit in _MONTHS:
            return self.count * _MONTHS[self.unit] * YEAR / 12
        return self.count * _SECONDS.get(self.unit, DAY)

    @property
    def offset(self) -> Any:
        """From one bin's start to the next."""
        if self.unit == "working day":
            return self.anchor
        if self.unit in _MONTHS:
            return offsets.MonthBegin(self.count * _MONTHS[self.unit])
        days, seconds = divmod(self.width, DAY)
        return offsets.Second(self.width) if seconds else offsets.Day(days)

    @property
    def period(self) -> str | None:
        """pandas' name for it, if it is a month, a quarter or a year of the calendar."""
        is_plain = self.unit in _MONTHS and self.count == 1 and self.anchor is None
        return self.unit[0].upper() if is_plain else None

    def origin(self, first: pd.Timestamp) -> pd.Timestamp:
        """The start of a bin, at or before the first time."""
        return self._starts().rollback(first.normalize())

    def _starts(self) -> Any:
        anchor = self.anchor
        if self.unit == "working day":
            return anchor
        if self.unit == "week":
            return offsets.Week(weekday=0 if anchor is None else (anchor.weekday + 1) % 7)
        if self.unit not in _MONTHS:
            return offsets.Day()
        month = 1 if anchor is None else getattr(anchor, "startingMonth", None) or anchor.month
        if isinstance(anchor, offsets.QuarterEnd | offsets.YearEnd):
            month = month % 12 + 1
        if self.unit == "year" or 12 % self.offset.n == 0:
            return offsets.YearBegin(month=month)
        if self.unit == "quarter":
            return offsets.QuarterBegin(startingMonth=month)
        return offsets.MonthBegin()


def parse_every(every: str | int) -> Every:
    text = str(every).strip()
    parts = re.fullmatch(r"(\d{0,12})\s*([A-Za-z]*)", text)
    # A small m could be minutes or months.
    if parts and parts[2] not in {"m", "ms"} and int(parts[1] or 1) > 0 and parts[0]:
        for unit, spellings in _SPELLINGS.items():
            if parts[2].lower() in (unit, f"{unit}s", *spellings.split(" ")):
                return Every(int(parts[1] or 1), unit)
    if text.lower() in {"b", "business day", "weekday"}:
        return Every(1, "working day", offsets.BusinessDay())
    if anchored := re.fullmatch(r"([1-9]\d{0,3})?([WQYA])(S?)E?-([A-Z]{3})", text.upper()):
        count, letter, start, anchor = anchored.groups()
        unit = {"W": "week", "Q": "quarter"}.get(letter, "year")
        name = "W" if letter == "W" else f"{unit[0].upper()}{start or 'E'}"
        with contextlib.suppress(ValueError):
            return Every(int(count or 1), unit, to_offset(f"{name}-{anchor}"))
    raise ValueError(
        "every (--every) must be like 'day', 'week', 'month', 'year', '3D', '6h', '15min', "
        f"'W-SAT', 'B' or a whole number, not {every!r}"
    )


def own_spacing(times: Times, distinct: Array, *, is_log: bool) -> Every:
    """The usual spacing of the times, or else the widest that gives each its own bin. A log goes
    by day, unless its dates keep to something coarser."""
    if not times.are_dates:
        gaps = np.diff(distinct)
        widest = int(np.gcd.reduce(gaps)) or 1
        return Every(widest if _keep_to(gaps, widest, 4) or not is_log else 1, "step")
    dates = pd.DatetimeIndex(distinct.astype("datetime64[s]"))
    usual = usual_spacing(dates) if len(dates) > 1 else offsets.Day()
    if apart := months_in(usual):
        unit = "year" if apart % 12 == 0 else "quarter" if apart % 3 == 0 else "month"
        return Every(apart // _MONTHS[unit] if len(dates) > 3 else 1, unit)
    if times.grain:
        return Every(7, "day") if times.grain == "week" else Every(1, times.grain)
    if not (days := np.diff(distinct // DAY)).all():
        return Every(1, "day") if is_log else _within_a_day(int(np.gcd.reduce(np.diff(distinct))))
    widest = int(np.gcd.reduce(days)) or 1
    if widest > 1:
        is_steady = widest == 7 or _keep_to(days, widest, 4 if widest % 7 else 2)
        return Every(widest if is_steady or not is_log else 1, "day")
    if (weeks := _moved_weeks(distinct)) is not None:
        return weeks
    if isinstance(usual, offsets.BusinessDay) and not is_log:
        return Every(1, "working day", usual)
    return Every(1, "day")


def _keep_to(gaps: Array, spacing: int, fewest: int) -> bool:
    return bool(len(gaps) >= fewest and np.mean(gaps == spacing) > 0.5)


def _within_a_day(seconds: int) -> Every:
    unit = next(name for name in ("hour", "minute", "second") if seconds % _SECONDS[name] == 0)
    return Every(seconds // _SECONDS[unit], unit)


def _moved_weeks(distinct: Array) -> Every | None:
    """Weekly dates, of which a holiday has moved a few by a day or two."""
    days = distinct // DAY
    gaps = np.diff(days)
    if len(gaps) < 6 or gaps.min() < 4 or np.mean(gaps == 7) <= 0.7:
        return None
    weekday = int(np.median(weekdays_of(distinct)))
    if not np.diff((days - weekday + 6) // 7).all():
        return None
    return Every(1, "week", offsets.Week(weekday=(weekday + 3) % 7))
