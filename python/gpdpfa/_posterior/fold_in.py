"""The strengths of rows that are each judged alone, as documents are."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from gpdpfa._data.observations import Data
from gpdpfa._posterior.draws import columns_at
from gpdpfa._posterior.factors import Factors
from gpdpfa._posterior.loadings import Loadings, side_by_side
from gpdpfa._types import Array

ROUNDS = 100
MOST_STEPS = 2000  # As parts of a mixture


@dataclass(frozen=True)
class Mixture:
    """The parts that a row is made of."""

    loadings: Callable[[Array], Loadings]  # At any features
    usual: Array  # The strengths in an average step
    is_binary: bool

    @classmethod
    def of_factors(cls, factors: Factors) -> Self:
        observed = factors.fit.data.observed
        usual = factors.strengths[observed].mean(axis=0) if len(factors) else np.zeros(0)
        return cls(factors.loadings, usual, factors.fit.prior.binary)

    def with_steps(self, data: Data) -> "Mixture":
        """The latest fitted steps are parts too. They have what was too brief for a factor."""
        totals = data.counts.sum(axis=1)
        steps = np.flatnonzero(totals)[-MOST_STEPS:]
        shares = sparse.csc_array(data.counts[steps] / totals[steps, None])

        def loadings(features: Array) -> Loadings:
            own = self.loadings(features)
            counted = columns_at(shares, data.feature_labels, features).T
            return side_by_side([own, Loadings(counted, np.zeros(len(steps)), own.scale)])

        usual = self.usual.sum() * totals[steps] / totals[steps].sum()
        return Mixture(loadings, np.append(self.usual, usual), self.is_binary)

    def strengths(self, rows: Data, features: Array, n_rounds: int = ROUNDS) -> Array:
        """By expectation-maximisation, at the cost of the non-zeros. The prior is one count of an
        average step. `features` are the columns of `rows`."""
        cells = rows.counts.astype(float)
        gaps = rows.gaps
        exposure = rows.exposure[:, None]
        prior_rate = 1 / max(self.usual.sum(), 1e-100)
        lacking = np.flatnonzero(np.diff(gaps.indptr))
        unseen = self.loadings(features[lacking]).gather(gaps[:, lacking])
        exposed = exposure * (1 - unseen) + prior_rate
        present = np.flatnonzero(np.diff(cells.indptr))
        loadings = self.loadings(features[present])
        cells = cells[:, present].tocsr()
        steps = np.repeat(np.arange(rows.n_steps), np.diff(cells.indptr))
        result = np.tile(self.usual, (rows.n_steps, 1))
        for _ in range(n_rounds):
            means = loadings.at(exposure * result, steps, cells.indices) + 1e-100
            ratios = cells.data / (-np.expm1(-means) if self.is_binary else means)
            gathered = loadings.gather(
                sparse.csr_array((ratios, cells.indices, cells.indptr), cells.shape)
            )
            result = (exposure * result * gathered + prior_rate * self.usual) / exposed
        return result
