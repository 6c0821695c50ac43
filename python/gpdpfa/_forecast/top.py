"""What comes next: the features that a forecast expects most of."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from gpdpfa._expectation.ranking import Leaders
from gpdpfa._machine import chunks
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._types import Array

MOST_COMBINATIONS = 10**8


def top_features(
    posterior: Posterior,
    mean_of: Callable[[Array], Array],
    steps: pd.Index,
    n: int,
    by: Any,
    new: bool,
) -> pd.DataFrame:
    fit = posterior.fit
    labels, level = fit.data.feature_labels, _level(fit.data.feature_labels, by)
    n_groups = 1 if level is None else len(labels.levels[level]) + 1  # The first is for blanks.
    leaders = Leaders(n, len(steps) * n_groups)
    has_occurred = np.append(np.diff(fit.data.seen().indptr) > 0, False)
    for keys in _candidates(posterior, len(steps)):
        features = _features(posterior, keys)
        if new:
            is_new = ~has_occurred[posterior.positions_of(features)]
            keys, features = keys[is_new], features[is_new]
        if len(keys):
            groups = (
                0 if level is None else 1 + posterior.labels_of(features).codes[level].astype(int)
            )
            leaders.add(np.arange(len(steps))[:, None] * n_groups + groups, keys, mean_of(features))
    found = posterior.labels_of(_features(posterior, leaders.keys))
    return leaders.table(steps[leaders.lists // n_groups], found)


def _level(labels: pd.Index, by: Any) -> int | None:
    if by is None:
        return None
    if labels.nlevels > 1 and by in labels.names:
        return int(labels.names.index(by))
    if labels.nlevels > 1 and isinstance(by, int) and 0 <= by < labels.nlevels:
        return by
    known = f"one of {list(labels.names)}" if labels.nlevels > 1 else "but the features have none"
    raise ValueError(f"by must name a level of the features' MultiIndex ({known}), not {by!r}")


def _candidates(posterior: Posterior, n_steps: int) -> Iterator[Array]:
    """Positions, or in a tensor the numbers of all combinations."""
    fit = posterior.fit
    size = (
        np.prod(fit.data.feature_labels.levshape, dtype=float)
        if fit.prior.tensor
        else fit.data.n_features
    )
    if fit.prior.tensor and size > MOST_COMBINATIONS:
        raise ValueError(
            f"this tensor has {size:,.0f} combinations, and top ranks at most "
            f"{MOST_COMBINATIONS:,}; ask to_frame(features=...) for those that matter"
        )
    for part in chunks(int(size), 4 * n_steps + len(fit.chains) * fit.prior.n_factors):
        yield np.arange(*part.indices(int(size)))


def _features(posterior: Posterior, keys: Array) -> Array:
    if not posterior.fit.prior.tensor:
        return keys
    return np.column_stack(np.unravel_index(keys, posterior.fit.data.feature_labels.levshape))
