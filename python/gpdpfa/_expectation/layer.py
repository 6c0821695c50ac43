"""The filters over a window of steps, and the weights that mix them.

The same filter runs twice: on the factors' counts, which gives their courses, and then on each
feature, with those courses as offsets. Subclasses say from which sides it runs, and on which past
cells it is tried.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np

from gpdpfa._data.covariates import Covariate
from gpdpfa._expectation import seasons
from gpdpfa._expectation.basis import Basis
from gpdpfa._expectation.filters import discounted
from gpdpfa._expectation.mixing import learn_weights
from gpdpfa._expectation.panels import N_GROUPS, SIZES, DensePanel, Panel, SparsePanel
from gpdpfa._expectation.spread import excess_of, fit_terms
from gpdpfa._machine import chunks
from gpdpfa._posterior.loadings import Loadings
from gpdpfa._types import Array

THICK = 20  # From this many counts a feature can show seasons and breaks of its own.
SMALL = 500_000  # Up to this many cells, thin features are not worth a path of their own.
TRIAL_CELLS, FEWEST_TRIED = 300_000, 24  # Weights are learned on a sample of the features.
NUMBERS_EACH = 16  # For a cell of a panel, in the sense of `chunks`
AROUND = 15  # The steps that a covariate's level is compared with
THIN_SHARE = 0.2  # Of the weight in the forecasts of thin groups, which goes to the factors
N_THIN = 3  # The first groups, whose weights need not add up to 1
BIAS_PRIOR = 20  # In counts; it pulls their sum towards 1.
DUE = 3  # From this mean on, a zero is rare by chance.
FEWEST_LAPSES = 3  # A feature that has fallen to zero this often has a habit.
PRIOR_STEPS = 10  # The weight of its group's spread in a feature's own
LARGEST_SQUARE = 25  # Of an error that bears on a feature's spread, in variances


@dataclass
class Run:
    """Some features, ready to be filtered."""

    features: Array
    loadings: list[Loadings]  # For each kind of offset
    panel: Panel = field(init=False)
    # The rest are steps x features, or for a sparse panel absent.
    counts: Array = field(init=False)
    is_wild: Array = field(init=False)  # Whether the filters get another count
    seen: Array = field(init=False)
    trust: Array = field(init=False)  # How far the filters heed each cell
    own: Array = field(init=False)  # What its seasons multiply a feature's offsets by
    indices: list[Array] = field(
        default_factory=list
    )  # For each season, the last phases x features


@dataclass(frozen=True)
class Trials:
    """Steps that are foretold from what the filters hold at their origins."""

    origins: Array
    targets: Array
    importance: Array


class Layer(ABC):
    both_sides: bool
    cleans: bool  # Whether it has a `_cleaned` of its own

    def __init__(self, basis: Basis) -> None:
        self.basis = basis
        self.sizes, self.seasons = basis.counts.sum(axis=0), basis.seasons
        self.is_small = basis.n_steps * len(self.sizes) <= SMALL
        self.is_thick = self._thick_features()
        self._season_weights: dict[tuple[str, int], Array] = {}
        # Steps x factors: each at its mean level, with its seasons. And the same in total.
        self.flat = basis.exposure[:, None] * basis.effects * basis.mix
        self.totals = basis.allocated.sum(axis=1, keepdims=True)
        self.step_trust = np.ones((basis.n_steps, 1))
        plain_totals = self.flat.sum(axis=1, keepdims=True)
        self.step_trust = self._step_trust(
            plain_totals * self._own_seasons("first", self.totals, plain_totals, both_sides=True)[0]
        )
        self.unit_flat = np.ones(self.flat.shape) * basis.effects * basis.mix  # Per unit exposure
        self.factor_indices = self._take_in_seasons(plain_totals) if self.seasons else []
        self.missed_effects = {
            c.name: self._missed_effects(c) for c in basis.covariates if not c.period
        }
        self.flat = basis.exposure[:, None] * self.unit_flat
        self.flat_totals = self.flat.sum(axis=1, keepdims=True)
        self._course_sums = cache(self._discounted_course)
        self.courses = self.course_of(basis.allocated, self.flat)
        self.total_course = self.course_of(self.totals, self.flat_totals)
        features, self.sample_weights = self._sample()
        self.sample = self._dense(features)
        trials = self.trials()
        members, groups = self._members(trials)
        self.weights = self._learn(members, groups, self.sample, trials, self.sample_weights)

    @abstractmethod
    def trials(self) -> Trials: ...

    def _thick_features(self) -> Array:
        """Of a large binary matrix, the thickest, up to as many cells as it has ones."""
        is_thick = np.asarray(self.sizes >= THICK)
        if not self.basis.posterior.fit.prior.binary:
            return is_thick
        if not (self.cleans or self.seasons):  # A dense run would give ones nothing more.
            return np.zeros_like(is_thick)
        room = max(SMALL, self.basis.counts.nnz) // self.basis.n_steps
        if room >= len(self.sizes):
            return is_thick
        return np.asarray(is_thick & (self.sizes > -np.partition(-self.sizes, room)[room]))

    def needs_dense_run(self, features: Array) -> Array:
        has_gaps = np.diff(self.basis.gaps.indptr)[features] > 0
        return np.asarray(self.is_thick[features] | has_gaps | self.is_small)

    def _step_trust(self, offsets: Array) -> Array:
        """In one column: below 1 at a step whose total should not move the levels."""
        return np.ones((self.basis.n_steps, 1))

    def _cleaned(self, counts: Array, offsets: Array) -> tuple[Array, Array]:
        """The counts that the filters get, and how far they heed each."""
        return counts, np.ones(counts.shape)

    def _tells_of_seasons(self, counts: Array, offsets: Array) -> Array | bool:
        return True

    def _take_in_seasons(self, plain_totals: Array) -> list[Array]:
        """For each season, the last phases x factors. `unit_flat` takes them in."""
        shared, overall = self._cleaned_seasons("total", self.totals, plain_totals)[:2]
        allocated = self.basis.allocated
        own, by_factor = self._cleaned_seasons("factors", allocated, self.flat * shared)[:2]
        self.unit_flat = self.unit_flat * shared * own
        return [a * b for a, b in zip(overall, by_factor, strict=True)]

    def _missed_effects(self, covariate: Covariate) -> Array:
        """Levels x factors: in the total and then in each factor. `unit_flat` takes them in."""
        flat = self.basis.exposure[:, None] * self.unit_flat
        table = seasons.missed_effects(
            self.totals, flat.sum(axis=1, keepdims=True), covariate, AROUND
        )
        table = table * seasons.missed_effects(
            self.basis.allocated, flat * table[covariate.codes], covariate, AROUND
        )
        self.unit_flat = self.unit_flat * table[covariate.codes]
        return np.asarray(table)

    def course_of(self, counts: Array, offsets: Array) -> Array:
        """The level of each series at each origin."""
        trials, weights, parts = self.trials(), None, []
        order = np.argsort(-counts.sum(axis=0), kind="stable")  # The first run gives the weights.
        for part in chunks(len(order), NUMBERS_EACH * len(counts)):
            x, o = (table.take(order[part], axis=1) for table in (counts, offsets))
            cleaned, trust = self._cleaned(x, o)
            panel = DensePanel(
                trust * self.step_trust * cleaned, [trust * self.step_trust * o], self.both_sides
            )
            (levels,), groups = panel.levels(
                np.arange(len(x))[:, None], np.arange(x.shape[1])[None]
            )
            if weights is None:
                members = np.array([level[trials.origins] for level in levels])
                members *= o[trials.targets]
                importance = trials.importance[:, None] * (trust * self.step_trust)[trials.targets]
                weights = learn_weights(
                    members, x[trials.targets], importance, groups[trials.origins], N_GROUPS
                )
            parts.append(sum(level * weights[:, j].take(groups) for j, level in enumerate(levels)))
        return np.hstack(parts).take(np.argsort(order), axis=1)

    def offsets_for(self, flat: Array, total: Array, courses: Array) -> list[Array]:
        """For each kind of offset, the table that loadings multiply."""
        plain = flat if self.basis.covariates else flat.sum(axis=1, keepdims=True)
        return [plain, plain * total, flat * courses]

    @cached_property
    def past_offsets(self) -> list[Array]:
        return self.offsets_for(
            self.flat,
            self.totals / (self.flat_totals + 1e-300),
            self.basis.allocated / (self.flat + 1e-300),
        )

    def loadings(self, features: Array) -> list[Loadings]:
        plain = loadings = self.basis.loadings(features)
        if not self.basis.covariates:
            plain = Loadings.of_one_factor(loadings.rates(self.basis.mix / self.basis.mix.sum()))
        return [plain, plain, loadings]

    def runs(self, features: Array, n_steps: int = 1) -> Iterator[tuple[Array, Run]]:
        """Places among the features, and their run. `n_steps` of each will be asked for."""
        basis = self.basis
        is_dense = self.needs_dense_run(features) | (4 * n_steps > basis.n_steps)
        places = np.flatnonzero(is_dense)
        for part in basis.posterior.runs(len(places), NUMBERS_EACH * basis.n_steps):
            yield places[part], self._dense(features[places[part]])
        places = np.flatnonzero(~is_dense)
        for part in basis.posterior.runs(len(places), NUMBERS_EACH * n_steps):
            yield places[part], self.sparse_run(features[places[part]])

    def sparse_run(self, features: Array) -> Run:
        run = Run(features, self.loadings(features))
        counts = (self.basis.counts[:, features] * self.step_trust).tocsc()
        run.panel = SparsePanel(counts, self._course_sums, run.loadings, self.both_sides)
        return run

    def _discounted_course(self, kind: int, memory: float) -> Array:
        """With no memory, its mean."""
        course = self.past_offsets[kind] * self.step_trust
        if not memory:
            return np.asarray(course.sum(axis=0) / np.count_nonzero(self.basis.exposure))
        return discounted(course, memory, self.both_sides)

    def _dense(self, features: Array) -> Run:
        basis, run = self.basis, Run(features, self.loadings(features))
        run.counts = basis.counts[:, features].toarray()
        run.seen = (1 - basis.gaps[:, features].toarray()) * (basis.exposure > 0)[:, None]
        offsets = [
            run.seen * b.rates(a) for a, b in zip(self.past_offsets, run.loadings, strict=True)
        ]
        counts, run.own = run.counts.copy(), np.ones(run.counts.shape)
        run.trust = run.own * self.step_trust
        run.indices = [np.ones((len(season.levels), len(features))) for season in self.seasons]
        if (thick := self.is_thick[features]).any():
            own, indices, cleaned, trust = self._cleaned_seasons(
                "features", counts[:, thick], offsets[0][:, thick]
            )
            for table, index in zip(run.indices, indices, strict=True):
                table[:, thick] = index
            counts[:, thick], run.own[:, thick] = cleaned, own
            run.trust[:, thick] *= trust
        offsets = [offset * run.own * run.trust for offset in offsets]
        run.is_wild = ~np.isclose(counts, run.counts)
        run.panel = DensePanel(counts * run.trust, offsets, self.both_sides)
        return run

    def _cleaned_seasons(
        self, kind: str, counts: Array, offsets: Array
    ) -> tuple[Array, list[Array], Array, Array]:
        """`_own_seasons` without what would only pass for a season, and then `_cleaned`."""
        own, indices = self._own_seasons(f"first {kind}", counts, offsets, both_sides=True)
        cleaned, trust = self._cleaned(counts, offsets * own)
        if self.seasons:
            heeded = trust * self._tells_of_seasons(cleaned, offsets * own)
            own, indices = self._own_seasons(
                kind, heeded * cleaned, heeded * offsets, both_sides=self.both_sides
            )
        return own, indices, cleaned, trust

    def _own_seasons(
        self, kind: str, counts: Array, offsets: Array, *, both_sides: bool
    ) -> tuple[Array, list[Array]]:
        """What the seasons multiply the offsets by, and for each the last phases x series.

        The first series of a kind that come here set the weights for that kind.
        """
        product, counts, indices = np.ones(counts.shape), counts * self.step_trust, []
        groups = np.digitize(counts.mean(axis=0), SIZES)
        for number, season in enumerate(self.seasons):
            flat = seasons.flat_counts(counts, offsets * product * self.step_trust, season.period)
            members = seasons.candidates(counts, flat, season, both_sides)
            cycles = seasons.cycles_of(season)
            if (kind, number) not in self._season_weights:
                trials = self.trials()
                rows, importance = trials.targets, np.outer(trials.importance, np.ones(len(groups)))
                tried = members[:, cycles[rows], season.codes[rows]] * flat[rows]
                self._season_weights[kind, number] = learn_weights(
                    tried, counts[rows], importance, groups, len(SIZES) + 1
                )
            index = np.einsum(
                "mcpv,vm->cpv",
                members,
                self._season_weights[kind, number][groups].astype(np.float32),
            )
            product *= index[cycles, season.codes]
            indices.append(index[-1])
        return product, indices

    def _sample(self) -> tuple[Array, Array]:
        """Features, by chances that grow with their counts, and the inverse of those chances."""
        wanted, merits = (
            max(TRIAL_CELLS // self.basis.n_steps, FEWEST_TRIED),
            np.sqrt(self.sizes + 0.1),
        )
        keys = np.random.default_rng(self.basis.posterior.fit.seed).random(len(merits)) / merits
        keys[np.argmax(merits)] = 0
        # Priority sampling (Duffield, Lund and Thorup 2007)
        bar = np.partition(keys, wanted)[wanted] if wanted < len(keys) else np.inf
        chosen = np.flatnonzero(keys < bar)
        return chosen, 1 / np.minimum(merits[chosen] * bar, 1)

    def _trial_offsets(self, run: Run, trials: Trials) -> list[Array]:
        tables = self.offsets_for(
            self.flat[trials.targets],
            self.total_course[trials.origins],
            self.courses[trials.origins],
        )
        scale = (run.own * run.seen)[trials.targets]
        return [scale * b.rates(a) for a, b in zip(tables, run.loadings, strict=True)]

    def _members(self, trials: Trials) -> tuple[Array, Array]:
        levels, groups = self.sample.panel.levels(*grid(trials.origins, len(self.sample.features)))
        offsets = self._trial_offsets(self.sample, trials)
        self._splits = np.cumsum(list(map(len, levels)))[:-1]
        members = np.array([level for own in levels for level in own])
        for own, offset in zip(np.split(members, self._splits), offsets, strict=True):
            own *= offset
        return members, groups

    def _learn(
        self, members: Array, groups: Array, run: Run, trials: Trials, weights: Array
    ) -> list[Array]:
        """For each kind of offset: groups x its members."""
        importance = trials.importance[:, None] * run.trust[trials.targets] * weights
        # The factors have seen each count, so a wild one would speak for them alone.
        telling = importance * ~run.is_wild[trials.targets]
        counts = run.counts[trials.targets]
        found = learn_weights(members, counts, telling, groups, N_GROUPS)
        # A thin feature's loadings all but name the steps of its counts, which flatters them.
        if not self.both_sides:
            factors = found[:N_THIN, self._splits[-1] :]
            others = learn_weights(
                members[: self._splits[-1]],
                counts,
                telling,
                groups,
                N_GROUPS,
            )
            found[:N_THIN] = np.hstack(
                [
                    (1 - THIN_SHARE) * others[:N_THIN],
                    THIN_SHARE * factors / factors.sum(axis=1, keepdims=True),
                ]
            )
        # What is rarely seen comes and goes, so its averages are biased.
        for group in range(N_THIN):
            own = importance * (groups == group)
            expected = found[group] @ np.tensordot(members, own)
            found[group] *= ((own * counts).sum() + BIAS_PRIOR) / (expected + BIAS_PRIOR)
        return np.split(found, self._splits, axis=1)

    def mixed_levels(self, run: Run, origins: Array, columns: Array) -> tuple[list[Array], Array]:
        """What each kind of offset is multiplied by, and the cells' groups."""
        levels, groups = run.panel.levels(origins, columns)
        return [
            np.asarray(sum(level * table[:, j].take(groups) for j, level in enumerate(own)))
            for own, table in zip(levels, self.weights, strict=True)
        ], groups

    def foretold(self, run: Run, trials: Trials) -> tuple[Array, Array]:
        """The means of a dense run's seen parts, and their groups."""
        levels, groups = self.mixed_levels(run, *grid(trials.origins, len(run.features)))
        return np.einsum("ktv,ktv->tv", levels, self._trial_offsets(run, trials)) + 1e-12, groups

    @staticmethod
    def trust_in_errors(trust: Array) -> Array:
        """A step that is odd enough to be kept from the levels is still part of the spread,
        unless it is twice as odd."""
        return np.minimum(4 * trust, 1)

    def spread_terms(self, trials: Trials, means: Array, groups: Array) -> Array:
        """Groups x the terms of `excess_of`, from what was foretold of the sample."""
        run = self.sample
        importance = trials.importance[:, None] * run.seen[trials.targets] * self.sample_weights
        importance *= self.trust_in_errors(run.trust[trials.targets])
        counts, present = run.counts[trials.targets], np.unique(groups[importance > 0])
        fitted = [
            fit_terms(*(x[groups == g] for x in (counts, means, importance))) for g in present
        ]
        fitted = fitted or [fit_terms(*np.zeros((3, 0)))]
        # A group that was never tried borrows from the nearest.
        distances = abs(np.arange(N_GROUPS)[:, None] - (present if len(present) else 0))
        return np.array(fitted)[distances.argmin(axis=1)]

    def habits(self, run: Run, trials: Trials, means: Array, terms: Array) -> Array:
        """Two rows, by feature: how much more it varies than its group, and how often it is zero
        where counts were due, if that is its habit."""
        counts, seen = (
            run.counts[trials.targets],
            trials.importance[:, None] * run.seen[trials.targets],
        )
        is_own = self.step_trust[trials.targets] > 0.5  # What all features do is no habit of one.
        squares = (counts - means) ** 2 / (means + excess_of(terms, means))
        weights = (
            is_own * seen * np.minimum(means, 1)
        )  # A cell that expects little can hardly show its spread.
        sums = (weights * np.minimum(squares, LARGEST_SQUARE)).sum(axis=0)
        is_due = (means > DUE) & is_own
        lapses = (is_due & (counts == 0) & (run.counts[trials.targets - 1] > 0)).sum(axis=0)
        zeros = (is_due & (counts == 0)).sum(axis=0) / np.maximum(is_due.sum(axis=0), 1)
        return np.array(
            [
                (PRIOR_STEPS + sums) / (PRIOR_STEPS + weights.sum(axis=0)),
                zeros * (lapses >= FEWEST_LAPSES),
            ]
        )


def grid(steps: Array | int, n_columns: int) -> tuple[Array, Array]:
    return (np.arange(steps) if isinstance(steps, int) else steps)[:, None], np.arange(n_columns)[
        None
    ]


def widened(means: Array, terms: Array, scales: Array) -> Array:
    """The variance beyond the mean, of features that vary `scales` times as much as their group."""
    return np.maximum((means + excess_of(terms, means)) * scales - means, 0)
