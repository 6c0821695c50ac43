"""Settings for a data set, from its labels and values alone."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpdpfa._choices import PER_FACTOR
from gpdpfa._data.alignment import in_time_order
from gpdpfa._data.conversion import series_as_matrix
from gpdpfa._data.dataset import counted
from gpdpfa._data.observations import Data
from gpdpfa._data.patterns import Series, find_dispersion, find_seasons
from gpdpfa._data.validation import prepare

BURSTY = 1.5  # Variance over mean
INNOVATION = 0.01
# From this many features, with fewer non-zeros than this in the median one, the default eta would
# outweigh a small factor's counts.
MANY_FEATURES = 1000
FEW_CELLS = 30
MOST_FACTORS = 400  # More would find a little more, and pooling them costs their cube.


@dataclass(frozen=True)
class Choice:
    value: Any
    reason: str


def suggest(
    X: Any, *, missing: Any = None, exposure: Any = None, lengths: Any = None
) -> dict[str, Any]:
    """Settings that suit these data, for `Model(**suggest(X))`.

    Returns
    -------
    dict with the keys seasons, likelihood, dynamics, innovation and, for several features,
    learn_eta
    """
    data = prepare(
        series_as_matrix(X), binary=False, missing=missing, exposure=exposure, lengths=lengths
    )
    with warnings.catch_warnings(action="ignore"):  # The fit will say the same.
        data = in_time_order(data)[0]
    return {name: choice.value for name, choice in choices(data).items()}


def choices(data: Data) -> dict[str, Choice]:
    series = Series.of(data)
    seasons = find_seasons(data, series) if data.observed.any() else {}
    unit = "step" if data.unit == "step" else data.unit
    repeats = " and ".join(
        f"every {period if isinstance(period, str) else counted(period, unit)} (correlation "
        f"{r:.2f})"
        for period, r in seasons.items()
    )
    return {
        "seasons": Choice(
            tuple(seasons) or None,
            f"the counts repeat {repeats}" if seasons else "no period repeats",
        ),
        "likelihood": _likelihood(data, series, [p for p in seasons if isinstance(p, int)]),
        "dynamics": Choice(
            "pooled", "it learns how much the total moves, which gaps and forecasts need"
        ),
        "innovation": _innovation(data, series, bool(seasons)),
    } | ({"learn_eta": _learn_eta(data)} if data.n_features > 1 else {})  # `GPAR` has no eta.


def is_wide(data: Data) -> bool:
    """Whether the features are many and thin."""
    if data.n_features < MANY_FEATURES:
        return False
    return bool(np.median(np.diff(data.counts.indptr)) < FEW_CELLS)


def factors_for_wide(data: Data) -> Choice:
    """On thin features a factor is what a few steps share, and a sweep hardly costs more for it
    until steps x factors passes the non-zeros."""
    n_steps = max(int(data.observed.sum()), 1)
    wanted = min(n_steps, data.counts.nnz / n_steps, MOST_FACTORS)
    return Choice(
        max(100 * round(wanted / 100), 100),
        "thin features need many small factors, as far as the steps and their non-zeros go",
    )


def _learn_eta(data: Data) -> Choice:
    if is_wide(data):
        return Choice(
            PER_FACTOR,
            "the features are many and thin, so the data should set how sparse each factor is",
        )
    return Choice(False, "the features are few, or have counts enough to outweigh eta")


def _likelihood(data: Data, series: Series, periods: list[int]) -> Choice:
    # Rare events can lack a 2 by chance, and then the two likelihoods all but agree.
    if data.counts.data.max(initial=0) == 1:
        return Choice("bernoulli", "every value is 0 or 1")
    dispersion = find_dispersion(series, periods)
    if dispersion > BURSTY:
        return Choice(
            "negative_binomial",
            f"the counts are bursty: their variance is {dispersion:,.1f} times their mean",
        )
    if dispersion < 1 / BURSTY:
        return Choice(
            "poisson",
            f"the counts are steadier than Poisson ones (their variance is {dispersion:.2f} times "
            "their mean), and no likelihood is narrower",
        )
    return Choice("poisson", f"the counts' variance is near their mean ({dispersion:.1f} times)")


def _innovation(data: Data, series: Series, is_seasonal: bool) -> Choice:
    """Without it, a factor must stay above zero from the first step to its last count."""
    quiet = np.nansum(series.counts, axis=1)[data.observed[series.rows]] == 0
    if is_seasonal or len(data.lengths) > 1 or data.n_steps > 300 or quiet[1:-1].any():
        return Choice(
            INNOVATION, "the series is long, seasonal or has lulls, so factors may fade and return"
        )
    return Choice(0.0, "the series is short and has no lull, so each factor can have one era")
