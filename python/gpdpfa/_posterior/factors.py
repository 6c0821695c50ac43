"""The posterior means of one chain's factors."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import cycle

import numpy as np
import pandas as pd
from scipy import sparse

from gpdpfa._checks import one_of, whole
from gpdpfa._data.covariates import Covariate
from gpdpfa._machine import chunks, require_memory
from gpdpfa._posterior import naming
from gpdpfa._posterior.draws import (
    ALL,
    FullDraw,
    as_codes,
    band,
    full_draws,
    in_counts,
    positions_of,
)
from gpdpfa._posterior.loadings import Loadings, averaged, combined, side_by_side
from gpdpfa._sampling.chain import UNSEEN_LOG_DISPERSION, mean_bursts
from gpdpfa._sampling.fit import Fit
from gpdpfa._sampling.sampler import mode_sizes
from gpdpfa._types import Array

MOST_FILLED = 500_000  # Features x factors
EFFECT_LEVEL = 0.9
EFFECT_COLUMNS = ["name", "level", "factor", "mean", "lower", "upper"]


class Factors:
    """Under MPI, the loadings are of the features held here."""

    def __init__(self, fit: Fit, draws: list[FullDraw], slots: Array, shares: Array) -> None:
        self.fit = fit
        self.draws = draws
        self.slots = slots
        self.shares = shares
        self.labels = fit.data.feature_labels
        self.mode_sizes = mode_sizes(self.labels, fit.prior)

    def __len__(self) -> int:
        return len(self.shares)

    @cached_property
    def telling(self) -> pd.DataFrame:
        """The features that tell the factors apart, as `top_features`."""
        return self.top_features(naming.TELLING, naming.RELEVANCE)

    @cached_property
    def names(self) -> list[str]:
        return naming.short_names(self.telling)

    def to_frame(self, of: str) -> pd.DataFrame:
        names = pd.Index(self.names, name="factor")
        if one_of("of", of, ("strengths", "components")) == "strengths":
            return pd.DataFrame(self.strengths, self.fit.data.step_labels, names, copy=True)
        return pd.DataFrame(self.components, names, self.labels, copy=True)

    @cached_property
    def strengths(self) -> Array:
        total = np.zeros((self.fit.data.n_steps, self.fit.prior.n_factors))
        for draw in self.draws:
            total += draw.strengths()
        return np.asarray(total.take(self.slots, axis=1) / len(self.draws))

    @cached_property
    def row_shapes(self) -> Array:
        """Steps x factors: the w that a row starts from."""
        sums = [draw.traces.get("concentration", 1) for draw in self.draws]
        strengths = self.strengths + 1e-12
        return np.asarray(np.mean(sums) * strengths / strengths.sum(axis=1, keepdims=True))

    def strength_band(self, steps: Array, level: float) -> tuple[Array, Array]:
        each = sparse.eye_array(self.fit.data.n_steps, format="csr")[steps]
        lower = grid(len(steps), len(self))
        upper = grid(len(steps), len(self))
        for part in chunks(len(steps), self.fit.n_draws * len(self.fit.chains) * len(self)):
            lower[part], upper[part] = band(self.strength_draws(each[part]), level)
        return lower, upper

    def strength_draws(self, into: sparse.csr_array, chosen: Array | slice = ALL) -> Array:
        """Draws x rows x the chosen factors, where `into` makes each row from the steps."""
        used = np.unique(into.indices)
        into = into[:, used]
        slots = self.slots[chosen]
        return np.array([into @ draw.strengths(used).take(slots, axis=1) for draw in self.draws])

    def effect_draws(self, covariate: Covariate) -> Array:
        """Draws x levels x factors.

        Only ratios bear on the data, so each averages 1 over the steps. A number has one level.
        """
        if covariate.is_numeric:
            slopes = np.array([draw.slopes[covariate.name][self.slots] for draw in self.draws])
            return covariate.effect_of_one_more(slopes[:, None])
        return relative_effects(self.draws, covariate, self.slots)[0]

    def effects(self) -> pd.DataFrame:
        tables = []
        for covariate in self.fit.data.covariates:
            draws = self.effect_draws(covariate)
            levels, factors = np.indices(draws.shape[1:]).reshape(2, -1)
            values = (x.ravel() for x in (draws.mean(axis=0), *band(draws, EFFECT_LEVEL)))
            columns = (covariate.name, covariate.effect_levels[levels], factors, *values)
            tables.append(pd.DataFrame(dict(zip(EFFECT_COLUMNS, columns, strict=True))))
        return (
            pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=EFFECT_COLUMNS)
        )

    @cached_property
    def transitions(self) -> Array:
        """What leaks to factors that are not active is left out, so rows add up to 1."""
        total = sum(
            d.detail.transitions[np.ix_(self.slots, self.slots)].astype(float) for d in self.draws
        )
        return np.asarray(total / np.sum(total, axis=1, keepdims=True))

    @cached_property
    def halves(self) -> list["Factors"]:
        """From the earlier draws, and from the later."""
        middle = len(self.draws) // 2
        parts = (self.draws[: max(middle, 1)], self.draws[middle:])
        return [Factors(self.fit, draws, self.slots, self.shares) for draws in parts]

    @cached_property
    def modes(self) -> list[Loadings]:
        """Of each of a tensor's modes, or else of the features, which are the one mode."""
        sizes = self.mode_sizes or [len(self.labels)]
        columns = np.arange(sum(sizes))
        if not self.mode_sizes:
            mean = averaged(self.draws, lambda draw: draw.loadings(columns))
            return [self._with_exact_floor(mean.of_factors(self.slots))]
        shapes = averaged(self.draws, lambda draw: draw.shapes(columns)).of_factors(self.slots)
        modes = [shapes[part] for part in np.split(columns, np.cumsum(sizes[:-1]))]
        return [mode.mixed(sparse.diags_array(1 / mode.sums())) for mode in modes]

    def _with_exact_floor(self, mean: Loadings) -> Loadings:
        """With bursts, each draw's floor has a scale of its own, so their mean is no one product.
        That shows only among few features, where it can be held whole."""
        if not self.fit.prior.bursts or self.fit.data.n_features * len(self) > MOST_FILLED:
            return mean
        floors = np.zeros(mean.counted.shape)
        for draw in self.draws:  # A matrix product would round differently on a rank's shard.
            floor = (draw.etas / (draw.masses * draw.burst_sizes))[self.slots]
            floors += np.outer(mean_bursts(draw.detail.log_dispersions), floor)
        counted = sparse.csr_array(mean.counted + floors / len(self.draws))
        return Loadings(counted, np.zeros(len(self)), np.ones(mean.n_features))

    def runs(self) -> Iterator[slice]:
        """Of features whose loadings are small. A tensor's are made when they are asked for."""
        return chunks(len(self.labels), 1 + len(self) * bool(self.mode_sizes))

    def loadings(self, features: Array) -> Loadings:
        """A tensor's are the products of its modes'. Any other fit has one mode, its features."""
        if not self.mode_sizes:
            return self.modes[0][features]
        phi = combined(self.modes, as_codes(self.labels, features))
        if not self.fit.prior.bursts:
            return phi
        sizes = self._feature_bursts[positions_of(self.labels, features)]
        return in_counts(phi, sizes, self._factor_bursts)

    @cached_property
    def _feature_bursts(self) -> Array:
        """A tensor's mean bursts. The last is that of a combination which has not occurred."""
        draws = [draw for chain in self.fit.chains for draw in full_draws(self.fit, chain)]
        total = sum(mean_bursts(draw.detail.log_dispersions) for draw in draws)
        return np.append(total / len(draws), mean_bursts(np.array(UNSEEN_LOG_DISPERSION)))

    @cached_property
    def _factor_bursts(self) -> Array:
        """What makes each factor's loadings add up to 1 over all combinations."""
        listed = self._feature_bursts[:-1]
        unseen = self._feature_bursts[-1]
        codes = as_codes(self.labels, np.arange(len(listed)))
        sizes = np.full(len(self), unseen)
        for part in chunks(len(listed), len(self)):
            sizes += combined(self.modes, codes[part]).sums(listed[part] - unseen)
        return sizes

    @property
    def unseen_scales(self) -> Array:
        """By factor: a combination that has not occurred has this times its modes' product."""
        if not self.fit.prior.bursts:
            return np.ones(len(self))
        return np.asarray(self._feature_bursts[-1] / self._factor_bursts)

    @property
    def mode_names(self) -> list[object]:
        return [m if name is None else name for m, name in enumerate(self.labels.names)]

    def mode_tables(self) -> dict[object, pd.DataFrame]:
        """By name: factors x labels. The ends of undirected pairs have the same."""
        modes = zip(self.mode_names, self.labels.levels, cycle(self.modes), strict=False)
        return {name: pd.DataFrame(phi.toarray(), columns=labels) for name, labels, phi in modes}

    @cached_property
    def components(self) -> Array:
        result = grid(len(self), len(self.labels))
        features = np.arange(len(self.labels))
        for part in chunks(len(features), len(self)):
            result[:, part] = self.loadings(features[part]).toarray()
        return result

    def top_features(self, n: int, relevance: float) -> pd.DataFrame:
        whole("n", n)
        if not isinstance(relevance, int | float | np.number) or not 0 <= relevance <= 1:
            raise ValueError(f"relevance must lie between 0 and 1, not {relevance!r}")
        if not self.mode_sizes:
            return self._ranked(self.modes[0], self.labels, n, relevance)
        names = self.mode_names
        if self.fit.prior.undirected:
            names = [" and ".join(map(str, names))]
        modes = zip(names, self.labels.levels, self.modes, strict=False)
        tables = [
            self._ranked(mode, level, n, relevance).assign(mode=name) for name, level, mode in modes
        ]
        ranked = pd.concat(tables).sort_values("factor", kind="stable", ignore_index=True)
        return ranked[["factor", "mode", "rank", "feature", "loading"]]

    def _ranked(self, phi: Loadings, labels: pd.Index, n: int, relevance: float) -> pd.DataFrame:
        # The order of Sievert and Shirley's relevance, without its logarithms.
        is_plain = relevance == 1 or len(self) == 0
        merits = phi if is_plain else phi.divided(phi.rates(self.shares) ** (1 - relevance))
        best = merits.top(n)
        factors, ranks = np.indices(best.shape).reshape(2, -1)
        return pd.DataFrame(
            {
                "factor": factors,
                "rank": ranks + 1,
                "feature": labels[best.ravel()].to_flat_index(),
                "loading": phi.at(np.eye(len(self)), factors, best.ravel()),
            }
        )


class SideBySide(Factors):
    """The factors of several chains, each chain with its share of the strengths."""

    def __init__(self, chains: Sequence[Factors]) -> None:
        shares = np.concatenate([chain.shares for chain in chains]) / len(chains)
        super().__init__(chains[0].fit, [], np.arange(len(shares)), shares)
        self.chains = chains

    @cached_property
    def strengths(self) -> Array:
        return np.hstack([chain.strengths for chain in self.chains]) / len(self.chains)

    @cached_property
    def modes(self) -> list[Loadings]:
        return modes_side_by_side(self.chains)


def modes_side_by_side(parts: Sequence[Factors]) -> list[Loadings]:
    return [side_by_side(own) for own in zip(*(part.modes for part in parts), strict=True)]


def grid(n_rows: int, n_columns: int) -> Array:
    what = f"a dense {n_rows:,} x {n_columns:,} result (ask for fewer steps or features)"
    require_memory({what: 8.0 * n_rows * n_columns})
    return np.zeros((n_rows, n_columns))


def relative_effects(
    draws: Sequence[FullDraw], covariate: Covariate, slots: Array
) -> tuple[Array, Array]:
    """Draws x levels x factors that average 1 over the steps, and the scales taken out of them."""
    effects = np.array([d.effect_tables[covariate.name][:, slots] for d in draws], float)
    counts = np.bincount(covariate.codes, minlength=len(covariate.levels))
    scales = np.maximum(counts / len(covariate.codes) @ effects, 1e-300)
    return effects / scales[:, None], scales
