"""The estimator for one series."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import TransformerMixin

from gpdpfa._checks import one_of, positive, warn
from gpdpfa._choices import AUTO, DYNAMICS_OF_SERIES
from gpdpfa._data.axis import as_dates
from gpdpfa._data.labels import as_coordinate
from gpdpfa._estimators import batches
from gpdpfa._estimators.base import Estimator
from gpdpfa._posterior.draws import band, check_draws
from gpdpfa._posterior.new_steps import strengths
from gpdpfa._predict.forecast import Forecast, make_forecast, uses_blend
from gpdpfa._predict.future import Future
from gpdpfa._sampling.settings import Prior
from gpdpfa._types import Array, Seed

_ONLY = np.zeros(1, np.intp)


class GPAR(TransformerMixin, Estimator):  # type: ignore[misc]
    """The gamma-Poisson autoregression: `Model` with one factor, one feature and a steady trend.

    The rate at step t is lambda * theta[t], with theta[t] ~ Gam(theta[t - 1], c). A small lambda
    makes it smooth; c below 1 makes it rise.

    Parameters
    ----------
    scale : pins lambda; by default it is learned
    scale_prior : shape and rate of the gamma prior on lambda
    start_prior : shape and rate of the gamma prior on step 0's rate
    e0, f0 : shape and rate of the gamma prior on c
    initial_rate : where the sampler starts; by default at the data's mean
    dynamics : "shared" (one c) or "pooled" (each step's c varies around a learned mean)

    The others are those of `Model`, and are chosen from the data alike. By default it keeps up to
    1,000 draws.
    """

    _kind = "GPAR"
    _PAPER: ClassVar[Mapping[str, Any]] = {
        "likelihood": "poisson",
        "dynamics": "shared",
        "seasons": None,
        "innovation": 0.0,
        "n_burnin": 2000,
        "n_samples": 1000,
        "thin": 10,
        "early_stopping": False,
        "n_chains": 1,
    }

    def __init__(
        self,
        *,
        likelihood: str = AUTO,
        scale: float | None = None,
        innovation: float | str = AUTO,
        scale_prior: tuple[float, float] = (0.01, 1e-6),
        start_prior: tuple[float, float] = (1.0, 30.0),
        e0: float = 1.0,
        f0: float = 1.0,
        theta_start: float = 1.0,
        initial_rate: float | None = None,
        seasons: Any = AUTO,
        holidays: str | None = None,
        numeric: Any = None,
        dynamics: str = AUTO,
        n_burnin: int | None = None,
        n_samples: int | None = None,
        thin: int | None = None,
        early_stopping: bool | str = AUTO,
        max_time: float | None = None,
        n_chains: int | str = AUTO,
        n_threads: int | None = None,
        n_jobs: int | None = None,
        max_draw_memory: float = 1e9,
        random_state: Seed = None,
        progress: bool | str = "auto",
    ) -> None:
        self.likelihood = likelihood
        self.scale = scale
        self.innovation = innovation
        self.scale_prior = scale_prior
        self.start_prior = start_prior
        self.e0 = e0
        self.f0 = f0
        self.theta_start = theta_start
        self.initial_rate = initial_rate
        self.seasons = seasons
        self.holidays = holidays
        self.numeric = numeric
        self.dynamics = dynamics
        self.n_burnin = n_burnin
        self.n_samples = n_samples
        self.thin = thin
        self.early_stopping = early_stopping
        self.max_time = max_time
        self.n_chains = n_chains
        self.n_threads = n_threads
        self.n_jobs = n_jobs
        self.max_draw_memory = max_draw_memory
        self.random_state = random_state
        self.progress = progress

    @classmethod
    def paper(cls, **parameters: Any) -> Self:
        """A steady trend in Poisson counts, and one full run, for whatever is not given.

        Returns
        -------
        GPAR, not yet fitted
        """
        return cls(**{**cls._PAPER, **parameters})

    @property
    def draws_(self) -> dict[str, Array]:
        """Arrays of shape (chain, draw, ...). `c` is the trend; each sequence has its own."""
        traces = {name: values.copy() for name, values in self._posterior.traces.items()}
        trends = (
            traces["pool_mean"][..., None] if "pool_mean" in traces else traces["c_t"][..., 1::2]
        )
        return {
            "c": trends[..., 0] if trends.shape[-1] == 1 else trends,
            "c_t": traces["c_t"],
            "lambda": self._posterior.in_counts("lambda")[..., 0],
            "log_likelihood": traces["log_likelihood"],
        } | {
            name: traces[name]
            for name in ("effect_shapes", "slope_means", "pool_shape")
            if name in traces
        }

    @property
    def c_(self) -> float | Array:
        """The posterior mean of c. Each step divides the expected rate by c."""
        mean: float | Array = self.draws_["c"].mean(axis=(0, 1))
        return mean

    @property
    def scale_(self) -> float:
        """The posterior mean of lambda."""
        return float(self.draws_["lambda"].mean())

    @property
    def dispersion_(self) -> float:
        """The counts' variance over their mean, given the rate: 1 but for the negative binomial."""
        return float(self._posterior.dispersions[0])

    def rate(self, steps: Any = None) -> Array:
        """The posterior mean of the Poisson rate, per unit of exposure.

        Returns
        -------
        array of shape (steps,)
        """
        return self._posterior.total_rate()[self._steps(steps)]

    def predict(self, steps: Any = None) -> Array:
        """At fitted steps: the expected count, or for a binary fit the probability of a 1.

        Returns
        -------
        array of shape (steps,)
        """
        return self._posterior.expected(self._steps(steps), _ONLY)[:, 0]

    def interval(
        self, level: float = 0.9, *, of: str = "rate", steps: Any = None
    ) -> tuple[Array, Array]:
        """The ends of a central credible interval for `rate`, or `of` "c" or "dispersion".

        Returns
        -------
        lower, upper : arrays of shape (steps,), or numbers for "c" and "dispersion". With several
        sequences, "c" has shape (sequences,).
        """
        one_of("of", of, ("rate", "c", "dispersion"))
        check_draws(level, self.draws_["lambda"].size if of == "c" else len(self._posterior.draws))
        if of == "dispersion":
            lower, upper = self._posterior.dispersion_band(_ONLY, level)
            return lower[0], upper[0]
        if of == "c":
            return band(np.concatenate(self.draws_["c"]), level)
        lower, upper = self._posterior.rate_band(self._steps(steps), _ONLY, level)
        return lower[:, 0], upper[:, 0]

    def forecast(
        self, horizon: int = 1, trend: bool = False, exposure: Any = None, *, covariates: Any = None
    ) -> Forecast:
        """The next `horizon` steps: at the last level, or with `trend`, following c.

        Returns
        -------
        Forecast, whose `mean` has shape (horizon,)
        """
        future = Future.after(self._fitted.data, horizon, exposure, covariates)
        blend = uses_blend(self._fit)
        return make_forecast(self._posterior, future, trend=trend, blend=blend, is_series=True)

    def transform(
        self, X: Any, *, missing: Any = None, exposure: Any = None, covariates: Any = None
    ) -> Array:
        """The rates of steps that follow the fitted ones, with lambda frozen.

        Returns
        -------
        array of shape (rows of X,)
        """
        more, steps = batches.as_next_steps(
            self._whole_posterior.fit, X, missing=missing, exposure=exposure, covariates=covariates
        )
        return strengths(self._posterior, more, 1, _ONLY)[steps, 0]

    def fit_transform(self, X: Any, y: None = None, **options: Any) -> Array:
        """`fit`, then `rate`.

        Returns
        -------
        array with a value for each row of X
        """
        return self.fit(X, **options).rate()[self._steps_of_rows]

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The name of `transform`'s result, for scikit-learn.

        Returns
        -------
        array of shape (1,), with the text "rate"
        """
        return np.array(["rate"], object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.one_d_array = True
        return tags

    def _steps(self, chosen: Any) -> Array:
        if self._may_be_counts(chosen):
            warn(
                "steps takes the positions or labels of fitted steps, and these look like counts: "
                "leave it out for all steps, call transform(y) for later ones, or pass "
                "gpdpfa.by_position(...)"
            )
        return super()._steps(chosen)

    def _may_be_counts(self, steps: Any) -> bool:
        if np.ndim(steps) != 1 or (values := np.asarray(steps)).dtype.kind not in "biuf":
            return False
        if np.array_equal(values, self._fitted.data.counts.toarray()[:, 0]):
            return True
        is_dated = isinstance(steps, pd.Series) and as_dates(steps.index) is not None
        return values.dtype != bool and (is_dated or len(np.unique(values)) < len(values))

    @staticmethod
    def _prior_from(values: Mapping[str, Any]) -> Prior:
        return Prior(
            n_factors=1,
            likelihood=values["likelihood"],
            dynamics=one_of("dynamics", values["dynamics"], DYNAMICS_OF_SERIES),
            seasons=values["seasons"],
            innovation=values["innovation"],
            eta=1.0,
            e0=values["e0"],
            f0=values["f0"],
            theta_start=values["theta_start"],
            start_rate=_gamma_prior("start_prior", values["start_prior"]),
            lambda_prior=_gamma_prior("scale_prior", values["scale_prior"]),
            fixed_lambda=None if values["scale"] is None else positive("scale", values["scale"]),
        )

    def _labelled(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"rate": ("step", self.rate())}, {"step": as_coordinate("step", self.steps_)}


def _gamma_prior(name: str, pair: Any) -> tuple[float, float]:
    if np.shape(pair) != (2,):
        raise ValueError(f"{name} must be a pair (shape, rate), not {pair!r}")
    return positive(f"{name}'s shape", pair[0]), positive(f"{name}'s rate", pair[1])
