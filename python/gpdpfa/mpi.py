"""One chain over the ranks of an MPI communicator, each with its own features or rows.

All ranks must make the same calls. An error on one is raised on all.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from gpdpfa._checks import whole
from gpdpfa._data.dataset import Dataset
from gpdpfa._data.labels import joined
from gpdpfa._estimators.base import Estimator, adopt, fit_of, sample
from gpdpfa._estimators.model import Model
from gpdpfa._estimators.planning import controls_for
from gpdpfa._estimators.restore import load_shard
from gpdpfa._estimators.sharding import plan_shard, require_agreement
from gpdpfa._reading.matrix_shard import read_columns
from gpdpfa._sampling.chain import BY_FEATURE, Chain, Draw
from gpdpfa._sampling.fit import Fit
from gpdpfa._sampling.loop import Callback
from gpdpfa._sampling.shards import Shards, share_of
from gpdpfa._types import Array, PathLike

__all__ = ["feature_range", "fit", "gather", "load", "read_shard"]


def feature_range(n_features: int, comm: Any) -> range:
    """The columns that this rank owns. The range can be empty.

    Returns
    -------
    range of column positions
    """
    return share_of(whole("n_features", n_features), comm.rank, comm.size)


def read_shard(path: PathLike, comm: Any) -> tuple[Dataset, int]:
    """This rank's columns of a SciPy .npz file.

    The file is streamed, so no rank holds more than its own columns.

    Returns
    -------
    Dataset of shape (steps, this rank's features), and the number of features in all
    """
    shards = Shards(comm)
    with shards.together():
        return read_columns(path, shards.feature_range)


def fit(
    model: Model,
    X: Any,
    comm: Any,
    *,
    n_features: int | None = None,
    times: Any = None,
    every: str | int | None = None,
    missing: Any = None,
    exposure: Any = None,
    lengths: Any = None,
    covariates: Any = None,
    callback: Callback | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 60.0,
) -> Model:
    """`model.fit`, with the same bits, over the ranks.

    With `n_features`, `X` and any mask over cells hold only this rank's `feature_range`; without,
    every rank passes the whole matrix. The model stays sharded: `components_` and `rate` cover
    this rank's features, while `save` and `resume` are collective.

    Where a step has several rows, the ranks share those out instead. Each then passes the whole
    matrix, and gets all the features.

    Returns
    -------
    `model`, fitted
    """
    shards = Shards(comm)
    with shards.together():
        controls = controls_for(model, callback, checkpoint, checkpoint_every, shards.rank)
    is_unwatched = callback is None and checkpoint is None
    require_agreement({"the use of a callback or checkpoint": is_unwatched}, shards)
    beside = {
        "times": times,
        "every": every,
        "missing": missing,
        "exposure": exposure,
        "lengths": lengths,
        "covariates": covariates,
    }
    return sample(model, plan_shard(model, X, shards, n_features, **beside), controls)


def load(path: PathLike, comm: Any) -> Estimator:
    """This rank's shard of a saved model, whatever number of ranks wrote it.

    Returns
    -------
    The fitted estimator, with this rank's features
    """
    return load_shard(path, Shards(comm))


def gather(model: Model) -> Model | None:
    """Joins the shards into one model.

    Returns
    -------
    Model on rank 0, and None on the others
    """
    own = fit_of(model)
    parts = list(own.feature_shards.to_first(replace(own, shards=Shards())))
    if own.shards.rank > 0:
        return None
    whole_model = type(model)(**model.get_params())
    adopt(whole_model, parts[0] if own.prior.rows else _join_fits(parts))
    return whole_model


def _join_fits(parts: list[Fit]) -> Fit:
    data = parts[0].data.with_cells(
        sparse.hstack([part.data.counts for part in parts], "csc"),
        sparse.hstack([part.data.gaps for part in parts], "csc"),
    )
    data = replace(data, feature_labels=joined([part.data.feature_labels for part in parts]))
    chains = [_join_chains(c) for c in zip(*(part.chains for part in parts), strict=True)]
    return replace(parts[0], data=data, chains=chains)


def _join(parts: list[dict[str, Any]]) -> dict[str, Array]:
    return {
        name: np.concatenate([part[name] for part in parts])
        for name in BY_FEATURE
        if name in parts[0]
    }


def _join_chains(chains: tuple[Chain, ...]) -> Chain:
    draws = []
    for parts in zip(*(chain.draws for chain in chains), strict=True):
        first = parts[0]
        detail = first.detail and replace(first.detail, **_join([vars(p.detail) for p in parts]))
        draws.append(Draw(first.traces, first.nbytes, detail))
    states = [chain.state for chain in chains if chain.state is not None]
    return Chain(states[0] | _join(states) if states else None, draws, chains[0].scores)
