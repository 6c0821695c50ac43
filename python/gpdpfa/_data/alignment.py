"""Heeds labels: puts steps in order, and lines a new batch up with the fitted data."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from gpdpfa._checks import warn
from gpdpfa._choices import UNDIRECTED
from gpdpfa._data import covariates
from gpdpfa._data.axis import Axis, as_dates, following, sequences, starts_of
from gpdpfa._data.dataset import counted
from gpdpfa._data.labels import are_years, as_text, is_default, respelled
from gpdpfa._data.observations import Data
from gpdpfa._data.pairs import as_undirected, unordered
from gpdpfa._data.reading import Reading
from gpdpfa._types import Array

MOST_SKIPPED = 1_000_000
_TIME_NAME = re.compile(
    r"(?i)(.*[_ ])?(year|yr|jahr|ann[eé]e|a[nñ]o|quarter|month|week|day|hour|date|time|timestamp"
    r"|period|step|index|t|ds)"
)


def in_time_order(data: Data, *, allows_holes: bool = False) -> tuple[Data, Array]:
    """With each sequence's dated steps sorted, and the row that each step was given in."""
    order = np.arange(data.n_steps)
    labels = data.step_labels
    dates = as_dates(labels)
    if labels.nlevels > 1 and len(data.lengths) == 1:
        for level, codes in zip(labels.levels, labels.codes, strict=True):
            if (
                as_dates(level) is not None
                and len(level) > 2
                and len(np.unique(codes)) < len(codes)
            ):
                warn(
                    "the rows of X have several levels, and their dates repeat, but each is taken "
                    "as "
                    "the next step: unstack the series into columns, or use gpdpfa.io.read_events"
                )
    _warn_of_time_columns(data)
    if dates is None and not are_years(labels):
        if data.n_features > 1 and as_dates(data.feature_labels) is not None:
            warn("X has dates in its columns, but steps belong in rows: transpose it, as in X.T")
        return data, order
    if dates is not None and dates.hasnans:
        warn(f"row {np.argmax(dates.isna())} of X has no date, so the rows are taken as they come")
        return data, order
    times = labels.to_numpy() if dates is None else dates.asi8
    for part in sequences(data.lengths):
        if (repeated := pd.Index(times[part]).duplicated()).any():
            warn(
                f"X has {as_text(labels[part][np.argmax(repeated)])} more than once, and each "
                "row is "
                "taken as a step, in the order given: add such rows up, or for sequences pass "
                "lengths="
            )
            return data, np.arange(data.n_steps)
        order[part] = part.start + np.argsort(times[part])
    if (np.diff(order) != 1).any():
        warn("the rows of X are not in order of time, so they are sorted; results follow steps_")
        data = replace(data.take_steps(order), lengths=data.lengths)
    if not allows_holes:
        _warn_of_holes(data)
    return data, order


def _warn_of_time_columns(data: Data) -> None:
    """One that is named as a time is, and that keeps a steady pace. Readers leave those out."""
    if data.n_features == 1 or data.n_steps < 4 or data.reading != Reading():
        return
    for column in np.flatnonzero(np.diff(data.counts.indptr) >= 0.8 * data.n_steps):
        label = data.feature_labels[column]
        if not (isinstance(label, str) and _TIME_NAME.fullmatch(label)):
            continue
        moves = np.diff(data.counts[:, [column]].toarray()[:, 0])
        moves = moves[moves != 0]
        if len(moves) and np.unique(moves, return_counts=True)[1].max() >= 0.75 * len(moves):
            warn(
                f"the column {label!r} of X looks like a time, but is taken as counts: make it the "
                f"index, or read the table with gpdpfa.io.read_table(X, time={label!r})"
            )
            return


def _warn_of_holes(data: Data) -> None:
    for part in sequences(data.lengths)[:100]:
        labels = data.step_labels[part]
        axis = Axis(labels)
        if len(labels) < 3 or getattr(axis.dates, "freq", None) is not None:
            continue
        places = axis.places(labels)
        if places is None or (np.diff(places) == 0).any():
            warn(
                "the steps of X are unevenly spaced, but each row is taken as one step, with "
                "no gap "
                "between; gpdpfa.io.read_table(X, every=...) bins them"
            )
            return
        if absent := int(places[-1]) + 1 - len(labels):
            warn(
                f"X has a gap after {as_text(labels[np.argmax(np.diff(places) > 1)])} and lacks "
                f"{counted(absent, 'step')} in all, but its rows are taken as consecutive; "
                "gpdpfa.io.read_table(X) adds those steps as unobserved"
            )
            return


def leads(fitted: Data, more: Data) -> Array | None:
    """How many steps each new one lies after the last fitted one, where the labels tell."""
    own = fitted.step_labels[-fitted.lengths[-1] :]
    if is_default(more.step_labels) or is_default(own):
        return None
    axis = Axis(own)
    are_times = are_years(own) or fitted.unit != "step" or fitted.reading != Reading()
    if axis.dates is None and not are_times:
        return None  # Other numbers may only count rows.
    last = axis.places(own[-1:])
    places = axis.places(more.step_labels)
    return None if last is None or places is None else np.asarray(places - last[0])


def with_skipped_steps(fitted: Data, more: Data, ahead: Array) -> Data:
    """Every step from the last fitted one on. Those of `more` that are not ahead are dropped."""
    if ahead.max() > MOST_SKIPPED:
        raise ValueError(
            f"{as_text(more.step_labels[-1])} is {ahead.max():,} steps after the fitted ones"
        )
    rows = np.full(ahead.max(), -1)
    rows[ahead[ahead > 0] - 1] = np.flatnonzero(ahead > 0)
    more = more.take_steps(rows, following(fitted.step_labels, len(rows)))
    if fitted.reading.skips_are_zeros:
        return replace(more, coverage=np.where(rows < 0, 1, more.coverage))
    return more


def without_fitted_steps(fitted: Data, more: Data) -> Data | None:
    """None if that leaves nothing."""
    ahead = leads(fitted, more)
    if ahead is None or (ahead > 0).all() or len(np.unique(ahead)) < len(ahead):
        return more
    warn(
        f"X overlaps the fitted steps, which end at {as_text(fitted.step_labels[-1])}: "
        f"{counted(int((ahead <= 0).sum()), 'row')} already fitted, and left out"
    )
    return more.take_steps(np.flatnonzero(ahead > 0)) if (ahead > 0).any() else None


def last_time(data: Data, more: Data) -> int:
    """Up to when `data`, which end with the batch `more`, have seen their records."""
    start, end = starts_of(data.step_labels[-1:].append(following(data.step_labels, 1)))
    times = [one.reading.last_time for one in (data, more)]
    return int(
        max((time for time in times if time is not None and start <= time < end), default=end - 1)
    )


def as_next_steps(fitted: Data, more: Data, *, fill: bool) -> tuple[Data, Array]:
    """The batch with its labels and covariates, and the step that each given row became.

    With `fill`, skipped steps are added as unobserved; without, they get a warning. If the fitted
    data were read with gaps="zero", they are added as zeros.
    """
    adds_steps = fill or fitted.reading.skips_are_zeros
    more, order = in_time_order(more, allows_holes=adds_steps and leads(fitted, more) is not None)
    steps = np.argsort(order)
    ahead = leads(fitted, more)
    last = as_text(fitted.step_labels[-1])
    if ahead is None:
        dated = [as_dates(data.step_labels) is not None for data in (fitted, more)]
        if is_default(more.step_labels) or is_default(fitted.step_labels):
            more = replace(more, step_labels=following(fitted.step_labels, more.n_steps))
        elif all(dated):
            warn(
                "the dates of X do not fall on the fitted steps, so its rows are taken to "
                f"follow {last}"
            )
    elif (overlap := int((ahead <= 0).sum())) or not np.diff(ahead).all():
        warn(
            f"X overlaps the fitted steps, or has finer ones: {counted(overlap, 'row')} "
            "already fitted. "
            f"All its rows are taken as new steps, so pass only those after {last}"
        )
    elif ahead[-1] > len(ahead) and adds_steps:
        more = with_skipped_steps(fitted, more, ahead)
        steps = (ahead - 1)[steps]
    elif ahead[0] > 1:
        warn(
            f"X skips {counted(ahead[0] - 1, 'step')} after {last}, but is taken to follow at "
            "once: "
            "add rows of NaN for the gap"
        )
    return with_covariates(fitted, more, learns=not fill), steps


def with_covariates(
    fitted: Data, more: Data, lengths: Array | None = None, *, learns: bool = False
) -> Data:
    known = covariates.continued(
        fitted.covariates,
        fitted.step_labels,
        more.step_labels,
        more.covariates,
        lengths,
        learns=learns,
    )
    return replace(more, covariates=known)


def with_shared_features(
    fitted: Data, more: Data, *, grow: bool, tensor: bool | str, quiet: bool = False
) -> tuple[Data, Data]:
    """Both with one list of features. With `grow` it gains the batch's new ones.

    Without, a tensor's batch keeps any new combinations of known labels, after the fitted ones.
    """
    if quiet:
        with warnings.catch_warnings(action="ignore"):
            return with_shared_features(fitted, more, grow=grow, tensor=tensor)
    theirs = fitted.feature_labels
    ours = more.feature_labels
    if not is_default(ours):
        ours = respelled(ours, theirs)
        ours = as_undirected(ours) if tensor == UNDIRECTED else ours
    if (
        is_default(ours)
        or (is_default(theirs) and not (ours.is_unique and ours.isin(theirs).all()))
        or ours.equals(theirs)
        or (len(ours) == len(theirs) == 1 and not more.is_log)
    ):
        if more.n_features != fitted.n_features:
            raise ValueError(
                f"X has {more.n_features} features, but the model was fitted to {fitted.n_features}"
            )
        return fitted, replace(more, feature_labels=theirs)
    if not (ours.is_unique and theirs.is_unique):
        raise ValueError(
            "there are repeated feature labels, so X must have the fitted ones in order"
        )
    if ours.nlevels != theirs.nlevels:
        raise ValueError(
            f"X's features have {ours.nlevels} levels, but the fitted ones {theirs.nlevels}"
        )
    columns = ours.get_indexer(theirs)
    is_new = np.ones(len(ours), bool)
    is_new[columns[columns >= 0]] = False
    absent_is_zero = more.is_log or bool(tensor)
    if is_new.all() and not absent_is_zero:
        raise ValueError(
            f"X lacks all the fitted features, such as {theirs[0]!r}; it has {ours[0]!r}"
        )
    if (columns < 0).any() and not absent_is_zero:
        warn(
            f"X lacks {counted((columns < 0).sum(), 'fitted feature')}, such as "
            f"{theirs[np.argmax(columns < 0)]!r}, taken as unobserved; if they are zeros, add them"
        )
    added = is_new & grow
    if tensor and not grow:
        known = [ours.get_level_values(i).isin(level) for i, level in enumerate(theirs.levels)]
        added = is_new & np.all(known, axis=0)
    if (dropped := is_new & ~added).any():
        warn(
            f"X has {counted(dropped.sum(), 'feature')} that the model has not seen, such as "
            f"{ours[np.argmax(dropped)]!r}, left out here; partial_fit takes them in"
        )
    labels = _appended(theirs, ours[added]) if added.any() else theirs
    labels = unordered(labels) if tensor == UNDIRECTED else labels
    more = more.take_features(
        np.append(columns, np.flatnonzero(added)), labels, absent_is_zero=absent_is_zero
    )
    if grow and added.any():
        if not absent_is_zero:
            warn(f"X brings {counted(added.sum(), 'new feature')}, taken as unobserved until now")
        old = np.append(np.arange(len(theirs)), np.full(added.sum(), -1))
        fitted = fitted.take_features(old, labels, absent_is_zero=absent_is_zero)
    return fitted, more


def _appended(old: pd.Index, new: pd.Index) -> pd.Index:
    """The levels of a MultiIndex keep their order, since a tensor's loadings follow it."""
    if not isinstance(old, pd.MultiIndex):
        return old.append(new).rename(old.name)
    levels = []
    codes = []
    for i, level in enumerate(old.levels):
        values = new.get_level_values(i)
        levels.append(level.append(values.dropna().unique().difference(level)))
        codes.append(np.concatenate([old.codes[i], levels[-1].get_indexer(values)]))
    return pd.MultiIndex(levels, codes, names=old.names)
