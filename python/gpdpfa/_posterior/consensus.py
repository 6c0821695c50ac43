"""The factors of all chains, pooled into groups, and whether another run would find each again."""

from functools import cached_property
from itertools import combinations, islice

import numpy as np
import pandas as pd
from scipy import sparse

from gpdpfa._checks import whole
from gpdpfa._data.covariates import Covariate
from gpdpfa._data.dataset import counted
from gpdpfa._posterior.draws import ALL
from gpdpfa._posterior.factors import Factors
from gpdpfa._posterior.grouping import Members, cosines
from gpdpfa._posterior.loadings import Loadings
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
        self.groups = groups
        self.member_modes = members.modes
        self.members = list(zip(members.parts, parts, strict=True))

    @cached_property
    def strengths(self) -> Array:
        return np.mean(
            [part.strengths @ _portions(weights) for part, weights in self.members], axis=0
        )

    @cached_property
    def row_shapes(self) -> Array:
        return np.mean(
            [part.row_shapes @ _portions(weights) for part, weights in self.members], axis=0
        )

    @cached_property
    def modes(self) -> list[Loadings]:
        return [mode.mixed(self.groups.T / self.shares) for mode in self.member_modes]

    def strength_draws(self, into: sparse.csr_array, chosen: Array | slice = ALL) -> Array:
        draws = []
        for part, weights in self.members:
            portions = _portions(weights)[:, chosen]
            used = np.flatnonzero(portions.any(axis=1))
            draws.append(part.strength_draws(into, used) @ portions[used])
        return np.concatenate(draws)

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
    """Factors pooled over the chains, largest first; after `partial_fit`, under their old numbers.

    For `stability`, the chains are split in two and each side is pooled by itself: it is the cosine
    between a factor's two matches, in the worst split. One chain is split into its halves, which
    cannot reveal other modes.
    """

    def __init__(self, posterior: Posterior, n_factors: int | None = None) -> None:
        chains = posterior.factors_by_chain
        self._posterior = posterior
        self.pooled: Factors = posterior.factors
        # For each chain, the number in this list that most of each of its factors goes to.
        self.numbers = [np.arange(len(chain)) for chain in chains]
        self._groups: Array | None = None
        if n_factors is not None:
            name = "n_factors, which cannot pass the factors of all chains together,"
            whole(name, n_factors, 1, max(sum(map(len, chains)), 1))
        size = n_factors or int(np.median(list(map(len, chains))))
        is_own = len(chains) == 1 and size == len(chains[0])
        earlier = posterior.fit.listed_numbers if n_factors is None else []
        if not all(map(len, chains)) or (is_own and not earlier):
            return
        members = posterior.members
        labels = _earlier_labels(posterior, earlier)
        if is_own:
            groups = members.own(0) + members.own(1)
            groups = groups[_keeping_numbers(labels[: len(groups)])]
        elif (labels >= 0).any():
            # The largest of the new members start as many groups as the chains have gained.
            fresh = np.argsort(-members.shares * (labels < 0), kind="stable")[: (labels < 0).sum()]
            fresh = fresh[: max(size - len(np.unique(labels[labels >= 0])), 0)]
            labels[fresh] = labels.max() + 1 + np.arange(len(fresh))
            groups, firsts = members.without_copies(members.regrouped(labels))
            groups = groups[_keeping_numbers(np.unique(labels[labels >= 0])[firsts])]
        else:
            groups = members.grouped(list(range(len(members.parts))), size)
            if n_factors is None:
                groups, _ = members.without_copies(groups)
            groups = groups[np.argsort(-groups.sum(axis=1), kind="stable")]
        self._groups = groups
        self.pooled = PooledFactors(members, groups)
        self.numbers = [groups[:, members.owners == i].argmax(axis=0) for i in range(len(chains))]

    @property
    def stability(self) -> Array:
        """By factor: the cosine between its matches in two independent sets of chains."""
        return self._stability.copy()

    @cached_property
    def _stability(self) -> Array:
        if not all(map(len, self._posterior.factors_by_chain)):
            return np.zeros(len(self.pooled))
        members = self._posterior.members
        groups = members.own(0) + members.own(1) if self._groups is None else self._groups
        parts = list(range(len(members.parts)))
        scores = []
        for side in islice(combinations(parts, len(parts) // 2), MOST_SPLITS):
            sides = (list(side), [part for part in parts if part not in side])
            scores.append(
                members.agreement(groups, *(members.grouped(one, len(groups)) for one in sides))
            )
        return np.min(scores, axis=0)

    @property
    def names(self) -> list[str]:
        """A short one for each factor, no two alike."""
        return list(self.pooled.names)

    def to_frame(self, of: str = "strengths") -> pd.DataFrame:
        """`strengths` or `components`, with their labels.

        Returns
        -------
        DataFrame of steps x factors, or for "components" of factors x features
        """
        return self.pooled.to_frame(of)

    @property
    def components(self) -> Array:
        """Factors x features."""
        return self.pooled.components.copy()

    @property
    def strengths(self) -> Array:
        """Steps x factors."""
        return self.pooled.strengths.copy()

    @property
    def shares(self) -> Array:
        """Of the counts."""
        return self.pooled.shares.copy()

    @property
    def stable(self) -> Array:
        """By factor: whether its stability is 0.8 or more. With one chain none is."""
        return are_stable(self._posterior, self._stability)

    def top_features(self, n: int = 10, *, relevance: float = 1.0) -> pd.DataFrame:
        """Each factor's `n` leading features, ranked as in `Model.top_features`.

        Returns
        -------
        DataFrame with the columns factor, rank, feature and loading, and for a tensor mode
        """
        return self.pooled.top_features(n, relevance)

    def __repr__(self) -> str:
        factors = counted(len(self.shares), "factor")
        if len(self._posterior.by_chain) == 1:
            return f"<Consensus of {factors}; one chain cannot tell their stability>"
        return (
            f"<Consensus of {factors}; {self.stable.sum()} are stable, "
            f"with {self.shares[self.stable].sum():.0%} of the counts>"
        )


def are_stable(posterior: Posterior, cosines: Array) -> Array:
    """One chain agrees with itself in whatever mode it is, so it vouches for no factor."""
    return np.asarray((cosines >= STABLE) & (len(posterior.by_chain) > 1))


def listed(posterior: Posterior, n_factors: int | None = None) -> Consensus:
    """The one list of factors behind all that a person reads."""
    return posterior.derived(Consensus) if n_factors is None else Consensus(posterior, n_factors)


def reported(posterior: Posterior) -> Factors:
    """Those that the estimator's attributes number. With rows they are the listed ones, since one
    chain's themes come back far less often."""
    return listed(posterior).pooled if posterior.fit.prior.rows else posterior.factors


def nearest_of_chain(posterior: Posterior) -> Array:
    """For each reported factor, the place of its nearest among the reported chain's."""
    factors = reported(posterior)
    if not isinstance(factors, PooledFactors):
        return np.arange(len(factors))
    members = posterior.members
    own = members.own(posterior.reported_chain)
    return np.asarray(cosines(members.products, factors.groups, own).argmax(axis=1))


def numbers_of_reported(posterior: Posterior, consensus: Consensus) -> Array:
    """For each reported factor, its number in that list."""
    if consensus.pooled is reported(posterior):
        return np.arange(len(consensus.pooled))
    return np.asarray(consensus.numbers[posterior.reported_chain][nearest_of_chain(posterior)])


def numbers_by_slot(posterior: Posterior) -> list[list[int]]:
    """For each chain and slot: the number in the list, or -1."""
    table = np.full((len(posterior.by_chain), posterior.fit.prior.n_factors), -1)
    for row, chain, numbers in zip(
        table, posterior.factors_by_chain, listed(posterior).numbers, strict=True
    ):
        row[chain.slots] = numbers
    return list(table.tolist())


def _earlier_labels(posterior: Posterior, earlier: list[list[int]]) -> Array:
    """For each member: its number before the last `partial_fit`, or -1."""
    parts = posterior.members.parts
    if not earlier:
        return np.full(sum(map(len, parts)), -1)
    return np.concatenate(
        [np.array(earlier[i % len(earlier)])[part.slots] for i, part in enumerate(parts)]
    )


def _keeping_numbers(earlier: Array) -> Array:
    """An order in which each factor stands at its earlier number. The others fill the holes."""
    order = np.full(len(earlier), -1)
    stays = (earlier >= 0) & (earlier < len(earlier))
    order[earlier[stays]] = np.flatnonzero(stays)
    order[order < 0] = np.flatnonzero(~stays)
    return order
