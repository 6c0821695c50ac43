"""Fits a run's schedule to `early_stopping` and `max_time`, while it runs."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpdpfa._sampling import core
from gpdpfa._sampling.fit import Fit
from gpdpfa._sampling.settings import Schedule

SWEEPS_PER_SCORE = 5
SHORTEST_BURNIN = 100  # The least that has a search
FEWEST_DRAWS = 8  # In a chain, for split R-hat and for the halves that are compared
# Over all chains: a 95% interval needs 39.
FEWEST_DRAWS_IN_ALL = 40
SHORTEST_SAMPLING = 20  # Sweeps that a chain's first draws are spread over
# A small problem's sweeps are nearly free, and its scores are noisy: the burn-in gets at least this
# many cells' worth of sweeps, which is about a second, and the draws a quarter of that.
LEAST_WORK = 3e7
STRENGTH_WORK = 3  # What a step of one factor costs, in cells
ROW_COUNT_WORK = 3  # And what a count of a row does
MOST_IN_A_CELL = 32  # From so many counts on, a row costs its cells.
# In nats for each latent count, and so a share of perplexity: what the last third of a burn-in
# must gain for it to be doubled.
LEAST_GAIN = 0.004
IMPATIENCE = 1.5  # A longer wait must gain more: by this power of its work.


class Pacer:
    """Early stopping reads the chains alone, at sweeps that are fixed in advance. So the same seed
    stops at the same sweep, however the run is divided or broken off."""

    def __init__(
        self, fit: Fit, deadline: float | None, has_settled: Callable[[Fit], bool]
    ) -> None:
        self.fit = fit
        self.deadline = deadline
        self.has_settled = has_settled
        self.start = fit.sweeps
        self.marks = [(self.start, time.monotonic())]
        if fit.stops_early:
            shards = fit.feature_shards
            own = int(fit.data.counts.sum()) + fit.data.gaps.nnz
            self.n_counts = max(sum(shards.everyones(own)), 1)
            cells = sum(shards.everyones(fit.data.n_entries))
            self.shortest_burnin = SHORTEST_BURNIN
            if fit.prior.rows:
                rows = fit.data.as_rows()
                cells = ROW_COUNT_WORK * min(own, MOST_IN_A_CELL * rows.X.nnz) + fit.data.n_features
                sizes = (len(rows), fit.data.n_features, fit.prior.n_factors)
                # Themes gain from the sweeps that a sample of the rows saves.
                if not fit.prior.takes_ones and core.most_halvings(own, *sizes, False):
                    self.shortest_burnin *= 2
            work = cells + STRENGTH_WORK * fit.data.n_steps * fit.prior.n_factors
            self.fewest_sweeps = LEAST_WORK / work

    def next_stop(self, sweep: int) -> int:
        """Revises the schedule, and gives the sweep by which it must be asked again."""
        fit = self.fit
        if fit.ceiling is None:
            return fit.schedule.last_sweep
        most = fit.ceiling
        stop = fit.ceiling.last_sweep
        if fit.stops_early:
            most = self._needed(sweep, most)
        if self.deadline is not None:
            most, stop = self._affordable(sweep, most, self.deadline)
        if fit.stops_early:
            stop = min(stop, most.n_burnin if sweep < most.n_burnin else most.last_sweep)
        if fit.n_search == fit.schedule.n_burnin:  # Not so when steps are added to a fit.
            fit.n_search = most.n_burnin
        fit.schedule = most
        if sweep >= most.last_sweep:
            fit.ceiling = None
            fit.stops_early = False
        return min(stop, most.last_sweep)

    def _needed(self, sweep: int, most: Schedule) -> Schedule:
        """Each phase is doubled for as long as that pays."""
        fit = self.fit
        now = self.fit.schedule
        n_burnin = now.n_burnin
        if sweep <= n_burnin:
            doublings = max(int(np.log2(self.fewest_sweeps / self.shortest_burnin)), 0)
            n_burnin = _doubled(self.shortest_burnin << doublings, sweep)
            if sweep == n_burnin and fit.judges_progress and self._is_moving():
                n_burnin *= 2
            n_burnin = min(n_burnin, most.n_burnin)
        # Rows have mixed in the burn-in, and gain more from other chains than from later draws.
        shortest = 1 if fit.prior.rows else SHORTEST_SAMPLING
        sampling = max(self.fewest_sweeps / 4 / len(fit.chains), shortest)
        fewest = max(FEWEST_DRAWS, math.ceil(FEWEST_DRAWS_IN_ALL / len(fit.chains)))
        n_samples = max(fewest, int(sampling / most.thin))
        thin = min(math.ceil(sampling / n_samples), most.thin) if sweep <= n_burnin else now.thin
        n_samples = _doubled(n_samples, fit.n_draws)
        is_due = fit.judges_progress and fit.n_draws == n_samples < most.n_samples
        if is_due and not self.has_settled(fit):
            n_samples *= 2
        return Schedule(n_burnin, min(n_samples, most.n_samples), thin)

    def _is_moving(self) -> bool:
        scores = np.mean([chain.scores for chain in self.fit.chains], axis=0)
        has_warmed_up = np.isnan(scores).any()
        scores = scores[~np.isnan(scores)]
        if len(scores) < 3:
            return True
        earlier, later = np.array_split(scores[len(scores) // 3 :], 2)
        price = (
            max(self.fit.schedule.n_burnin * len(self.fit.chains) / self.fewest_sweeps, 1)
            ** IMPATIENCE
        )
        change = later.mean() - earlier.mean()
        # After a warm-up the score falls for as long as factors that fit noise are going.
        change = abs(change) if has_warmed_up else change
        return bool(change > price * LEAST_GAIN * self.n_counts)

    def _affordable(self, sweep: int, ceiling: Schedule, deadline: float) -> tuple[Schedule, int]:
        """The ceiling, shrunk in proportion to the time left, and when to look at the clock
        next."""
        now = self.fit.schedule
        if sweep == self.start:
            kept = now if sweep > now.n_burnin else ceiling
            return replace(kept, n_samples=ceiling.n_samples), sweep + 1
        self.marks.append((sweep, time.monotonic()))
        # Sweeps get quicker as factors empty, so only the later ones tell their pace.
        then, earlier = self.marks[(len(self.marks) - 1) // 2]
        later = self.marks[-1][1]
        each = max(later - earlier, 1e-6) / (sweep - then)
        left = min(self.fit.shards.everyones(int(max(deadline - later, 0) / each)))
        n_burnin = now.n_burnin
        thin = now.thin
        if sweep <= n_burnin:
            share = min((sweep + left - self.start) / (ceiling.last_sweep - self.start), 1)
            n_burnin = max(self.start + int(share * (ceiling.n_burnin - self.start)), sweep)
            if self.fit.stops_early:  # Its few draws come before a longer burn-in.
                spared = min(ceiling.n_samples + left // 10, (sweep + left - self.start) // 2)
                n_burnin = max(min(n_burnin, sweep + left - spared), sweep)
            thin = int(np.clip((sweep + left - n_burnin) // ceiling.n_samples, 1, ceiling.thin))
        n_samples = min(max((sweep + left - n_burnin) // thin, 1), ceiling.n_samples)
        stride = max(min(left // 8, sweep - self.start), 1)
        stop = min(sweep + stride, n_burnin) if sweep < n_burnin else sweep + stride
        return Schedule(n_burnin, n_samples, thin), stop


def _doubled(size: int, reached: int) -> int:
    while size < reached:
        size *= 2
    return size
