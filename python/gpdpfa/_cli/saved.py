"""The commands `forecast`, `recommend` and `report`, which read a saved model."""

import sys
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from gpdpfa._checks import fraction
from gpdpfa._cli import output
from gpdpfa._data.choosing import by_position
from gpdpfa._data.dataset import step_positions
from gpdpfa._data.labels import as_text, printable
from gpdpfa._estimators.base import fit_of
from gpdpfa._estimators.gpar import GPAR
from gpdpfa._estimators.model import Model
from gpdpfa._report import spreadsheet, tables
from gpdpfa._sampling.shards import Shards


def forecast(arguments: Namespace, shards: Shards) -> None:
    fraction("--level", arguments.level)
    model = _open(arguments)
    given = _covariates(model, arguments, arguments.horizon)
    ahead = model.forecast(arguments.horizon, arguments.trend, covariates=given)
    if arguments.by is None and arguments.every is None:
        table = tables.forecast_table(ahead, arguments.level, arguments.top)
    else:
        every = arguments.every
        every = int(every) if every is not None and every.isdecimal() else every
        table = ahead.aggregate(arguments.by, every, arguments.level)
        sizes = table.groupby("group", sort=False)["mean"].sum()
        table = table[table["group"].isin(sizes.nlargest(arguments.top or len(sizes)).index)]
    _write(table, arguments)


def recommend(arguments: Namespace, shards: Shards) -> None:
    is_ahead = arguments.next or arguments.new
    for flag in ("step", "row"):
        if is_ahead and getattr(arguments, flag):
            raise ValueError(
                f"--{flag} is for fitted {flag}s, so it cannot be combined with --next or --new"
            )
    if arguments.step and arguments.row:
        raise ValueError("--step cannot be combined with --row")
    if arguments.covariate and not is_ahead:
        raise ValueError("--covariate is for --next or --new: fitted steps have their own")
    model = _open(arguments)
    if isinstance(model, GPAR):
        raise ValueError(f"{arguments.model} is one series, so it has no features to rank")
    if is_ahead:
        ahead = model.forecast(1, covariates=_covariates(model, arguments, 1))
        table = ahead.top(arguments.top, by=arguments.by, new=arguments.new)
    elif arguments.row or (fit_of(model).prior.rows and not arguments.step):
        table = model.recommend(n=arguments.top, rows=_rows(model, arguments.row), by=arguments.by)
    else:
        steps = None
        if arguments.step:
            steps = by_position(np.concatenate([_steps(model, text) for text in arguments.step]))
        table = model.recommend(steps, arguments.top, by=arguments.by)
    _write(table, arguments)


def _open(arguments: Namespace) -> Model | GPAR:
    if arguments.out:
        output.refuse_to_overwrite(arguments.out, arguments.force)
    return output.saved_model(arguments.model)


def _steps(model: Model, text: str) -> Any:
    """A label as the tables write it, a date within a step, or a negative position."""
    labels = model.steps_
    if labels.dtype.kind != "M" and len(found := np.flatnonzero(labels.map(as_text) == text)):
        return found
    is_position = text.startswith("-") and text[1:].isdecimal()
    chosen = int(text) if is_position else text
    return step_positions(chosen, labels, fit_of(model).data.reading)


def _rows(model: Model, texts: list[str] | None) -> Any:
    """By their labels as the tables write them."""
    rows = fit_of(model).data.rows
    if rows is None or texts is None:
        return slice(None)
    labels = pd.Index(map(as_text, rows.labels))
    if unknown := [text for text in texts if text not in labels]:
        raise ValueError(f"there is no row {unknown[0]!r}; the first is {labels[0]!r}")
    return by_position(labels.get_indexer_for(texts))


def _covariates(model: Model | GPAR, arguments: Namespace, horizon: int) -> dict[str, Any] | None:
    given = {}
    for name, _, levels in (text.partition("=") for text in arguments.covariate or ()):
        given[name] = levels.split(",") if "," in levels else [levels] * horizon
    for covariate in fit_of(model).data.covariates:
        if covariate.is_given and covariate.name not in given:
            example = f"{covariate.name}={covariate.usual_level}"
            raise ValueError(
                f"the forecast needs the covariate {covariate.name!r}: pass --covariate "
                f"{example!r}, or a value for each step"
            )
    return given or None


def _write(table: pd.DataFrame, arguments: Namespace) -> None:
    content = spreadsheet.to_csv(table)
    if arguments.out:
        output.write(arguments.out, content)
        return
    text = content.decode("utf-8-sig")
    sys.stdout.write("\n".join(map(printable, text.split("\n"))) if sys.stdout.isatty() else text)


def report(arguments: Namespace, shards: Shards) -> None:
    model = output.saved_model(arguments.model)
    path = arguments.out or output.model_path(arguments.model).parent / output.REPORT
    output.refuse_to_overwrite(path, arguments.force)
    title = arguments.title or arguments.model.resolve().name
    model.report(path, title=title, horizon=arguments.horizon, n_factors=arguments.consensus)
    print(f"Wrote {path}.")
