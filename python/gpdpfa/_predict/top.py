"""What comes next: the features that a forecast expects most of."""

from typing import Any

import numpy as np
import pandas as pd

from gpdpfa._posterior.draws import as_codes
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._predict.combinations import CombinationSearch
from gpdpfa._predict.rule import NUMBERS_FOR_A_CELL, Rule
from gpdpfa._ranking import TopN
from gpdpfa._types import Array

# The chance of a one rises with its rate, but in the chain's forecast its spread lowers it. So this
# many times the wanted combinations are found by their rates, and then scored.
SHORTLIST = 4


def top_features(
    posterior: Posterior, rule: Rule, steps: pd.Index, n: int, by: Any, new: bool
) -> pd.DataFrame:
    data = posterior.fit.data
    level = _level(data.feature_labels, by)
    has_occurred = np.diff(data.seen().indptr) > 0
    features = np.flatnonzero(~(new & has_occurred))
    if posterior.fit.prior.tensor:
        codes = [as_codes(data.feature_labels, features), *_unlisted(posterior, rule, n, level)]
        features = np.unique(np.vstack(codes), axis=0)
    labels = posterior.labels_of(features)
    n_groups = 1 if level is None else len(labels.levels[level]) + 1  # The first is for blanks.
    groups = np.zeros(len(labels), int) if level is None else 1 + labels.codes[level].astype(int)
    firsts = np.arange(len(steps))[:, None] * n_groups
    keys = np.arange(len(features))
    top = TopN(n, len(steps) * n_groups)
    for part in posterior.runs(len(features), NUMBERS_FOR_A_CELL * len(steps)):
        top.add(firsts + groups[part], keys[part], rule.mean(features[part]))
    return ranking_table(top, steps[top.lists // n_groups], labels[top.keys])


def ranking_table(top: TopN, steps: pd.Index, features: pd.Index) -> pd.DataFrame:
    """Both have a label for each entry."""
    columns = {"step": steps, "rank": top.ranks, "feature": features.to_flat_index()}
    return pd.DataFrame(columns | {"expected": top.values})


def _level(labels: pd.Index, by: Any) -> int | None:
    if by is None:
        return None
    if labels.nlevels > 1 and by in labels.names:
        return int(labels.names.index(by))
    if labels.nlevels > 1 and isinstance(by, int) and 0 <= by < labels.nlevels:
        return by
    known = f"one of {list(labels.names)}" if labels.nlevels > 1 else "but the features have none"
    raise ValueError(f"by must name a level of the features' MultiIndex ({known}), not {by!r}")


def _unlisted(posterior: Posterior, rule: Rule, n: int, level: int | None) -> list[Array]:
    """Tables of codes: the combinations that have not occurred, and may be among the leaders."""
    labels = posterior.fit.data.feature_labels
    weights, modes = rule.unlisted_terms()
    search = CombinationSearch(modes, as_codes(labels, np.arange(len(labels))), level)
    weights = weights[weights.any(axis=1)]
    # Steps that differ only by a multiple have one order.
    shares = (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
    distinct = np.unique(shares, axis=0, return_index=True)[1]
    size = SHORTLIST * n if posterior.fit.prior.binary else n
    return [found for row in weights[distinct] for found in search.leaders(row, size)]
