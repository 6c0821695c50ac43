"""The two variates that the model needs and NumPy lacks."""

from typing import Any

import numpy as np

from gpdpfa._checks import MAX_COUNT, seed_from
from gpdpfa._sampling import core
from gpdpfa._types import Array, Seed

__all__ = ["crt", "truncated_poisson"]

_Size = int | tuple[int, ...] | None


def crt(m: Any, r: Any, size: _Size = None, random_state: Seed = None) -> Any:
    """The number of tables that `m` customers open in a Chinese restaurant of concentration `r`.

    Exact, in about sqrt(m) steps. Arguments broadcast as in NumPy; r = 0 is the limit.

    Returns
    -------
    integer array of shape `size`, or by default of the arguments' shape
    """
    m, r = _broadcast(size, _checked("m", m, MAX_COUNT, whole=True), _checked("r", r, 1e300))
    return core.crt(m.ravel(), r.ravel(), seed_from(random_state)).reshape(m.shape)[()]


def truncated_poisson(rate: Any, size: _Size = None, random_state: Seed = None) -> Any:
    """A Poisson count, given that it is at least 1. A rate of 0 is the limit, and gives 1.

    Returns
    -------
    integer array of shape `size`, or by default of the arguments' shape
    """
    (rate,) = _broadcast(size, _checked("rate", rate, MAX_COUNT))
    return core.truncated_poisson(rate.ravel(), seed_from(random_state)).reshape(rate.shape)[()]


def _checked(name: str, values: Any, largest: float, *, whole: bool = False) -> Array:
    array = np.asarray(values, float)
    valid = (array >= 0) & (array <= largest) & (array == np.floor(array) if whole else True)
    if not valid.all():
        kind = "a whole number" if whole else "a number"
        raise ValueError(f"{name} must be {kind} from 0 to {largest:.3g}, not {array[~valid][0]}")
    return array


def _broadcast(size: _Size, *arrays: Array) -> list[Array]:
    shape = np.broadcast_shapes(*(array.shape for array in arrays)) if size is None else size
    return [np.broadcast_to(array, shape) for array in arrays]
