"""Puts times into bins along an axis that has no holes."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpdpfa._checks import warn
from gpdpfa._data.labels import as_text
from gpdpfa._types import Array
from gpdpfa.io._options import Options
from gpdpfa.io._times import DAY, Times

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
class Bins:
    steps: Array  # For each time
    labels: pd.Index
    unit: str


def _parse_every(every: str | int) -> tuple[int, str]:
    parts = re.fullmatch(r"(\d{0,12})\s*([A-Za-z]*)", str(every).strip())
    # A small m could be minutes or months.
    if parts and parts[2] not in {"m", "ms"} and int(parts[1] or 1) > 0 and parts[0]:
        for unit, spellings in _SPELLINGS.items():
            if parts[2].lower() in (unit, f"{unit}s", *spellings.split(" ")):
                return int(parts[1] or 1), unit
    raise ValueError(
        f"every (--every) must be like 'day', 'week', 'month', 'year', '3D', '6h', '15min' or a "
        f"whole number, not {every!r}"
    )


def _months(seconds: Array) -> Array:
    return seconds.astype("datetime64[s]").astype("datetime64[M]").astype(np.int64)


def _month_starts(months: Array) -> Array:
    return months.astype("datetime64[M]").astype("datetime64[s]").astype(np.int64)


def _own_spacing(distinct: Array, are_dates: bool, is_log: bool) -> tuple[int, str]:
    spacing = int(np.gcd.reduce(np.diff(distinct))) or (DAY if are_dates else 1)
    if not are_dates:
        return 1 if is_log else spacing, "step"
    months = _months(distinct)
    offsets = distinct - _month_starts(months)
    at_ends = (_months(distinct + DAY) != months).all()
    if len(distinct) > 1 and np.diff(months).all() and (at_ends or np.ptp(offsets) == 0):
        apart = int(np.gcd.reduce(np.diff(months)))
        return 1, "year" if apart % 12 == 0 else "quarter" if apart % 3 == 0 else "month"
    if spacing == 7 * DAY:
        return 7, "day"
    if is_log or (spacing % DAY and np.diff(distinct // DAY).all()):
        return 1, "day"
    unit = next(
        name for name in ("day", "hour", "minute", "second") if spacing % _SECONDS[name] == 0
    )
    return spacing // _SECONDS[unit], unit


def make_bins(times: Times, options: Options, *, is_log: bool) -> Bins:
    """Without `every`, the bins follow the times' own spacing."""
    distinct, every = np.unique(times.values), options.get("every")
    count, unit = (
        _own_spacing(distinct, times.are_dates, is_log) if every is None else _parse_every(every)
    )
    are_years = unit == "year" and np.median(distinct) <= 9999
    if not times.are_dates and unit != "step" and not are_years:
        raise ValueError(
            f"{times.describe(0)}, a plain number, so it has no {unit}: say what it counts with "
            "time_unit= (--time-unit: s, ms, us, ns or excel), or give a whole number for every"
        )
    if times.are_dates and unit == "step":
        raise ValueError(f"the times are dates, so every needs a unit, as in '{count}D'")

    first, by_month = int(distinct[0]), times.are_dates and unit in _MONTHS
    if by_month:
        width = count * _MONTHS[unit]
        ticks, origin = _months(times.values), int(_months(distinct[:1])[0])
        origin -= origin % (width if 12 % width == 0 else _MONTHS[unit])
    elif times.are_dates:
        ticks, width = times.values, count * _SECONDS[unit]
        origin = first - first % (width if DAY % width == 0 else DAY)
        if unit == "week":
            origin -= (origin // DAY + 3) % 7 * DAY  # 1970 began on a Thursday.
    else:
        ticks, width, origin = times.values, count, first
    _check_length((ticks.astype(float) - origin) // width, times, options.get("max_steps"))
    steps = (ticks - origin) // width
    edges = origin + width * np.arange(steps.max() + 2)
    edges = _month_starts(edges) if by_month else edges

    labels = _labels(edges, count, unit, times.are_dates)
    name = unit if count == 1 else "week" if (count, unit) == (7, "day") else "step"
    _warn_of_partial_bins(distinct, edges, labels, name)
    return Bins(steps, labels, name)


def _labels(edges: Array, count: int, unit: str, are_dates: bool) -> pd.Index:
    if not are_dates:
        return pd.Index(edges[:-1])
    start, size = pd.Timestamp(np.datetime64(int(edges[0]), "s")), len(edges) - 1
    if unit in _MONTHS and count == 1:
        return pd.period_range(start, periods=size, freq=unit[0].upper())
    if unit in _MONTHS:
        frequency = f"{count * _MONTHS[unit]}MS"
    else:
        seconds = count * _SECONDS[unit]
        frequency = f"{seconds // DAY}D" if seconds % DAY == 0 else f"{seconds}s"
    return pd.date_range(start, periods=size, freq=frequency, unit="s")


def _check_length(steps: Array, times: Times, max_steps: int | None) -> None:
    size, used = steps.max() + 1, np.unique(steps)
    if size <= (max_steps or LONGEST_LONE_GAP):
        return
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


def _warn_of_partial_bins(distinct: Array, edges: Array, labels: pd.Index, unit: str) -> None:
    if len(distinct) < 3:
        return
    gaps = np.diff(distinct)
    usual = float(np.median(gaps))
    # Regular records should reach a bin's edge; scattered events need only come near it.
    is_regular = usual <= 1.15 * gaps.min()
    ends = (
        ("first", 0, distinct[0] - edges[0]),
        ("last", -1, edges[-1] - distinct[-1] - 1.15 * usual),
    )
    for name, end, uncovered in ends:
        width = np.diff(edges)[end]
        allowed = 0.8 * usual if is_regular else max(5 * gaps.mean(), 0.05 * width)
        if usual < 0.9 * width and uncovered > allowed:
            warn(
                f"the {name} {unit}, {as_text(labels[end])}, is partial: the data cover only some "
                "of it, so its counts may be low"
            )
