"""What the factors give, over a window of steps, in the form that the filters take as offsets."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from gpdpfa._data.covariates import Covariate
from gpdpfa._posterior.factors import modes_side_by_side
from gpdpfa._posterior.loadings import Loadings
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._types import Array

FEWEST_CYCLES = 2
MOST_DRAWS = 20  # For the mean of the effects


class Basis:
    """The factors of all chains stand side by side, each with its share of the weight."""

    def __init__(self, posterior: Posterior, rows: Array) -> None:
        """The last of the `rows` may lie beyond the data, and is then unobserved."""
        data = posterior.fit.data
        self.posterior, self.rows = posterior, rows
        self.chains = [factors for factors in posterior.factors_by_chain if len(factors)]
        self.modes = modes_side_by_side(self.chains)
        self.counts, self.gaps = (
            sparse.csc_array(x[rows[0] : rows[-1] + 1], dtype=float)
            for x in (data.seen(), data.gaps())
        )
        for cells in (self.counts, self.gaps):
            cells.resize(len(rows), cells.shape[1])
        self.exposure, rows = np.append(data.exposure, 0)[rows], np.minimum(rows, data.n_steps - 1)
        self.covariates = [covariate.at(rows) for covariate in data.covariates]
        # Where cycles repeat, the filters find the seasons: the posterior's effects have seen
        # every step, so they could not be tried fairly.
        self.seasons = [
            c for c in self.covariates if c.period and FEWEST_CYCLES * c.period <= len(rows)
        ]
        self.n_steps = len(self.exposure)
        # Steps x factors, per unit of exposure
        self.strengths = (
            np.hstack([f.strengths[rows] for f in self.chains]) / len(self.chains) + 1e-30
        )
        self.allocated = self._allocate(self.strengths * self.exposure[:, None])
        self.effects = self.effects_at(self.covariates)
        exposed = (self.exposure[:, None] * self.effects).sum(axis=0)
        self.mix = (self.allocated.sum(axis=0) + 1e-9) / (exposed + 1e-100)  # Each one's mean level

    def loadings(self, features: Array) -> Loadings:
        return self.posterior.all_factors.loadings(features)

    def effects_at(self, covariates: Sequence[Covariate]) -> Array:
        """Steps x factors, or a single row of ones: the effects of all but `seasons`."""
        names, tables = {season.name for season in self.seasons}, []
        fitted, covariates = (
            [c for c in x if c.name not in names] for x in (self.covariates, covariates)
        )
        for factors in self.chains:
            draws = factors.draws[:: 1 + len(factors.draws) // MOST_DRAWS]
            # Only ratios bear on the data, so each draw's own scale is taken out.
            tables.append(
                sum(
                    (d.effects(covariates) / (d.effects(fitted).mean(axis=0) + 1e-100))[
                        :, factors.slots
                    ]
                    for d in draws
                )
                / len(draws)
            )
        return np.hstack(tables) + 1e-12

    def _allocate(self, rates: Array) -> Array:
        """Steps x factors: each count divided as the model expects, and the gaps filled in."""
        ratios = np.zeros(rates.shape)
        features = np.arange(self.counts.shape[1])
        for part in self.posterior.runs(len(features)):
            loadings = self.loadings(features[part])
            cells, gaps = (x[:, part].tocsr().tocoo() for x in (self.counts, self.gaps))
            cells.data = cells.data / (loadings.at(rates, *cells.coords) + 1e-100)
            if self.posterior.fit.prior.binary:
                means = loadings.at(rates, *gaps.coords) + 1e-100
                gaps.data = gaps.data * -np.expm1(-means) / means
            ratios += loadings.gather(cells + gaps)
        return np.asarray(rates * ratios)


def whole_basis(posterior: Posterior) -> Basis:
    return Basis(posterior, np.arange(posterior.fit.data.n_steps))
