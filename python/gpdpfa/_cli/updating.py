"""The command `update`: the daily job."""

from argparse import Namespace
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpdpfa._checks import fraction, warn
from gpdpfa._cli import alert_file, output, reading
from gpdpfa._cli.alerts import FALSE_ALARMS, Review
from gpdpfa._cli.changes import Changes, changes_in
from gpdpfa._cli.locking import locked
from gpdpfa._cli.ongoing import track_episodes
from gpdpfa._data.labels import as_text
from gpdpfa._data.observations import Data
from gpdpfa._estimators.base import fit_of, posterior_of, sample
from gpdpfa._estimators.batches import joined
from gpdpfa._estimators.gpar import GPAR
from gpdpfa._estimators.model import Model
from gpdpfa._estimators.planning import controls_for, plan, plan_longer
from gpdpfa._predict.forecast import uses_blend
from gpdpfa._reading.limits import NoRowsError
from gpdpfa._sampling.fit import Fit
from gpdpfa._sampling.settings import GIVEN
from gpdpfa._sampling.shards import Shards

ALERT = 3  # The exit status
USUAL_HORIZON = 5


def update(arguments: Namespace, shards: Shards) -> int:
    path = output.model_path(arguments.model)
    arguments.alert |= arguments.alert_once or arguments.alert_level is not None
    level = FALSE_ALARMS if arguments.alert_level is None else arguments.alert_level
    fraction("--alert-level", level)
    if not arguments.dry_run:
        output.require_plain_file(path)
    with reading.files_of(arguments) as file, nullcontext() if arguments.dry_run else locked(path):
        model = output.saved_model(path)
        _require_updatable(model, path, file)
        digest = file.fingerprint()
        changes = _changes(fit_of(model), file, digest, arguments)
        if changes is None:
            if arguments.refresh and not arguments.dry_run:
                _refresh(model, path)
            return 0
        added = changes.describe(fit_of(model).data)
        model, is_alarming = _take_in(model, changes, path, digest, level, arguments)
        if arguments.dry_run:
            output.say(f"This dry run changes nothing. It would add {added}.")
        else:
            _store(model, path, added, refreshes=arguments.refresh, is_alarming=is_alarming)
    if is_alarming:
        output.say("Alert: something in it is beyond chance.")
    return ALERT * is_alarming


def _require_updatable(model: Model | GPAR, path: Path, file: reading.Files) -> None:
    fit = fit_of(model)
    if fit.data.reading.flags is None and reading.layout_of(file.data, {}) != "matrix":
        raise ValueError(
            f"{path} does not record how its file was read: fit it again with `gpdpfa fit`, or "
            "use partial_fit"
        )
    if fit.sweeps < fit.schedule.last_sweep:
        raise ValueError(f"the run in {path} is not finished; continue it with fit --resume")


def _changes(
    fit: Fit, file: reading.Files, digest: str | None, arguments: Namespace
) -> Changes | None:
    fitted = fit.data
    unchanged = f"Nothing was changed: the model ends at {as_text(fitted.step_labels[-1])}."
    if arguments.replace and fitted.reading.last_time is None:
        raise ValueError("--replace needs steps with times, and the fitted file had none")
    if digest is not None and digest in fitted.reading.files and not arguments.replace:
        output.say(f"{file} was read before. {unchanged}")
        return None
    try:
        changes = changes_in(file, fit, force=arguments.force, replaces=arguments.replace)
    except NoRowsError:
        output.say(f"{file} has no rows. {unchanged}")
        return None
    if changes is None:
        output.say(unchanged)
    return changes


def _take_in(
    model: Model | GPAR,
    changes: Changes,
    path: Path,
    digest: str | None,
    level: float,
    arguments: Namespace,
) -> tuple[Model | GPAR, bool]:
    """The updated model, and whether to alert."""
    fitted = fit_of(model).data
    review = Review(fitted, changes, level, arguments.ignore)
    review.before_fitting(posterior_of(model), blend=uses_blend(fit_of(model)))
    if arguments.alert or len(changes.revised(fitted)) or not arguments.dry_run:
        rejoins = changes.rejoins and changes.places is None
        data = joined(fit_of(model), changes.taken, rejoins=rejoins, places=changes.places)
        model = _refitted(model.set_params(progress="auto"), data)
        review.after_fitting(posterior_of(model), with_earlier_steps=arguments.alert)
    review.tell(arguments.top)

    now = fit_of(model).data
    record = replace(now.reading, files=[*fitted.reading.files, digest])
    is_alarming = False
    if arguments.alert:
        alerts, record.episodes = track_episodes(review.alerts(), record.episodes, now.n_steps)
        is_alarming = bool(alerts["is_new"].any() if arguments.alert_once else len(alerts))
        if len(alerts) and not is_alarming:
            output.say("No alert: all of that belongs to episodes that have alerted already.")
        if not arguments.dry_run:  # First, so that no update is saved without its alerts
            alert_file.write(path.parent, alerts, now.step_labels)
    fit_of(model).data = replace(now, reading=record, notes=fitted.notes)
    return model, is_alarming


def _refitted(model: Model | GPAR, data: Data) -> Model | GPAR:
    if isinstance(model, Model) or data.n_features == 1:
        controls = controls_for(model)
        return sample(model, plan_longer(model, posterior_of(model), data), controls)
    output.say("It is no longer one series, so all of it is fitted again, with factors.")
    wider = Model(n_threads=model.n_threads)
    for name, setting in fit_of(model).settings.items():
        if setting.reason == GIVEN and name in wider.get_params():
            wider.set_params(**{name: setting.value})
    controls = controls_for(wider)
    data = replace(data, covariates=tuple(c for c in data.covariates if not c.period))
    return sample(wider, plan(wider, data, Shards()), controls)


def _store(
    model: Model | GPAR, path: Path, added: str, *, refreshes: bool, is_alarming: bool
) -> None:
    """The model is saved last, since the same command alerts no more after that. A report that
    cannot be written costs neither the update nor its alert."""
    failure = None
    try:
        if refreshes:
            _refresh(model, path)
    except Exception as error:
        failure = error
    model.save(path)
    output.say(f"Added {added}. Updated {path}, which now ends at {as_text(model.steps_[-1])}.")
    if failure is not None:
        if not is_alarming:
            raise failure
        warn(f"the report is out of date: {failure}")


def _refresh(model: Model | GPAR, path: Path) -> None:
    usual: dict[str, Any] = {
        "horizon": USUAL_HORIZON,
        "n_factors": None,
        "title": path.resolve().parent.name,
        "credit": "",
    }
    output.write_results(model, path.parent, **usual | fit_of(model).data.reading.report)
