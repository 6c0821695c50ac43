"""The factors of all chains, pooled into groups, and whether another run would find each again."""

from functools import cached_property
from itertools import combinations, islice

import numpy as np
import pandas as pd
from scipy import sparse

from gpdpfa._checks import whole
from gpdpfa._data.covariates import Covariate
from gpdpfa._data.dataset import counted
from gpdpfa._posterior.factors import Factors
from gpdpfa._posterior.grouping import Members
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._types import Array

STABLE = 0.8
MOST_SPLITS = 3


def _portions(weights: Array) -> Array:
    """Members x groups: the part of each member that a group has."""
    return np.asarray((weights / weights.sum(axis=0)).T)


class PooledFactors(Factors):
    """Each is a sum of parts of members, averaged over the chains."""

    def __init__(self, members: Members, groups: Array) -> None:
        super().__init__(members.parts[0].fit, [], np.arange(len(groups)), groups.sum(axis=1))
        parts = [groups[:, members.owners == i] for i in range(len(members.parts))]
        self.members = list(zip(members.parts, parts, strict=True))

    @cached_property
    def strengths(self) -> Array:
        return np.mean(
            [part.strengths @ _portions(weights) for part, weights in self.members], axis=0
        )

    def columns(self, chosen: Array) -> Array:
        return np.asarray(
            sum(weights @ part.columns(chosen) for part, weights in self.members)
            / self.shares[:, None]
        )

    def strength_draws(self, into: sparse.csr_array) -> Array:
        return np.concatenate(
            [part.strength_draws(into) @ _portions(weights) for part, weights in self.members]
        )

    def effect_draws(self, covariate: Covariate) -> Array:
        sums = [
            (part.effect_draws(covariate) @ weights.T, weights.sum(axis=1))
            for part, weights in self.members
        ]
        # A chain that lacks a group stands in with the mean of those that have it.
        mean = sum(draws.mean(axis=0) for draws, _ in sums) / self.shares
        return np.concatenate(
            [np.where(mass > 0, draws / np.maximum(mass, 1e-300), mean) for draws, mass in sums]
        )

    @cached_property
    def transitions(self) -> Array:
        flows = sum(
            weights @ part.transitions @ _portions(weights) for part, weights in self.members
        )
        return np.asarray(flows / self.shares[:, None])


class Consensus:
    """Factors pooled over the chains, largest first.

    For `stability`, the chains are split in two and each side is pooled by itself: it is the cosine
    between a factor's two matches, in the worst split. One chain is split into its halves, which
    cannot reveal other modes.
    """

    def __init__(self, posterior: Posterior, n_factors: int | None) -> None:
        chains = posterior.factors_by_chain
        self._factors: Factors = posterior.factors
        self.stability: Array = np.zeros(0)
        if n_factors is not None:
            most = max(sum(map(len, chains)), 1)
            whole(
                "n_factors, which cannot pass the factors of all chains together,",
                n_factors,
                1,
                most,
            )
        if not all(map(len, chains)):
            self.stability = np.zeros(len(self._factors))
            return
        members = posterior.members
        parts = list(range(len(members.parts)))
        size = n_factors or int(np.median(list(map(len, chains))))
        if len(chains) == 1 and size == len(chains[0]):
            groups = members.own(0) + members.own(1)
        else:
            groups = members.grouped(parts, size)
            groups = groups[np.argsort(-groups.sum(axis=1), kind="stable")]
            self._factors = PooledFactors(members, groups)
        scores = []
        for side in islice(combinations(parts, len(parts) // 2), MOST_SPLITS):
            sides = (list(side), [part for part in parts if part not in side])
            scores.append(members.agreement(groups, *(members.grouped(one, size) for one in sides)))
        self.stability = np.min(scores, axis=0)

    @property
    def components(self) -> Array:
        """Factors x features."""
        return self._factors.components

    @property
    def strengths(self) -> Array:
        """Steps x factors."""
        return self._factors.strengths

    @property
    def shares(self) -> Array:
        """Of the counts."""
        return self._factors.shares

    @property
    def stable(self) -> Array:
        return self.stability >= STABLE

    def top_features(self, n: int = 10, *, relevance: float = 1.0) -> pd.DataFrame:
        """As `Model.top_features`."""
        return self._factors.top_features(n, relevance)

    def __repr__(self) -> str:
        return (
            f"<Consensus of {counted(len(self.shares), 'factor')}; {self.stable.sum()} are stable, "
            f"with {self.shares[self.stable].sum():.0%} of the counts>"
        )
