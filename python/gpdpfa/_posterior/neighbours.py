"""A factor's count at a step, as other steps would have it.

Fitted strengths have seen the step itself.
"""

from dataclasses import dataclass

import numpy as np
import scipy  # Its signal module is large, and loads on first use.
from scipy.special import expit

from gpdpfa._types import Array

MEMORIES = (0.5, 1.5, 4, 12, 40, 200)
DISPERSIONS = np.concatenate([[1, 1.2, 1.5], np.geomspace(2, 1e6, 20)])
SQUARED_VARIATIONS = np.concatenate([[0], np.geomspace(1e-4, 4, 11)])
STRETCH = 400
MOST_STEPS = 600  # To fit the spread on
LOG_OUTLIER = np.log(1e-5)  # The density of an outlier, on the scale of standard errors


@dataclass(frozen=True)
class Guide:
    """Steps x factors, and then by factor."""

    means: Array
    last_levels: Array  # Per unit of exposure, after the last step
    dispersions: Array
    squared_variations: Array

    def variances(self, means: Array) -> Array:
        """Of the rate, so without Poisson noise."""
        return np.asarray((self.dispersions - 1) * means + self.squared_variations * means**2)


def guide(counts: Array, exposure: Array, lead: int | None) -> Guide:
    """From the steps on both sides, or from those at least `lead` before.

    Outliers guide no other step.
    """
    usable = np.flatnonzero(exposure.any(axis=1))
    usable = usable[usable >= (lead or 0)] if usable[-1] >= (lead or 0) else usable
    judged = usable[np.unique(np.linspace(0, len(usable) - 1, MOST_STEPS).astype(int))]
    # A long series chooses its memories on stretches spread over it.
    stretches = np.arange(len(counts)) // STRETCH % (1 + len(counts) // (10 * STRETCH)) == 0
    weights, means, last = np.ones(counts.shape), np.zeros(counts.shape), np.zeros(counts.shape[1])
    for _ in range(3):
        memories = _best_memories(counts[stretches], exposure[stretches], weights[stretches], lead)
        for memory in np.unique(memories):
            own = memories == memory
            levels, last[own] = _levels(
                weights[:, own] * counts[:, own], weights[:, own] * exposure[:, own], memory, lead
            )
            means[:, own] = levels * exposure[:, own]
        errors = _errors(counts, means)
        dispersions, variations = _spread(errors[judged], means[judged])
        weights = expit(-(errors**2) / (dispersions + variations * means) / 2 - LOG_OUTLIER) + 1e-9
    return Guide(means, last, dispersions, variations)


def _best_memories(counts: Array, exposure: Array, weights: Array, lead: int | None) -> Array:
    tried = (_levels(weights * counts, weights * exposure, memory, lead)[0] for memory in MEMORIES)
    losses = [
        (weights * np.abs(_errors(counts, levels * exposure)))[lead:].sum(axis=0)
        for levels in tried
    ]
    return np.array(MEMORIES)[np.argmin(losses, axis=0)]


def _levels(counts: Array, exposure: Array, memory: float, lead: int | None) -> tuple[Array, Array]:
    keep = np.exp(-1 / memory)
    both = np.stack([counts, exposure])
    before = scipy.signal.lfilter([1], [1, -keep], both, axis=1)
    sums = np.zeros(both.shape)
    sums[:, lead or 1 :] = before[:, : max(len(counts) - (lead or 1), 0)]
    if lead is None:
        sums[:, :-1] += scipy.signal.lfilter([1], [1, -keep], both[:, ::-1], axis=1)[:, ::-1][:, 1:]
    # A little of the other steps' overall level, so that a quiet stretch does not expect exactly
    # zero.
    prior = 0.01 * exposure.mean(axis=0) + 1e-300
    totals = both.sum(axis=1, keepdims=True)
    overall = (np.maximum(totals[0] - counts, 0) + 0.5) / (
        np.maximum(totals[1] - exposure, 0) + prior
    )
    return (sums[0] + prior * overall) / (sums[1] + prior), (
        before[0, -1] + prior * overall[-1]
    ) / (before[1, -1] + prior)


def _errors(counts: Array, means: Array) -> Array:
    """About standard normal for Poisson counts."""
    return np.asarray(2 * (np.sqrt(counts + 0.375) - np.sqrt(means + 0.375)))


def _spread(errors: Array, means: Array) -> tuple[Array, Array]:
    """Steps that expect almost nothing cannot show it, and count for little."""
    telling, squares = np.minimum(means, 1), errors**2
    evidence = np.empty((len(DISPERSIONS), len(SQUARED_VARIATIONS), means.shape[1]))
    for i, dispersion in enumerate(DISPERSIONS):
        variances = dispersion + SQUARED_VARIATIONS[:, None, None] * means
        evidence[i] = (
            telling * (np.maximum(-squares / variances / 2, LOG_OUTLIER) - np.log(variances) / 2)
        ).sum(axis=1)
    rows, columns = np.divmod(
        evidence.reshape(-1, means.shape[1]).argmax(axis=0), len(SQUARED_VARIATIONS)
    )
    return DISPERSIONS[rows], SQUARED_VARIATIONS[columns]
