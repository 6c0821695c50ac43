"""The strengths of rows that are each judged alone, as documents are."""

import numpy as np
from scipy import sparse

from gpdpfa._data.observations import Data
from gpdpfa._posterior.factors import Factors
from gpdpfa._types import Array

ROUNDS = 100


def folded_in(factors: Factors, rows: Data, features: Array, n_rounds: int = ROUNDS) -> Array:
    """By expectation-maximisation, at the cost of the non-zeros. The prior is one count of an
    average step. `features` are the columns of `rows`."""
    fit = factors.fit
    cells, gaps = rows.seen().astype(float), rows.gaps()
    usual = factors.strengths[fit.data.observed].mean(axis=0) if len(factors) else np.zeros(0)
    exposure, prior_rate = rows.exposure[:, None], 1 / max(usual.sum(), 1e-100)
    lacking = np.flatnonzero(np.diff(gaps.indptr))
    unseen = factors.loadings(features[lacking]).gather(gaps[:, lacking])
    exposed = exposure * (1 - unseen) + prior_rate
    present = np.flatnonzero(np.diff(cells.indptr))
    loadings = factors.loadings(features[present])
    cells = cells[:, present].tocsr()
    steps = np.repeat(np.arange(rows.n_steps), np.diff(cells.indptr))
    result = np.tile(usual, (rows.n_steps, 1))
    for _ in range(n_rounds):
        means = loadings.at(exposure * result, steps, cells.indices) + 1e-100
        ratios = cells.data / (-np.expm1(-means) if fit.prior.binary else means)
        gathered = loadings.gather(
            sparse.csr_array((ratios, cells.indices, cells.indptr), cells.shape)
        )
        result = (exposure * result * gathered + prior_rate * usual) / exposed
    return result
