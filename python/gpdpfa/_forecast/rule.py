"""What a rule for making a forecast provides."""

from typing import Protocol

import numpy as np

from gpdpfa._data.observations import Data
from gpdpfa._posterior.loadings import Loadings
from gpdpfa._types import Array

NUMBERS_FOR_A_CELL = 8  # That a rule holds at once, in the sense of `chunks`


class Rule(Protocol):
    @property
    def total_mean(self) -> Array: ...

    def mean(self, features: Array) -> Array: ...

    def unlisted_terms(self) -> tuple[Array, list[Loadings]]:
        """Of a tensor: steps x terms, and each mode's loadings on the terms. The rate of a
        combination that has not occurred is the sum over the terms of their product."""

    def sample(self, rng: np.random.Generator, n: int, features: Array) -> Array:
        """n x horizon x features, from their joint distribution."""

    def interval(self, tail: float, features: Array) -> Array:
        """The lower and upper ends x horizon x features."""

    def sample_totals(self, rng: np.random.Generator, n: int) -> Array: ...

    def log_density(self, more: Data, features: Array) -> float: ...
