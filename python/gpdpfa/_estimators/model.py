"""The estimator for a matrix."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import TransformerMixin

from gpdpfa._checks import one_of, switch, warn, whole
from gpdpfa._choices import AUTO
from gpdpfa._data.choosing import positions
from gpdpfa._data.labels import as_coordinate
from gpdpfa._data.rows import Rows
from gpdpfa._estimators import batches
from gpdpfa._estimators.cells import CellAnswers
from gpdpfa._estimators.planning import threads_for
from gpdpfa._posterior import new_steps
from gpdpfa._posterior.consensus import Consensus, listed, nearest_of_chain, reported
from gpdpfa._posterior.draws import check_draws
from gpdpfa._posterior.fold_in import Mixture
from gpdpfa._posterior.rows import row_strengths, top_rows
from gpdpfa._predict.forecast import Forecast, make_forecast
from gpdpfa._predict.future import Future
from gpdpfa._sampling.settings import Prior
from gpdpfa._types import Array, Seed


class Model(TransformerMixin, CellAnswers):  # type: ignore[misc]
    """Gamma process dynamic Poisson factor analysis, fitted by exact Gibbs sampling.

    A parameter that is "auto" is chosen from the data at `fit`, and `settings_` says what and why.
    `Model.paper` gives the paper's model instead.

    Parameters
    ----------
    n_factors : the most factors allowed; the data decide how many stay active
    likelihood : "poisson" for counts, "negative_binomial" for bursty ones, "bernoulli" for 0 and 1
    dynamics : "per_step" (a rate for each step), "shared" (a steady trend), "pooled" (between the
        two) or "static" (no chain)
    seasons : a period in steps, "month" for the day of the month, or several
    holidays : a country, as in "US" or "DE-BY", whose holidays get effects
    numeric : the names of the covariates that are numbers, not labels; one with fractions always is
    transitions : lets a factor's strength feed the others at the next step
    tensor : gives each level of the features' MultiIndex loadings of its own; with
        "undirected", the two ends of a pair share theirs
    innovation : above 0, lets a factor that has faded return
    eta : the Dirichlet prior on loadings; smaller gives sparser factors. By default it is 0.1.
        One that you give is not learned, unless `learn_eta` says so.
    learn_eta : draws eta too, under an exponential prior whose mean is `eta`; with
        "per_factor", each factor has its own
    e0, f0 : shape and rate of the gamma prior on gamma0, c and each c_t
    theta_start : the shape of the chains' step 0
    n_burnin, n_samples, thin : a chain makes n_burnin + n_samples * thin sweeps; by default 2000,
        100 and 10. If you give one, you get that run, and one chain unless you ask for more.
    early_stopping : makes those ceilings; each phase ends once more sweeps would hardly pay
    max_time : seconds; the whole schedule shrinks to about that time
    n_chains : independent chains
    n_threads : by default, all cores; it changes no bit of the result
    n_jobs : joblib workers for the chains
    max_draw_memory : bytes for the strengths and loadings of kept draws; beyond it they are thinned
    random_state : a seed or a NumPy generator
    progress : True, False, or "auto" for a bar in terminals and notebooks

    Wherever a method takes `steps` or `features`, integers, slices and boolean masks choose by
    position, and anything else by label. So does a year that can be no position. A date chooses
    the step that it lies in, and a month's name all its steps. `by_label` and `by_position` say
    which is meant where labels are whole numbers.
    """

    _kind = "Model"
    _PAPER: ClassVar[Mapping[str, Any]] = {
        "n_factors": 100,
        "likelihood": "poisson",
        "dynamics": "per_step",
        "seasons": None,
        "innovation": 0.0,
        "eta": 0.1,
        "learn_eta": False,
        "n_burnin": 2000,
        "n_samples": 100,
        "thin": 10,
        "early_stopping": False,
        "n_chains": 1,
    }

    def __init__(
        self,
        n_factors: int | str = AUTO,
        *,
        likelihood: str = AUTO,
        dynamics: str = AUTO,
        seasons: Any = AUTO,
        holidays: str | None = None,
        numeric: Any = None,
        transitions: bool = False,
        tensor: bool | str = False,
        innovation: float | str = AUTO,
        eta: float | None = None,
        learn_eta: bool | str = AUTO,
        e0: float = 1.0,
        f0: float = 1.0,
        theta_start: float = 0.01,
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
        self.n_factors = n_factors
        self.likelihood = likelihood
        self.dynamics = dynamics
        self.seasons = seasons
        self.holidays = holidays
        self.numeric = numeric
        self.transitions = transitions
        self.tensor = tensor
        self.innovation = innovation
        self.eta = eta
        self.learn_eta = learn_eta
        self.e0 = e0
        self.f0 = f0
        self.theta_start = theta_start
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
    def paper(cls, n_factors: int | str = 100, **parameters: Any) -> Self:
        """The paper's model and run, for whatever is not given. Nothing is chosen from the data.

        Returns
        -------
        Model, not yet fitted
        """
        return cls(**{**cls._PAPER, "n_factors": n_factors, **parameters})

    @property
    def n_active_factors_(self) -> int:
        """How many factors hold counts in most draws of the reported chain."""
        return len(reported(self._posterior))

    @property
    def weights_(self) -> Array:
        """The posterior mean of each active factor's lambda."""
        return self._posterior.weights[nearest_of_chain(self._posterior)]

    @property
    def shares_(self) -> Array:
        """Each active factor's share of the counts."""
        return reported(self._posterior).shares.copy()

    @property
    def components_(self) -> Array:
        """Active factors x features: the posterior mean of phi."""
        return reported(self._posterior).components.copy()

    @property
    def strengths_(self) -> Array:
        """Steps x active factors: the posterior mean of lambda * theta."""
        return reported(self._posterior).strengths.copy()

    @property
    def factor_ids_(self) -> Array:
        """Each active factor's place on the last axis of `draws_["lambda"]`."""
        return self._posterior.factors.slots[nearest_of_chain(self._posterior)]

    @property
    def reported_chain_(self) -> int:
        """The chain whose factors are reported: that with the best mean log-likelihood."""
        return self._posterior.reported_chain

    @property
    def features_(self) -> pd.Index:
        """The labels of the features."""
        return self._fitted.data.feature_labels

    @property
    def feature_names_in_(self) -> Array:
        """As in scikit-learn, only where all the features' labels are text."""
        if self.features_.inferred_type != "string":
            raise AttributeError("feature_names_in_ needs features that are named by text")
        return np.array(self.features_, object)

    @property
    def dispersion_(self) -> Array:
        """Each feature's variance over its mean, given its rate; 1 without bursts."""
        return self._posterior.dispersions.copy()

    @property
    def transitions_(self) -> Array:
        """Active factors x active factors: the part of a row's strength that a column gets next."""
        if not self._fitted.prior.transitions:
            raise AttributeError("transitions_ needs a fit with transitions=True")
        return self._posterior.factors.transitions.copy()

    @property
    def mode_components_(self) -> dict[Any, pd.DataFrame]:
        """For each mode's name, a table of active factors x that mode's labels."""
        if not self._fitted.prior.tensor:
            raise AttributeError("mode_components_ needs a fit with tensor=True")
        return self._posterior.factors.mode_tables()

    @property
    def draws_(self) -> dict[str, Array]:
        """Arrays of shape (chain, draw, ...)."""
        traces = {name: values.copy() for name, values in self._posterior.traces.items()}
        traces |= {name: self._posterior.in_counts(name) for name in ("lambda", "totals")}
        totals = traces.pop("totals")
        return traces | {"factor_counts": totals, "n_active_factors": (totals > 0).sum(axis=-1)}

    def top_features(self, n: int = 10, *, relevance: float = 1.0) -> pd.DataFrame:
        """Each active factor's `n` leading features.

        A `relevance` below 1 favours what sets a factor apart over what is heavy in it. A tensor
        has `n` for each mode.

        Returns
        -------
        DataFrame with the columns factor, rank, feature and loading, and for a tensor mode
        """
        return reported(self._whole_posterior).top_features(n, relevance)

    def consensus(self, n_factors: int | None = None) -> Consensus:
        """The factors of all chains, pooled into `n_factors`, or as many as the chains support.

        Returns
        -------
        Consensus, the list that the report and the plots show
        """
        return listed(self._whole_posterior, n_factors)

    def to_frame(self, of: str = "strengths") -> pd.DataFrame:
        """`strengths_` or `components_`, with the labels of steps and features and factors' names.

        Returns
        -------
        DataFrame of steps x factors, or for "components" of factors x features
        """
        return reported(self._whole_posterior).to_frame(of)

    def interval(
        self, level: float = 0.9, *, of: str = "rate", steps: Any = None, features: Any = None
    ) -> tuple[Array, Array]:
        """A central credible interval for `rate`, or `of` "strengths" or "dispersion".

        Returns
        -------
        lower, upper : arrays of shape (steps, features), (steps, active factors) or (features,)
        """
        posterior = self._posterior
        if one_of("of", of, ("rate", "strengths", "dispersion")) == "strengths":
            if features is not None:
                raise ValueError("strengths belong to factors, so `features` must be None")
            ends = reported(posterior).strength_band(self._steps(steps), level)
        elif of == "dispersion":
            ends = posterior.dispersion_band(positions(features, self.features_, "features"), level)
        else:
            ends = posterior.rate_band(*self._cells(steps, features), level)
        is_of_one_chain = of == "strengths" and not posterior.fit.prior.rows
        check_draws(level, len(posterior.reported_draws if is_of_one_chain else posterior.draws))
        return ends

    def forecast(
        self,
        horizon: int = 1,
        trend: bool = False,
        exposure: Any = None,
        *,
        blend: bool = True,
        covariates: Any = None,
    ) -> Forecast:
        """The next `horizon` steps of the last sequence.

        By default each feature holds its own level, with its seasons, and `trend=True` carries its
        rise or fall on. `blend=False` runs the model's own chain on from the last step.

        Returns
        -------
        Forecast, whose `mean` has shape (horizon, features)

        Examples
        --------
        >>> X = np.random.default_rng(0).poisson([5, 50], (40, 2))
        >>> Model(1, n_burnin=100, random_state=0).fit(X).forecast(3).mean.shape
        (3, 2)
        """
        future = Future.after(self._fitted.data, horizon, exposure, covariates)
        return make_forecast(self._whole_posterior, future, trend=trend, blend=blend)

    def transform(
        self,
        X: Any,
        *,
        times: Any = None,
        missing: Any = None,
        exposure: Any = None,
        covariates: Any = None,
        independent: bool = False,
    ) -> Array:
        """Strengths of steps that follow the fitted ones, with loadings and weights frozen.

        With `independent`, each row is judged alone, as a document is.

        With `times`, or after a fit of several rows in a step, X holds new rows, and the result is
        as in `row_strengths`. Each starts from the fitted step nearest to its time, if it has one.

        Returns
        -------
        array of shape (rows of X, active factors)
        """
        switch("independent", independent)
        if times is not None or self._fitted.prior.rows:
            beside = {"missing": missing, "exposure": exposure, "covariates": covariates}
            if name := next((name for name, one in beside.items() if one is not None), None):
                raise ValueError(f"{name} belongs to steps, and cannot be combined with new rows")
            return self._strengths_of(batches.as_new_rows(self._whole_posterior.fit, X, times))
        if independent:
            return self._of_each_row(X, missing, exposure)
        more, steps = batches.as_next_steps(
            self._whole_posterior.fit, X, missing=missing, exposure=exposure, covariates=covariates
        )
        return new_steps.strengths(self._posterior, more, threads_for(self))[steps]

    def fit_transform(
        self, X: Any, y: None = None, *, independent: bool = False, **options: Any
    ) -> Array:
        """`fit`, then `strengths_`, or with `independent` what `transform` makes of each row. With
        several rows in a step, it is `row_strengths`.

        Returns
        -------
        array of shape (rows of X, active factors)
        """
        switch("independent", independent)
        self.fit(X, **options)
        rows = self._fit.data.rows
        if rows is not None and (self._fit.prior.rows or options.get("times") is not None):
            return self.row_strengths()
        if not independent:
            return self.strengths_[self._steps_of_rows]
        return self._of_each_row(X, options.get("missing"), options.get("exposure"))

    def row_strengths(self, rows: Any = None) -> Array:
        """How each fitted row's counts, or its ones, divide among the factors.

        `rows` chooses by position or by label, as `steps` does elsewhere.

        Returns
        -------
        array of shape (rows, active factors), in counts
        """
        return self._strengths_of(self._rows(rows))

    def top_rows(self, n: int = 10) -> pd.DataFrame:
        """The `n` rows that show each factor best: those in which it has the largest share.

        Returns
        -------
        DataFrame with the columns factor, rank, row and share
        """
        rows = self._rows(None)
        table = top_rows(reported(self._whole_posterior), rows, whole("n", n), threads_for(self))
        return table.assign(row=rows.labels[table["row"]].to_flat_index())

    def _strengths_of(self, rows: Rows) -> Array:
        return row_strengths(reported(self._whole_posterior), rows, threads_for(self))

    def _of_each_row(self, X: Any, missing: Any, exposure: Any) -> Array:
        rows = batches.as_separate_steps(
            self._whole_posterior.fit, X, missing=missing, exposure=exposure
        )
        rows = batches.with_fitted_features(self._fit, rows)
        mixture = Mixture.of_factors(self._posterior.factors)
        return mixture.strengths(rows, self._posterior.columns_of(rows))

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of `transform`'s columns, for scikit-learn.

        Returns
        -------
        array of shape (active factors,): "factor0", "factor1" and so on
        """
        return np.array([f"factor{k}" for k in range(self.n_active_factors_)], object)

    @staticmethod
    def _prior_from(values: Mapping[str, Any]) -> Prior:
        return Prior(**{one.name: values[one.name] for one in fields(Prior) if one.name in values})

    def _labelled(self) -> tuple[dict[str, Any], dict[str, Any]]:
        means = {
            "components": (("factor", "feature"), self.components_),
            "strengths": (("step", "factor"), self.strengths_),
        }
        return means, {
            "factor": np.arange(self.n_active_factors_),
            "step": as_coordinate("step", self.steps_),
            "feature": as_coordinate("feature", self.features_),
        }

    def _review(self) -> None:
        allowed = self._fit.prior.n_factors
        # Real themes divide without end, so their number is a choice of grain and not a shortage.
        if allowed > 1 and not self._fit.prior.rows and self.n_active_factors_ == allowed:
            warn(
                f"all {allowed} factors are in use, so the data may want more: raise n_factors "
                "(or n_burnin, as spare factors take some sweeps to empty)"
            )
