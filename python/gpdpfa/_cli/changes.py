"""What a later file adds to a model's steps, fills in or replaces."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gpdpfa._cli import output, reading
from gpdpfa._data import alignment
from gpdpfa._data.dataset import counted
from gpdpfa._data.labels import as_text
from gpdpfa._data.observations import Data
from gpdpfa._estimators.batches import as_batch_to_learn, is_binary_by_request
from gpdpfa._reading.time.sequel import NothingNewError
from gpdpfa._sampling.fit import Fit
from gpdpfa._types import Array


@dataclass(frozen=True)
class Changes:
    taken: Data  # All that goes into the model
    places: Array | None  # Of its steps; None if they simply follow
    following: Data | None  # Those after the last fitted time
    rejoins: bool  # Whether the first of those is the rest of the last fitted step

    @property
    def n_new(self) -> int:
        return 0 if self.following is None else self.following.n_steps - self.rejoins

    def revised(self, fitted: Data) -> Array:
        """The fitted steps that are filled in or replaced."""
        return (
            np.zeros(0, int) if self.places is None else self.places[self.places < fitted.n_steps]
        )

    def describe(self, fitted: Data) -> str:
        news = [counted(self.n_new, fitted.unit)] if self.n_new else []
        if self.rejoins:
            news.append(f"more of {as_text(fitted.step_labels[-1])}")
        return " and ".join(news) or "no step"


def changes_in(file: reading.Files, fit: Fit, *, force: bool, replaces: bool) -> Changes | None:
    """It says what it finds. None if there is nothing to take."""
    fitted = fit.data
    read = _read(fit, file, force=force)
    more = _without_blank_end(read)
    has_old_rows = read is None or read.reading.old_rows > 0
    if more is None and not has_old_rows:
        if (fitted.reading.flags or {}).get("cumulative"):
            raise ValueError(
                f"nothing new in {file} is observed; running totals need the last fitted row too"
            )
        output.say(f"The rows of {file} are blank.")
    whole = _overlap(fit, file, more, replaces=replaces) if has_old_rows else None
    rejoins = False
    if more is not None:
        more, rejoins = _as_next(fitted, more)
    if whole is not None:
        return Changes(*whole, more, rejoins)
    return None if more is None else Changes(more, None, more, rejoins)


def _read(
    fit: Fit, file: reading.Files, *, force: bool = False, whole: bool = False
) -> Data | None:
    """The rows after the last fitted time, or with `whole` all that fall on or after the steps."""
    try:
        dataset = reading.read_sequel(file, fit.data, force=force, whole=whole)
    except NothingNewError:
        return None
    if not whole:
        output.say(f"Read {dataset}.", *output.unsaid(dataset.notes))
    if fit.prior.binary and is_binary_by_request(fit):
        dataset = dataset.sums()
    return as_batch_to_learn(fit, dataset.presence() if is_binary_by_request(fit) else dataset)


def _without_blank_end(data: Data | None) -> Data | None:
    """A sheet may have its dates typed in ahead."""
    if data is None or data.observed[-1]:
        return data
    seen = np.flatnonzero(data.observed)
    return data.take_steps(np.arange(seen[-1] + 1)) if len(seen) else None


def _compared(fit: Fit, whole: Data, rows: Array, places: Array) -> tuple[Array, Array]:
    """For the file's rows at fitted places: whether each differs from the model, and whether it
    only fills in what the model lacks."""
    fitted = fit.data
    known, given = alignment.with_shared_features(
        fitted, whole, grow=True, tensor=fit.prior.tensor, quiet=True
    )
    lacked = known.missing[places]
    lacks = given.missing[rows]
    changes = abs(given.counts[rows] - known.counts[places])
    conflicts = (changes - changes * (lacked + lacks)).sum(axis=1) > 0
    gains = (lacked > lacks).sum(axis=1) > 0
    loses = (lacks > lacked).sum(axis=1) > 0
    is_part = whole.step_coverage[rows] < fitted.coverage[places] - 1e-9
    fills = ~fitted.observed[places] | (gains & ~(conflicts | loses | is_part))
    if fitted.reading.skips_are_zeros:  # Its zeros may only stand for a file that was late.
        fills |= conflicts & (known.counts[places].sum(axis=1) == 0)
    return conflicts | gains | fills, fills


def _overlap(
    fit: Fit, file: reading.Files, more: Data | None, *, replaces: bool
) -> tuple[Data, Array] | None:
    """Says how the file's old rows compare with the model. If any are to replace fitted steps, it
    returns the file's steps that are to be taken, and their places."""
    fitted = fit.data
    whole = _without_blank_end(_read(fit, file, whole=True))
    places = None if whole is None else alignment.leads(fitted, whole)
    if whole is None or places is None:
        output.say("Left out: rows that are blank, or dated before the fitted steps.")
        return None
    places = places + fitted.n_steps - 1
    is_old = (places < fitted.n_steps) & whole.observed
    if whole.is_log:  # A step without a row is no correction.
        is_old &= whole.counts.sum(axis=1) > 0
    old = np.flatnonzero(is_old)
    differs, fills = _compared(fit, whole, old, places[old])
    is_part = whole.step_coverage[old] < fitted.coverage[places[old]] - 1e-9
    # The last step may only have grown by the file's new rows.
    grows = (places[old] == fitted.n_steps - 1) & (
        more is not None and more.step_labels[0] == fitted.step_labels[-1]
    )
    is_taken = fills | ((differs | grows) & ~is_part & replaces)
    if grows.any() and fills.any() and not replaces:
        is_taken[:] = False  # The last step must then be continued, not replaced.
    taken = old[is_taken]
    for rows, words in (
        (old[~differs], "Already in the model"),
        (old[is_taken & fills], "Filling in what was unobserved"),
        (old[is_taken & ~fills], "Taking the place of their first version"),
        (old[differs & is_part & ~is_taken], "Left out, as only parts of fitted steps"),
        (
            old[differs & ~is_part & ~grows & ~is_taken],
            "Left out, as late or corrected rows (--replace takes the file's steps whole)",
        ),
    ):
        if len(rows):
            first, last = (as_text(whole.step_labels[row]) for row in rows[[0, -1]])
            span = first if first == last else f"{first} to {last}"
            output.say(f"{words}: {counted(len(rows), fitted.unit)}, {span}.")
    if not len(taken):
        return None
    if more is not None and (grows & is_part).any():
        raise ValueError(
            f"--replace needs all of {as_text(fitted.step_labels[-1])}, and {file} has a part"
        )
    rows = np.append(taken, np.flatnonzero(places >= fitted.n_steps))
    return alignment.with_covariates(fitted, whole).take_steps(rows), places[rows]


def _as_next(fitted: Data, more: Data) -> tuple[Data, bool]:
    """And whether its first step is the rest of the last fitted one."""
    if fitted.reading.last_time is None:
        more = replace(more, step_labels=pd.RangeIndex(more.n_steps))
    elif more.step_labels[0] == fitted.step_labels[-1]:
        return alignment.with_covariates(fitted, more), True
    filled = alignment.as_next_steps(fitted, more)[0]
    if skipped := filled.n_steps - more.n_steps:
        meaning = "zeros" if fitted.reading.skips_are_zeros else "unobserved"
        output.say(
            f"Note: {counted(skipped, fitted.unit)} between the model and this file, taken as "
            f"{meaning}."
        )
    return filled, False
