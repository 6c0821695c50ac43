"""What comes next: the features that a forecast expects most of."""

from typing import Any

import numpy as np
import pandas as pd

from gpdpfa._checks import warn
from gpdpfa._data.choosing import level_number
from gpdpfa._data.pairs import oriented
from gpdpfa._posterior.draws import as_codes
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._predict.combinations import CombinationSearch, undirected_loops
from gpdpfa._predict.ranking import Ranking, candidates
from gpdpfa._predict.rule import NUMBERS_FOR_A_CELL, Rule
from gpdpfa._types import Array

# The chance of a one rises with its rate, but in the chain's forecast its spread lowers it. So this
# many times the wanted combinations are found by their rates, and then scored.
SHORTLIST = 4


def top_features(
    posterior: Posterior, rule: Rule, steps: pd.Index, n: int, *, by: Any, among: Any, new: bool
) -> pd.DataFrame:
    labels = posterior.fit.data.feature_labels
    is_tensor = posterior.fit.prior.tensor
    level = None if by is None else level_number(labels, by)
    features = candidates(posterior, among)
    if new and labels.nlevels > 1 and not is_tensor:
        warn(
            "a flat model knows only the pairs that X lists, and cannot tell new ones apart: "
            "ranking new pairs needs a tensor, so fit with tensor=True (--tensor)"
        )
    if new:
        has_occurred = np.append(posterior.has_occurred, False)
        features = features[~has_occurred[posterior.positions_of(features)]]
    if is_tensor and among is None:
        codes = [as_codes(labels, features), _unlisted(posterior, rule, n, level)]
        features = np.unique(np.vstack(codes), axis=0)
    ranking = Ranking(posterior, steps, features, n, level)
    places = np.arange(len(features))
    for part in posterior.runs(len(features), NUMBERS_FOR_A_CELL * len(steps)):
        ranking.add_grid(places[part], rule.mean(features[part]))
    return ranking.table()


def _unlisted(posterior: Posterior, rule: Rule, n: int, level: int | None) -> Array:
    """Rows of codes: the combinations that have not occurred, and may be among the top n."""
    labels = posterior.fit.data.feature_labels
    prior = posterior.fit.prior
    weights, modes = rule.unlisted_terms()
    size = SHORTLIST * n if prior.binary else n
    excluded = as_codes(labels, np.arange(len(labels)))
    found = [excluded[:0]]
    if prior.undirected:
        loops = undirected_loops(posterior)
        found.append(loops[~posterior.self_loops.among(loops)])
        # The search meets each pair in both orders.
        excluded = np.vstack([excluded, excluded[:, ::-1], loops])
        modes = modes * 2
        size *= 2 if level is None else 1
    search = CombinationSearch(modes, excluded, posterior.self_loops, level)
    weights = weights[weights.any(axis=1)]
    # Steps that differ only by a multiple have one order.
    shares = (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
    for row in weights[np.unique(shares, axis=0, return_index=True)[1]]:
        found += search.top_n(row, size)
    codes = np.vstack(found)
    return oriented(labels.levels[0], codes) if prior.undirected else codes
