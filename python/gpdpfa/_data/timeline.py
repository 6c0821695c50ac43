"""Puts the rows of X on a time axis: in order, and with the steps that their dates skip."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpdpfa._checks import warn
from gpdpfa._data.axis import Axis, as_dates, sequences
from gpdpfa._data.labels import are_years, as_text
from gpdpfa._data.observations import Data
from gpdpfa._data.reading import Reading
from gpdpfa._types import Array

MOST_SKIPPED = 1_000_000
# A gap of so many steps, which takes this share of the axis, is what a mistyped year makes.
LONG_GAP = 1000
LONG_GAP_SHARE = 0.8
_TIME_NAME = re.compile(
    r"(?i)(.*[_ ])?(year|yr|jahr|ann[eé]e|a[nñ]o|quarter|month|week|day|hour|date|time|timestamp"
    r"|period|step|index|t|ds)"
)
_WITHOUT_DATES = "or drop the dates to take each row as the next step"


def on_time_axis(data: Data, fitted: Collection[Any] = ()) -> tuple[Data, Array]:
    """Sorted, and with skipped steps as unobserved ones; and the step that each row became.

    `fitted` are the features of an earlier fit.
    """
    data, steps = in_time_order(data, fitted)
    if not _are_times(data.step_labels):
        return data, steps
    parts = [_whole_axis(data.step_labels[part]) for part in sequences(data.lengths)]
    lengths = np.array([len(labels) for labels, _ in parts])
    if lengths.sum() == data.n_steps:
        return data, steps
    places = np.concatenate(
        [own + span.start for (_, own), span in zip(parts, sequences(lengths), strict=True)]
    )
    rows = np.full(lengths.sum(), -1)
    rows[places] = np.arange(data.n_steps)
    labels = parts[0][0].append([labels for labels, _ in parts[1:]])
    whole = with_absent_steps(data, rows, labels, data.reading)
    return replace(whole, lengths=lengths), places[steps]


def with_absent_steps(data: Data, rows: Array, labels: pd.Index, reading: Reading) -> Data:
    """A row of -1 is unobserved, unless the user has said that absent times are zeros."""
    data = data.take_steps(rows, labels)
    if reading.skips_are_zeros:
        return replace(data, coverage=np.where(rows < 0, 1, data.coverage))
    return data


def in_time_order(data: Data, fitted: Collection[Any] = ()) -> tuple[Data, Array]:
    """With each sequence's dated steps sorted, and the step that each row became."""
    order = np.arange(data.n_steps)
    labels = data.step_labels
    _warn_of_panel(data)
    _refuse_time_columns(data, fitted)
    if not _are_times(labels):
        if data.n_features > 1 and not len(fitted) and as_dates(data.feature_labels) is not None:
            raise ValueError(
                "X has dates in its columns, but steps belong in rows: transpose it, as in X.T, or "
                "if its rows are steps, give them dates too"
            )
        return data, order
    dates = as_dates(labels)
    if dates is not None and dates.hasnans:
        raise ValueError(
            f"row {np.argmax(dates.isna())} of X has no date: leave it out, {_WITHOUT_DATES}"
        )
    times = labels.to_numpy() if dates is None else dates.asi8
    for part in sequences(data.lengths):
        if (repeated := pd.Index(times[part]).duplicated()).any():
            raise ValueError(
                f"X has {as_text(labels[part][np.argmax(repeated)])} more than once in one "
                "sequence: add such rows up, or pass X without lengths= to fit them as the rows "
                "of one step"
            )
        order[part] = part.start + np.argsort(times[part])
    if (np.diff(order) != 1).any():
        warn("the rows of X are not in order of time, so they are sorted; results follow steps_")
        data = replace(data.take_steps(order), lengths=data.lengths)
    return data, np.argsort(order)


def check_gaps(labels: pd.Index, places: Array) -> None:
    """`places` are those of the labels on their axis, and rise."""
    gaps = np.diff(places)
    longest = int(np.argmax(gaps))
    is_lone = gaps[longest] > max(LONG_GAP, LONG_GAP_SHARE * places[-1])
    if is_lone or (gaps - 1).sum() > MOST_SKIPPED:
        raise ValueError(
            f"X jumps by {gaps[longest]:,} steps, from {as_text(labels[longest])} to "
            f"{as_text(labels[longest + 1])}: mend the date, or if it is right, add rows of NaN "
            "for the gaps"
        )


def _are_times(labels: pd.Index) -> bool:
    return as_dates(labels) is not None or are_years(labels)


def _whole_axis(labels: pd.Index) -> tuple[pd.Index, Array]:
    """Of one sequence: every step from its first to its last, and its own places among those."""
    axis = Axis(labels)
    own = np.arange(len(labels))
    times = labels if axis.dates is None else axis.dates
    # pandas knows calendars that have no places here, such as half months.
    has_calendar = isinstance(labels, pd.DatetimeIndex) and labels.freq is not None
    are_distinct = times.is_unique and times.is_monotonic_increasing
    if len(labels) < 2 or has_calendar or not are_distinct:
        return labels, own
    places = axis.places(labels)
    if places is None or (np.diff(places) == 0).any():
        raise ValueError(
            "the steps of X are unevenly spaced: bin them with gpdpfa.io.read_table(X, every=...), "
            f"{_WITHOUT_DATES}"
        )
    if places[-1] < len(labels):
        return labels, own
    check_gaps(labels, places)
    later = Axis(labels[:1]).continued(axis.spacing, places[-1])
    # Each row keeps its own label, though a month's may lie a few days off the beat.
    chosen = len(labels) - 1 + np.arange(places[-1] + 1)
    chosen[places] = own
    return labels.append(later)[chosen], places


def _warn_of_panel(data: Data) -> None:
    labels = data.step_labels
    if labels.nlevels == 1 or len(data.lengths) > 1:
        return
    for level, codes in zip(labels.levels, labels.codes, strict=True):
        if as_dates(level) is not None and len(level) > 2 and len(np.unique(codes)) < len(codes):
            warn(
                "the rows of X have several levels, and their dates repeat, but each is taken as "
                "the next step: unstack the series into columns, or use gpdpfa.io.read_events"
            )


def _refuse_time_columns(data: Data, fitted: Collection[Any]) -> None:
    """One that is named as a time is, and that keeps a steady pace. Readers leave those out."""
    if data.n_features == 1 or data.n_steps < 4 or data.reading != Reading():
        return
    for column in np.flatnonzero(np.diff(data.counts.indptr) >= 0.8 * data.n_steps):
        label = data.feature_labels[column]
        if not (isinstance(label, str) and _TIME_NAME.fullmatch(label)) or label in fitted:
            continue
        values = data.counts[:, [column]].toarray()[data.observed, 0]
        moves = np.diff(values)
        sizes = np.unique(moves[moves != 0], return_counts=True)[1]
        # Real counts make one or two equal moves by chance.
        fewest = 1 if are_years(pd.Index(values)) else 3
        if sizes.max(initial=0) >= max(0.75 * sizes.sum(), fewest):
            raise ValueError(
                f"the column {label!r} of X looks like a time: make it the index, or read the "
                f"table with gpdpfa.io.read_table(X, time={label!r}); if it holds counts, rename it"
            )
