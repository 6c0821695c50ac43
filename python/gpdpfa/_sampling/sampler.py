"""Checks data against a prior, and hands both to the compiled sampler."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from gpdpfa._data.covariates import categorical, numeric, season
from gpdpfa._data.observations import MISSING, Data
from gpdpfa._data.rows import Rows
from gpdpfa._sampling import core
from gpdpfa._sampling.settings import FIT_SUMS, Prior
from gpdpfa._types import Array


def with_seasons(data: Data, prior: Prior) -> Data:
    """Adds the prior's seasons to the covariates, and refuses what does not suit the prior."""
    prior.check_covariates(bool(data.covariates))
    if prior.rows and data.gaps.nnz:
        raise ValueError(
            f"missing cells cannot be combined with several rows in a step: {FIT_SUMS}"
        )
    longest = max((period for period in prior.seasons if isinstance(period, int)), default=0)
    if longest > data.lengths.max():
        raise ValueError(
            f"seasons has a period of {longest}, longer than the {data.lengths.max()} "
            "steps of the data: pass a period in steps that the data cover, better twice"
        )
    labels = data.feature_labels
    if prior.tensor and labels.nlevels < 2:
        raise ValueError(
            "tensor=True needs features that are pairs or triples: pass columns that are a "
            "MultiIndex, or read a log with several feature columns (--feature twice)"
        )
    if prior.tensor and (min(codes.min() for codes in labels.codes) < 0 or not labels.is_unique):
        raise ValueError("tensor=True needs each feature once, and with no blank label")
    if prior.undirected and not (labels.nlevels == 2 and labels.levels[0].equals(labels.levels[1])):
        raise ValueError("tensor='undirected' needs pairs from one list of nodes")
    seasons = (season(period, data.step_labels, data.lengths) for period in prior.seasons)
    return replace(data, covariates=(*seasons, *data.covariates))


def mode_sizes(labels: pd.Index, prior: Prior) -> list[int]:
    """Of a tensor's Dirichlets. The ends of undirected pairs share one."""
    return list(labels.levshape[: 1 if prior.undirected else None]) if prior.tensor else []


def n_loadings(data: Data, prior: Prior) -> int:
    """In one factor, over all shards: one for each feature, or for each label of each mode."""
    return sum(mode_sizes(data.feature_labels, prior)) or data.n_features


def make_sampler(
    data: Data, prior: Prior, instruction_set: str | None = None, **options: Any
) -> "core.Sampler":
    labels = data.feature_labels
    arrays = SimpleNamespace(
        **(_no_cells() if prior.rows else _cells(data)),
        rows=_rows(data) if prior.rows else None,
        n_steps=data.n_steps,
        n_features=data.n_features,
        exposure=data.exposure,
        lengths=data.lengths,
        first_feature=data.first_feature,
        covariates=[
            (len(covariate.levels), covariate.codes) for covariate in categorical(data.covariates)
        ],
        numeric=[covariate.standardised for covariate in numeric(data.covariates)],
        undirected=prior.undirected,
        modes=list(zip(labels.levshape, labels.codes, strict=True)) if prior.tensor else [],
    )
    return core.built_for(instruction_set or core.instruction_set).Sampler(arrays, prior, **options)


def _rows(data: Data) -> Rows:
    """An empty one says nothing, and may lie in a step that is not observed."""
    rows = data.as_rows()
    return rows.take(np.flatnonzero(np.diff(rows.X.indptr)))


def _no_cells() -> dict[str, Array]:
    return dict.fromkeys(("starts", "steps", "counts", "coverage"), np.zeros(0))


def _cells(data: Data) -> dict[str, Array]:
    """A partly seen cell is stored twice: what was seen, and the rest as missing."""
    cells = data.marked_counts()
    rest = data.partial_gaps()
    starts = cells.indptr.astype(np.int64) + rest.indptr
    if rest.nnz == 0:
        return {
            "starts": starts,
            "steps": cells.indices.astype(np.int32, copy=False),
            "counts": cells.data,
            "coverage": np.zeros(0, np.float32),
        }
    own = cells.tocoo()
    seen = 1 - rest[own.row, own.col] if own.nnz else np.zeros(0)
    order = np.argsort(np.concatenate([own.col, rest.tocoo().col]), kind="stable")
    return {
        "starts": starts,
        "steps": np.concatenate([own.row, rest.indices])[order],
        "counts": np.concatenate([own.data, np.full(rest.nnz, MISSING)])[order],
        "coverage": np.maximum(np.concatenate([seen, rest.data]), 1e-30)[order],
    }
