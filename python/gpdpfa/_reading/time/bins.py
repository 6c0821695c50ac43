"""Puts times into bins along an axis that has no holes."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from gpdpfa._data.dataset import counted
from gpdpfa._data.spacing import DAY, YEAR, wall_seconds
from gpdpfa._reading.log import Log
from gpdpfa._reading.options import Options
from gpdpfa._reading.time.every import Every, own_spacing, parse_every
from gpdpfa._reading.time.times import Times
from gpdpfa._types import Array

MAX_STEPS = 2_000_000
MANY_STEPS = 10_000
LONGEST_LONE_GAP = 1000


@dataclass(frozen=True)
class Bins:
    steps: Array  # For each time
    edges: Array
    labels: pd.Index
    unit: str

    @classmethod
    def along(cls, labels: pd.Index, starts: Array, times: Times, span: Array, unit: str) -> Self:
        """The steps of an axis that the two ends of `span` lie in, and those between. The axis
        goes on for at least one more, and times before the span get the first step."""
        first, last = np.searchsorted(starts, span, side="right") - 1
        edges = starts[first : last + 2]
        steps = np.searchsorted(edges, times.values, side="right") - 1
        return cls(np.maximum(steps, 0), edges, labels[first : last + 1], unit)


def make_bins(times: Times, distinct: Array, options: Options, log: Log, *, is_log: bool) -> Bins:
    """Without `every`, the bins follow the times' own spacing."""
    given = options.get("every")
    every = own_spacing(times, distinct, is_log=is_log) if given is None else parse_every(given)
    binned = _of_dates if times.are_dates else _of_numbers
    bins = binned(times, distinct[[0, -1]], every, options.get("max_steps"))
    if every.unit == "working day":
        _tell_of_working_days(times, bins, given is None, log)
    if given is None and options.get("time_unit") != "step":
        _tell_if_too_fine(times, len(distinct), every, bins, is_log, log)
    return bins


def _of_numbers(times: Times, span: Array, every: Every, max_steps: int | None) -> Bins:
    are_years = every.unit == "year" and np.median(times.values) <= 9999
    if every.unit != "step" and not are_years:
        raise ValueError(
            f"{times.describe(0)}, a plain number, so it has no {every.unit}: say what it counts "
            "with time_unit= (--time-unit: s, ms, us, ns or excel), or give a whole number for "
            "every"
        )
    _check_length(times, span[0], every.count, max_steps)
    starts = span[0] + every.count * np.arange((span[1] - span[0]) // every.count + 2)
    return Bins.along(pd.Index(starts), starts, times, span, every.name)


def _of_dates(times: Times, span: Array, every: Every, max_steps: int | None) -> Bins:
    if every.unit == "step":
        raise ValueError(f"the times are dates, so every needs a unit, as in '{every.count}D'")
    if every.width > 10_000 * YEAR:
        raise ValueError("every (--every) is wider than the calendar, which ends in 9999")
    first, last = pd.DatetimeIndex(span.astype("datetime64[s]"))
    origin = every.origin(first)
    _check_length(
        times, origin.to_datetime64().astype("datetime64[s]").view(np.int64), every.width, max_steps
    )
    labels = pd.date_range(origin, last + every.offset, freq=every.offset, unit="s")
    bins = Bins.along(labels, wall_seconds(labels), times, span, every.name)
    if every.period is None:
        return bins
    periods = pd.period_range(bins.labels[0], periods=len(bins.labels), freq=every.period)
    return replace(bins, labels=periods)


def _tell_of_working_days(times: Times, bins: Bins, is_inferred: bool, log: Log) -> None:
    """As in pandas, what happens on another day goes to the working day before it."""
    if moved := int((times.values - bins.edges[bins.steps] >= DAY).sum()):
        log.warn(f"{counted(moved, 'row')} on other days went to the working day before")
    elif is_inferred:
        log.note(
            "the steps are working days, since the other days never occur; every='day' "
            "(--every day) adds those"
        )


def _tell_if_too_fine(
    times: Times, n_distinct: int, every: Every, bins: Bins, is_log: bool, log: Log
) -> None:
    """Times that are precise, such as seconds from a start, are seldom meant as the steps."""
    n_steps = len(bins.labels)
    is_mostly_empty = n_steps > max(LONGEST_LONE_GAP, 5 * n_distinct)
    advice = "every= (--every) makes them wider"
    if times.are_dates:
        is_too_fine = is_mostly_empty and every.width < DAY
    else:
        is_too_fine = is_mostly_empty or (is_log and n_steps > MANY_STEPS)
        advice += ", and time_unit= (--time-unit) says what the numbers count"
    if is_too_fine:
        log.warn(f"{n_distinct:,} different times make {n_steps:,} steps; {advice}")


def _check_length(times: Times, origin: int, width: float, max_steps: int | None) -> None:
    steps = (times.values.astype(float) - origin) // width
    steps -= steps.min()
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
