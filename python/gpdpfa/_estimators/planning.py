"""From an estimator's parameters and its data to a run."""

import time
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpdpfa._checks import positive, seed_from, switch, warn, whole
from gpdpfa._data import alignment
from gpdpfa._data.covariates import numeric
from gpdpfa._data.observations import Data
from gpdpfa._data.pairs import as_undirected
from gpdpfa._data.validation import prepare
from gpdpfa._estimators.batches import as_matrix
from gpdpfa._posterior import new_steps
from gpdpfa._posterior.settling import has_settled
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._reading.options import listed
from gpdpfa._sampling.chain import Chain
from gpdpfa._sampling.fit import Fit
from gpdpfa._sampling.loop import Callback, Controls, default_threads
from gpdpfa._sampling.pacing import SHORTEST_BURNIN
from gpdpfa._sampling.sampler import with_seasons
from gpdpfa._sampling.settings import Prior, Schedule
from gpdpfa._sampling.shards import Shards
from gpdpfa._storage.files import check_writable
from gpdpfa._types import Array, PathLike, Seed


class Parameters(ABC):
    """The public parameters that `Model` and `GPAR` share, as the user gave them."""

    numeric: Any
    holidays: str | None
    n_burnin: int
    n_samples: int
    thin: int
    early_stopping: bool
    max_time: float | None
    n_chains: int
    n_threads: int | None
    n_jobs: int | None
    max_draw_memory: float
    random_state: Seed
    progress: bool | str

    @abstractmethod
    def save(self, path: PathLike) -> None: ...


def data_to_fit(parameters: Parameters, prior: Prior, X: Any, **given: Any) -> Data:
    names = [str(name) for name in listed(parameters.numeric)]
    given |= {"numeric": names, "country": parameters.holidays}
    data = prepare(as_matrix(X, prior), binary=prior.binary, **given)
    known = [covariate.name for covariate in data.covariates if covariate.is_given]
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"numeric names {unknown[0]!r}, but the covariates are {known}")
    return data


def plan(parameters: Parameters, prior: Prior, data: Data, shards: Shards) -> Fit:
    """A fit whose chains have yet to start."""
    schedule = _schedule(parameters)
    if shards.size == 1 and not data.observed.any():
        warn(
            "nothing in X is observed: every cell is missing, so results and forecasts mean nothing"
        )
    for covariate in numeric(data.covariates):
        if len(np.unique(covariate.codes[data.observed])) == 1:
            warn(f"the covariate {covariate.name!r} never changes, so its effect is unknown")
    if prior.undirected:
        data = replace(data, feature_labels=as_undirected(data.feature_labels))
    elif prior.tensor and data.reading.undirected:
        warn("X was read as undirected pairs, so its ends are alike: pass tensor='undirected'")
    stops_early = switch("early_stopping", parameters.early_stopping)
    initial_rate = getattr(parameters, "initial_rate", None)  # GPAR alone has one.
    return Fit(
        with_seasons(data, prior),
        prior,
        schedule,
        n_search=schedule.n_burnin,
        ceiling=schedule if stops_early or parameters.max_time is not None else None,
        stops_early=stops_early,
        seed=seed_from(parameters.random_state),
        max_draw_memory=positive("max_draw_memory", parameters.max_draw_memory),
        chains=[Chain() for _ in range(whole("n_chains", parameters.n_chains, 1, 10_000))],
        initial_level=None if initial_rate is None else positive("initial_rate", initial_rate),
        shards=shards,
    )


def plan_longer(
    parameters: Parameters,
    posterior: Posterior,
    more: Data,
    *,
    rejoins: bool = False,
    places: Array | None = None,
) -> Fit:
    """The fit with more steps, whose chains go on from where they stand.

    With `rejoins`, the first new step is the rest of the last fitted one. With `places`, each step
    goes there, in place of any fitted one.
    """
    fit = posterior.fit
    full = _schedule(parameters)
    if parameters.early_stopping:  # The first fit has shown how long these data take.
        n_burnin = min(full.n_burnin, 2 * max(fit.n_search, SHORTEST_BURNIN))
        full = Schedule(n_burnin, min(full.n_samples, fit.n_draws), fit.schedule.thin)
    fitted, more = alignment.with_shared_features(
        fit.data, more, grow=True, tensor=fit.prior.tensor
    )
    data = fitted.followed_by(more)
    data = data.with_step_rejoined(fitted.n_steps, fit.prior.binary) if rejoins else data
    if places is not None:
        rows = np.arange(max(fitted.n_steps, places.max() + 1))
        rows[places] = fitted.n_steps + np.arange(len(places))
        data = data.take_steps(rows)
    if data.reading.skips_are_zeros and data.is_log and data.n_steps > fitted.n_steps > 1:
        # What a partial last bin lacked has now passed without a record.
        is_closed = np.arange(data.n_steps) == fitted.n_steps - 1
        data = replace(data, coverage=np.where(is_closed & data.observed, 1, data.coverage))
    if data.reading.last_time is not None:
        reading = replace(data.reading, last_time=alignment.last_time(data, more))
        data = replace(data, reading=reading)
    longer = new_steps.extend(posterior, data, full)
    longer.ceiling = None if parameters.max_time is None else longer.schedule
    return longer


def controls_for(
    parameters: Parameters,
    callback: Callback | None = None,
    checkpoint: PathLike | None = None,
    every: float = 0,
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
        checkpoint_every=positive("checkpoint_every", every, or_zero=True),
        deadline=None
        if parameters.max_time is None
        else time.monotonic() + positive("max_time", parameters.max_time),
        has_settled=has_settled,
    )


def threads_for(parameters: Parameters) -> int:
    asked = parameters.n_threads
    return default_threads() if asked is None else whole("n_threads", asked)


def _schedule(parameters: Parameters) -> Schedule:
    return Schedule(parameters.n_burnin, parameters.n_samples, parameters.thin)
