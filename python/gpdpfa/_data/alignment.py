"""Heeds labels: lines a new batch up with the fitted data."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from gpdpfa._checks import warn
from gpdpfa._choices import UNDIRECTED
from gpdpfa._data import covariates
from gpdpfa._data.axis import Axis, as_dates, following, starts_of
from gpdpfa._data.dataset import counted
from gpdpfa._data.labels import are_years, as_text, is_default, respelled
from gpdpfa._data.observations import Data
from gpdpfa._data.pairs import as_undirected, unordered
from gpdpfa._data.reading import Reading
from gpdpfa._data.timeline import MOST_SKIPPED, check_gaps, in_time_order, with_absent_steps
from gpdpfa._types import Array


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
    return with_absent_steps(more, rows, following(fitted.step_labels, len(rows)), fitted.reading)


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


def as_next_steps(fitted: Data, more: Data, *, learns: bool = False) -> tuple[Data, Array]:
    """The batch with its labels, its covariates and the steps that it skips; and the step that each
    given row became. With `learns`, a fit will take it in for good."""
    more, steps = in_time_order(more, fitted.feature_labels)
    ahead = leads(fitted, more)
    last = as_text(fitted.step_labels[-1])
    if is_default(more.step_labels) or is_default(fitted.step_labels):
        more = replace(more, step_labels=following(fitted.step_labels, more.n_steps))
    elif ahead is None or len(np.unique(ahead)) < len(more.step_labels.unique()):
        _refuse_other_steps(fitted, more)
    elif (overlap := int((ahead <= 0).sum())) or not (np.diff(ahead) > 0).all():
        warn(
            f"X overlaps the fitted steps, or repeats its own: {counted(overlap, 'row')} already "
            f"fitted. All its rows are taken as new steps, so pass only those after {last}"
        )
    elif ahead[-1] > len(ahead):
        if learns:
            labels = fitted.step_labels[-1:].append(more.step_labels)
            check_gaps(labels, fitted.n_steps + np.append(0, ahead))
        more = with_skipped_steps(fitted, more, ahead)
        steps = (ahead - 1)[steps]
    return with_covariates(fitted, more, learns=learns), steps


def _refuse_other_steps(fitted: Data, more: Data) -> None:
    """Where the fitted dates keep no beat themselves, those of a batch need not either."""
    own = fitted.step_labels[-fitted.lengths[-1] :]
    if as_dates(own) is None or as_dates(more.step_labels) is None:
        return
    places = Axis(own).places(own)
    if places is not None and (np.diff(places) > 0).all():
        raise ValueError(
            f"the dates of X do not fall on the fitted steps, which end at {as_text(own[-1])}: bin "
            "them alike, with gpdpfa.io.read_table(X, every=...), or drop them to take each row as "
            "the next step"
        )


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
    tell: Callable[[str], None] = (lambda _: None) if quiet else warn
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
        tell(
            f"X lacks {counted((columns < 0).sum(), 'fitted feature')}, such as "
            f"{theirs[np.argmax(columns < 0)]!r}, taken as unobserved; if they are zeros, add them"
        )
    added = is_new & grow
    if tensor and not grow:
        known = [ours.get_level_values(i).isin(level) for i, level in enumerate(theirs.levels)]
        added = is_new & np.all(known, axis=0)
    if (dropped := is_new & ~added).any():
        tell(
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
            tell(f"X brings {counted(added.sum(), 'new feature')}, taken as unobserved until now")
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
