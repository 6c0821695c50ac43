"""The settings that the user left open, chosen from the data's labels and values alone."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from gpdpfa._choices import PER_FACTOR
from gpdpfa._data.conversion import series_as_matrix
from gpdpfa._data.dataset import counted
from gpdpfa._data.observations import Data
from gpdpfa._data.patterns import Series, find_dispersion, find_seasons
from gpdpfa._data.timeline import on_time_axis
from gpdpfa._data.validation import prepare
from gpdpfa._estimators.row_input import on_steps
from gpdpfa._sampling.settings import Setting, as_periods
from gpdpfa._sampling.shards import Shards

BURSTY = 1.5  # Variance over mean
INNOVATION = 0.01
# From this many features, with fewer non-zeros than this in the median one, the default eta would
# outweigh a small factor's counts.
MANY_FEATURES = 1000
FEW_CELLS = 30
USUAL_FACTORS = 100
MOST_FACTORS = 400  # More would find a little more, and pooling them costs their cube.
STRENGTHS_PER_CELL = 4  # Steps x factors over the non-zeros, so that a sweep's cost follows those
CHAINS = 4
CHAINS_FOR_THEMES = 8  # Pooled, they give themes that another seed finds. Four fall well short.
MANY_ONES = 100_000  # From here, binary rows get two chains.
ROWS_PER_FACTOR = 100
FACTORS_OF_ONES = 96  # Binary rows wait on memory, and so many fill whole cache lines.


def suggest(
    X: Any,
    *,
    times: Any = None,
    every: str | int | None = None,
    missing: Any = None,
    exposure: Any = None,
    lengths: Any = None,
) -> dict[str, Any]:
    """The model that `fit` would choose for these data, without fitting it.

    Returns
    -------
    dict with the keys seasons, likelihood, dynamics, innovation and, for several features,
    learn_eta
    """
    beside = {"missing": missing, "exposure": exposure, "lengths": lengths}
    X, beside = on_steps(series_as_matrix(X), times, every, beside)
    data = prepare(X, binary=False, **beside)
    if data.n_features == 1:
        data = replace(data, rows=None)
    names = ["seasons", "likelihood", "dynamics", "innovation"]
    if data.n_features > 1:  # `GPAR` has no eta.
        names.append("learn_eta")
    chosen = choose(names, on_time_axis(data)[0], {}, Shards())
    return {name: setting.value for name, setting in chosen.items()}


def choose(
    names: Collection[str], data: Data, given: Mapping[str, Any], shards: Shards
) -> dict[str, Setting]:
    """None of the choices conflicts with what was `given`. It is collective."""
    chooser = (_RowChooser if data.has_many_rows else _Chooser)(data, given, shards)
    return {name: getattr(chooser, name) for name in names}


class _Chooser:
    """It has a property for each parameter that can be "auto"."""

    def __init__(self, data: Data, given: Mapping[str, Any], shards: Shards) -> None:
        self.data = data
        self.given = given
        self.shards = shards

    @property
    def n_factors(self) -> Setting:
        """On thin features a factor is what a few steps share, so more of them find more."""
        if self.given.get("tensor") or self.given.get("transitions") or not self._is_wide:
            return Setting(USUAL_FACTORS, "a ceiling, of which the data use what they need")
        n_steps = max(int(self.data.observed.sum()), 1)
        affordable = STRENGTHS_PER_CELL * self._in_all(self.data.counts.nnz) / n_steps
        wanted = min(n_steps, affordable, MOST_FACTORS)
        return Setting(
            USUAL_FACTORS * max(round(wanted / USUAL_FACTORS), 1),
            "thin features need many small factors, as far as the steps and their non-zeros go",
        )

    @property
    def likelihood(self) -> Setting:
        # Rare events can lack a 2 by chance, and then the two likelihoods all but agree.
        if max(self.shards.everyones(self.data.counts.data.max(initial=0))) == 1:
            return Setting("bernoulli", "every value is 0 or 1")
        dispersion = find_dispersion(self._series, [p for p in self._periods if isinstance(p, int)])
        if dispersion > BURSTY:
            return Setting(
                "negative_binomial",
                f"the counts are bursty: their variance is {dispersion:,.1f} times their mean",
            )
        if dispersion < 1 / BURSTY:
            return Setting(
                "poisson",
                f"the counts are steadier than Poisson ones (their variance is {dispersion:.2f} "
                "times their mean), and no likelihood is narrower",
            )
        return Setting(
            "poisson", f"the counts' variance is near their mean ({dispersion:.1f} times)"
        )

    @property
    def dynamics(self) -> Setting:
        return Setting(
            "pooled", "it learns how much the total moves, which gaps and forecasts need"
        )

    @cached_property
    def seasons(self) -> Setting:
        if self.given.get("transitions"):
            return Setting(None, "transitions cannot be combined with seasons")
        found = find_seasons(self.data, self._series) if self.data.observed.any() else {}
        if not found:
            beyond = ", beyond what the covariates explain" if self.data.covariates else ""
            return Setting(None, f"no period repeats{beyond}")
        repeats = " and ".join(
            f"every {period if isinstance(period, str) else counted(period, self.data.unit)} "
            f"(correlation {r:.2f})"
            for period, r in found.items()
        )
        return Setting(tuple(found), f"the counts repeat {repeats}")

    @property
    def innovation(self) -> Setting:
        """Without it, a factor must stay above zero from the first step to its last count."""
        if self.given.get("dynamics") == "static":
            return Setting(0.0, "static dynamics have no chain")
        data = self.data
        series = self._series
        is_quiet = np.nansum(series.counts, axis=1)[data.observed[series.rows]] == 0
        if self._periods or len(data.lengths) > 1 or data.n_steps > 300 or is_quiet[1:-1].any():
            return Setting(
                INNOVATION,
                "the series is long, seasonal or has lulls, so factors may fade and return",
            )
        return Setting(0.0, "the series is short and has no lull, so each factor can have one era")

    @property
    def learn_eta(self) -> Setting:
        if "eta" in self.given:
            return Setting(False, "eta was given")
        if self._is_wide:
            return Setting(
                PER_FACTOR,
                "the features are many and thin, so the data should set how sparse each factor is",
            )
        return Setting(False, "the features are few, or have counts enough to outweigh eta")

    @property
    def n_chains(self) -> Setting:
        if self._is_run_given:
            return Setting(1, "the run's length was given")
        return Setting(CHAINS, "several chains show which factors are stable")

    @property
    def early_stopping(self) -> Setting:
        if self._is_run_given:
            return Setting(False, "the run's length was given")
        return Setting(True, "the run ends once more sweeps would hardly pay")

    @property
    def _is_run_given(self) -> bool:
        return bool(self.given.keys() & {"n_burnin", "n_samples", "thin"})

    @cached_property
    def _series(self) -> Series:
        return Series.of(self.data, self.shards.everyones, self.shards.add)

    @property
    def _periods(self) -> tuple[int | str, ...]:
        if "seasons" in self.given:
            return as_periods(self.given["seasons"])
        return as_periods(self.seasons.value)

    @cached_property
    def _is_wide(self) -> bool:
        """Whether the features are many, and most of them thin. In a short series, few non-zeros
        may be most of the steps."""
        most = min(FEW_CELLS, self.data.observed.sum() / 2)
        n_thin = self._in_all(int((np.diff(self.data.counts.indptr) < most).sum()))
        return self.data.n_features >= MANY_FEATURES and 2 * n_thin > self.data.n_features

    def _in_all(self, own: int) -> int:
        return sum(self.shards.everyones(own))


class _RowChooser(_Chooser):
    """Where a step has several rows."""

    @property
    def n_factors(self) -> Setting:
        """More of them recommend better, and are harder to find again."""
        if not self._are_ones:
            return Setting(USUAL_FACTORS, "a ceiling, of which the data use what they need")
        cells = self.data.as_rows().X
        wanted = min(cells.nnz / cells.shape[1], cells.shape[0] / ROWS_PER_FACTOR, MOST_FACTORS)
        return Setting(
            FACTORS_OF_ONES * max(int(wanted / FACTORS_OF_ONES), 1),
            "a ceiling, which grows with the rows and with the ones of each feature",
        )

    @property
    def n_chains(self) -> Setting:
        if self._is_run_given:
            return super().n_chains
        if not self._are_ones:
            return Setting(CHAINS_FOR_THEMES, "themes that are pooled from many chains come back")
        if self.data.as_rows().X.nnz < MANY_ONES:
            return super().n_chains
        return Setting(2, "the ones are many, and two chains show which factors are stable")

    @property
    def early_stopping(self) -> Setting:
        if self._is_run_given:
            return super().early_stopping
        return Setting(True, "the run's length follows the size of the data")

    @cached_property
    def _are_ones(self) -> bool:
        return bool(self.data.as_rows().X.data.max(initial=0) == 1)

    @property
    def likelihood(self) -> Setting:
        if self._are_ones:
            return Setting("bernoulli", "every value is 0 or 1")
        return Setting("poisson", "the rows hold counts, and each has a size of its own")

    @property
    def innovation(self) -> Setting:
        if self.given.get("dynamics") == "static":
            return super().innovation
        return Setting(INNOVATION, "a theme may be in no row for a while, and return")

    @property
    def learn_eta(self) -> Setting:
        if "eta" in self.given:
            return super().learn_eta
        return Setting(True, "the rows should set how sparse the factors are")
