"""The cells, and the stretches of steps, that were least to be expected."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpdpfa._data.observations import Data
from gpdpfa._predict.blend import outliers
from gpdpfa._predict.blend.smoothing import running_sums
from gpdpfa._predict.distribution import Counts
from gpdpfa._ranking import TopN
from gpdpfa._types import Array

LONGEST_EPISODE = outliers.LONGEST_EPISODE
TOTAL = -1  # In place of a feature
FEWEST_STRETCHES = 8  # End to end, for a series to show how its stretches usually vary


@dataclass(frozen=True)
class Judged:
    """Steps x features, or else a list of cells. What was not seen is expected to be zero."""

    steps: Array
    features: Array
    observed: Array
    expected: Counts
    zero_inflation: Array  # By feature


def find_surprises(judged: Iterable[Judged], data: Data, n: int) -> pd.DataFrame:
    top = TopN(n, above=-1)
    for cells in judged:
        surprisal = _surprisal(cells.observed, cells.expected, top.bars[0])
        by_inflation = -np.log(np.clip(2 * cells.zero_inflation, 1e-300, 1))
        is_excess_zero = (cells.observed == 0) & (cells.zero_inflation > 0)
        surprisal = np.where(is_excess_zero, np.minimum(surprisal, by_inflation), surprisal)
        keys = cells.steps.astype(np.int64) * data.n_features + cells.features
        top.add(0, keys, surprisal, cells.observed, cells.expected.mean)
    steps, features = np.divmod(top.keys, data.n_features)
    labels = data.feature_labels[features].to_flat_index()
    return _table(top, step=data.step_labels[steps], feature=labels)


def find_episodes(
    judged: Iterable[Judged], data: Data, n: int, *, errors_last: bool, may_end: Array | None = None
) -> pd.DataFrame:
    """With `errors_last`, as in a forecast, deviations add up from step to step, not variances.
    `may_end` is a mask over the steps."""
    top = TopN(n, above=-1)
    shape = (data.n_steps, data.n_steps, data.n_features + 1)
    for cells in judged:
        found = np.hstack(list(_stretches(cells, top.bars[0], errors_last)))
        if may_end is not None:
            found = found[:, may_end[found[2].astype(int)]]
        surprisal, *places, observed, expected = _without_overlaps(found, cells.observed.shape, n)
        first, last, column = np.array(places, int)
        keys = np.ravel_multi_index((first, last, cells.features[0, column] - TOTAL), shape)
        top.add(0, keys, surprisal, observed, expected)
    first, last, features = np.unravel_index(top.keys, shape)
    features = features + TOTAL
    labels = data.feature_labels[features].to_flat_index().astype(object)
    steps = data.step_labels
    return _table(
        top, first=steps[first], last=steps[last], feature=labels.where(features != TOTAL, None)
    )


def _table(top: TopN, **labels: pd.Index) -> pd.DataFrame:
    observed, expected = top.details or np.zeros((2, 0))
    figures = {
        "observed": observed.round().astype(np.int64),
        "expected": expected,
        "p_value": np.exp(-top.values),
    }
    return pd.DataFrame({name: pd.Series(x, dtype=x.dtype) for name, x in labels.items()} | figures)


def _surprisal(observed: Array, expected: Counts, bar: float) -> Array:
    """Minus the log p-value. It is -1 for what was not seen, and for what cannot reach the bar: a
    tail is at least its first term."""
    result = np.full(observed.shape, -1.0)
    contends = expected.mean > 0
    contends[contends] = -expected[contends].log_pmf(observed[contends]) >= bar
    result[contends] = -expected[contends].log_p_values(observed[contends])
    return result


def _stretches(cells: Judged, bar: float, errors_last: bool) -> Iterator[Array]:
    """For each length, rows of surprisal, first step, last step, column, observed and expected."""
    means = cells.expected.mean
    excess = cells.expected.variance - means
    lasting = np.sqrt(excess.clip(0)) if errors_last else 0 * excess
    is_excess_zero = (cells.observed == 0) & (means > 0) & (cells.zero_inflation > 0)
    by_inflation = -np.log(np.where(is_excess_zero, cells.zero_inflation, 1))
    variances = cells.expected.variance - lasting**2
    sums = np.array(
        list(map(running_sums, (cells.observed, means, variances, lasting, by_inflation)))
    )
    signs = np.sign(cells.observed - means) * (means > 0)
    for length in range(1, min(LONGEST_EPISODE, len(means)) + 1):
        observed, mean, variance, shared, inflation = sums[:, length:] - sums[:, :-length]
        variance = variance.clip(1e-100) + shared**2
        errors = (observed - mean) / np.sqrt(variance)
        if length > 1 and len(observed) >= FEWEST_STRETCHES * length:
            usual = np.maximum(outliers.usual_size(errors, mean > 1, outliers.ONE_DEVIATION), 1)
            variance *= usual**2
            errors /= usual
        # Both ends were seen, and lean the way of the whole.
        is_whole = (signs[: len(errors)] * errors > 0) & (signs[length - 1 :] * errors > 0)
        first, column = chosen = np.nonzero(is_whole & (abs(errors) > 1))
        observed = observed[chosen].round()
        mean = mean[chosen].clip(1e-100)
        inflation = inflation[chosen]
        surprisal = _surprisal(observed, Counts(mean, variance[chosen]), bar)
        may_be_inflated = (observed < mean) & (inflation > 1e-9)
        surprisal = np.where(may_be_inflated, np.minimum(surprisal, inflation), surprisal)
        rows = np.array([surprisal, first, first + length - 1, column, observed, mean])
        yield rows[:, surprisal >= bar]


def _without_overlaps(stretches: Array, shape: tuple[int, ...], n: int) -> Array:
    """The first `n`, when the least likely are taken first."""
    is_taken = np.zeros(shape, bool)
    chosen = []
    for row in stretches.T[np.argsort(-stretches[0], kind="stable")]:
        cells = is_taken[int(row[1]) : int(row[2]) + 1, int(row[3])]
        if not cells.any():
            cells[:] = True
            chosen.append(row)
        if len(chosen) == n:
            break
    return np.reshape(chosen, (-1, len(stretches))).T
