"""The forecast that users hold, over either rule for making one."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from gpdpfa._checks import MAX_COUNT, fraction, generator, switch, warn, whole
from gpdpfa._data.dataset import counted
from gpdpfa._data.observations import Data
from gpdpfa._machine import available_bytes, require_memory
from gpdpfa._posterior.draws import tail_of
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._predict.blend.ahead import Ahead
from gpdpfa._predict.blend_rule import BlendRule
from gpdpfa._predict.chain_rule import ChainRule
from gpdpfa._predict.distribution import TINY
from gpdpfa._predict.future import Future
from gpdpfa._predict.groups import Groups
from gpdpfa._predict.periods import Periods
from gpdpfa._predict.rule import NUMBERS_FOR_A_CELL, Aggregate, Rule
from gpdpfa._predict.top import top_features
from gpdpfa._sampling.fit import Fit
from gpdpfa._types import Array, Seed

NUMBERS_EACH = 8  # That a rule holds for each step and factor
FEWEST_STEPS = 4  # For a blend to learn from


class Forecast:
    """The predictive distribution of the next steps. For `GPAR` the features axis is absent."""

    def __init__(self, rule: Rule, posterior: Posterior, steps: pd.Index, is_series: bool) -> None:
        self._rule = rule
        self._posterior = posterior
        self._is_series = is_series
        self._seed = posterior.fit.seed
        self.steps: pd.Index = steps
        self.features: pd.Index = posterior.fit.data.feature_labels

    @cached_property
    def mean(self) -> Array:
        """Horizon x features: expected counts, or probabilities of a 1."""
        self._require_room(1, len(self.features))
        return self._shaped(self._mean_of(np.arange(len(self.features))))

    @property
    def total_mean(self) -> Array:
        """Each step's expected total. A tensor's includes combinations that have not occurred."""
        return self._rule.total_mean.copy()

    @property
    def unseen_mean(self) -> Array:
        """By step: the counts, or ones, expected in features that have not occurred yet."""
        return self._rule.unseen_mean.copy()

    def top(
        self, n: int = 10, *, by: Any = None, new: bool = False, among: Any = None
    ) -> pd.DataFrame:
        """Each step's `n` likeliest features.

        Parameters
        ----------
        by : a level of the features' MultiIndex; each of its labels gets a list of its own
        new : keeps to features that have never occurred; in a tensor, any combination of labels
        among : the only features to rank

        Returns
        -------
        DataFrame with the columns step, rank, feature and expected
        """
        return top_features(
            self._posterior,
            self._rule,
            self.steps,
            whole("n", n),
            by=by,
            among=among,
            new=switch("new", new),
        )

    def sample(self, n: int = 1, random_state: Seed = None, *, features: Any = None) -> Array:
        """Possible futures. Without a seed, it uses the model's.

        Returns
        -------
        array of shape (n, horizon, features); for GPAR (n, horizon)
        """
        chosen = self._posterior.locate(features)
        self._require_room(3 * whole("n", n), len(chosen))
        rng = generator(self._seed if random_state is None else random_state)
        return self._shaped(self._draw(rng, n, chosen))

    def interval(self, level: float = 0.9, *, features: Any = None) -> tuple[Array, Array]:
        """A central predictive interval for each cell's count.

        Returns
        -------
        lower, upper : arrays of shape (horizon, features)
        """
        chosen = self._posterior.locate(features)
        self._require_room(2, len(chosen))
        parts = self._posterior.runs(max(len(chosen), 1), NUMBERS_FOR_A_CELL * len(self.steps))
        lower, upper = np.concatenate(
            [self._rule.interval(tail_of(level), chosen[part]) for part in parts], axis=2
        )
        return self._shaped(lower), self._shaped(upper)

    def total_interval(self, level: float = 0.9) -> tuple[Array, Array]:
        """A central predictive interval for each step's total over the features.

        Returns
        -------
        lower, upper : arrays of shape (horizon,)
        """
        each = Periods(np.arange(len(self.steps)), len(self.steps))
        _, lower, upper = self._aggregate(Groups.total(len(self.features)), each, level)
        return lower[:, 0], upper[:, 0]

    def aggregate(self, by: Any = None, every: Any = None, level: float = 0.9) -> pd.DataFrame:
        """Sums over groups of features and over runs of steps, each with its own interval.

        Parameters
        ----------
        by : a level of the features' MultiIndex, or a mapping from features to groups; by default
            there is one group, "total"
        every : a number of steps, or a pandas frequency, "week" or "month"; by default each step

        Returns
        -------
        DataFrame with the columns step (the first of each run), group, mean, lower and upper
        """
        fraction("level", level)
        groups = Groups.of(self._posterior, by)
        periods = Periods.of(every, self._posterior.fit.data.step_labels, self.steps)
        self._require_room(NUMBERS_FOR_A_CELL, len(groups.labels))
        sums = self._aggregate(groups, periods, level)
        labels = {
            "step": self.steps[periods.starts].repeat(len(groups.labels)),
            "group": groups.labels[np.tile(np.arange(len(groups.labels)), len(periods.starts))],
        }
        return pd.DataFrame(labels | {name: x.ravel() for name, x in sums._asdict().items()})

    def to_frame(self, level: float = 0.9, *, features: Any = None) -> pd.DataFrame:
        """The means and intervals as a tidy table.

        Returns
        -------
        DataFrame with a row for each cell, and the columns step, feature, mean, lower and upper
        """
        chosen = self._posterior.locate(features)
        lower, upper = self.interval(level, features=features)
        labels = self._posterior.labels_of(chosen)
        return pd.DataFrame(
            {
                "step": self.steps.repeat(len(chosen)),
                "feature": labels[np.tile(np.arange(len(chosen)), len(self.steps))].to_flat_index(),
                "mean": self._mean_of(chosen).ravel(),
                "lower": lower.ravel(),
                "upper": upper.ravel(),
            }
        )

    def __repr__(self) -> str:
        return f"<Forecast of {len(self.steps):,} steps x {len(self.features):,} features>"

    def _aggregate(self, groups: Groups, periods: Periods, level: float) -> Aggregate:
        sums = self._rule.aggregate(groups, periods, level)
        if not self._posterior.fit.prior.binary:
            return sums
        n_cells = np.outer(periods.lengths, groups.n_cells(self._posterior))
        n_cells = np.minimum(n_cells, MAX_COUNT).astype(np.int64)
        return Aggregate(
            sums.mean, np.minimum(sums.lower, n_cells), np.minimum(sums.upper, n_cells)
        )

    def _draw(self, rng: np.random.Generator, n: int, chosen: Array) -> Array:
        distinct, places = np.unique(chosen, return_inverse=True, axis=0)
        return self._rule.sample(rng, n, distinct)[..., places]

    def _mean_of(self, chosen: Array) -> Array:
        parts = self._posterior.runs(max(len(chosen), 1), NUMBERS_FOR_A_CELL * len(self.steps))
        return np.hstack([self._rule.mean(chosen[part]) for part in parts])

    def _shaped(self, values: Array) -> Array:
        return values[..., 0] if self._is_series else values

    def _require_room(self, copies: int, n_features: int) -> None:
        step_bytes = 8.0 * copies * n_features
        if len(self.steps) * step_bytes > 1e7:
            most = int(available_bytes() / step_bytes)
            advice = f"the horizon's limit here is {most:,}; or ask for fewer samples or features"
            require_memory({f"the forecast ({advice})": len(self.steps) * step_bytes})


def make_forecast(
    posterior: Posterior, future: Future, *, trend: bool, blend: bool, is_series: bool = False
) -> Forecast:
    data = posterior.fit.data
    fit = posterior.fit
    step_bytes = 8.0 * NUMBERS_EACH * fit.prior.n_factors * len(fit.chains)
    if (horizon := len(future.steps)) * step_bytes > 1e7 and horizon > (
        most := int(available_bytes() / step_bytes)
    ):
        raise MemoryError(
            f"a horizon of {horizon:,} steps does not fit in memory: the limit here is {most:,}"
        )
    blank = np.flatnonzero(np.diff(data.missing.indptr) == data.observed.sum())
    if len(blank) and data.observed.any():
        warn(
            f"X has {counted(len(blank), 'feature')} that no step observed, such as "
            f"{data.feature_labels[blank[0]]!r}; such a forecast is only the prior's guess"
        )
    return Forecast(
        choose_rule(posterior, future, trend, blend), posterior, future.steps, is_series
    )


def uses_blend(fit: Fit, asked: bool | None = None) -> bool:
    """By default all do but GPAR without seasons or covariates."""
    if asked is not None:
        return switch("blend", asked)
    return not fit.prior.is_series or bool(fit.data.covariates)


def can_blend(posterior: Posterior) -> bool:
    data = posterior.fit.data
    prior = posterior.fit.prior
    steps = data.last_observed_steps()
    has_history = len(steps) >= FEWEST_STEPS and (data.counts.indices >= steps[0]).any()
    return bool(has_history and len(posterior.factors) and not prior.transitions)


def rule_given_totals(posterior: Posterior, more: Data, blend: bool) -> Rule:
    """For a batch: the rule whose steps are expected to have the totals that they have."""
    future = Future.of_batch(posterior.fit.data, more)
    make: Callable[[Future], Rule] = partial(ChainRule, posterior, trend=False)
    totals = more.counts.sum(axis=1)
    if blend and can_blend(posterior):
        make = partial(BlendRule, posterior, posterior.derived(Ahead.of_shares), trend=False)
        future = replace(future, exposure=1.0 * totals)
    ratios = totals / (make(future).totals(more.gaps).mean + TINY)
    return make(replace(future, exposure=future.exposure * ratios))


def choose_rule(posterior: Posterior, future: Future, trend: bool, blend: bool) -> Rule:
    if blend and can_blend(posterior):
        return BlendRule(posterior, posterior.derived(Ahead.of), future, trend)
    return ChainRule(posterior, future, trend)
