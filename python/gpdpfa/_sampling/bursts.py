"""The mean size of each factor's bursts, which turns the sampler's bursts into counts."""

import numpy as np

from gpdpfa._machine import chunks
from gpdpfa._sampling import core
from gpdpfa._sampling.chain import UNSEEN_LOG_DISPERSION, Detail, mean_bursts
from gpdpfa._sampling.fit import Fit
from gpdpfa._sampling.sampler import mode_sizes
from gpdpfa._types import Array


def factor_burst_sizes(fit: Fit, detail: Detail, totals: Array, etas: Array) -> Array:
    """The features' mean bursts, averaged by each factor's loadings."""
    return (_in_tensor if fit.prior.tensor else _in_matrix)(fit, detail, totals, etas)


def _in_matrix(fit: Fit, detail: Detail, totals: Array, etas: Array) -> Array:
    """Sums by block have the same bits on any ranks."""
    data = fit.data
    n_factors = len(totals)
    starts = core.block_starts(data.n_features)
    features = np.arange(len(detail.sizes))
    blocks = np.searchsorted(starts, data.first_feature + features, side="right") - 1
    sizes = mean_bursts(detail.log_dispersions)
    counts = detail.counts_at(features, n_factors).tocoo()
    sums = np.zeros((len(starts), n_factors))
    np.add.at(sums, (blocks[counts.row], counts.col), counts.data * sizes[counts.row])
    sums += etas * np.bincount(blocks, sizes, len(starts))[:, None]
    fit.shards.add(sums)
    return np.asarray(sums.sum(axis=0) / (etas * data.n_features + totals))


def _in_tensor(fit: Fit, detail: Detail, totals: Array, etas: Array) -> Array:
    labels = fit.data.feature_labels
    n_labels = mode_sizes(labels, fit.prior)
    shapes = detail.counts_at(np.arange(sum(n_labels)), len(totals)).toarray() + etas
    modes = [mode / mode.sum(axis=0) for mode in np.split(shapes, np.cumsum(n_labels[:-1]))]
    unseen = mean_bursts(np.full(len(totals), UNSEEN_LOG_DISPERSION))
    beyond_unseen = mean_bursts(detail.log_dispersions) - unseen[0]
    if fit.prior.undirected:  # A pair arises in two ways.
        modes *= 2
        beyond_unseen *= 1 + (labels.codes[0] != labels.codes[1])
    sizes = unseen.copy()
    for part in chunks(len(labels), len(modes) * len(totals)):
        rows = [mode[codes[part]] for mode, codes in zip(modes, labels.codes, strict=True)]
        sizes += np.einsum("v,vk->k", beyond_unseen[part], np.prod(rows, axis=0))
    return sizes
