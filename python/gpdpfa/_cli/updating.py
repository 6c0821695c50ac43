"""The command `update`: the daily job."""

from argparse import Namespace
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpdpfa._cli import alerts, output, reading
from gpdpfa._cli.locking import locked
from gpdpfa._data import alignment
from gpdpfa._data.dataset import counted
from gpdpfa._data.labels import as_text
from gpdpfa._data.observations import Data
from gpdpfa._estimators.gpar import GPAR
from gpdpfa._estimators.inside import Inside
from gpdpfa._estimators.model import Model
from gpdpfa._reading.limits import NoRowsError
from gpdpfa._reading.time.sequel import NothingNewError
from gpdpfa._sampling.shards import Shards
from gpdpfa._types import Array

ALERT = 3  # The exit status
USUAL_HORIZON = 5


def update(arguments: Namespace, shards: Shards) -> int:
    path = output.model_path(arguments.model)
    with nullcontext() if arguments.dry_run else locked(path):
        model = output.saved_model(path)
        _require_updatable(model, path, arguments.file)
        is_alarming = _take_in(model, path, arguments)
        if arguments.refresh and not arguments.dry_run:
            usual: dict[str, Any] = {
                "horizon": USUAL_HORIZON,
                "n_factors": None,
                "title": path.resolve().parent.name,
                "credit": "",
            }
            kept = Inside(model).fit.data.reading.report
            output.write_results(model, path.parent, **usual | kept)
    if is_alarming and arguments.alert:
        output.say("Alert: something in it is beyond chance.")
    return ALERT * (is_alarming and arguments.alert)


def _require_updatable(model: Model | GPAR, path: Path, file: Path) -> None:
    fit = Inside(model).fit
    if fit.data.reading.flags is None and reading.layout_of(file, {}) != "matrix":
        raise ValueError(
            f"{path} does not record how its file was read: fit it again with `gpdpfa fit`, or "
            "use partial_fit"
        )
    if fit.sweeps < fit.schedule.last_sweep:
        raise ValueError(f"the run in {path} is not finished; continue it with fit --resume")


def _take_in(model: Model | GPAR, path: Path, arguments: Namespace) -> bool:
    """Returns whether the new steps hold anything beyond chance."""
    fitted, file = Inside(model).fit.data, arguments.file
    before, digest = fitted.reading, reading.fingerprint(file)
    unchanged = f"Nothing was changed: the model ends at {as_text(fitted.step_labels[-1])}."
    if arguments.replace and before.last_time is None:
        raise ValueError("--replace needs steps with times, and the fitted file had none")
    if digest is not None and digest in before.files and not arguments.replace:
        output.say(f"{file} was read before. {unchanged}")
        return False
    try:
        more = _read(model, file, force=arguments.force)
    except NoRowsError:
        output.say(f"{file} has no rows. {unchanged}")
        return False
    whole = None
    if more is None or more.reading.old_rows:
        whole = _overlap(model, file, more, replaces=arguments.replace)
    if more is None and whole is None:
        output.say(unchanged)
        return False

    is_alarming, rejoins = False, False
    if more is not None:
        more, rejoins = _as_next(fitted, more)
        is_alarming = alerts.review(
            Inside(model).posterior, more, arguments.top, blend=Inside(model).uses_blend()
        )
    n_new = 0 if more is None else more.n_steps - rejoins
    news = [counted(n_new, fitted.unit)] * bool(n_new) + [
        f"more of {as_text(fitted.step_labels[-1])}"
    ] * rejoins
    if arguments.dry_run:
        output.say(f"This dry run changes nothing. It would add {' and '.join(news) or 'no step'}.")
        return is_alarming
    model.set_params(progress="auto")
    if whole is not None:
        Inside(model).append(whole[0], places=whole[1])
    elif more is not None:
        Inside(model).append(more, rejoins=rejoins)
    now = Inside(model).fit.data
    record = replace(now.reading, files=[*before.files, digest])
    Inside(model).fit.data = replace(now, reading=record, notes=fitted.notes)
    model.save(path)
    output.say(
        f"Added {' and '.join(news) or 'no step'}. Updated {path}, which now ends at "
        f"{as_text(model.steps_[-1])}."
    )
    if arguments.alert and n_new:
        is_alarming |= alerts.review_stretches(Inside(model).posterior, n_new, arguments.top)
    return is_alarming


def _read(
    model: Model | GPAR, file: Path, *, force: bool = False, whole: bool = False
) -> Data | None:
    """The rows after the last fitted time, or with `whole` all that fall on or after the steps."""
    try:
        dataset = reading.read_sequel(file, Inside(model).fit.data, force=force, whole=whole)
    except NothingNewError:
        return None
    if not whole:
        output.say(f"Read {dataset}.", *output.unsaid(dataset.notes))
    more = Inside(model).prepare(
        dataset.presence() if Inside(model).fit.prior.binary else dataset, fitted=True
    )
    if not (whole or more.observed.any()):
        raise ValueError(
            f"nothing new in {file} is observed; running totals need the last fitted row too"
        )
    return more


def _overlap(
    model: Model | GPAR, file: Path, more: Data | None, *, replaces: bool
) -> tuple[Data, Array] | None:
    """Says how the file's old rows compare with the model. If any are to replace fitted steps, it
    returns the file's steps that are to be taken, and their places."""
    fitted, whole = Inside(model).fit.data, _read(model, file, whole=True)
    places = None if whole is None else alignment.leads(fitted, whole)
    if whole is None or places is None:
        output.say("Left out: rows that are dated before the fitted steps.")
        return None
    places = places + fitted.n_steps - 1
    is_old = (places < fitted.n_steps) & whole.observed
    if whole.is_log:  # A step without a row is no correction.
        is_old &= whole.counts.sum(axis=1) > 0
    old = np.flatnonzero(is_old)
    known, given = alignment.with_shared_features(
        fitted, whole, grow=True, tensor=Inside(model).fit.prior.tensor, quiet=True
    )
    changes = given.counts[old] - known.counts[places[old]]
    differs = abs(changes - changes * given.missing[old]).sum(axis=1) > 0
    fills = ~fitted.observed[places[old]]  # A step that was skipped loses nothing by it.
    differs |= fills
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
        (old[differs & is_part], "Left out, as only parts of fitted steps"),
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
    filled = alignment.as_next_steps(fitted, more, fill=True)[0]
    if skipped := filled.n_steps - more.n_steps:
        output.say(
            f"Note: {counted(skipped, fitted.unit)} between the model and this file, taken as "
            "unobserved."
        )
    return filled, False
