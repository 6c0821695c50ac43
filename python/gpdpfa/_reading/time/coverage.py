"""What part of each bin the records cover."""

from dataclasses import dataclass

import numpy as np

from gpdpfa._data.dataset import counted
from gpdpfa._data.labels import as_text
from gpdpfa._data.spacing import (
    DAY,
    month_starts,
    months_apart,
    months_of,
    weekdays_of,
    working_days,
)
from gpdpfa._reading.log import Log
from gpdpfa._reading.time.bins import Bins
from gpdpfa._reading.time.times import Times
from gpdpfa._types import Array


@dataclass(frozen=True)
class Coverage:
    by_step: Array  # From 0, for a step that was not observed, to 1
    records: Array  # By step, how many distinct times have rows


def measure_coverage(
    times: Times,
    distinct: Array,
    bins: Bins,
    log: Log,
    *,
    gaps: str,
    is_log: bool,
    is_rebinned: bool,
) -> Coverage:
    """Records that keep a beat cover their beats.

    A log's scattered events cover all between them.
    """
    n_steps = len(bins.labels)
    records = np.diff(np.searchsorted(distinct, bins.edges))
    part = np.ones(n_steps)
    beats = _beats(times, distinct, bins.edges, is_log) if is_rebinned else None
    if beats is None:
        if is_rebinned and n_steps > 1:
            part[0], part[-1] = _ends_of_events(distinct, bins.edges)
    elif (due := np.diff(np.searchsorted(beats, bins.edges))).max() > 1:
        seen = records
        if is_log or gaps == "zero":  # A beat without a row had nothing to report.
            inside = beats[(beats >= distinct[0]) & (beats <= distinct[-1])]
            seen = records = np.maximum(np.diff(np.searchsorted(inside, bins.edges)), records)
            if gaps == "missing":
                records = np.diff(np.searchsorted(distinct, bins.edges))
            # Unless the user says so, a day without a text or a commit is no hole in its month.
            if log.reading.gaps == "missing" and len(distinct) > 0.7 * len(inside):
                seen = records
        part = np.where(due > 0, np.minimum(seen / np.maximum(due, 1), 1), 1)
    if gaps == "missing":
        part[records == 0] = 0
    _tell(part, bins, log)
    return Coverage(part, records)


def _beats(times: Times, distinct: Array, edges: Array, is_log: bool) -> Array | None:
    """The times at which records were due, from the first edge to the last."""
    if len(distinct) < 3 and (is_log or len(distinct) < 2):
        return None
    if times.are_dates and (apart := months_apart(distinct)):
        first, last = months_of(distinct[[0, -1]])
        start, end = months_of(edges[[0, -1]])
        months = np.arange(start + (first - start) % apart, max(end, last + 1), apart)
        beats = month_starts(months)
        beats[np.searchsorted(months, months_of(distinct))] = distinct
        return beats
    gaps = np.diff(distinct)
    usual = int(np.gcd.reduce(gaps))
    if np.mean(gaps == usual) < (0.5 if is_log else 0.2):
        usual = int(np.median(gaps))  # A counter's clock may wander.
        if np.mean(np.abs(gaps - usual) <= 0.15 * usual) < 0.7:
            return None
    if (edges[-1] - edges[0]) / usual > 50 * len(distinct) + 1e6:
        return None
    beats = np.arange(edges[0] + (distinct[0] - edges[0]) % usual, edges[-1], usual)
    if is_log and usual < 3600 and len(distinct) < 0.98 * (distinct[-1] - distinct[0]) / usual:
        return None  # Events whose times are only rounded keep no beat.
    if not times.are_dates or usual > DAY:
        return beats
    # Nothing is due on days of the week, or at hours, that never have a record.
    if working_days(distinct):
        beats = beats[np.isin(weekdays_of(beats), np.unique(weekdays_of(distinct)))]
    if usual < DAY <= (distinct[-1] - distinct[0]) / 4:
        beats = beats[np.isin(beats % DAY // 3600, np.unique(distinct % DAY // 3600))]
    return beats


def _ends_of_events(distinct: Array, edges: Array) -> tuple[float, float]:
    """An end is short only if the silence there is longer than any usual one."""
    if len(distinct) < 3:
        return 1, 1
    gaps = np.diff(distinct)
    widths = np.diff(edges)[[0, -1]]
    silences = np.array([distinct[0] - edges[0], edges[-1] - distinct[-1]])
    # Nights and weekends are silent in every bin, so the ends are compared with the others.
    starts = np.searchsorted(distinct, edges[1:-1])
    usual = np.array(
        [np.median(distinct[starts] - edges[1:-1]), np.median(edges[1:-1] - distinct[starts - 1])]
    )
    is_short = silences - usual > np.maximum(5 * gaps.mean(), 0.05 * widths)
    parts = (widths - silences + gaps.mean()) / np.maximum(widths - usual.sum(), 1) - usual[
        ::-1
    ] / np.maximum(widths - usual.sum(), 1)
    first, last = np.where(is_short, np.clip(parts, 0.01, 1), 1)
    return first, last


def _tell(part: Array, bins: Bins, log: Log) -> None:
    is_partial = (part > 0) & (part < 1)
    for name, end in {"first": 0, "last": -1}.items():
        if is_partial[end]:
            log.warn(
                f"the {name} {bins.unit}, {as_text(bins.labels[end])}, is partial: the data cover "
                f"{part[end]:.0%} of it, which a fit takes as its exposure"
            )
            is_partial[end] = False
    if is_partial.any():
        log.note(
            f"records are absent from {counted(is_partial.sum(), bins.unit)}, first "
            f"{as_text(bins.labels[np.argmax(is_partial)])}; a fit takes the part that they "
            "cover as its exposure"
        )
