"""The forecast that users hold, over either rule for making one."""

from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from gpdpfa._checks import generator, whole
from gpdpfa._data.axis import following
from gpdpfa._data.labels import positions
from gpdpfa._data.observations import Data, check_exposure
from gpdpfa._forecast.blend import learn_blend
from gpdpfa._forecast.blend_rule import BlendRule
from gpdpfa._forecast.chain_rule import ChainRule
from gpdpfa._machine import chunks, require_memory
from gpdpfa._posterior.summaries import Posterior, tail_of
from gpdpfa._types import Array, Seed

INTERVAL_SAMPLES = 2000
FEW_FEATURES = 1000  # Sampling this many costs less than the mean of a wide matrix.


class Rule(Protocol):
    def mean(self) -> Array: ...

    def sample(self, rng: np.random.Generator, n: int, features: Array) -> Array:
        """n x horizon x features, from their joint distribution."""

    def sample_totals(self, rng: np.random.Generator, n: int) -> Array: ...

    def log_density(self, more: Data) -> float: ...


class Forecast:
    """The predictive distribution of the next steps. For `GPAR` the features axis is absent."""

    def __init__(self, rule: Rule, data: Data, horizon: int, seed: int, is_series: bool) -> None:
        self._rule, self._seed, self._is_series = rule, seed, is_series
        self.steps: pd.Index = following(data.step_labels, horizon)
        self.features: pd.Index = data.feature_labels

    @cached_property
    def mean(self) -> Array:
        """Horizon x features: expected counts, or probabilities of a 1."""
        self._require_room(1, len(self.features))
        return self._shaped(self._rule.mean())

    def sample(self, n: int = 1, random_state: Seed = None, *, features: Any = None) -> Array:
        """n x horizon x features possible futures. Without a seed, it uses the model's."""
        chosen = positions(features, self.features, "features")
        self._require_room(3 * whole("n", n), len(chosen))
        rng = generator(self._seed if random_state is None else random_state)
        return self._shaped(self._draw(rng, n, chosen))

    def interval(self, level: float = 0.9, *, features: Any = None) -> tuple[Array, Array]:
        """The ends of a central predictive interval for each cell's count."""
        chosen = positions(features, self.features, "features")
        self._require_room(2, len(chosen))
        lower, upper = ends = np.zeros((2, len(self.steps), len(chosen)), np.int64)
        open_places = np.arange(len(chosen))
        if len(chosen) > FEW_FEATURES:
            # P(count > 0) is at most the mean, which settles most of a sparse matrix.
            open_places = np.flatnonzero(self.mean.max(axis=0)[chosen] > tail_of(level))
        self._require_room(3 * INTERVAL_SAMPLES, 1)
        rng = generator(self._seed)
        for part in chunks(max(len(open_places), 1), INTERVAL_SAMPLES * len(self.steps)):
            places = open_places[part]
            ends[..., places] = _ends(self._draw(rng, INTERVAL_SAMPLES, chosen[places]), level)
        return self._shaped(lower), self._shaped(upper)

    def total_interval(self, level: float = 0.9) -> tuple[Array, Array]:
        """The same for each step's total over the features."""
        self._require_room(3 * INTERVAL_SAMPLES, 1)
        lower, upper = _ends(
            self._rule.sample_totals(generator(self._seed), INTERVAL_SAMPLES), level
        )
        return lower, upper

    def to_frame(self, level: float = 0.9, *, features: Any = None) -> pd.DataFrame:
        """A tidy table with columns step, feature, mean, lower and upper."""
        chosen = positions(features, self.features, "features")
        lower, upper = self.interval(level, features=chosen)
        return pd.DataFrame(
            {
                "step": self.steps.repeat(len(chosen)),
                "feature": self.features[np.tile(chosen, len(self.steps))].to_flat_index(),
                "mean": self.mean.reshape(len(self.steps), -1)[:, chosen].ravel(),
                "lower": lower.ravel(),
                "upper": upper.ravel(),
            }
        )

    def __repr__(self) -> str:
        return f"<Forecast of {len(self.steps):,} steps x {len(self.features):,} features>"

    def _draw(self, rng: np.random.Generator, n: int, chosen: Array) -> Array:
        distinct, places = np.unique(chosen, return_inverse=True)
        return self._rule.sample(rng, n, distinct)[..., places]

    def _log_density(self, more: Data) -> float:
        return self._rule.log_density(more)

    def _shaped(self, values: Array) -> Array:
        return values[..., 0] if self._is_series else values

    def _require_room(self, copies: int, n_features: int) -> None:
        size = 8.0 * copies * len(self.steps) * n_features
        require_memory({"the forecast (ask for fewer steps, samples or features)": size})


def _ends(samples: Array, level: float) -> Array:
    tail = tail_of(level)
    return np.asarray(np.quantile(samples, [tail, 1 - tail], axis=0, method="inverted_cdf"))


def make_forecast(
    posterior: Posterior,
    horizon: int,
    exposure: Any,
    *,
    trend: bool,
    blend: bool,
    is_series: bool = False,
) -> Forecast:
    fit = posterior.fit
    horizon = whole("horizon", horizon, 1, 1_000_000)
    if exposure is None:
        exposure = fit.data.given_exposure[fit.data.given_exposure > 0][-1:].sum() or 1.0
    ahead = check_exposure(exposure, horizon)
    learned = learn_blend(posterior) if blend and not trend else None
    rule: Rule = (
        ChainRule(posterior, ahead, trend) if learned is None else BlendRule(learned, ahead)
    )
    return Forecast(rule, fit.data, horizon, fit.seed, is_series)
