"""Weights for a mixture of estimates, by how well they foretold cells that they had not seen."""

import numpy as np

from gpdpfa._types import Array

# Stopping early keeps the weights broad, and those of a group near those of all.
ROUNDS, GROUP_ROUNDS = 25, 12


def learn_weights(
    members: Array, counts: Array, importance: Array, groups: Array, n_groups: int
) -> Array:
    """Groups x members. `members` holds an array like `counts` for each."""
    groups, members = (
        np.broadcast_to(groups, counts.shape).ravel(),
        members.reshape(len(members), -1),
    )
    counts, importance = counts.ravel(), importance.ravel()
    even = np.full(len(members), 1 / len(members))
    pooled = _climb(members, counts, importance, even, ROUNDS)
    return np.array(
        [
            _climb(
                members[:, own],
                counts[own],
                importance[own],
                0.8 * pooled + 0.2 * even,
                GROUP_ROUNDS,
            )
            for own in groups == np.arange(n_groups)[:, None]
        ]
    )


def _climb(members: Array, counts: Array, importance: Array, weights: Array, rounds: int) -> Array:
    """Up the Poisson likelihood, by exponentiated gradients (Kivinen and Warmuth 1997)."""
    tokens = importance * counts
    if not tokens.any():
        return weights
    sums, means, tokens = members @ importance, members[:, tokens > 0] + 1e-12, tokens[tokens > 0]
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
