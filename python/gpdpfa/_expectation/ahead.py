"""The layer run forwards, to the steps after the fitted ones."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.special import softmax

from gpdpfa._data.covariates import Covariate
from gpdpfa._expectation import changes
from gpdpfa._expectation.basis import Basis
from gpdpfa._expectation.layer import Layer, Run, Trials, grid, widened
from gpdpfa._expectation.panels import DensePanel
from gpdpfa._expectation.spread import excess_of, log_density
from gpdpfa._expectation.trends import Lines
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._types import Array

SHORTEST_WINDOW, CYCLES = 500, 12  # In steps, and in the longest season
RECENT = 1 / 8  # The part of the window over which a trial loses its importance
SPREAD_MEMORY = 20  # At least: a variance needs more trials than a mean.
MOST_ORIGINS = 100
PRIOR_BREAKS, MOST_BELIEF = 3, 0.995  # Breaks are taken to last, by the weight of this many.
LONGEST_LEAD = 24  # That the weights are learned for
HOLIDAY_TRUST = 0.1  # A holiday's effect is only roughly known, so it says little of the level.
SHARED_VARIATIONS = np.geomspace(1e-6, 4, 60)  # Squared, of a shock to all features at once
UNKNOWN_SPREAD = 4  # The squared variation of a feature that was never observed
GOLDEN = 0.618034  # Its multiples spread evenly, and beat against no season.


@dataclass
class Ends:
    """What the filters hold of each feature after the last step."""

    levels: Array  # Kinds of offset x features
    groups: Array
    places: Array  # Among those that had a dense run; the last place stands for the others.
    indices: list[Array]  # For each season: phases x places
    lines: Lines


class Ahead(Layer):
    both_sides = False
    cleans = True

    def __init__(self, posterior: Posterior) -> None:
        data = posterior.fit.data
        observed = data.last_observed_steps()
        periods = [covariate.period for covariate in data.covariates if covariate.period]
        first = max(
            observed[0], observed[-1] + 1 - max(SHORTEST_WINDOW, CYCLES * max(periods, default=0))
        )
        self.length = int(observed[-1] + 1 - first)
        self.usual_lead = max(min(min(periods, default=2), LONGEST_LEAD, self.length // 3), 1)
        self.spread_at = cache(self._spread_at)
        # One more step, which is empty, is the origin of the forecast.
        super().__init__(Basis(posterior, np.arange(first, observed[-1] + 2)))

    def trials(self, lead: int | None = None) -> Trials:
        """At one lead, or at all the usual ones. Later steps matter more."""
        longest = max((season.period for season in self.seasons), default=0)
        memory = max(self.length * RECENT, 2 * longest, 3 if lead is None else SPREAD_MEMORY)
        first = min(max(int(1.3 * longest), self.length // 8, 2, lead or 0), self.length - 1)
        span = min(self.length - first, int(3 * memory))
        spread = np.arange(MOST_ORIGINS) * GOLDEN % 1
        ages = np.arange(span) if span <= MOST_ORIGINS else np.unique((span * spread).astype(int))
        targets = self.length - 1 - ages
        leads = lead or 1 + (spread[: len(ages)] * self.usual_lead).astype(int)
        return Trials(np.maximum(targets + 1 - leads, 1), targets, np.exp(-ages / memory))

    def _step_trust(self, offsets: Array) -> Array:
        errors = changes.departures(self.totals, offsets, 3)[1]
        trust = (changes.WILD / 2 / np.maximum(abs(errors), changes.WILD / 2)) ** 2
        for covariate in self.basis.covariates:
            if covariate.country:
                is_usual = covariate.codes == np.bincount(covariate.codes).argmax()
                trust = np.minimum(trust, np.where(is_usual, 1, HOLIDAY_TRUST)[:, None])
        return np.asarray(trust)

    def _cleaned(self, counts: Array, offsets: Array) -> tuple[Array, Array]:
        return changes.tamed(counts, offsets), np.ones(counts.shape)

    def _tells_of_seasons(self, counts: Array, offsets: Array) -> Array:
        """The rest of a wild step would pass for a season, and so would the cycle of a break."""
        is_tame = abs(changes.departures(counts, offsets, 3, strict=True)[1]) <= changes.WILD
        starts = changes.last_breaks(counts, offsets)[-1]
        reach = min(season.period for season in self.seasons) / 2
        return is_tame & (
            (starts == 0) | (abs(np.arange(len(counts))[:, None] + 0.5 - starts) > reach)
        )

    def mixed_levels(self, run: Run, origins: Array, columns: Array) -> tuple[list[Array], Array]:
        """After a break, the levels that forget all before it take over, as far as they have
        proved right after the sample's earlier breaks."""
        levels, groups = super().mixed_levels(run, origins, columns)
        if not isinstance(run.panel, DensePanel):
            return levels, groups
        fresh, rose = self._since_breaks(run.panel, origins, columns, groups)
        belief = np.where(np.isnan(fresh), 0, self._belief_in_breaks[rose * 1])
        levels = [(1 - belief) * level for level in levels]
        return [levels[0] + belief * np.nan_to_num(fresh), *levels[1:]], groups

    def _since_breaks(
        self, panel: DensePanel, origins: Array, columns: Array, groups: Array
    ) -> tuple[Array, Array]:
        """The level since the last break, or NaN; and whether it lies above the overall one."""
        starts = changes.last_breaks(panel.counts, panel.offsets[0])[origins, columns]
        weights = self.weights[0] / self.weights[0].sum(axis=1, keepdims=True)
        levels = panel.levels_since(starts, origins, columns)
        fresh = sum(level * weights[:, j][groups] for j, level in enumerate(levels))
        overall = panel.counts.sum(axis=0) / (panel.offsets[0].sum(axis=0) + 1e-100)
        return np.where(starts > 0, fresh, np.nan), fresh > overall[columns]

    @cached_property
    def _belief_in_breaks(self) -> Array:
        """After a fall, and after a rise: how far the counts went towards the fresh level."""
        run, trials = self.sample, self.trials()
        assert isinstance(run.panel, DensePanel)
        cells, offsets = grid(trials.origins, len(run.features)), self._trial_offsets(run, trials)
        levels, groups = super().mixed_levels(run, *cells)
        fresh, rose = self._since_breaks(run.panel, *cells, groups)
        usual = np.einsum("ktv,ktv->tv", levels, offsets)
        gaps = np.nan_to_num(fresh * offsets[0] - usual)
        # No one series decides, however large its counts.
        weights = trials.importance[:, None] * np.minimum(
            gaps**2 / (2 * usual + gaps + 1), changes.BREAK**2
        )
        moved = np.clip((run.counts[trials.targets] - usual) / np.where(gaps == 0, 1, gaps), -1, 2)
        sums = [
            np.bincount(rose.ravel(), (weights * x).ravel(), 2) + PRIOR_BREAKS * changes.BREAK**2
            for x in (moved, 1)
        ]
        return np.clip(sums[0] / sums[1], 0, MOST_BELIEF)

    @cached_property
    def ends(self) -> Ends:
        n_features = len(self.sizes)
        levels, groups = np.zeros((3, n_features)), np.zeros(n_features, np.int8)
        dense: list[tuple[Array, list[Array], Lines]] = []
        for places, run in self.runs(np.arange(n_features)):
            found, own = self.mixed_levels(run, *grid(np.array([self.length]), len(places)))
            levels[:, places], groups[places] = np.array(found)[:, 0], own[0]
            if isinstance(run.panel, DensePanel):
                dense.append((places, run.indices, Lines.of(run.panel)))
        places = np.full(n_features, -1)
        listed = np.concatenate([np.zeros(0, int), *(one[0] for one in dense)])
        places[listed] = np.arange(len(listed))
        indices = [
            np.hstack([*(one[1][j] for one in dense), np.ones((len(season.levels), 1))])
            for j, season in enumerate(self.seasons)
        ]
        return Ends(levels, groups, places, indices, Lines.joined([one[2] for one in dense]))

    @cached_property
    def own_habits(self) -> Array:
        """`habits`, of all features."""
        habits, trials = np.outer([1.0, 0.0], np.ones(len(self.sizes))), self.trials(1)
        thick = np.flatnonzero(self.is_thick)
        for places, run in self.runs(thick):
            means, groups = self.foretold(run, trials)
            habits[:, thick[places]] = self.habits(run, trials, means, self.spread_at(1)[0][groups])
        return habits

    @cached_property
    def is_unknown(self) -> Array:
        """By feature: whether no cell of the window was seen."""
        return np.asarray(
            self.basis.gaps.sum(axis=0) > np.count_nonzero(self.basis.exposure) - 1e-6
        )

    def flat_at(self, covariates: tuple[Covariate, ...]) -> Array:
        """Steps x factors, or one row: each at its mean level, for a unit of exposure."""
        codes, flat = (
            {c.name: c.codes for c in covariates},
            self.basis.effects_at(covariates) * self.basis.mix,
        )
        for season, table in zip(self.seasons, self.factor_indices, strict=True):
            flat = flat * table[codes[season.name]]
        for name, table in self.missed_effects.items():  # The last row is for new levels.
            flat = (
                flat
                * np.vstack([table, np.ones(table.shape[1])])[np.minimum(codes[name], len(table))]
            )
        return np.asarray(flat)

    def index(self, covariates: tuple[Covariate, ...], features: Array) -> Array:
        """Steps x features, or one row: what their own seasons multiply them by."""
        codes, product = {c.name: c.codes for c in covariates}, np.ones((1, len(features)))
        for season, table in zip(self.seasons, self.ends.indices, strict=True):
            product = product * table[np.ix_(codes[season.name], self.ends.places[features])]
        return product

    def spreads(self, leads: Array) -> tuple[Array, Array]:
        """For each lead: groups x terms, and the squared variation that all features share.

        They are fitted at leads of 1, 3, 9..., and past the last grow as a random walk's.
        """
        tried = [1]
        while tried[-1] < leads.max() and 3 * tried[-1] <= self.length // 3:
            tried.append(3 * tried[-1])
        fitted = np.maximum.accumulate([np.append(*self.spread_at(lead)) for lead in tried])
        within = np.array([np.interp(leads, tried, column) for column in np.transpose(fitted)]).T
        growth = np.maximum(leads / tried[-1], 1)
        terms = within[:, :-1].reshape(len(leads), -1, 2)
        terms[..., 1] = np.maximum(
            np.minimum(terms[..., 1] * growth[:, None], SHARED_VARIATIONS[-1]), terms[..., 1]
        )
        return terms, np.minimum(within[:, -1] * growth, SHARED_VARIATIONS[-1])

    def excess(self, means: Array, terms: Array, features: Array) -> Array:
        excess = widened(means, terms[:, self.ends.groups[features]], self.own_habits[0, features])
        return np.asarray(excess + UNKNOWN_SPREAD * self.is_unknown[features] * means**2)

    def _spread_at(self, lead: int) -> tuple[Array, float]:
        trials, run = self.trials(lead), self.sample
        means, groups = self.foretold(run, trials)
        terms = self.spread_terms(trials, means, groups)
        apart = excess_of(terms[groups], means).sum(axis=1)
        totals, counts = means.sum(axis=1), run.counts[trials.targets].sum(axis=1)
        excess = apart + SHARED_VARIATIONS[:, None] * (totals**2 - (means**2).sum(axis=1))
        importance = (
            trials.importance
            * self.trust_in_errors(self.step_trust[trials.targets, 0])
            * (totals > 1e-6)
        )
        evidence = log_density(counts, totals, excess) @ importance
        return terms, float(softmax(evidence) @ SHARED_VARIATIONS)

    @cached_property
    def novelty(self) -> float:
        """The part of the flat total that is expected on features which have never occurred."""
        counts = self.basis.posterior.fit.data.seen()
        firsts = counts.indptr[:-1][np.diff(counts.indptr) > 0]
        by_step = np.bincount(counts.indices[firsts], counts.data[firsts], counts.shape[0] + 1)
        # At first every feature is new, which says nothing.
        is_telling = (self.totals > 0).cumsum(axis=0) > 1
        novel = by_step[self.basis.rows, None] * (self.flat_totals > 0) * is_telling
        return float(self.course_of(novel, self.flat_totals * is_telling)[-1, 0])
