"""Stacking (Wolpert 1992): the mixture of estimates that best predicts cells they have not seen."""

import numpy as np

from gpdpfa._types import Array

# Stopping early keeps the weights broad, and those of a group near those of all.
ROUNDS = 25
GROUP_ROUNDS = 12


def stacking_weights(
    members: Array, counts: Array, importance: Array, groups: Array, n_groups: int
) -> Array:
    """Groups x members. `members` holds an array like `counts` for each."""
    members = members.reshape(len(members), counts.size)
    is_in = np.broadcast_to(groups, counts.shape).ravel() == np.arange(n_groups)[:, None]
    # The zeros enter through these sums alone.
    sums = (is_in * importance.ravel()) @ members.T
    tokens = (importance * counts).ravel()

    def climb(cells: Array, sums: Array, start: Array, rounds: int) -> Array:
        means = members.compress(cells, axis=1) + 1e-12
        return _climb(means, tokens[cells], sums, start, rounds) if cells.any() else start

    even = np.full(len(members), 1 / len(members))
    start = 0.8 * climb(tokens > 0, sums.sum(axis=0), even, ROUNDS) + 0.2 * even
    return np.array(
        [climb(is_in[g] & (tokens > 0), sums[g], start, GROUP_ROUNDS) for g in range(n_groups)]
    )


def _climb(means: Array, tokens: Array, sums: Array, weights: Array, rounds: int) -> Array:
    """Up the Poisson likelihood, by exponentiated gradients (Kivinen and Warmuth 1997)."""
    for _ in range(rounds):
        mean = weights @ means
        gradient = means @ (tokens / mean) - sums
        gradient -= weights @ gradient
        direction = weights * gradient
        # Newton's step along that direction. That of EM would crawl on large counts.
        curvature = tokens @ (direction @ means / mean) ** 2
        steepest = np.abs(gradient[weights > 1e-3]).max()
        step = min(direction @ gradient / (curvature + 1e-30), 1 / (steepest + 1e-30))
        weights = weights * np.exp(np.clip(step * gradient, -1, 1))
        weights = np.maximum(weights / weights.sum(), 1e-6)
    return np.asarray(weights / weights.sum())
