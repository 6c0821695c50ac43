"""The density of new sequences, each step given those before it, by a particle filter.

The parameters are at their posterior means. Given the step before, a step's theta is a gamma, and
stays one as its cells are taken in turn; so a particle only chooses which factors explain a cell,
and theta is drawn once the step is over.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, logsumexp

from gpdpfa._data.axis import first_steps, sequences
from gpdpfa._data.observations import Data
from gpdpfa._posterior.draws import FullDraw
from gpdpfa._posterior.loadings import Loadings
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._predict.distribution import Counts
from gpdpfa._sampling import core
from gpdpfa._sampling.chain import UNSEEN_LOG_DISPERSION, mean_bursts
from gpdpfa._types import Array

PARTICLES = 500
LEAST_SHAPE = 1e-8  # A chain that has underflowed is improbable, not impossible.


@dataclass(frozen=True)
class Parameters:
    """The factors that hold no counts are left out."""

    loadings: Loadings  # Of latent counts
    weights: Array  # Steps x factors: lambda times the effects
    start: Array  # The first step's theta is Gam(start, 1).
    rates: Array  # The fitted c_t, from which new ones are drawn
    transitions: Array | None
    log_dispersions: Array | None


def score_sequences(posterior: Posterior, more: Data, features: Array) -> Array:
    """By step. `features` are the columns of `more`."""
    model = _parameters(posterior, more, features)
    cells = more.counts.tocsr()
    gaps = more.gaps.tocsr()
    prior = posterior.fit.prior
    rng = np.random.default_rng(posterior.fit.seed)
    by_step = np.zeros(more.n_steps)
    for part in sequences(more.lengths):
        theta = np.tile(model.start, (PARTICLES, 1))
        rates = rng.choice(model.rates, (PARTICLES, 1))
        for step in range(part.start, part.stop):
            if prior.dynamics != "shared":
                rates = rng.choice(model.rates, (PARTICLES, 1))
            if prior.dynamics == "static":
                particles = _Particles(rng, np.full(theta.shape, prior.theta_start), rates, rates)
            elif step == part.start:
                particles = _Particles(rng, theta, np.ones(rates.shape), rates)
            else:
                inherited = theta if model.transitions is None else theta @ model.transitions
                particles = _Particles(rng, inherited + prior.innovation, rates, rates)
            stored = slice(*cells.indptr[step : step + 2])
            seen = 1 - gaps[[step]].toarray()[0] if gaps.nnz else np.ones(len(features))
            weights = more.exposure[step] * model.weights[step % len(model.weights)]
            particles.observe(
                model, weights, seen, cells.indices[stored], cells.data[stored], prior.binary
            )
            by_step[step] = particles.finish()
            theta = rng.standard_gamma(particles.shapes) / particles.rates
            rates = particles.chain_rates
    return by_step


def _parameters(posterior: Posterior, more: Data, features: Array) -> Parameters:
    fit = posterior.fit
    factors = posterior.factors
    draws = posterior.reported_draws
    slots = factors.slots
    if len(slots) == 0:
        raise ValueError("no factor holds any counts, so new sequences have no density")
    lambdas = np.mean([draw.traces["lambda"][slots] for draw in draws], axis=0)
    # The fitted sequences' first steps, with an average step counted ten times.
    firsts = first_steps(fit.data.lengths)
    observed = fit.data.observed
    starts = [
        d.detail.strengths[firsts].sum(axis=0) + 10 * d.detail.strengths[observed].mean(axis=0)
        for d in draws
    ]
    levels = np.mean(starts, axis=0, dtype=float)[slots] / (len(firsts) + 10)
    loadings = factors.loadings(features)
    q = None
    if fit.prior.bursts:
        q = posterior.log_dispersions_at(features)
        # What the features leave lies on a tensor's other combinations.
        others = (1 - loadings.sums()) / mean_bursts(np.array(UNSEEN_LOG_DISPERSION))
        loadings = loadings.divided(mean_bursts(q))
        loadings = loadings.mixed(np.diag(1 / (loadings.sums() + others)))
    return Parameters(
        loadings,
        weights=lambdas * np.mean([d.effects(more.covariates)[:, slots] for d in draws], axis=0),
        start=levels / lambdas,
        rates=np.mean([_fitted_rates(posterior, draw) for draw in draws], axis=0),
        transitions=posterior.factors.transitions if fit.prior.transitions else None,
        log_dispersions=q,
    )


def _fitted_rates(posterior: Posterior, draw: FullDraw) -> Array:
    data = posterior.fit.data
    if posterior.fit.prior.dynamics == "shared":
        return np.asarray(draw.step_rates[1::2])
    return np.asarray(np.delete(draw.step_rates, first_steps(data.lengths + 1))[data.observed])


class _Particles:
    """Weighted particles, each with a gamma for every factor's theta at this step."""

    def __init__(
        self, rng: np.random.Generator, shapes: Array, rates: Array, chain_rates: Array
    ) -> None:
        self.rng = rng
        self.chain_rates = chain_rates
        self.shapes = np.maximum(shapes, LEAST_SHAPE)
        self.rates = np.broadcast_to(rates, shapes.shape).copy()
        self.log_weights = np.zeros(len(shapes))

    def observe(
        self,
        model: Parameters,
        weights: Array,
        seen: Array,
        present: Array,
        counts: Array,
        binary: bool,
    ) -> None:
        cells = (weights[:, None] * model.loadings[present].toarray() * seen[present]).T
        unseen = np.flatnonzero(seen < 1)
        exposed = weights * (1 - model.loadings[unseen].sums(1 - seen[unseen]))
        self._expose(np.maximum(exposed - cells.sum(axis=0), 0) if binary else exposed)
        for feature, cell, count in zip(present, cells, counts, strict=True):
            if binary:
                self._first_event(cell)
            elif model.log_dispersions is None:
                self._events(cell, np.full(len(self.shapes), count))
            else:
                self._bursts(cell, count, model.log_dispersions[feature])

    def finish(self) -> float:
        """The step's log density."""
        self._resample()
        return float(self.log_weights[0])

    def _expose(self, exposure: Array) -> None:
        """Conditions on no event in this exposure."""
        self.log_weights -= (self.shapes * np.log1p(exposure / self.rates)).sum(axis=1)
        self.rates += exposure

    def _first_event(self, cell: Array) -> None:
        """A one says only that there was a first event. Its time is proposed with a heavy tail."""
        self._resample_if_uneven()
        hazard = (self.shapes / self.rates) @ cell
        u = self.rng.random(len(hazard))
        time = u / (1 + hazard * (1 - u))
        self.log_weights += 2 * np.log1p(hazard * time) - np.log1p(hazard)
        self._expose(time[:, None] * cell)
        self._one_event(cell)

    def _one_event(self, cell: Array) -> None:
        odds = np.cumsum(self.shapes * cell / self.rates, axis=1)
        picks = (odds < self.rng.random((len(odds), 1)) * odds[:, -1:]).sum(axis=1)
        self.shapes[np.arange(len(picks)), picks] += 1
        self.log_weights += np.log(odds[:, -1])

    def _events(self, cell: Array, counts: Array) -> None:
        """Blocks of events that grow, each dealt at the odds that the blocks before it left."""
        self.log_weights -= gammaln(counts + 1)
        size = 1
        while counts.any():
            counts = counts[self._resample_if_uneven()]
            block = np.minimum(counts, size)
            counts = counts - block
            size += 1 + size // 2
            if (block == 1).all():
                self._one_event(cell)
                continue
            odds = self.shapes * cell / self.rates
            total = odds.sum(axis=1)
            dealt = self.rng.multinomial(block, odds / total[:, None])
            rising = (
                gammaln(self.shapes + dealt) - gammaln(self.shapes) - dealt * np.log(self.shapes)
            )
            self.log_weights += block * np.log(total) + rising.sum(axis=1)
            self.shapes += dealt

    def _bursts(self, cell: Array, count: int, q: float) -> None:
        """Their number is proposed as if the rate were known."""
        rate = np.maximum((self.shapes / self.rates) @ cell, 0.5)
        bursts = core.crt(np.full(len(rate), count), rate / q, int(self.rng.integers(2**63)))
        poisson = bursts * np.log(rate) - rate - gammaln(bursts + 1)
        means = rate * np.expm1(q) / q
        self.log_weights += Counts(means, means * np.exp(q)).log_pmf(np.array(count)) - poisson
        self._events(cell, bursts)

    def _resample_if_uneven(self) -> Array:
        weights = np.exp(self.log_weights - self.log_weights.max())
        is_even = weights.sum() ** 2 > len(weights) / 2 * (weights @ weights)
        return np.arange(len(weights)) if is_even else self._resample()

    def _resample(self) -> Array:
        size = len(self.log_weights)
        total = logsumexp(self.log_weights)
        marks = (self.rng.random() + np.arange(size)) / size
        picks = np.searchsorted(np.cumsum(np.exp(self.log_weights - total))[:-1], marks)
        self.shapes = self.shapes[picks]
        self.rates = self.rates[picks]
        self.chain_rates = self.chain_rates[picks]
        self.log_weights = np.full(size, total - np.log(size))
        return picks
