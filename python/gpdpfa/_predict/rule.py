"""What a rule for making a forecast provides. Its arrays are steps x features."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from gpdpfa._data.observations import Data
from gpdpfa._posterior.loadings import Loadings
from gpdpfa._predict.distribution import Counts
from gpdpfa._predict.groups import Groups
from gpdpfa._predict.periods import Periods
from gpdpfa._types import Array

NUMBERS_FOR_A_CELL = 16  # That a rule holds at once, in the sense of `chunks`


class Aggregate(NamedTuple):
    """Periods x groups: the sums' means, and the ends of their intervals."""

    mean: Array
    lower: Array
    upper: Array


class Rule(Protocol):
    @property
    def total_mean(self) -> Array: ...

    @property
    def novel_totals(self) -> Array:
        """By step: what it expects on labels that the model does not know, beyond `totals`."""

    @property
    def unseen_mean(self) -> Array:
        """By step: what it expects on all features that have not occurred, known or not."""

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

    def aggregate(self, groups: Groups, periods: Periods, level: float) -> Aggregate: ...

    def log_densities(self, more: Data, features: Array) -> Array:
        """By step; zero for one that was not observed."""
