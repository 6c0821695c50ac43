"""The blend at the fitted steps: each cell as the other steps predict it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from gpdpfa._machine import chunks
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._predict.blend import hazard, spread
from gpdpfa._predict.blend.fit import Blend, fit_blend, stacks
from gpdpfa._predict.blend.history import History, View
from gpdpfa._predict.blend.noise import Noise
from gpdpfa._predict.distribution import TINY, Counts
from gpdpfa._types import Array

NUMBERS_EACH = 32  # For a cell of a thin feature, in the sense of `chunks`
IF_ALL_EMPTY = 50  # In counts; see `_ceilings`.
TOTAL_PRIOR = 1  # In counts: how far a step's total leans on its neighbours'


@dataclass(frozen=True)
class HeldOut:
    """Cells as the other steps predict them. The arrays broadcast: a grid, or lists of cells."""

    steps: Array
    features: Array
    rates: Array  # For a unit of exposure
    noise: Noise | None  # Binary cells need none.

    def counts(self, exposure: Array) -> Counts:
        means = self.rates * exposure
        return self.noise.around(means) if self.noise else Counts.of_chances(-np.expm1(-means))


class Within:
    def __init__(self, blend: Blend) -> None:
        self.blend = blend
        self.history = blend.history

    @classmethod
    def of(cls, posterior: Posterior) -> Self:
        return cls(fit_blend(History.of(posterior, View.BOTH_SIDES), View.BOTH_SIDES))

    @classmethod
    def of_ordinary_cells(cls, posterior: Posterior) -> Self:
        return cls(fit_blend(History.of(posterior, View.ORDINARY), View.ORDINARY))

    @classmethod
    def of_ordinary_shares(cls, posterior: Posterior) -> Self:
        return cls(fit_blend(History.of(posterior, View.ORDINARY).given_totals(), View.ORDINARY))

    def grids(self, steps: Array, features: Array) -> Iterator[tuple[Array, HeldOut]]:
        """Places among the features, and the steps x those."""
        is_thick = self.history.is_thick[features]
        places = np.flatnonzero(is_thick)
        for part, stack in stacks(self.blend, features[places]):
            assert self.blend.thick
            levels = stack.levels(self.blend.thick.weights, steps)[0]
            rates = levels * stack.series.pattern.held_out[steps]
            noise = spread.of_thick(self.blend, stack, self._noise_by_group)
            yield places[part], HeldOut(steps[:, None], features[None, places[part]], rates, noise)
        places = np.flatnonzero(~is_thick)
        for part in chunks(len(places), NUMBERS_EACH * len(steps)):
            chosen = features[places[part]]
            listed = self._listed(np.tile(steps, len(chosen)), np.repeat(chosen, len(steps)))
            rates = listed.rates.reshape(len(chosen), len(steps)).T
            yield places[part], HeldOut(steps[:, None], chosen[None], rates, listed.noise)

    def lists(self, steps: Array, features: Array) -> Iterator[tuple[slice, HeldOut]]:
        """Parts of a list of thin features' cells."""
        for part in chunks(len(steps), NUMBERS_EACH):
            yield part, self._listed(steps[part], features[part])

    def _listed(self, steps: Array, features: Array) -> HeldOut:
        thin = self.blend.thin
        design = thin.terms.at(steps, steps, features)
        rates = thin.terms.rates(thin.coefficients[0] @ design)
        rates *= self.blend.total.series.pattern.held_out[steps, 0]
        is_alone = design[hazard.WAS_SEEN] == 0
        rates[is_alone] = np.minimum(
            rates[is_alone], self._ceilings(steps[is_alone], features[is_alone])
        )
        return HeldOut(steps, features, rates, self._thin_noise)

    def _ceilings(self, steps: Array, features: Array) -> Array:
        """On the rates of features that have no other count.

        Where features are listed because they occurred, such a cell is never zero, and the
        regression expects far too much. So a feature gets one count over its gaps, and one over its
        steps; more there only as far as empty features show that the list was not made that way.
        """
        history = self.history
        course = self._total_rates
        is_missing = history.exposure == 0
        means = course * np.where(is_missing, self.blend.thin.terms.unit, history.exposure)
        sums = np.full(len(steps), means.sum() / (1 + IF_ALL_EMPTY * np.mean(history.sizes == 0)))
        if len(steps) and (history.gaps.nnz or is_missing.any()):
            in_gaps = means[is_missing].sum() + ((means * ~is_missing) @ history.gaps)[features]
            sums = np.where(is_missing[steps] | (history.gaps[steps, features] == 1), in_gaps, sums)
        return np.asarray(course[steps] / (sums + TINY))

    @cached_property
    def totals(self) -> Counts:
        """In one column, of the cells that were seen."""
        return spread.of_total(self.blend).around(self._total_means[:, None])

    @cached_property
    def total_ratios(self) -> Array:
        """By step: its total over what the other steps predict."""
        return np.asarray((self.history.totals + TOTAL_PRIOR) / (self._total_means + TOTAL_PRIOR))

    @cached_property
    def _total_rates(self) -> Array:
        """By step, for a unit of exposure."""
        total = self.blend.total
        return np.asarray(total.levels[0, :-1, 0] * total.series.pattern.held_out[:, 0])

    @cached_property
    def _total_means(self) -> Array:
        return np.asarray(self._total_rates * self.blend.total.series.exposure[:, 0])

    @cached_property
    def _noise_by_group(self) -> Array:
        return spread.of_groups(self.blend)

    @cached_property
    def _thin_noise(self) -> Noise | None:
        return None if self.history.is_binary else spread.of_thin(self.blend)
