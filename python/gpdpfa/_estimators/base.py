"""The methods that `Model` and `GPAR` share, over functions of a `Fit` or a `Posterior`."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import estimator_html_repr

from gpdpfa import _extras
from gpdpfa._checks import switch, whole
from gpdpfa._data import alignment
from gpdpfa._data.dataset import step_positions
from gpdpfa._data.timeline import on_time_axis
from gpdpfa._diagnostics.predictive import predictive_check
from gpdpfa._diagnostics.summary import Diagnostics, diagnose
from gpdpfa._estimators import batches
from gpdpfa._estimators.parameters import Parameters, plain
from gpdpfa._estimators.planning import controls_for, data_to_fit, plan, plan_longer, threads_for
from gpdpfa._machine import require_memory
from gpdpfa._posterior.consensus import reported
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._predict.effects import overall_effects
from gpdpfa._predict.forecast import Forecast, can_blend, choose_rule, uses_blend
from gpdpfa._predict.future import Future, last_exposure
from gpdpfa._predict.sequences import score_sequences
from gpdpfa._predict.unusual import UnusualBatch, UnusualSteps
from gpdpfa._report import page
from gpdpfa._report.results import Results
from gpdpfa._sampling import core
from gpdpfa._sampling.fit import Fit
from gpdpfa._sampling.loop import Callback, Controls, run
from gpdpfa._sampling.memory import fit_needs
from gpdpfa._sampling.shards import Shards
from gpdpfa._storage import writer
from gpdpfa._storage.files import atomic_file, check_writable
from gpdpfa._types import Array, PathLike

if TYPE_CHECKING:
    import xarray

AnyEstimator = TypeVar("AnyEstimator", bound="Estimator")

_INNER_DIMENSIONS = {
    "c_t": "transition",
    "c": "sequence",
    "effect_shapes": "covariate",
    "slope_means": "numeric",
}


class Estimator(BaseEstimator, Parameters):  # type: ignore[misc]
    _kind: str  # The name in a saved file
    _fit: Fit
    _summaries: Posterior | None
    _steps_of_rows: Array  # The step that each row of X became

    def _review(self) -> None:
        """Warns of anything amiss in a finished fit."""

    def fit(
        self,
        X: Any,
        y: None = None,
        *,
        times: Any = None,
        every: str | int | None = None,
        missing: Any = None,
        exposure: Any = None,
        lengths: Any = None,
        covariates: Any = None,
        callback: Callback | None = None,
        checkpoint: PathLike | None = None,
        checkpoint_every: float = 60.0,
    ) -> Self:
        """Choose the settings that are open, and sample the posterior. `y` is ignored.

        Parameters
        ----------
        X : sparse matrix, array, DataFrame or `io.Dataset`, steps x features
            Counts, or zeros and ones. NaN and masked values are missing, and so are the steps that
            its dates skip.
        times : a time for each row of X, in any order; a step may then have many rows, such as
            documents or baskets. Dates that repeat in a frame's index are such times.
        every : the steps that `times` are binned into, as in "week"; by default their own spacing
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
        controls = controls_for(self, callback, checkpoint, checkpoint_every)
        given = {"missing": missing, "exposure": exposure, "covariates": covariates}
        data, self._steps_of_rows = data_to_fit(self, X, times, every, lengths=lengths, **given)
        return sample(self, plan(self, data, Shards()), controls)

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

        Returns
        -------
        This estimator
        """
        fit = self._fitted
        with fit.shards.together():
            controls = controls_for(self, callback, checkpoint, checkpoint_every, fit.shards.rank)
            if n_samples is not None:
                total = fit.n_draws + whole("n_samples", n_samples)
                schedule = replace(fit.schedule, n_samples=total)
                fit = replace(fit, schedule=schedule, ceiling=None, stops_early=False)
        return sample(self, replace(fit, chains=[chain.copy() for chain in fit.chains]), controls)

    def partial_fit(
        self,
        X: Any,
        y: None = None,
        *,
        times: Any = None,
        every: str | int | None = None,
        missing: Any = None,
        exposure: Any = None,
        covariates: Any = None,
    ) -> Self:
        """Add steps that follow the fitted ones, and refit from where the chains stand.

        It takes a tenth of `n_burnin` and a fifth of `thin`. Factors keep their order, and the
        settings stay as they were chosen. Labelled features may be new, or absent. Steps that were
        fitted before are left out, and those that X skips are unobserved. After Ctrl-C or an error
        the model is as it was, so the call can be made again.

        Rows with `times` are binned as the fitted ones were, so `every` is for the first call. They
        may continue the last fitted step, but must be later than its last time.

        Returns
        -------
        This estimator
        """
        given = {"missing": missing, "exposure": exposure, "covariates": covariates}
        if not self.__sklearn_is_fitted__():
            with _all_or_nothing(self):
                return self.fit(X, times=times, every=every, **given)
        data = batches.with_later_rows(self._whole_posterior.fit, X, times, **given)
        if data is None:
            return self
        controls = controls_for(self)
        with _all_or_nothing(self):
            return sample(self, plan_longer(self, self._posterior, data), controls)

    def save(self, path: PathLike) -> None:
        """Write the data, labels, draws and chains to one file, atomically.

        Returns
        -------
        None
        """
        parameters = {name: plain(value) for name, value in self.get_params(deep=False).items()}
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

    @abstractmethod
    def forecast(
        self, horizon: int = 1, trend: bool = False, exposure: Any = None, *, covariates: Any = None
    ) -> Forecast: ...

    def score(
        self,
        X: Any,
        y: None = None,
        *,
        missing: Any = None,
        exposure: Any = None,
        covariates: Any = None,
        lengths: Any = None,
        blend: bool | None = None,
    ) -> float:
        """The sum of `score_samples`.

        Returns
        -------
        float, in nats
        """
        given = {"missing": missing, "exposure": exposure, "covariates": covariates}
        return float(self.score_samples(X, lengths=lengths, blend=blend, **given).sum())

    def score_samples(
        self,
        X: Any,
        *,
        missing: Any = None,
        exposure: Any = None,
        covariates: Any = None,
        lengths: Any = None,
        blend: bool | None = None,
    ) -> Array:
        """The log density of each step that follows the fitted ones, under the default forecast, or
        under the one that `blend` chooses.

        With `lengths`, X holds new sequences, and each step is scored given those before it.

        Returns
        -------
        array with a value for each row of X, in nats; 0 for a step that was not observed
        """
        posterior = self._whole_posterior
        fitted = posterior.fit.data
        blends = uses_blend(posterior.fit, blend)
        given = {"missing": missing, "exposure": exposure, "covariates": covariates}
        more = batches.as_batch(posterior.fit, X, lengths=lengths, **given)
        if missing is None:
            batches.refuse_placeholders(fitted, more)
        if lengths is None:
            more, steps = alignment.as_next_steps(fitted, more)
            more = batches.with_fitted_features(posterior.fit, more)
            rule = choose_rule(posterior, Future.of_batch(fitted, more), False, blends)
            return rule.log_densities(more, posterior.columns_of(more))[steps]
        if blend:
            raise ValueError(
                "blend=True cannot be combined with lengths: new sequences have no history"
            )
        more, steps = on_time_axis(more, fitted.feature_labels)
        more = batches.with_fitted_features(
            posterior.fit, alignment.with_covariates(fitted, more, more.lengths)
        )
        return score_sequences(posterior, more, posterior.columns_of(more))[steps]

    def predictive_check(self) -> pd.DataFrame:
        """Whether the data look like those that the fitted model makes up.

        Returns
        -------
        DataFrame with the columns statistic, observed, lower, upper and is_plausible. Its rows are
        the share of "zeros", the "dispersion" around the rates (1 as expected; in binary data, of
        the steps' totals), the "largest" cell, and the residuals' "autocorrelation". Of a large
        matrix, a sample is checked.
        """
        return self._whole_posterior.derived(predictive_check).copy()

    def surprises(
        self,
        X: Any = None,
        n: int = 20,
        *,
        missing: Any = None,
        exposure: Any = None,
        covariates: Any = None,
        given_total: bool = False,
    ) -> pd.DataFrame:
        """The `n` cells that were least to be expected, in the fitted steps or in X, which follows
        them.

        A fitted cell is judged by the other steps, and a new one by the default forecast. With
        `given_total` it is judged as a share of its step, so that a long text is no surprise.

        Returns
        -------
        DataFrame, least likely first, with the columns step, feature, observed, expected and a
        two-sided p_value

        Examples
        --------
        >>> X = np.random.default_rng(0).poisson([5, 50], (40, 2))
        >>> X[25, 0] = 60
        >>> Model(1, n_burnin=100, random_state=0).fit(X).surprises(n=1)["step"].tolist()
        [25]
        """
        given = {"missing": missing, "exposure": exposure, "covariates": covariates}
        return self._unusual(X, given_total, **given).surprises(whole("n", n))

    def episodes(
        self,
        X: Any = None,
        n: int = 20,
        *,
        missing: Any = None,
        exposure: Any = None,
        covariates: Any = None,
        given_total: bool = False,
    ) -> pd.DataFrame:
        """The `n` stretches of steps that were furthest from expected, as `surprises` judges them.

        Returns
        -------
        DataFrame, least likely first, with the columns first, last, feature (missing for the
        total), observed, expected and p_value. The stretches of one feature do not overlap.
        """
        given = {"missing": missing, "exposure": exposure, "covariates": covariates}
        return self._unusual(X, given_total, **given).episodes(whole("n", n))

    def _unusual(
        self, X: Any, given_total: bool, *, exposure: Any = None, **given: Any
    ) -> UnusualSteps | UnusualBatch:
        posterior = self._whole_posterior
        if switch("given_total", given_total) and posterior.fit.data.n_features == 1:
            raise ValueError("given_total needs several features: a single one is its step's total")
        if X is None:
            return UnusualSteps(posterior, given_total=given_total)
        exposure = last_exposure(posterior.fit.data) if exposure is None else exposure
        more = batches.as_next_steps(posterior.fit, X, exposure=exposure, **given)[0]
        return UnusualBatch(
            posterior, more, blend=uses_blend(posterior.fit), given_total=given_total
        )

    def diagnostics(self) -> Diagnostics:
        """R-hat, effective sample sizes and the factors' stability. Print it for plain words.

        Returns
        -------
        Diagnostics, with the tables `verdicts` (a row for each answer), `table` (for each quantity)
        and `factors` (for each active factor), and the text `summary`
        """
        posterior = self._whole_posterior
        return diagnose(posterior, self.draws_, uses_blend(posterior.fit) and can_blend(posterior))

    def report(
        self,
        path: PathLike,
        *,
        title: str | None = None,
        horizon: int = 5,
        n_factors: int | None = None,
    ) -> None:
        """Write one HTML file to explore offline.

        Its factors are those of `consensus(n_factors)`.

        Returns
        -------
        None
        """
        check_writable(path)
        results = Results(
            self._whole_posterior, self.diagnostics, threads_for(self), horizon, n_factors
        )
        text = page.render(results, Path(path).stem if title is None else str(title))
        with atomic_file(path) as file:
            file.write(text.encode("utf-8", "replace"))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = tags.input_tags.positive_only = True
        return tags

    def _repr_html_(self) -> str:
        if self.__sklearn_is_fitted__() and self._fit.n_draws and self._fit.shards.size == 1:
            return page.summary(self._posterior, self._kind)
        return estimator_html_repr(self)

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_()}

    def to_xarray(self) -> xarray.Dataset:
        """`draws_` with named dimensions, as ArviZ takes it.

        Posterior means are among the coordinates.

        Returns
        -------
        xarray.Dataset, whose variables have the dimensions (chain, draw, ...)
        """
        means, coordinates = self._labelled()
        variables = {}
        for name, values in self.draws_.items():
            inner = _INNER_DIMENSIONS.get(name, "slot")
            variables[name] = (("chain", "draw", inner)[: values.ndim], values)
        n_chains, n_draws = self.draws_["log_likelihood"].shape
        # As coordinates they are found by name, while ArviZ sees only variables that have draws.
        coordinates |= means | {"chain": np.arange(n_chains), "draw": np.arange(n_draws)}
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
    def settings_(self) -> pd.DataFrame:
        """All that shaped the fit, with the columns name, value and reason.

        The reason is "given", "the default", or what in the data led to the value. Passed as
        parameters, the values repeat the fit.
        """
        rows = [(name, *setting) for name, setting in self._fitted.settings.items()]
        return pd.DataFrame(rows, columns=["name", "value", "reason"])

    @property
    def steps_(self) -> pd.Index:
        """The labels of the fitted steps."""
        return self._fitted.data.step_labels

    @property
    def n_features_in_(self) -> int:
        """The number of fitted features."""
        return self._fitted.data.n_features

    @property
    def n_sweeps_(self) -> int:
        """The sweeps that each chain has made."""
        return self._fitted.sweeps

    @property
    def n_stored_draws_(self) -> int:
        """The draws behind rates, intervals and forecasts: all, unless `max_draw_memory` binds."""
        return len(self._posterior.draws)

    @property
    def effects_(self) -> pd.DataFrame:
        """What each level of each season and covariate multiplies each factor by.

        Columns: name, level, factor, mean, and the lower and upper ends of a 90% interval. The
        effects of one name and factor average 1 over the fitted steps. A numeric covariate has
        the one level "+1", for one unit more.
        """
        return reported(self._posterior).effects()

    @property
    def overall_effects_(self) -> pd.DataFrame:
        """What each level of each season and covariate multiplies the total by, against the average
        step, with the others held fixed.

        Columns: name, level, mean, and the lower and upper ends of a 90% interval.
        """
        return self._whole_posterior.derived(overall_effects).copy()

    def _steps(self, chosen: Any) -> Array:
        return step_positions(chosen, self.steps_, self._fitted.data.reading)


# The rest of the package reaches an estimator's insides through these four functions alone.


def fit_of(model: Estimator) -> Fit:
    return model._fitted


def posterior_of(model: Estimator) -> Posterior:
    return model._posterior


def adopt(model: Estimator, fit: Fit) -> None:
    model._fit = fit
    model._summaries = None


def sample(model: AnyEstimator, fit: Fit, controls: Controls) -> AnyEstimator:
    """Runs the fit as the model's own, so that a run that is stopped stays with the model."""
    with fit.shards.together():
        require_memory(fit_needs(fit, core.usable_threads(controls.threads)))
    adopt(model, fit)
    try:
        run(fit, controls)
    except KeyboardInterrupt as interrupt:
        # In `model = Model().fit(X)` nothing else holds the object.
        interrupt.model = model  # type: ignore[attr-defined]
        interrupt.add_note("The model can be saved or resumed; it is also this error's `.model`.")
        raise
    if fit.sweeps >= fit.schedule.last_sweep and fit.shards.rank == 0:
        model._review()
    return model


@contextmanager
def _all_or_nothing(model: Estimator) -> Iterator[None]:
    before = dict(vars(model))
    try:
        yield
    except BaseException as error:
        model.__dict__ = before
        if isinstance(error, KeyboardInterrupt):
            error.__notes__ = ["The model is as it was before this call."]
        raise
