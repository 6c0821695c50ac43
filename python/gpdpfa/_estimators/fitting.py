"""What `Model` and `GPAR` share of a run: fitting, resuming, adding steps and saving."""

from __future__ import annotations

import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from gpdpfa._checks import positive, seed_from, switch, warn, whole
from gpdpfa._data import alignment
from gpdpfa._data.conversion import as_dataset
from gpdpfa._data.covariates import numeric, numeric_names
from gpdpfa._data.observations import Data
from gpdpfa._data.pairs import as_undirected
from gpdpfa._data.validation import prepare
from gpdpfa._machine import require_memory
from gpdpfa._posterior import new_steps
from gpdpfa._posterior.settling import has_settled
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._predict.future import last_exposure
from gpdpfa._reading.options import listed
from gpdpfa._sampling import core
from gpdpfa._sampling.chain import Chain
from gpdpfa._sampling.fit import Fit
from gpdpfa._sampling.loop import Callback, Controls, default_threads, run
from gpdpfa._sampling.memory import fit_needs
from gpdpfa._sampling.pacing import SHORTEST_BURNIN
from gpdpfa._sampling.sampler import with_seasons
from gpdpfa._sampling.settings import Prior, Schedule
from gpdpfa._sampling.shards import Shards
from gpdpfa._storage import writer
from gpdpfa._storage.files import check_writable
from gpdpfa._types import Array, PathLike, Seed


class Fitter(BaseEstimator, ABC):  # type: ignore[misc]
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

    _kind: str  # The name in a saved file
    _fit: Fit
    _summaries: Posterior | None
    _given_rows: Array  # The row of X that each step came from
    _has_masked_zeros = False  # Whether `missing` hid nothing but placeholders

    @abstractmethod
    def _prior(self) -> Prior: ...

    def _as_matrix(self, values: Any) -> Any:
        return values

    def _initial_level(self) -> float | None:
        return None

    def _review(self) -> None:
        """Warns of anything amiss in a finished fit."""

    def fit(
        self,
        X: Any,
        y: None = None,
        *,
        missing: Any = None,
        exposure: Any = None,
        lengths: Any = None,
        covariates: Any = None,
        callback: Callback | None = None,
        checkpoint: PathLike | None = None,
        checkpoint_every: float = 60.0,
    ) -> Self:
        """Sample the posterior. `y` is ignored.

        Parameters
        ----------
        X : sparse matrix, array, DataFrame or `io.Dataset`, steps x features
            Counts, or zeros and ones. NaN and masked values are missing.
        missing : boolean vector over steps, or boolean matrix over cells
        exposure : positive number for each step, which multiplies its rates
        lengths : the lengths of the sequences stacked in `X`
        covariates : a table of labels or numbers, with a row for each step
        callback : called with the progress after each sweep; a true result stops the run
        checkpoint : a file to save to every `checkpoint_every` seconds, and when the run stops

        Returns
        -------
        This estimator. Ctrl-C raises KeyboardInterrupt as usual, and leaves it ready for `save`
        and `resume`.

        Examples
        --------
        >>> Model(1, n_burnin=100, n_samples=10, thin=2).fit([[3, 0], [2, 1], [0, 4]]).n_sweeps_
        120
        """
        controls = self._controls(callback, checkpoint, checkpoint_every)
        data = self._prepare(
            X, missing=missing, exposure=exposure, lengths=lengths, covariates=covariates
        )
        self._has_masked_zeros = missing is not None and _hides_only_zeros(self._as_matrix(X), data)
        data, self._given_rows = alignment.in_time_order(data)
        return self._run(self._plan(data, Shards()), controls)

    def resume(
        self,
        n_samples: int | None = None,
        *,
        callback: Callback | None = None,
        checkpoint: PathLike | None = None,
        checkpoint_every: float = 60.0,
    ) -> Self:
        """Keep `n_samples` more draws in each chain, or by default finish a run that was stopped.

        The result has the same bits as one unbroken run.
        """
        fit = self._fitted
        with fit.shards.together():
            controls = self._controls(callback, checkpoint, checkpoint_every, fit.shards.rank)
            if n_samples is not None:
                total = fit.n_draws + whole("n_samples", n_samples)
                schedule = replace(fit.schedule, n_samples=total)
                fit = replace(fit, schedule=schedule, ceiling=None, stops_early=False)
        return self._run(replace(fit, chains=[chain.copy() for chain in fit.chains]), controls)

    def partial_fit(
        self,
        X: Any,
        y: None = None,
        *,
        missing: Any = None,
        exposure: Any = None,
        covariates: Any = None,
    ) -> Self:
        """Add steps that follow the fitted ones, and refit from where the chains stand.

        It takes a tenth of `n_burnin` and a fifth of `thin`. Factors keep their order. Labelled
        features may be new, or absent, and steps that were fitted before are left out. After
        Ctrl-C or an error the model is as it was, so the call can be made again.
        """
        if not self.__sklearn_is_fitted__():
            with self._all_or_nothing():
                return self.fit(X, missing=missing, exposure=exposure, covariates=covariates)
        self._warn_of_omitted(exposure)
        more = self._prepare(
            X, fitted=True, missing=missing, exposure=exposure, covariates=covariates
        )
        if (new := alignment.without_fitted_steps(self._fit.data, more)) is None:
            return self
        return self._append(alignment.as_next_steps(self._fit.data, new, fill=False)[0])

    def save(self, path: PathLike) -> None:
        """Write the data, labels, draws and chains to one file, atomically."""
        parameters = {name: _storable(value) for name, value in self.get_params(deep=False).items()}
        writer.save(path, self._fitted, self._kind, parameters)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fit")

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_summaries": None}

    @property
    def _fitted(self) -> Fit:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"this {type(self).__name__} is not fitted yet; call fit first")
        return self._fit

    @property
    def _posterior(self) -> Posterior:
        if self._fitted.n_draws == 0:
            raise NotFittedError(
                "the run stopped before it kept a draw; call resume() to finish it"
            )
        if self._summaries is None or self._summaries.n_draws != self._fit.n_draws:
            self._summaries = Posterior(self._fit)
        return self._summaries

    @property
    def _whole_posterior(self) -> Posterior:
        if self._fitted.shards.size > 1:
            raise ValueError("this needs all the features: call gpdpfa.mpi.gather(model) first")
        return self._posterior

    def _adopt(self, fit: Fit) -> None:
        self._fit, self._summaries = fit, None

    def _prepare(self, X: Any, *, fitted: bool = False, **given: Any) -> Data:
        """With `fitted`, X follows the fitted data, and is read as they were."""
        if fitted:
            fit = self._whole_posterior.fit
            names = numeric_names(fit.data.covariates)
            return prepare(self._as_matrix(X), binary=fit.prior.binary, numeric=names, **given)
        names = [str(name) for name in listed(self.numeric)]
        given |= {"numeric": names, "country": self.holidays}
        data = prepare(self._as_matrix(X), binary=self._prior().binary, **given)
        known = [covariate.name for covariate in data.covariates if covariate.is_given]
        if unknown := [name for name in names if name not in known]:
            raise ValueError(f"numeric names {unknown[0]!r}, but the covariates are {known}")
        return data

    def _append(self, more: Data, *, rejoins: bool = False, places: Array | None = None) -> Self:
        """With `rejoins`, the first new step is the rest of the last fitted one. With `places`,
        each step goes there, in place of any fitted one."""
        fit, controls = self._fit, self._controls(None, None, 0)
        full = Schedule(self.n_burnin, self.n_samples, self.thin)
        if self.early_stopping:  # The first fit has shown how long these data take.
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
        longer = new_steps.extend(self._posterior, data, full)
        longer.ceiling = None if self.max_time is None else longer.schedule
        with self._all_or_nothing():
            return self._run(longer, controls)

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        before = dict(vars(self))
        try:
            yield
        except BaseException as error:
            self.__dict__ = before
            if isinstance(error, KeyboardInterrupt):
                error.__notes__ = ["The model is as it was before this call."]
            raise

    def _warn_of_omitted(self, exposure: Any) -> None:
        if exposure is None and (self._fitted.data.given_exposure != 1).any():
            warn(
                "the model was fitted with an exposure, and this call has none, so it is "
                "taken as 1 "
                f"(the last fitted step has {last_exposure(self._fit.data):g}); pass exposure="
            )

    def _plan(self, data: Data, shards: Shards) -> Fit:
        prior, schedule = self._prior(), Schedule(self.n_burnin, self.n_samples, self.thin)
        if shards.size == 1 and not data.observed.any():
            warn(
                "nothing in X is observed: every cell is missing, so results and forecasts "
                "mean nothing"
            )
        for covariate in numeric(data.covariates):
            if len(np.unique(covariate.codes[data.observed])) == 1:
                warn(f"the covariate {covariate.name!r} never changes, so its effect is unknown")
        if prior.undirected:
            data = replace(data, feature_labels=as_undirected(data.feature_labels))
        elif prior.tensor and data.reading.undirected:
            warn("X was read as undirected pairs, so its ends are alike: pass tensor='undirected'")
        stops_early = switch("early_stopping", self.early_stopping)
        return Fit(
            with_seasons(data, prior),
            prior,
            schedule,
            n_search=schedule.n_burnin,
            ceiling=schedule if stops_early or self.max_time is not None else None,
            stops_early=stops_early,
            seed=seed_from(self.random_state),
            max_draw_memory=positive("max_draw_memory", self.max_draw_memory),
            chains=[Chain() for _ in range(whole("n_chains", self.n_chains, 1, 10_000))],
            initial_level=self._initial_level(),
            shards=shards,
        )

    def _threads(self) -> int:
        return default_threads() if self.n_threads is None else whole("n_threads", self.n_threads)

    def _controls(
        self, callback: Callback | None, checkpoint: PathLike | None, every: float, rank: int = 0
    ) -> Controls:
        if self.progress not in (True, False, "auto"):
            raise ValueError(f"progress must be True, False or 'auto', not {self.progress!r}")
        if callback is not None and not callable(callback):
            raise ValueError(f"callback must be a function, not {callback!r}")
        if self.n_jobs is not None and whole("n_jobs", self.n_jobs, -(2**31)) == 0:
            raise ValueError("n_jobs must not be 0")
        if checkpoint is not None and rank == 0:
            check_writable(checkpoint)
        return Controls(
            threads=self._threads(),
            n_jobs=self.n_jobs,
            progress=self.progress,
            callback=callback,
            checkpoint=None if checkpoint is None else partial(self.save, checkpoint),
            checkpoint_every=positive("checkpoint_every", every, or_zero=True),
            deadline=None
            if self.max_time is None
            else time.monotonic() + positive("max_time", self.max_time),
            has_settled=has_settled,
        )

    def _run(self, fit: Fit, controls: Controls) -> Self:
        with fit.shards.together():
            require_memory(fit_needs(fit, core.usable_threads(controls.threads)))
        self._adopt(fit)
        try:
            run(fit, controls)
        except KeyboardInterrupt as interrupt:
            # In `model = Model().fit(X)` nothing else holds the object.
            interrupt.model = self  # type: ignore[attr-defined]
            interrupt.add_note(
                "The model can be saved or resumed; it is also this error's `.model`."
            )
            raise
        if fit.sweeps >= fit.schedule.last_sweep and fit.shards.rank == 0:
            self._review()
        return self


def _hides_only_zeros(X: Any, data: Data) -> bool:
    """With NaN in X the sum is NaN, and X needs no mask."""
    with warnings.catch_warnings(action="ignore"):  # `prepare` has given them.
        return bool(as_dataset(X).X.sum() == data.counts.sum())


def _storable(value: Any) -> object:
    """A generator becomes None: the seed that it gave is saved with the chains."""
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return None
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return [_storable(item) for item in value] if pd.api.types.is_list_like(value) else value
