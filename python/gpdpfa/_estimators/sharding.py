"""Plans a fit of which each MPI rank holds its own run of the features."""

from dataclasses import replace
from typing import Any

import joblib
import pandas as pd

from gpdpfa._checks import whole
from gpdpfa._data.observations import Data
from gpdpfa._estimators.parameters import Parameters, given, given_prior, plain
from gpdpfa._estimators.planning import data_to_fit, plan
from gpdpfa._sampling.fit import Fit
from gpdpfa._sampling.shards import Shards


def plan_shard(
    parameters: Parameters, X: Any, shards: Shards, n_features: int | None, **beside: Any
) -> Fit:
    """With `n_features`, X holds only this rank's. It is collective."""
    with shards.together():
        if shards.size > 1 and given_prior(parameters).tensor:
            raise ValueError("tensor cannot be combined with MPI: use threads on one machine")
        data = data_to_fit(parameters, X, is_shard=n_features is not None, **beside)[0]
        if not data.has_many_rows:
            data = _own_columns(data, n_features, shards)
        elif n_features is not None:
            raise ValueError(
                "n_features cannot be combined with several rows in a step: the ranks share the "
                "rows out, so each passes the whole matrix"
            )
    settings = {name: plain(value) for name, value in given(parameters).items()}
    facts = {
        "the model's settings": settings | {"random_state": None, "max_time": None},
        "the number of steps or features": (data.n_steps, data.n_features),
        "exposure or the missing steps": data.exposure.tobytes(),
        "lengths": data.lengths.tobytes(),
        "the rows": data.has_many_rows and joblib.hash((data.as_rows().X, data.as_rows().steps)),
        "the covariates": [
            (c.name, c.levels.tolist(), c.codes.tobytes(), c.scale) for c in data.covariates
        ],
        "the use of max_time": parameters.max_time is None,
    }
    require_agreement(facts, shards)
    blanks = data.missing.sum(axis=1)
    shards.add(blanks)
    return plan(parameters, data.without_steps(blanks == data.n_features), shards)


def require_agreement(facts: dict[str, Any], shards: Shards) -> None:
    everyones = shards.everyones(facts)
    for rank, theirs in enumerate(everyones):
        for name, value in theirs.items():
            if value != everyones[0][name]:
                raise ValueError(f"ranks 0 and {rank} disagree on {name}")


def _own_columns(data: Data, n_features: int | None, shards: Shards) -> Data:
    total = whole("n_features", data.n_features if n_features is None else n_features)
    own = shards.feature_range(total)
    labels = data.feature_labels
    if n_features is None and shards.size > 1:
        data = data.map_cells(lambda cells: cells[:, own.start : own.stop])
        labels = labels[own.start : own.stop]
    elif data.n_features != len(own):
        raise ValueError(
            f"rank {shards.rank} has {data.n_features} columns, but owns the {len(own)} of {own}"
        )
    elif isinstance(labels, pd.RangeIndex) and labels.start == 0:
        labels = pd.RangeIndex(own.start, own.stop)
    rows = data.rows if data.n_features == total else None  # A part of each row is of no use.
    return replace(
        data, rows=rows, n_features=total, first_feature=own.start, feature_labels=labels
    )
