"""What a rule for making a forecast provides. Its arrays are steps x features."""

from typing import Protocol

import numpy as np
from scipy import sparse

from gpdpfa._data.observations import Data
from gpdpfa._posterior.loadings import Loadings
from gpdpfa._predict.distribution import Counts
from gpdpfa._types import Array

NUMBERS_FOR_A_CELL = 16  # That a rule holds at once, in the sense of `chunks`


class Rule(Protocol):
    @property
    def total_mean(self) -> Array: ...

    @property
    def novel_totals(self) -> Array:
        """By step: what it expects on labels that the model does not know, beyond `totals`."""

    def mean(self, features: Array) -> Array: ...

    def counts(self, features: Array) -> Counts: ...

    def zero_inflation(self, features: Array) -> Array:
        """By feature: the chance of a zero is at least this."""

    def totals(self, gaps: sparse.csc_array) -> Counts:
        """By step, without these parts of the cells."""

    def unlisted_terms(self) -> tuple[Array, list[Loadings]]:
        """Of a tensor: steps x terms, and each mode's loadings on the terms. The rate of a
        combination that has not occurred is the sum over the terms of their product."""

    def sample(self, rng: np.random.Generator, n: int, features: Array) -> Array:
        """n x steps x features, from their joint distribution."""

    def interval(self, tail: float, features: Array) -> Array:
        """The lower and upper ends x steps x features."""

    def total_interval(self, level: float) -> Array: ...

    def log_density(self, more: Data, features: Array) -> float: ...
