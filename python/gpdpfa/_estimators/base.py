"""What `Model` and `GPAR` share of their answers: scores, surprises, diagnostics and reports."""

from __future__ import annotations

from abc import abstractmethod
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.utils import estimator_html_repr

from gpdpfa import _extras
from gpdpfa._checks import switch, warn, whole
from gpdpfa._data import alignment
from gpdpfa._data.dataset import step_positions
from gpdpfa._data.observations import Data
from gpdpfa._diagnostics.predictive import predictive_check
from gpdpfa._diagnostics.summary import Diagnostics, diagnose
from gpdpfa._estimators.fitting import Fitter
from gpdpfa._predict.effects import overall_effects
from gpdpfa._predict.forecast import Forecast, can_blend, choose_rule
from gpdpfa._predict.future import Future, last_exposure
from gpdpfa._predict.sequences import score_sequences
from gpdpfa._predict.unusual import UnusualBatch, UnusualSteps
from gpdpfa._report import page
from gpdpfa._report.results import Results
from gpdpfa._storage.files import atomic_file, check_writable
from gpdpfa._types import Array, PathLike

if TYPE_CHECKING:
    import xarray

_INNER_DIMENSIONS = {
    "c_t": "transition",
    "c": "sequence",
    "effect_shapes": "covariate",
    "slope_means": "numeric",
}


class Estimator(Fitter):
    @abstractmethod
    def forecast(
        self, horizon: int = 1, trend: bool = False, exposure: Any = None, *, covariates: Any = None
    ) -> Forecast: ...

    @property
    def _blends(self) -> bool:
        """Whether the default forecast is the blend."""
        return True

    def _uses_blend(self, asked: bool | None) -> bool:
        return self._blends if asked is None else switch("blend", asked)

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
        if missing is None and self._has_masked_zeros:
            warn(
                "the fit had its missing cells as zeros under a mask, and this call has no mask, "
                "so all zeros are scored: pass missing=, which in cross-validation takes metadata "
                "routing, or put NaN in X"
            )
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
        blends = self._uses_blend(blend)
        self._warn_of_omitted(exposure)
        given = {"missing": missing, "exposure": exposure, "covariates": covariates}
        if lengths is None:
            more, steps = self._following(X, **given)
            rule = choose_rule(posterior, Future.of_batch(fitted, more), False, blends)
            return rule.log_densities(more, posterior.columns_of(more))[steps]
        if blend:
            raise ValueError(
                "blend=True cannot be combined with lengths: new sequences have no history"
            )
        more, rows = alignment.in_time_order(
            self._prepare(X, fitted=True, lengths=lengths, **given)
        )
        more = self._with_fitted_features(alignment.with_covariates(fitted, more, more.lengths))
        return score_sequences(posterior, more, posterior.columns_of(more))[np.argsort(rows)]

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
        more = self._following(X, exposure=exposure, **given)[0]
        return UnusualBatch(posterior, more, blend=self._blends, given_total=given_total)

    def diagnostics(self) -> Diagnostics:
        """R-hat, effective sample sizes and the factors' stability. Print it for plain words."""
        posterior = self._whole_posterior
        return diagnose(posterior, self.draws_, self._blends and can_blend(posterior))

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
        """
        check_writable(path)
        text = page.render(
            self._results(horizon, n_factors), Path(path).stem if title is None else str(title)
        )
        with atomic_file(path) as file:
            file.write(text.encode("utf-8", "replace"))

    def _results(self, horizon: int, n_factors: int | None = None) -> Results:
        is_series = self._kind == "GPAR"
        return Results(
            self._whole_posterior,
            self.diagnostics(),
            whole("horizon", horizon),
            is_series=is_series,
            blend=self._blends,
            n_factors=n_factors,
        )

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
    def steps_(self) -> pd.Index:
        """The labels of the fitted steps."""
        return self._fitted.data.step_labels

    @property
    def n_features_in_(self) -> int:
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
        return self._posterior.factors.effects()

    @property
    def overall_effects_(self) -> pd.DataFrame:
        """What each level of each season and covariate multiplies the total by, against the average
        step, with the others held fixed.

        Columns: name, level, mean, and the lower and upper ends of a 90% interval.
        """
        return self._whole_posterior.derived(overall_effects).copy()

    def _steps(self, chosen: Any) -> Array:
        return step_positions(chosen, self.steps_, self._fitted.data.reading)

    def _following(self, X: Any, **given: Any) -> tuple[Data, Array]:
        """A batch that is only looked at, and the step that each of its rows became."""
        more = self._prepare(X, fitted=True, **given)
        more, steps = alignment.as_next_steps(self._fit.data, more, fill=True)
        return self._with_fitted_features(more), steps

    def _with_fitted_features(self, more: Data) -> Data:
        fit = self._fit
        return alignment.with_shared_features(fit.data, more, grow=False, tensor=fit.prior.tensor)[
            1
        ]
