"""The likeliest features of a fitted step, or of a new row."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpdpfa._data.observations import Data
from gpdpfa._posterior.draws import columns_at
from gpdpfa._posterior.fold_in import Mixture
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._predict import gaps
from gpdpfa._predict.blend.shortlist import shortlists
from gpdpfa._predict.blend.within import Within
from gpdpfa._predict.ranking import Ranking
from gpdpfa._types import Array

# Beyond this many cells, thin features must get on a shortlist before they are scored.
MOST_SCORED = 1_000_000
ROUNDS = 15  # Of folding in. More would change the strengths, but hardly the ranking.


@dataclass(frozen=True)
class Request:
    candidates: Array  # As `Posterior.locate` gives them
    n: int
    level: int | None  # Each of its labels gets a list of its own.
    keeps_seen: bool


def for_fitted_steps(posterior: Posterior, steps: Array, request: Request) -> pd.DataFrame:
    data = posterior.fit.data
    features = request.candidates
    ranking = Ranking(posterior, data.step_labels[steps], features, request.n, request.level)
    present = columns_at(data.counts, data.feature_labels, features)[steps].tocsc()
    places = np.arange(len(features))
    is_large = len(steps) * len(features) > MOST_SCORED and request.level is None
    if is_large and len(posterior.factors) and not posterior.fit.prior.tensor:
        is_thick = posterior.derived(Within.of).history.is_thick[features]
        thin = places[~is_thick]
        places = places[is_thick]
        lists = list(shortlists(posterior, steps, features[thin], request.n))
        lists += [present[:, thin].nonzero()] * request.keeps_seen
        for rows, columns in lists:
            expected = gaps.of_thin_cells(posterior, steps[rows], features[thin[columns]])
            ranking.add(rows, thin[columns], expected)
    for some, expected in gaps.grids(posterior, steps, features[places]):
        if not request.keeps_seen:
            expected[present[:, places[some]].nonzero()] = 0
        ranking.add_grid(places[some], expected)
    return ranking.table()


def for_new_rows(posterior: Posterior, rows: Data, request: Request) -> pd.DataFrame:
    """Without the blend: a new row has no place in time. It has the fitted features."""
    features = request.candidates
    ranking = Ranking(posterior, rows.step_labels, features, request.n, request.level)
    if not len(posterior.factors):
        return ranking.table()
    # With all chains' factors to choose from, a row is matched better than by each chain alone.
    mixture = Mixture.of_factors(posterior.all_factors).with_steps(posterior.fit.data)
    strengths = mixture.strengths(rows, posterior.columns_of(rows), ROUNDS)
    strengths *= rows.given_exposure[:, None]
    present = columns_at(rows.counts, rows.feature_labels, features)
    places = np.arange(len(features))
    for part in posterior.runs(len(features), rows.n_steps):
        expected = mixture.loadings(features[part]).rates(strengths)
        if not request.keeps_seen:
            expected[present[:, part].nonzero()] = 0
        ranking.add_grid(places[part], expected)
    table = ranking.table()
    if posterior.fit.prior.binary:
        table["expected"] = -np.expm1(-table["expected"])
    return table
