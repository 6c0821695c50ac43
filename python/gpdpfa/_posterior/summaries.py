"""Summaries of the kept draws."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from gpdpfa._data.choosing import combinations, positions
from gpdpfa._data.observations import Data
from gpdpfa._data.pairs import SelfLoops, oriented
from gpdpfa._machine import chunks
from gpdpfa._posterior.draws import FullDraw, as_codes, band, full_draws, positions_of
from gpdpfa._posterior.factors import Factors, SideBySide, grid
from gpdpfa._posterior.grouping import Members
from gpdpfa._posterior.loadings import add_chances, chances_at
from gpdpfa._sampling.chain import UNSEEN_LOG_DISPERSION
from gpdpfa._sampling.fit import Fit
from gpdpfa._sorting import distinct, in_order
from gpdpfa._types import Array

T = TypeVar("T")


class Posterior:
    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.n_draws = fit.n_draws
        self._derived: dict[Any, Any] = {}

    def derived(self, make: Callable[["Posterior"], T]) -> T:
        """What a later stage makes of this posterior, made once."""
        if make not in self._derived:
            self._derived[make] = make(self)
        return cast(T, self._derived[make])

    @cached_property
    def traces(self) -> dict[str, Array]:
        kept = [chain.draws[: self.fit.n_draws] for chain in self.fit.chains]
        return {
            name: np.array([[draw.traces[name] for draw in draws] for draws in kept])
            for name in kept[0][0].traces
        }

    @cached_property
    def by_chain(self) -> list[list[FullDraw]]:
        return [full_draws(self.fit, chain, self.n_draws) for chain in self.fit.chains]

    @cached_property
    def draws(self) -> list[FullDraw]:
        return [draw for draws in self.by_chain for draw in draws]

    @cached_property
    def reported_chain(self) -> int:
        if self.fit.reported_chain is not None:
            return self.fit.reported_chain
        return int(np.argmax(self.traces["log_likelihood"].mean(axis=1)))

    @property
    def reported_draws(self) -> list[FullDraw]:
        return self.by_chain[self.reported_chain]

    @cached_property
    def factors_by_chain(self) -> list[Factors]:
        """Those that hold counts in most draws, largest first."""
        result = []
        for chain, draws in enumerate(self.by_chain):
            totals = self.in_counts("totals")[chain]
            sizes = totals.mean(axis=0)
            active = (totals > 0).mean(axis=0) > 0.5
            earlier = self.fit.factor_order if chain == self.reported_chain else []
            order = dict.fromkeys(earlier + np.argsort(-sizes, kind="stable").tolist())
            slots = np.array([k for k in order if active[k]], np.intp)
            result.append(Factors(self.fit, draws, slots, sizes[slots] / (sizes.sum() or 1)))
        return result

    @property
    def factors(self) -> Factors:
        return self.factors_by_chain[self.reported_chain]

    @cached_property
    def all_factors(self) -> Factors:
        return SideBySide([factors for factors in self.factors_by_chain if len(factors)])

    @cached_property
    def members(self) -> Members:
        chains = self.factors_by_chain
        return Members(chains if len(chains) > 1 else chains[0].halves)

    def in_counts(self, name: str) -> Array:
        """A trace by factor, which with bursts the sampler has in bursts."""
        return np.asarray(self.traces[name] * self.traces.get("burst_sizes", 1))

    @cached_property
    def weights(self) -> Array:
        return np.asarray(
            self.in_counts("lambda")[self.reported_chain].mean(axis=0)[self.factors.slots]
        )

    @cached_property
    def dispersions(self) -> Array:
        features = np.arange(len(self.fit.data.feature_labels))
        if not self.fit.prior.bursts:
            return np.ones(len(features))
        return np.asarray(sum(draw.dispersions(features) for draw in self.draws)) / len(self.draws)

    def log_dispersions_at(self, features: Array) -> Array:
        """Of what `locate` gives."""
        own = np.append(np.log(self.dispersions), UNSEEN_LOG_DISPERSION)
        return np.asarray(own[self.positions_of(features)])

    def dispersion_band(self, features: Array, level: float) -> tuple[Array, Array]:
        return band(np.array([draw.dispersions(features) for draw in self.draws]), level)

    @cached_property
    def has_occurred(self) -> Array:
        """By feature."""
        return np.diff(self.fit.data.counts.indptr) > 0

    @cached_property
    def self_loops(self) -> SelfLoops:
        return SelfLoops.absent_from(self.fit.data.feature_labels, self.has_occurred)

    def locate(self, features: Any, name: str = "features") -> Array:
        """Positions; for a tensor and labels, rows of codes, since any combination has a rate."""
        labels = self.fit.data.feature_labels
        prior = self.fit.prior
        codes = combinations(features, labels, name) if prior.tensor else None
        if codes is None:
            advice = "; a pair that has not occurred needs a tensor" * (labels.nlevels > 1)
            return positions(features, labels, "features", name=name, advice=advice)
        return oriented(labels.levels[0], codes) if prior.undirected else codes

    def positions_of(self, features: Array) -> Array:
        """Of what `locate` gives; -1 for a combination that has not occurred."""
        return positions_of(self.fit.data.feature_labels, features)

    def columns_of(self, more: Data) -> Array:
        """The features of a batch that has been lined up with the fitted ones."""
        features = np.arange(more.n_features)
        return as_codes(more.feature_labels, features) if self.fit.prior.tensor else features

    def labels_of(self, features: Array) -> pd.Index:
        labels = self.fit.data.feature_labels
        if features.ndim == 1:
            return labels[features]
        return pd.MultiIndex(labels.levels, features.T, names=labels.names)

    def runs(self, n_features: int, numbers_each: int = 1) -> Iterator[slice]:
        """Of features whose temporary arrays are small. A tensor's loadings are among those, since
        they are made from its modes when asked for."""
        prior = self.fit.prior
        return chunks(
            n_features, numbers_each + bool(prior.tensor) * len(self.fit.chains) * prior.n_factors
        )

    def total_rate(self) -> Array:
        totals = sum(draw.strengths().sum(axis=1, dtype=float) for draw in self.draws)
        return np.asarray(totals) / len(self.draws)

    def rate(self, steps: Array, features: Array) -> Array:
        total = _grid(steps, features)
        for draw in self.draws:
            strengths = draw.strengths(steps).astype(float)
            for part in self.runs(len(features), len(steps)):
                total[:, part] += draw.loadings(features[part]).rates(strengths)
        total /= len(self.draws)
        return total

    def expected(self, steps: Array, features: Array) -> Array:
        exposure = self.fit.data.given_exposure[steps, None]
        if not self.fit.prior.binary:
            return np.asarray(exposure * self.rate(steps, features))
        total = _grid(steps, features).reshape(len(features), len(steps))
        for draw in self.draws:
            strengths = exposure * draw.strengths(steps)
            for part in self.runs(len(features)):
                means, variances = draw.moments(features[part])
                add_chances(total[part], strengths, means, strengths**2, variances)
        return np.ascontiguousarray(np.divide(total, len(self.draws), out=total).T)

    def expected_at(self, steps: Array, features: Array, threads: int = 1) -> Array:
        """`expected`, for two lists of one length. The threads change no bit of it."""
        used_steps, rows = distinct(steps)
        result = np.zeros(len(steps))
        with ThreadPoolExecutor(threads) as pool:
            for cells, used, columns in self._runs_of_cells(features):
                of_draw = partial(self._of_draw_at, used_steps, rows[cells], used, columns)
                total = np.zeros(len(cells))
                for first in range(0, len(self.draws), threads):
                    for values in pool.map(of_draw, self.draws[first : first + threads]):
                        total += values
                result[cells] = total / len(self.draws)
        return result

    def _of_draw_at(
        self, steps: Array, rows: Array, features: Array, columns: Array, draw: FullDraw
    ) -> Array:
        strengths = self.fit.data.given_exposure[steps, None] * draw.strengths(steps)
        if self.fit.prior.binary:
            return chances_at(rows, columns, strengths, *draw.moments(features))
        return draw.loadings(features).at(strengths, rows, columns)

    def _runs_of_cells(self, features: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Places in a list of features, the distinct features there, and which each place has."""
        used, numbers = distinct(features)
        order = in_order(numbers)
        numbers = numbers[order]
        for part in self.runs(len(used)):
            cells = slice(*np.searchsorted(numbers, [part.start, part.stop]))
            yield order[cells], used[part], numbers[cells] - part.start

    def rate_band(self, steps: Array, features: Array, level: float) -> tuple[Array, Array]:
        lower = _grid(steps, features)
        upper = _grid(steps, features)
        rng = np.random.default_rng(self.fit.seed)
        n_factors = self.fit.prior.n_factors
        n_draws = len(self.draws)
        for part in chunks(len(features), n_draws * n_factors):
            phis = [draw.random_loadings(rng, features[part]) for draw in self.draws]
            for rows in chunks(len(steps), n_draws * phis[0].shape[1]):
                rates = [
                    d.strengths(steps[rows]) @ p for d, p in zip(self.draws, phis, strict=True)
                ]
                lower[rows, part], upper[rows, part] = band(np.array(rates), level)
        return lower, upper

    def expected_band(self, feature: int, level: float) -> Array:
        """The lower and upper ends, by step, for one feature's expected count or probability."""
        data = self.fit.data
        rates = self.rate_band(np.arange(data.n_steps), np.array([feature]), level)
        ends = data.given_exposure * np.array(rates)[..., 0]
        return -np.expm1(-ends) if self.fit.prior.binary else ends


def _grid(rows: Array, columns: Array) -> Array:
    return grid(len(rows), len(columns))
