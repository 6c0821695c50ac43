"""Ways to hide some of the data from a fit."""

from typing import Any

import numpy as np
from scipy import sparse

from gpdpfa import _checks
from gpdpfa._data.rows import with_narrow_indices
from gpdpfa._data.validation import prepare
from gpdpfa._machine import require_memory
from gpdpfa._types import Array, Seed


def hold_out_tokens(
    X: Any, fraction: float = 0.2, random_state: Seed = None
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Training and test counts that add up to X; each token is held out with this probability.

    What is missing in X is zero in both, so pass its mask to `fit` again.

    Returns
    -------
    train, test : sparse matrices of the shape of X
    """
    counts = prepare(X, binary=False).counts.tocsr()
    test = counts.copy()
    chance = _checks.fraction("fraction", fraction)
    test.data = _checks.generator(random_state).binomial(counts.data, chance)
    test.eliminate_zeros()
    return with_narrow_indices(counts - test), test


def hold_out_cells(X: Any, fraction: float = 0.1, random_state: Seed = None) -> sparse.csr_array:
    """A sparse mask over cells, zeros included, for `fit(X, missing=mask)`.

    Returns
    -------
    sparse boolean matrix of the shape of X
    """
    n_steps, n_features = np.shape(X)
    size = max(1, round(_checks.fraction("fraction", fraction) * n_steps * n_features))
    require_memory({"the held-out cells (lower fraction)": 40.0 * size})
    cells = _checks.generator(random_state).choice(n_steps * n_features, size, replace=False)
    mask = sparse.csr_array((np.ones(size, bool), divmod(cells, n_features)), (n_steps, n_features))
    return with_narrow_indices(mask)


def hold_out_steps(X: Any, fraction: float = 0.1, random_state: Seed = None) -> Array:
    """A mask over steps for `fit(X, missing=mask)`. The ends stay, so that these are gaps.

    Returns
    -------
    boolean array of shape (steps,)
    """
    n_steps = np.shape(X)[0]
    if n_steps < 3:
        raise ValueError(f"holding out steps takes at least 3, but X has {n_steps}")
    size = int(np.clip(round(_checks.fraction("fraction", fraction) * n_steps), 1, n_steps - 2))
    mask = np.zeros(n_steps, bool)
    mask[1 + _checks.generator(random_state).choice(n_steps - 2, size, replace=False)] = True
    return mask
