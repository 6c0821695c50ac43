"""The posterior means of one chain's factors."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from gpdpfa._checks import one_of, whole
from gpdpfa._data.covariates import Covariate
from gpdpfa._machine import chunks, require_memory
from gpdpfa._posterior import naming
from gpdpfa._posterior.draws import FullDraw, as_codes, band
from gpdpfa._sampling.chain import mean_bursts
from gpdpfa._sampling.fit import Fit
from gpdpfa._sampling.sampler import mode_sizes
from gpdpfa._types import Array

EFFECT_LEVEL = 0.9
EFFECT_COLUMNS = ["name", "level", "factor", "mean", "lower", "upper"]


class Factors:
    """Loadings have a column for each feature held here, or for each label of each mode."""

    def __init__(self, fit: Fit, draws: list[FullDraw], slots: Array, shares: Array) -> None:
        self.fit, self.draws, self.slots, self.shares = fit, draws, slots, shares
        self.labels = fit.data.feature_labels
        self.mode_sizes = mode_sizes(self.labels, fit.prior)
        self.n_columns = sum(self.mode_sizes) or len(self.labels)

    def __len__(self) -> int:
        return len(self.shares)

    @property
    def eta(self) -> float:
        return (
            float(np.mean([d.eta for d in self.draws]))
            if self.fit.prior.learn_eta
            else self.fit.prior.eta
        )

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
        total = np.zeros((self.fit.data.n_steps, len(self)))
        for draw in self.draws:
            total += draw.strengths()[:, self.slots]
        return total / len(self.draws)

    def strength_draws(self, into: sparse.csr_array) -> Array:
        """Draws x rows x factors, where `into` makes each row from the steps."""
        used = np.unique(into.indices)
        return np.array(
            [into[:, used] @ draw.strengths(used)[:, self.slots] for draw in self.draws]
        )

    def effect_draws(self, covariate: Covariate) -> Array:
        """Draws x levels x factors.

        Only ratios bear on the data, so each averages 1 over the steps.
        """
        return relative_effects(self.draws, covariate, self.slots)[0]

    def effects(self) -> pd.DataFrame:
        tables = []
        for covariate in self.fit.data.covariates:
            draws = self.effect_draws(covariate)
            levels, factors = np.indices(draws.shape[1:]).reshape(2, -1)
            values = (x.ravel() for x in (draws.mean(axis=0), *band(draws, EFFECT_LEVEL)))
            columns = (covariate.name, covariate.levels[levels], factors, *values)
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
        return [_Half(self.fit, draws, self.slots, self.shares) for draws in parts]

    def runs(self, size: int | None = None) -> list[Array]:
        """All the columns, or `size` of something, in runs whose loadings are small."""
        columns = np.arange(self.n_columns if size is None else size)
        return [columns[part] for part in chunks(len(columns), self.fit.prior.n_factors)]

    @cached_property
    def counted(self) -> sparse.csr_array:
        """Columns x factors. The diagnostics need the halves anyway, so they make the one pass."""
        total = sum(half.counted * len(half.draws) for half in self.halves)
        return sparse.csr_array(total / sum(len(half.draws) for half in self.halves))

    def columns(self, chosen: Array) -> Array:
        """Factors x columns."""
        counted, eta = self.counted[chosen].toarray().T, self.eta
        if self.mode_sizes:
            sizes = np.repeat(self.mode_sizes, self.mode_sizes)[chosen]
            totals = np.mean([draw.totals[self.slots] for draw in self.draws], axis=0)
            return np.asarray((eta + counted) / (eta * sizes + totals[:, None]))
        floors = np.array([(d.eta / d.masses / d.burst_sizes)[self.slots] for d in self.draws])
        if not self.fit.prior.bursts:
            return np.asarray(counted + floors.mean(axis=0)[:, None])
        bursts = mean_bursts(np.array([d.detail.log_dispersions[chosen] for d in self.draws]))
        # A matrix product would round differently with the width of a rank's shard.
        return np.asarray(counted + sum(map(np.outer, floors / len(floors), bursts)))

    def loadings(self, features: Array) -> Array:
        """Factors x features."""
        if not self.mode_sizes:
            return self.columns(features)
        codes = as_codes(self.labels, features)
        return np.prod([table[:, codes[:, m]] for m, table in enumerate(self.by_mode)], axis=0)

    @cached_property
    def by_mode(self) -> list[Array]:
        return np.split(
            self.columns(np.arange(self.n_columns)),
            np.cumsum(self.mode_sizes[:-1], dtype=int),
            axis=1,
        )

    @property
    def mode_names(self) -> list[object]:
        return [m if name is None else name for m, name in enumerate(self.labels.names)]

    @cached_property
    def components(self) -> Array:
        result = grid(len(self), len(self.labels))
        for run in self.runs(len(self.labels)):
            result[:, run[0] : run[-1] + 1] = self.loadings(run)
        return result

    def top_features(self, n: int, relevance: float) -> pd.DataFrame:
        whole("n", n)
        if not isinstance(relevance, int | float | np.number) or not 0 <= relevance <= 1:
            raise ValueError(f"relevance must lie between 0 and 1, not {relevance!r}")
        if not self.mode_sizes:
            return self._ranked(self.columns, self.labels, n, relevance)
        tables = [
            self._ranked(lambda run, t=table: t[:, run], level, n, relevance).assign(mode=name)
            for name, level, table in zip(
                self.mode_names, self.labels.levels, self.by_mode, strict=True
            )
        ]
        ranked = pd.concat(tables).sort_values("factor", kind="stable", ignore_index=True)
        return ranked[["factor", "mode", "rank", "feature", "loading"]]

    def _ranked(
        self, loadings_of: Callable[..., Array], labels: pd.Index, n: int, relevance: float
    ) -> pd.DataFrame:
        best: Array = np.zeros((len(self), 0), np.intp)
        loadings: Array = np.zeros(best.shape)
        scores: Array = np.zeros(best.shape)
        for run in self.runs(len(labels)):
            more = loadings_of(run)
            # The order of Sievert and Shirley's relevance, without its logarithms.
            merit = more if relevance == 1 else more / (self.shares @ more) ** (1 - relevance)
            contenders = (merit > (scores[:, -1:] if best.shape[1] == n else -1)).any(axis=0)
            best = np.hstack([best, np.tile(run[contenders], (len(best), 1))])
            loadings = np.hstack([loadings, more[:, contenders]])
            scores = np.hstack([scores, merit[:, contenders]])
            order = np.argsort(-scores, axis=1, kind="stable")[:, :n]
            best, loadings, scores = (
                np.take_along_axis(x, order, axis=1) for x in (best, loadings, scores)
            )
        factors, ranks = np.indices(best.shape).reshape(2, -1)
        features = labels[best.ravel()].to_flat_index()
        return pd.DataFrame(
            {"factor": factors, "rank": ranks + 1, "feature": features, "loading": loadings.ravel()}
        )


class _Half(Factors):
    @cached_property
    def counted(self) -> sparse.csr_array:
        total = sparse.csr_array((self.n_columns, self.fit.prior.n_factors))
        for draw in self.draws:
            total += draw.counts() if self.mode_sizes else draw.counted_loadings()
        return sparse.csr_array(total[:, self.slots] / len(self.draws))


def grid(n_rows: int, n_columns: int) -> Array:
    what = f"a dense {n_rows:,} x {n_columns:,} result (ask for fewer steps or features)"
    require_memory({what: 8.0 * n_rows * n_columns})
    return np.zeros((n_rows, n_columns))


def products(left: Array, right: Array, rows: Array, columns: Array) -> Array:
    """`(left @ right.T)[rows, columns]`. The indices are two lists, or a column and a row."""
    if rows.ndim == 2:
        return np.asarray(left[rows[:, 0]] @ right[columns[0]].T + 1e-100)
    result = np.empty(len(rows))
    for part in chunks(len(rows), 40 * left.shape[1]):
        result[part] = np.einsum("ik,ik->i", left[rows[part]], right[columns[part]])
    return result + 1e-100


def relative_effects(
    draws: Sequence[FullDraw], covariate: Covariate, slots: Array
) -> tuple[Array, Array]:
    """Draws x levels x factors that average 1 over the steps, and the scales taken out of them."""
    effects = np.array([d.effect_tables[covariate.name][:, slots] for d in draws], float)
    counts = np.bincount(covariate.codes, minlength=len(covariate.levels))
    scales = np.maximum(counts / len(covariate.codes) @ effects, 1e-300)
    return effects / scales[:, None], scales
