"""What `Model` and `GPAR` share: fitting, resuming, saving, and answers that need no factors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from gpdpfa import _extras
from gpdpfa._checks import positive, seed_from, whole
from gpdpfa._data.observations import Data, prepare
from gpdpfa._forecast.forecast import Forecast
from gpdpfa._machine import require_memory
from gpdpfa._posterior import new_steps
from gpdpfa._posterior.diagnostics import Diagnostics, diagnose
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._sampling import core
from gpdpfa._sampling.chain import Chain
from gpdpfa._sampling.fit import Fit
from gpdpfa._sampling.loop import Callback, Controls, run
from gpdpfa._sampling.memory import fit_needs
from gpdpfa._sampling.settings import Prior, Schedule
from gpdpfa._sampling.shards import Shards
from gpdpfa._storage import writer
from gpdpfa._storage.archive import check_writable
from gpdpfa._types import Array, PathLike, Seed

if TYPE_CHECKING:
    import xarray


class Estimator(BaseEstimator, ABC):  # type: ignore[misc]
    n_burnin: int
    n_samples: int
    thin: int
    n_chains: int
    n_threads: int | None
    n_jobs: int | None
    max_draw_memory: float
    random_state: Seed
    progress: bool | str

    _kind: str  # The name in a saved file
    _fit: Fit
    _summaries: Posterior | None

    @abstractmethod
    def _prior(self) -> Prior: ...

    @abstractmethod
    def forecast(self, horizon: int = 1, trend: bool = False, exposure: Any = None) -> Forecast: ...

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
        callback : called with the progress after each sweep; a true result stops the run
        checkpoint : a file to save to every `checkpoint_every` seconds, and when the run stops

        Ctrl-C raises KeyboardInterrupt as usual, and leaves this object ready for `save` and
        `resume`.
        """
        controls = self._controls(callback, checkpoint, checkpoint_every)
        data = prepare(
            self._as_matrix(X),
            binary=self._prior().binary,
            missing=missing,
            exposure=exposure,
            lengths=lengths,
        )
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
                fit = replace(fit, schedule=replace(fit.schedule, n_samples=total))
        return self._run(replace(fit, chains=[chain.copy() for chain in fit.chains]), controls)

    def partial_fit(
        self, X: Any, y: None = None, *, missing: Any = None, exposure: Any = None
    ) -> Self:
        """Add steps that follow the fitted ones, and refit from where the chains stand.

        It takes a tenth of `n_burnin` and a fifth of `thin`. Factors keep their order.
        """
        if not self.__sklearn_is_fitted__():
            return self.fit(X, missing=missing, exposure=exposure)
        controls = self._controls(None, None, 0)
        full = Schedule(self.n_burnin, self.n_samples, self.thin)
        more = self._following(X, missing, exposure)
        return self._run(new_steps.extend(self._posterior, more, full), controls)

    def score(self, X: Any, y: None = None, *, missing: Any = None, exposure: Any = None) -> float:
        """The log density of steps that follow the fitted ones, each under the default forecast."""
        more = self._following(X, missing, exposure)
        return self.forecast(more.n_steps, exposure=more.given_exposure)._log_density(more)

    def save(self, path: PathLike) -> None:
        """Write the data, labels, draws and chains to one file, atomically."""
        parameters = {name: _storable(value) for name, value in self.get_params(deep=False).items()}
        writer.save(path, self._fitted, self._kind, parameters)

    def diagnostics(self) -> Diagnostics:
        """R-hat, effective sample sizes and the factors' stability. Print it for plain words."""
        return diagnose(self._whole_posterior, self.draws_)

    def to_xarray(self) -> xarray.Dataset:
        """`draws_` with named dimensions, as ArviZ takes it, and any posterior means."""
        variables, coordinates = self._labelled()
        for name, values in self.draws_.items():
            inner = {"c_t": "transition", "c": "sequence"}.get(name, "slot")
            variables[name] = (("chain", "draw", inner)[: values.ndim], values)
        n_chains, n_draws = self.draws_["log_likelihood"].shape
        coordinates |= {"chain": np.arange(n_chains), "draw": np.arange(n_draws)}
        dataset: xarray.Dataset = _extras.require("xarray", "xarray").Dataset(
            variables, coordinates
        )
        return dataset

    @abstractmethod
    def _labelled(self) -> tuple[dict[str, Any], dict[str, Any]]: ...

    @property
    @abstractmethod
    def draws_(self) -> dict[str, Array]: ...

    @property
    def steps_(self) -> pd.Index:
        """The labels of the fitted steps."""
        return self._fitted.data.step_labels

    @property
    def n_stored_draws_(self) -> int:
        """The draws behind rates, intervals and forecasts: all, unless `max_draw_memory` binds."""
        return len(self._posterior.draws)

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

    def _following(self, X: Any, missing: Any, exposure: Any) -> Data:
        fit = self._whole_posterior.fit
        more = prepare(
            self._as_matrix(X), binary=fit.prior.binary, missing=missing, exposure=exposure
        )
        return more.aligned_with(fit.data)

    def _plan(self, data: Data, shards: Shards) -> Fit:
        return Fit(
            data,
            self._prior(),
            Schedule(self.n_burnin, self.n_samples, self.thin),
            seed=seed_from(self.random_state),
            max_draw_memory=positive("max_draw_memory", self.max_draw_memory),
            chains=[Chain() for _ in range(whole("n_chains", self.n_chains, 1, 10_000))],
            initial_level=self._initial_level(),
            shards=shards,
        )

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
            threads=0 if self.n_threads is None else whole("n_threads", self.n_threads),
            n_jobs=self.n_jobs,
            progress=self.progress,
            callback=callback,
            checkpoint=None if checkpoint is None else partial(self.save, checkpoint),
            checkpoint_every=positive("checkpoint_every", every, or_zero=True),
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


def _storable(value: object) -> object:
    """A generator becomes None: the seed that it gave is saved with the chains."""
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return None
    return (
        np.asarray(value).tolist() if isinstance(value, np.generic | np.ndarray | tuple) else value
    )
