"""The mean and variance of each cell, in a form that the cell's own count has no part in."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from gpdpfa._data.observations import Data
from gpdpfa._machine import chunks
from gpdpfa._posterior.neighbours import guide
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._types import Array

RECENT = 20  # Steps over which a feature's departure from its factors is remembered


@dataclass(frozen=True)
class Expectation:
    means: Array  # Steps x factors
    variances: Array
    loadings: Array  # Features x factors
    masses: Array  # By factor, the counts behind its loadings
    dispersions: Array  # By feature
    totals: Array  # By feature, the sum of the means that its dispersion rests on
    n_steps: int
    # With these, a fitted cell's own share of the loadings is taken out again.
    strengths: Array | None = None
    ratios: sparse.csr_array | None = None
    fitted_loadings: Array | None = None

    def at(self, steps: Array, features: Array) -> tuple[Array, Array]:
        """The cells' means, and the variances of their rates."""
        result = np.empty((2, len(steps)))
        ratios = None if self.ratios is None or not len(steps) else self.ratios[steps, features]
        for part in chunks(len(steps), 40 * len(self.masses)):
            phi, masses, means = self.loadings[features[part]], self.masses, self.means[steps[part]]
            if (
                ratios is not None
                and self.strengths is not None
                and self.fitted_loadings is not None
            ):
                own = (
                    ratios[part, None]
                    * self.strengths[steps[part]]
                    * self.fitted_loadings[features[part]]
                )
                phi, masses = np.maximum(phi * masses - own, 1e-9), np.maximum(masses - own, 1e-9)
                phi = np.minimum(phi / masses, 1)
            parts = means * phi
            result[0, part] = parts.sum(axis=1)
            result[1, part] = np.einsum(
                "ik,ik->i", phi, phi * self.variances[steps[part]]
            ) + np.einsum("ik,ik->i", parts, means * np.maximum(1 - phi, 0) / (masses + 1))
        return result[0], result[1]


def cell_rates(strengths: Array, loadings: Array, cells: sparse.coo_array) -> Array:
    rates = np.empty(cells.nnz)
    for part in chunks(cells.nnz, 40 * strengths.shape[1]):
        rates[part] = np.einsum("ik,ik->i", strengths[cells.row[part]], loadings[cells.col[part]])
    return np.maximum(rates, 1e-100)


class Evidence:
    """The fitted counts, dealt out to the factors as the model expects."""

    def __init__(self, posterior: Posterior, counts: sparse.csr_array) -> None:
        fit, factors = posterior.fit, posterior.factors
        self.posterior, self.counts, self.gaps = (
            posterior,
            sparse.coo_array(counts),
            fit.data.gaps(),
        )
        self.exposure, self.n_steps = self._exposure(fit.data), int(fit.data.observed.sum())
        self.strengths = factors.strengths * fit.data.exposure[:, None]
        self.fitted = np.ascontiguousarray(factors.components.T)
        rates = cell_rates(self.strengths, self.fitted, self.counts)
        if fit.prior.binary:
            rates = -np.expm1(-rates)
        self.ratios = sparse.csr_array((self.counts.data / rates, self.counts.coords), counts.shape)
        filled = self.ratios + self.gaps
        self.by_step = self.strengths * (filled @ self.fitted)
        self.loadings, self.masses = self.fitted, self.by_step.sum(axis=0) + 1
        if not fit.prior.tensor:
            self.loadings = fit.prior.eta + self.fitted * (filled.T @ self.strengths)
            self.masses = self.loadings.sum(axis=0)
            self.loadings /= self.masses

    def _exposure(self, data: Data) -> Array:
        draws, slots = self.posterior.reported_draws, self.posterior.factors.slots
        draws = draws[:: 1 + len(draws) // 20]
        return np.asarray(
            data.exposure[:, None]
            * sum(d.effects(data.covariates)[:, slots] for d in draws)
            / len(draws)
        )

    def of_fitted_steps(self) -> Expectation:
        """The dispersions still hold each cell's own error."""
        found = guide(self.by_step, self.exposure, None)
        variances = found.variances(found.means)
        dispersions, totals = self._dispersions(found.means, variances)
        expectation = Expectation(
            found.means, variances, self.loadings, self.masses, dispersions, totals, self.n_steps
        )
        if not self.posterior.fit.prior.tensor:
            expectation = replace(
                expectation,
                strengths=self.strengths,
                ratios=self.ratios,
                fitted_loadings=self.fitted,
            )
        return expectation

    def of_new_steps(self, more: Data) -> Expectation:
        data, exposure = self.posterior.fit.data, self._exposure(more)
        end = np.flatnonzero(data.observed)[-1] + 1
        leads = data.n_steps - end + 1 + np.arange(more.n_steps)
        tried = np.minimum(
            2 ** np.ceil(np.log2(leads)), 2 ** int(np.log2(max(end // 4, 1)))
        ).astype(int)
        guides = {
            lead: guide(self.by_step[:end], self.exposure[:end], lead) for lead in {1, *tried}
        }
        means, variances = np.zeros((2, *exposure.shape))
        for lead in np.unique(tried):
            rows = tried == lead
            means[rows] = guides[lead].last_levels * exposure[rows]
            variances[rows] = guides[lead].variances(means[rows]) * np.maximum(
                leads[rows, None] / lead, 1
            )
        past = np.zeros(self.by_step.shape)
        past[:end] = guides[1].means
        dispersions, totals = self._dispersions(past, guides[1].variances(past))
        loadings = self.loadings * self._drift(end, np.maximum(dispersions, 1))[:, None]
        unlisted = self.posterior.columns_of(more)[len(loadings) :]  # A tensor's new combinations
        if len(unlisted):
            loadings = np.vstack([loadings, self.posterior.factors.loadings(unlisted).T])
            dispersions = np.append(dispersions, np.full(len(unlisted), np.median(dispersions)))
            totals = np.append(totals, np.ones(len(unlisted)))
        return Expectation(
            means, variances, loadings, self.masses, dispersions, totals, self.n_steps
        )

    def _drift(self, end: int, dispersions: Array) -> Array:
        """Each feature's recent counts over its factors', where that is beyond chance."""
        if self.posterior.fit.prior.binary:
            return np.ones(len(dispersions))
        recency = np.exp(np.minimum(np.arange(len(self.by_step)) - end, 0) / RECENT)
        weighted = recency[:, None] * self.by_step
        expected = ((weighted.sum(axis=0) - self.gaps.T @ weighted) * self.loadings).sum(
            axis=1
        ) + 1e-9
        excess = recency @ self.counts - expected
        return np.asarray(
            1
            + excess
            / expected
            * np.clip(
                1 - 2 * (1 + np.sqrt(dispersions)) * np.maximum(expected, 1) / (excess**2 + 1e-9),
                0,
                0.99,
            )
        )

    def _dispersions(self, means: Array, variances: Array) -> tuple[Array, Array]:
        """Squared errors over means, less what the rates' own spread explains.

        Zeros need no visit.
        """
        phi, counts, gaps = self.loadings, self.counts, self.gaps.tocoo()
        size, unseen = len(phi), cell_rates(means, phi, gaps)
        seen = 1 - self.gaps[counts.row, counts.col] if gaps.nnz and counts.nnz else 1
        squares = np.einsum("vk,vk->v", phi @ (means.T @ means), phi) - phi**2 @ variances.sum(
            axis=0
        )
        squares += np.bincount(
            counts.col,
            counts.data * (counts.data - 2 * seen * cell_rates(means, phi, counts)),
            size,
        )
        squares -= np.bincount(gaps.col, (1 - (1 - gaps.data) ** 2) * unseen**2, size)
        totals = phi @ means.sum(axis=0) - np.bincount(gaps.col, gaps.data * unseen, size)
        totals = np.maximum(totals, 0) + 1
        return (squares + 1) / totals, totals
