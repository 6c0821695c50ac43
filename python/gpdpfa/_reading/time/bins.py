"""Puts times into bins along an axis that has no holes."""

import contextlib
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from gpdpfa._data.axis import (
    DAY,
    WEEKDAYS,
    month_starts,
    months_apart,
    months_of,
    wall_seconds,
    weekdays_of,
    working_days,
)
from gpdpfa._data.dataset import counted
from gpdpfa._reading.notes import note
from gpdpfa._reading.options import Options
from gpdpfa._reading.time.times import Times
from gpdpfa._types import Array

MAX_STEPS = 2_000_000
LONGEST_LONE_GAP = 1000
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
    offset: Any = None  # For working days, and weeks, quarters and years that end where they say


@dataclass(frozen=True)
class Bins:
    steps: Array  # For each time
    edges: Array
    labels: pd.Index
    unit: str


def _parse_every(every: str | int) -> Every:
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
        "'W-SAT', "
        f"'B' or a whole number, not {every!r}"
    )


def own_spacing(times: Times, distinct: Array, *, is_log: bool) -> Every:
    """A log goes by day, unless its dates keep to something coarser."""
    gaps = np.diff(distinct)
    spacing = int(np.gcd.reduce(gaps)) or (DAY if times.are_dates else 1)
    is_steady = len(gaps) >= 4 and np.mean(gaps == spacing) > 0.5
    if not times.are_dates:
        return Every(spacing if is_steady or not is_log else 1, "step")
    if apart := months_apart(distinct):
        unit = "year" if apart % 12 == 0 else "quarter" if apart % 3 == 0 else "month"
        return Every(apart // _MONTHS[unit] if len(gaps) >= 3 else 1, unit)
    if times.grain:
        return Every(7, "day") if times.grain == "week" else Every(1, times.grain)
    if spacing % DAY and np.diff(distinct // DAY).all():  # At most one a day, whatever the hour
        gaps = np.diff(distinct // DAY) * DAY
        spacing = int(np.gcd.reduce(gaps))
    if (
        spacing == DAY
        and len(gaps) >= 6
        and gaps.min() >= 4 * DAY
        and np.mean(gaps == 7 * DAY) > 0.7
    ) and np.diff((distinct // DAY - np.median(weekdays_of(distinct)) + 6) // 7).all():
        # Weekly, though a holiday has moved a few by a day or two.
        return Every(1, "week", offsets.Week(weekday=int(np.median(weekdays_of(distinct)) + 3) % 7))
    are_weeks = spacing % (7 * DAY) == 0 and len(gaps) >= 2 and np.mean(gaps == spacing) > 0.5
    if spacing == 7 * DAY or are_weeks or (spacing % DAY == 0 and is_steady and spacing > DAY):
        return Every(spacing // DAY, "day")
    if is_log:
        return Every(1, "day")
    if spacing == DAY and (mask := working_days(distinct)):
        return Every(
            1,
            "working day",
            offsets.BusinessDay()
            if mask == " ".join(WEEKDAYS[:5])
            else offsets.CustomBusinessDay(weekmask=mask),
        )
    unit = next(
        name for name in ("day", "hour", "minute", "second") if spacing % _SECONDS[name] == 0
    )
    return Every(spacing // _SECONDS[unit], unit)


def make_bins(times: Times, distinct: Array, options: Options, *, is_log: bool) -> Bins:
    """Without `every`, the bins follow the times' own spacing."""
    given = options.get("every")
    every = own_spacing(times, distinct, is_log=is_log) if given is None else _parse_every(given)
    count, unit = every.count, every.unit
    are_years = unit == "year" and np.median(distinct) <= 9999
    if not times.are_dates and unit != "step" and not are_years:
        raise ValueError(
            f"{times.describe(0)}, a plain number, so it has no {unit}: say what it counts with "
            "time_unit= (--time-unit: s, ms, us, ns or excel), or give a whole number for every"
        )
    if times.are_dates and unit == "step":
        raise ValueError(f"the times are dates, so every needs a unit, as in '{count}D'")
    if unit == "working day":
        return _working_days(times, distinct, every.offset, options)

    by_month = times.are_dates and unit in _MONTHS
    ticks = months_of(times.values) if by_month else times.values
    width, origin = _grid(every, int(ticks.min()), times.are_dates)
    _check_length((ticks.astype(float) - origin) // width, times, options.get("max_steps"))
    steps = (ticks - origin) // width
    edges = origin + width * np.arange(steps.max() + 2)
    edges = month_starts(edges) if by_month else edges
    name = unit if count == 1 else "week" if (count, unit) == (7, "day") else "step"
    return Bins(steps, edges, _labels(edges, every, times.are_dates), name)


def _grid(every: Every, first: int, are_dates: bool) -> tuple[int, int]:
    """A bin's width and the first one's start, in months, seconds or plain numbers."""
    if not are_dates:
        return every.count, first
    if every.unit in _MONTHS:
        size, offset = _MONTHS[every.unit], every.offset
        width = every.count * size
        month = 0 if offset is None else getattr(offset, "startingMonth", None) or offset.month
        start = month - isinstance(offset, offsets.QuarterBegin | offsets.YearBegin)
        return width, first - (first - start) % (width if 12 % width == 0 else size)
    width = every.count * _SECONDS[every.unit]
    origin = first - first % (width if DAY % width == 0 else DAY)
    if every.unit == "week":
        first_weekday = 0 if every.offset is None else every.offset.weekday + 1
        origin -= (int(weekdays_of(np.array(origin))) - first_weekday) % 7 * DAY
    return width, origin


def _working_days(times: Times, distinct: Array, offset: Any, options: Options) -> Bins:
    """As in pandas, what happens on another day goes to the working day before it."""
    _check_length((times.values - distinct[0]) // DAY, times, options.get("max_steps"))
    first, last = pd.to_datetime(distinct[[0, -1]] // DAY * DAY, unit="s")
    starts = pd.date_range(offset.rollback(first), last + offset, freq=offset, unit="s")
    edges = wall_seconds(starts)
    steps = np.searchsorted(edges, times.values, side="right") - 1
    if moved := int((times.values - edges[steps] >= DAY).sum()):
        note(f"{counted(moved, 'row')} on other days went to the working day before")
    elif options.get("every") is None:
        note(
            "the steps are working days, since the other days never occur; every='day' "
            "(--every day) adds those",
            warning=False,
        )
    return Bins(steps, edges, starts[:-1], "working day")


def _labels(edges: Array, every: Every, are_dates: bool) -> pd.Index:
    if not are_dates:
        return pd.Index(edges[:-1])
    start, size = pd.Timestamp(np.datetime64(int(edges[0]), "s")), len(edges) - 1
    if every.unit in _MONTHS and every.count == 1 and every.offset is None:
        return pd.period_range(start, periods=size, freq=every.unit[0].upper())
    if every.unit in _MONTHS:
        frequency = f"{every.count * _MONTHS[every.unit]}MS"
    else:
        seconds = every.count * _SECONDS[every.unit]
        frequency = f"{seconds // DAY}D" if seconds % DAY == 0 else f"{seconds}s"
    return pd.date_range(start, periods=size, freq=frequency, unit="s")


def _check_length(steps: Array, times: Times, max_steps: int | None) -> None:
    if (size := steps.max() + 1) <= (max_steps or LONGEST_LONE_GAP):
        return
    used = np.sort(pd.unique(steps))
    gaps = np.diff(used)
    before = steps <= used[np.argmax(gaps)]
    strays = before if before.mean() < 0.5 else ~before
    is_typo = (
        gaps.max() > max(0.8 * size, LONGEST_LONE_GAP) and strays.sum() <= 2 + len(steps) / 100
    )
    if is_typo or size > (max_steps or MAX_STEPS):
        cause = f"{times.describe(int(np.argmax(strays)))}, far from the other times, so " * bool(
            is_typo
        )
        raise ValueError(
            f"{cause}the axis would have {size:,.0f} steps (the limit is {max_steps or MAX_STEPS:,}"
            f"{', and less where nearly all are empty' * bool(is_typo)}): fix any mistyped time, "
            "widen every (--every), or raise max_steps (--max-steps)"
        )
