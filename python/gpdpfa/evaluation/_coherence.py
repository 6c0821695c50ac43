"""Whether a factor's leading features occur together."""

from typing import Any

import numpy as np
from scipy import sparse

from gpdpfa._checks import whole
from gpdpfa._estimators.base import posterior_of
from gpdpfa._estimators.batches import as_new_rows
from gpdpfa._estimators.model import Model
from gpdpfa._posterior.consensus import reported
from gpdpfa._types import Array


def coherence(X: Any, model: Model, n: int = 10) -> Array:
    """Each factor's normalised pointwise mutual information (NPMI; Bouma 2009), over the pairs of
    its `n` leading features, in the rows of X.

    A pair has 1 if each occurs only with the other, 0 if they are independent, and -1 if they never
    meet. X is a matrix with the fitted features, or a `Dataset`, whose `rows` count if it has any.

    Returns
    -------
    array of shape (active factors,); higher is better
    """
    posterior = posterior_of(model)
    if posterior.fit.prior.tensor or posterior.fit.data.n_features < 2:
        raise ValueError("coherence needs a matrix of several features, and not a tensor")
    leaders = reported(posterior).modes[0].top(whole("n", n, 2))
    return mean_npmi(as_new_rows(posterior.fit, X, None).X, leaders)


def mean_npmi(rows: sparse.csr_array, leaders: Array) -> Array:
    """`leaders` is factors x positions of features."""
    present = sparse.csc_array(rows > 0, dtype=float)
    first, second = np.triu_indices(leaders.shape[1], 1)
    scores = np.zeros(len(leaders))
    for k, features in enumerate(leaders):
        own = present[:, features]
        chances = (own.T @ own).toarray() / present.shape[0]
        together = chances[first, second]
        with np.errstate(divide="ignore", invalid="ignore"):
            apart = chances[first, first] * chances[second, second]
            pairs = np.log(together / apart) / -np.log(together)
        scores[k] = np.select([together == 0, together == 1], [-1, 1], pairs).mean()
    return scores
