"""From an estimator's parameters and its data to a run."""

import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpdpfa._checks import positive, seed_from, switch, warn, whole
from gpdpfa._data.covariates import numeric
from gpdpfa._data.dataset import Dataset
from gpdpfa._data.observations import Data
from gpdpfa._data.pairs import as_undirected
from gpdpfa._data.timeline import on_time_axis
from gpdpfa._data.validation import prepare, with_skipped_steps_described
from gpdpfa._estimators.batches import as_matrix
from gpdpfa._estimators.parameters import Parameters, given, given_prior, settings_of, to_choose
from gpdpfa._estimators.row_input import on_steps
from gpdpfa._estimators.suggestion import choose
from gpdpfa._posterior import new_steps
from gpdpfa._posterior.settling import has_settled
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._reading.options import listed
from gpdpfa._sampling.chain import Chain
from gpdpfa._sampling.fit import Fit
from gpdpfa._sampling.loop import Callback, Controls, default_threads
from gpdpfa._sampling.pacing import SHORTEST_BURNIN
from gpdpfa._sampling.sampler import with_seasons
from gpdpfa._sampling.settings import DEFAULT, Prior, Schedule, Setting
from gpdpfa._sampling.shards import Shards
from gpdpfa._storage.files import check_writable
from gpdpfa._types import Array, PathLike


def data_to_fit(
    parameters: Parameters, X: Any, times: Any = None, every: Any = None, **beside: Any
) -> tuple[Data, Array]:
    """And the step that each row of X became."""
    prior = given_prior(parameters)
    names = [str(name) for name in listed(parameters.numeric)]
    is_shard = beside.pop("is_shard", False)
    X, beside = on_steps(as_matrix(X, prior), times, every, beside)
    if isinstance(X, Dataset) and not _keeps_rows(X, prior, beside):
        X = X.sums()
    beside |= {"numeric": names, "country": parameters.holidays, "is_shard": is_shard}
    data = prepare(X, binary=prior.binary, **beside)
    known = [covariate.name for covariate in data.covariates if covariate.is_given]
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"numeric names {unknown[0]!r}, but the covariates are {known}")
    whole_axis, steps = on_time_axis(data)
    if whole_axis.n_steps > data.n_steps:
        tables = {name: beside.get(name) for name in ("exposure", "covariates")}
        whole_axis = with_skipped_steps_described(whole_axis, numeric=names, **tables)
    return whole_axis, steps


def _keeps_rows(X: Dataset, prior: Prior, beside: Mapping[str, Any]) -> bool:
    """One feature occurs with no other. Whole texts are rows without being asked for, so settings
    that need sums get those."""
    if X.rows is None or len(X.features) == 1:
        return False
    are_whole_texts = X.rows.excerpts is not None and X.rows.labels.nlevels == 1
    needs_sums = prior.obstacle_to_rows or np.ndim(beside.get("missing", ())) == 2
    return not (are_whole_texts and needs_sums)


def plan(parameters: Parameters, data: Data, shards: Shards) -> Fit:
    """A fit whose chains have yet to start. It is collective."""
    chosen = choose(
        to_choose(parameters), data, given(parameters), Shards() if data.has_many_rows else shards
    )
    with shards.together():
        seed = seed_from(parameters.random_state)
    seed = shards.everyones(seed)[0]  # With random_state=None each rank has drawn its own.
    settings = settings_of(parameters, chosen)
    if settings["random_state"].value is None:
        settings["random_state"] = Setting(seed, DEFAULT)
    values = _values(settings)
    with shards.together():
        prior = replace(parameters._prior_from(values), rows=data.has_many_rows)
        schedule = _schedule(values)
        stops_early = switch("early_stopping", values["early_stopping"])
        initial_rate = values.get("initial_rate")  # GPAR alone has one.
        return Fit(
            with_seasons(_suited(data, prior), prior),
            prior,
            schedule,
            settings=settings,
            n_search=schedule.n_burnin,
            ceiling=schedule if stops_early or parameters.max_time is not None else None,
            stops_early=stops_early,
            seed=seed,
            max_draw_memory=positive("max_draw_memory", values["max_draw_memory"]),
            chains=[Chain() for _ in range(whole("n_chains", values["n_chains"], 1, 10_000))],
            initial_level=None if initial_rate is None else positive("initial_rate", initial_rate),
            shards=shards,
        )


def _suited(data: Data, prior: Prior) -> Data:
    if not data.observed.any():
        warn(
            "nothing in X is observed: every cell is missing, so results and forecasts mean nothing"
        )
    for covariate in numeric(data.covariates):
        if len(np.unique(covariate.codes[data.observed])) == 1:
            warn(f"the covariate {covariate.name!r} never changes, so its effect is unknown")
    if prior.undirected:
        return replace(data, feature_labels=as_undirected(data.feature_labels))
    if prior.tensor and data.reading.undirected:
        warn("X was read as undirected pairs, so its ends are alike: pass tensor='undirected'")
    return data


def plan_longer(parameters: Parameters, posterior: Posterior, data: Data) -> Fit:
    """The fit of `data`, which go on from the fitted ones, from where its chains stand."""
    fit = posterior.fit
    if fit.prior.is_series and data.n_features > 1:
        raise ValueError(
            f"GPAR fits one series, but X brings {data.feature_labels[1]!r}; use Model"
        )
    values = _values(fit.settings) | given(parameters)
    full = _schedule(values)
    if values["early_stopping"]:  # The first fit has shown how long these data take.
        n_burnin = min(full.n_burnin, 2 * max(fit.n_search, SHORTEST_BURNIN))
        full = Schedule(n_burnin, min(full.n_samples, fit.n_draws), fit.schedule.thin)
    longer = new_steps.extend(posterior, data, full)
    longer.ceiling = None if parameters.max_time is None else longer.schedule
    return longer


def controls_for(
    parameters: Parameters,
    callback: Callback | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 0,
    rank: int = 0,
) -> Controls:
    if parameters.progress not in (True, False, "auto"):
        raise ValueError(f"progress must be True, False or 'auto', not {parameters.progress!r}")
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function, not {callback!r}")
    if parameters.n_jobs is not None and whole("n_jobs", parameters.n_jobs, -(2**31)) == 0:
        raise ValueError("n_jobs must not be 0")
    if checkpoint is not None and rank == 0:
        check_writable(checkpoint)
    return Controls(
        threads=threads_for(parameters),
        n_jobs=parameters.n_jobs,
        progress=parameters.progress,
        callback=callback,
        checkpoint=None if checkpoint is None else partial(parameters.save, checkpoint),
        checkpoint_every=positive("checkpoint_every", checkpoint_every, or_zero=True),
        deadline=None
        if parameters.max_time is None
        else time.monotonic() + positive("max_time", parameters.max_time),
        has_settled=has_settled,
    )


def threads_for(parameters: Parameters) -> int:
    asked = parameters.n_threads
    return default_threads() if asked is None else whole("n_threads", asked)


def _values(settings: Mapping[str, Setting]) -> dict[str, Any]:
    return {name: setting.value for name, setting in settings.items()}


def _schedule(values: Mapping[str, Any]) -> Schedule:
    return Schedule(values["n_burnin"], values["n_samples"], values["thin"])
