"""The cells, and the stretches of steps, that were least to be expected."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from gpdpfa._data.observations import Data
from gpdpfa._expectation.changes import LONGEST_EPISODE, ONE_DEVIATION, usual_size
from gpdpfa._expectation.judging import TOTAL, Cells
from gpdpfa._expectation.spread import log_density, log_p_values
from gpdpfa._types import Array

FEWEST_STRETCHES = 8  # End to end, for a series to show how its stretches usually vary


class _LeastLikely:
    """The `n` rows with the lowest `log_p` so far."""

    def __init__(self, n: int, columns: list[str]) -> None:
        self.n, self.bar = n, 0.0
        self.rows = pd.DataFrame({name: np.zeros(0, int) for name in ["log_p", *columns]})

    def add(self, *columns: Array) -> None:
        more = pd.DataFrame(dict(zip(self.rows, columns, strict=True)))
        self.rows = pd.concat([self.rows, more[more["log_p"] <= self.bar]])
        self.rows = self.rows.sort_values(list(self.rows)[:3], ignore_index=True)[: self.n]
        if len(self.rows) == self.n:
            self.bar = self.rows["log_p"].iloc[-1]

    def table(self, **labelled: pd.Index) -> pd.DataFrame:
        observed, p_values = (
            self.rows["observed"].round().astype(np.int64),
            np.exp(self.rows["log_p"]),
        )
        return self.rows.assign(**labelled, observed=observed, p_value=p_values).drop(
            columns="log_p"
        )


def _log_p(counts: Array, means: Array, excess: Array, bar: Array | float) -> Array:
    """Those that cannot reach `bar` come back as 1: a tail is at least its first term."""
    result, near = np.ones(counts.shape), means > 0
    near[near] = (
        log_density(counts[near], means[near], excess[near])
        <= np.broadcast_to(bar, near.shape)[near]
    )
    result[near] = log_p_values(counts[near], means[near], excess[near])
    return result


def find_surprises(judged: Iterable[Cells], data: Data, is_binary: bool, n: int) -> pd.DataFrame:
    found = _LeastLikely(n, ["step", "feature", "observed", "expected"])
    for cells in judged:
        counts, means = cells.counts, cells.means
        if is_binary:
            chances = np.maximum(np.where(counts > 0, means, 1 - means), 1e-300)
            log_p = np.where(means > 0, np.log(np.minimum(2 * chances, 1)), 1)
        else:
            log_p = (
                _log_p(counts, means, cells.excess, found.bar * cells.steadiness) / cells.steadiness
            )
        habits = np.log(np.clip(2 * cells.zero_habits, 1e-300, 1))
        log_p = np.where((counts == 0) & (cells.zero_habits > 0), np.maximum(log_p, habits), log_p)
        columns = np.broadcast_arrays(log_p, cells.steps, cells.features, counts, means)
        found.add(*(column[log_p <= found.bar] for column in columns))
    return found.table(
        step=data.step_labels[found.rows["step"]],
        feature=data.feature_labels[found.rows["feature"]].to_flat_index(),
    )


def find_episodes(
    judged: Iterable[Cells], data: Data, n: int, *, is_forecast: bool
) -> pd.DataFrame:
    found = _LeastLikely(n, ["first", "last", "feature", "observed", "expected"])
    for cells in judged:
        if cells.counts.ndim == 2:
            _add_stretches(found, cells, is_forecast)
    features = found.rows["feature"].to_numpy()
    labels = data.feature_labels[features].to_flat_index().astype(object)
    return found.table(
        first=data.step_labels[found.rows["first"]],
        last=data.step_labels[found.rows["last"]],
        feature=labels.where(features != TOTAL, None),
    )


def _add_stretches(found: _LeastLikely, cells: Cells, is_forecast: bool) -> None:
    """A forecast's errors share their cause, so there the deviations add up, not the variances."""
    excess = np.maximum(cells.excess, 0)
    terms = [cells.counts, cells.means, np.sqrt(excess) if is_forecast else excess]
    terms.append(
        (cells.counts == 0)
        * (cells.means > 0)
        * np.log(np.where(cells.zero_habits > 0, cells.zero_habits, 1))
    )
    running, candidates = np.cumsum(np.pad(terms, ((0, 0), (1, 0), (0, 0))), axis=1), []
    for length in range(1, min(LONGEST_EPISODE, len(excess)) + 1):
        counts, means, excess, habits = running[:, length:] - running[:, :-length]
        excess, means = excess**2 if is_forecast else excess.clip(0), means.clip(1e-100)
        errors = (counts - means) / np.sqrt(means + excess)
        if len(counts) >= FEWEST_STRETCHES * length and length > 1:
            usual = np.maximum(usual_size(errors, means > 1, ONE_DEVIATION), 1)
            excess, errors = (means + excess) * usual**2 - means, errors / usual
        # Both ends were seen, and lean the way of the whole.
        leans = np.sign(cells.counts - cells.means) * (cells.means > 0)
        is_whole = (leans[: len(counts)] * errors > 0) & (leans[length - 1 :] * errors > 0)
        first, column = np.nonzero(is_whole & (abs(errors) > 1))
        counts, means, excess, habits = (x[first, column] for x in (counts, means, excess, habits))
        log_p = _log_p(counts.round(), means, excess, found.bar)
        log_p = np.where((counts < means) & (habits < -1e-9), np.maximum(log_p, habits), log_p)
        rows = np.array([log_p, first, first + length - 1, column, counts, means])
        candidates.append(rows[:, log_p <= found.bar])
    rows, is_taken, chosen = np.hstack(candidates), np.zeros(cells.counts.shape, bool), []
    for row in rows.T[np.argsort(rows[0], kind="stable")]:
        stretch = is_taken[int(row[1]) : int(row[2]) + 1, int(row[3])]
        if not stretch.any():
            stretch[:] = True
            chosen.append(row)
        if len(chosen) == found.n:
            break
    log_p, first, last, column, counts, means = np.reshape(chosen, (-1, 6)).T
    found.add(
        log_p,
        first.astype(int),
        last.astype(int),
        cells.features[0, column.astype(int)],
        counts,
        means,
    )
