"""Groups of features, over which a forecast is added up."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from gpdpfa._checks import warn
from gpdpfa._data.choosing import level_number
from gpdpfa._data.dataset import counted
from gpdpfa._data.labels import respelled
from gpdpfa._machine import chunks
from gpdpfa._posterior.draws import as_codes
from gpdpfa._posterior.loadings import Loadings, combined
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._types import Array

TOTAL = "total"  # The one group of all features


@dataclass(frozen=True)
class Groups:
    labels: pd.Index
    members: sparse.csr_array  # Features x groups. An undirected pair is in those of both ends.
    level: int | None = None  # Of the features' MultiIndex, if the groups are its labels
    is_total: bool = False

    @classmethod
    def total(cls, n_features: int) -> Self:
        return cls(pd.Index([TOTAL]), _members(np.zeros(n_features, int), 1), is_total=True)

    @classmethod
    def of(cls, posterior: Posterior, by: Any) -> Self:
        labels = posterior.fit.data.feature_labels
        if by is None:
            return cls.total(len(labels))
        if isinstance(by, Mapping | pd.Series):
            codes, names = _mapped(posterior, by)
            return cls(names, _members(codes, len(names)))
        level = level_number(labels, by, or_else=", or map features to groups")
        ends = labels.codes if posterior.fit.prior.undirected else [labels.codes[level]]
        members = sum(_members(codes, len(labels.levels[level])) for codes in ends)
        return cls(labels.levels[level], sparse.csr_array(members).sign(), level)

    def n_cells(self, posterior: Posterior) -> Array:
        """By group, in one step. A tensor's combinations count whether or not it lists them."""
        prior = posterior.fit.prior
        if not prior.tensor or not (self.is_total or self.level is not None):
            return np.asarray(self.members.sum(axis=0))
        sizes = np.array(posterior.fit.data.feature_labels.levshape, float)
        if self.level is not None:
            return np.full(len(self.labels), np.delete(sizes, self.level).prod())
        return np.array([(sizes.prod() + sizes[0]) / 2 if prior.undirected else sizes.prod()])


def n_unlisted(posterior: Posterior) -> float:
    """The combinations that a tensor does not list; otherwise none."""
    n_listed = posterior.fit.data.n_features
    return float(Groups.total(n_listed).n_cells(posterior)[0] - n_listed)


def as_ones(events: Array, n_cells: Array | float) -> Array:
    """The ones that so many events make in so many cells, if they are spread evenly. That is near
    the truth while they are rare, as in cells that have never had a one, and never below it."""
    return np.asarray(n_cells * -np.expm1(-events / np.maximum(n_cells, 1)))


def unlisted_by_group(
    posterior: Posterior, groups: Groups, weights: Array, modes: Sequence[Loadings], closed: Array
) -> Array:
    """Steps x a level's labels: what a tensor expects on their combinations that it does not list,
    from a rule's `unlisted_terms`. The rows of codes in `closed` get nothing either."""
    assert groups.level is not None
    labels = posterior.fit.data.feature_labels
    is_undirected = posterior.fit.prior.undirected
    totals = modes[0 if is_undirected else groups.level].rates(weights)
    if is_undirected:  # The chance that a node is at either end
        totals = 2 * totals - modes[0].power(2).rates(weights)
    listed = as_codes(labels, np.arange(len(labels)))
    n_cells = groups.n_cells(posterior)
    for codes, members in (
        (listed, groups.members),
        (closed, _members(closed[:, groups.level], len(groups.labels))),
    ):
        n_cells = n_cells - members.sum(axis=0)
        for part in chunks(len(codes), sum(weights.shape)):
            totals -= combined(modes, codes[part]).rates(weights) @ members[part]
    totals = np.maximum(totals, 0)
    return as_ones(totals, n_cells) if posterior.fit.prior.binary else totals


def _members(codes: Array, n_groups: int) -> sparse.csr_array:
    """A code of -1 is in no group."""
    features = np.flatnonzero(codes >= 0)
    ones = np.ones(len(features))
    return sparse.csr_array((ones, (features, codes[features])), (len(codes), n_groups))


def _mapped(posterior: Posterior, by: Any) -> tuple[Array, pd.Index]:
    """Each feature's group, and the groups in the order given. Keys are labels, never positions."""
    labels = posterior.fit.data.feature_labels
    pairs = list(by.items())
    if not pairs:
        raise ValueError("by is empty: map at least one feature to a group")
    keys = pd.Index([key for key, _ in pairs], tupleize_cols=False)
    if posterior.fit.prior.tensor and all(isinstance(key, tuple) for key in keys):
        keys = posterior.labels_of(posterior.locate(list(keys), "by")).to_flat_index()
    elif labels.nlevels == 1:
        keys = respelled(keys, labels)
    if (unknown := keys[~keys.isin(labels.to_flat_index())]).size:
        raise ValueError(f"by: there is no feature {unknown.tolist()[0]!r}")
    if not keys.is_unique:
        raise ValueError(f"by has the feature {keys[keys.duplicated()].tolist()[0]!r} twice")
    groups, names = pd.factorize(pd.Index([group for _, group in pairs], tupleize_cols=False))
    if not len(names):
        raise ValueError("by puts no feature in a group")
    places = keys.get_indexer(labels.to_flat_index())
    if (lacking := labels[places < 0]).size:
        warn(
            f"by has no group for {counted(len(lacking), 'feature')}, such as "
            f"{lacking.tolist()[0]!r}, left out here; to say so, map them to None"
        )
    return np.append(groups, -1)[places], names
