"""Features whose counts lie in the same factors."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gpdpfa._data.choosing import positions
from gpdpfa._machine import chunks
from gpdpfa._posterior.loadings import averaged
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._ranking import TopN
from gpdpfa._types import Array


def similar(posterior: Posterior, features: Any, n: int) -> pd.DataFrame:
    """By the cosine of their square-rooted counts by factor, over all chains."""
    labels, chosen, counts_of = _choose(posterior, features)
    if not len(chosen):
        raise ValueError("features is empty: name at least one")
    top = TopN(n, len(chosen))
    asked = _directions(counts_of(chosen))
    everyone = np.arange(len(labels))
    for part in posterior.runs(len(labels)) if len(posterior.factors) else ():
        others = _directions(counts_of(everyone[part])).T.tocsr()
        for some in chunks(len(chosen), others.shape[1]):
            cosines = (asked[some] @ others).tocoo()
            lists = some.start + cosines.row
            keys = part.start + cosines.col
            top.add(lists, keys, np.minimum(cosines.data, 1) * (keys != chosen[lists]))
    return pd.DataFrame(
        {
            "feature": labels[chosen[top.lists]].to_flat_index(),
            "rank": top.ranks,
            "neighbour": labels[top.keys].to_flat_index(),
            "similarity": top.values,
        }
    )


def _choose(
    posterior: Posterior, features: Any
) -> tuple[pd.Index, Array, Callable[[Array], sparse.csr_array]]:
    """What is compared, the positions asked about, and the counts by factor at any positions. In a
    tensor, text chooses among the labels of the first mode that has it."""
    labels = posterior.fit.data.feature_labels
    if not posterior.fit.prior.tensor:
        counts = posterior.derived(_counts)
        return labels, positions(features, labels, "features"), lambda chosen: counts[chosen]
    first = next(iter(features), None) if pd.api.types.is_list_like(features) else features
    if isinstance(first, str) and not isinstance(features, tuple):
        mode = next((m for m, level in enumerate(labels.levels) if first in level), 0)
        start = sum(map(len, labels.levels[:mode]))
        level = labels.levels[mode]
        counts = posterior.derived(_counts)
        return level, positions(features, level, "features"), lambda chosen: counts[start + chosen]
    chosen = posterior.positions_of(located := posterior.locate(features))
    if (chosen < 0).any():
        unknown = posterior.labels_of(located[chosen < 0]).tolist()[0]
        raise ValueError(f"features: {unknown} has not occurred, so it has no counts to compare")
    return labels, chosen, lambda chosen: _expected_counts(posterior, chosen)


def _counts(posterior: Posterior) -> sparse.csr_array:
    """Features, or a tensor's stacked labels, x the factors of all chains."""
    columns = np.arange(sum(posterior.factors.mode_sizes) or posterior.fit.data.n_features)
    by_chain = [
        averaged(factors.draws, lambda draw: draw.shapes(columns)).counted[:, factors.slots]
        for factors in posterior.factors_by_chain
    ]
    return sparse.hstack(by_chain, format="csr")


def _expected_counts(posterior: Posterior, features: Array) -> sparse.csr_array:
    """A tensor keeps no counts by combination. These are in proportion to them."""
    if not len(posterior.factors):
        return sparse.csr_array((len(features), 1))
    factors = posterior.all_factors
    return sparse.csr_array(factors.loadings(features).counted * factors.shares)


def _directions(counts: sparse.csr_array) -> sparse.csr_array:
    """The square roots of each row's shares have the length 1."""
    counts = counts.maximum(0)
    return sparse.csr_array(counts * (1 / (counts.sum(axis=1) + 1e-300))[:, None]).sqrt()
