"""The command `update`: the daily job."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpdpfa._cli import output, reading
from gpdpfa._data import alignment
from gpdpfa._data.dataset import Dataset, counted
from gpdpfa._data.labels import as_text
from gpdpfa._data.observations import Data
from gpdpfa._estimators.gpar import GPAR
from gpdpfa._estimators.model import Model
from gpdpfa._forecast.unusual import Unusual
from gpdpfa._report.words import number
from gpdpfa._sampling.shards import Shards
from gpdpfa.io._time.sequel import NothingNewError, Sequel


def update(arguments: Namespace, shards: Shards) -> None:
    path = output.model_path(arguments.model)
    model = output.saved_model(path)
    fitted, before = model._fit.data, model._fit.data.reading or {}
    if "flags" not in before and reading.layout_of(arguments.file, {}) != "matrix":
        raise ValueError(
            f"{path} does not record how its file was read: fit it again with `gpdpfa fit`, or "
            "use partial_fit"
        )
    if model._fit.sweeps < model._fit.schedule.last_sweep:
        raise ValueError(f"the run in {path} is not finished; continue it with fit --resume")
    digest = reading.fingerprint(arguments.file)
    try:
        if digest is not None and digest in before.get("files", []):
            raise NothingNewError
        dataset = _read(arguments.file, fitted)
    except NothingNewError:
        output.say(
            f"{arguments.file} is already in the model, which ends at "
            f"{as_text(fitted.step_labels[-1])}. Nothing was changed."
        )
        return
    output.say(f"Read {dataset}.", *output.unsaid(dataset.notes))
    more = model._prepare(dataset.presence() if model._fit.prior.binary else dataset, fitted=True)
    if not more.observed.any():
        raise ValueError(
            f"nothing new in {arguments.file} is observed; running totals need the last fitted "
            "row too"
        )
    more, rejoins = _as_next(fitted, more)
    _print_surprises(model, more, arguments.top)

    settled = {
        name: value for name, value in (dataset.reading or {}).items() if name == "last_time"
    }
    model.set_params(progress="auto")
    model._append(more, rejoins=rejoins)
    now = before | settled | {"files": [*before.get("files", []), digest]}
    model._fit.data = replace(model._fit.data, reading=now, notes=fitted.notes)
    model.save(path)
    output.say(
        f"Updated {path}, which now ends at {as_text(model.steps_[-1])}. `gpdpfa report "
        "--force` redraws its report."
    )


def _read(path: Path, fitted: Data) -> Dataset:
    before = fitted.reading or {}
    flags: dict[str, Any] = dict(before.get("flags", {}))
    if before.get("last_time") is not None:
        flags |= {
            name: before[name]
            for name in ("dayfirst", "time_unit", "time_format")
            if before.get(name) is not None
        }
        flags["every"] = Sequel(
            fitted.step_labels, fitted.unit, before["last_time"], before["records_per_step"]
        )
    flags.pop("min_count", None)  # A rare word of the day may be a common one of the model.
    found = reading.read(path, flags)
    kept = np.array([as_text(label) not in before.get("totals", []) for label in found.features])
    if "min_count" in before.get("flags", {}):
        kept &= found.features.isin(fitted.feature_labels) | (
            found.X.sum(axis=0) >= before["flags"]["min_count"]
        )
    if kept.all():
        return found
    cells = {
        name: value[:, kept]
        for name in ("X", "missing", "unseen")
        if np.ndim(value := getattr(found, name)) == 2
    }
    return replace(found, features=found.features[kept], **cells)


def _as_next(fitted: Data, more: Data) -> tuple[Data, bool]:
    """And whether its first step is the rest of the last fitted one."""
    if (fitted.reading or {}).get("last_time") is None:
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


def _print_surprises(model: Model | GPAR, more: Data, n: int) -> None:
    found = Unusual(model._posterior, model._with_fitted_features(more)).surprises(n)
    cells = int(more.observed.sum()) * model._fit.data.n_features
    found = found[found["p_value"] < 0.05]
    if found.empty:
        output.say("Nothing in it is unusual.")
        return
    output.say(
        f"The least expected cells; among {cells:,}, chance gives about one p-value below "
        f"{min(1 / cells, 0.05):.0e}:"
    )
    for row in found.itertuples():
        output.say(
            f"  {as_text(row.step)}  {as_text(row.feature)[:60]}: {row.observed:,}, expected "
            f"{number(row.expected)}, p = {row.p_value:.1e}"
        )
