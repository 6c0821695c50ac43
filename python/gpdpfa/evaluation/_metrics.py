"""Scores of predicted rates against held-out counts."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import kl_div, xlogy

from gpdpfa._checks import whole
from gpdpfa._data.choosing import by_position
from gpdpfa._data.dataset import Dataset
from gpdpfa._data.frames import as_pandas
from gpdpfa._data.labels import is_default
from gpdpfa._data.side_tables import places_of
from gpdpfa._data.validation import prepare
from gpdpfa._machine import chunks
from gpdpfa._types import Array


def _dense(values: Any) -> Array:
    """With NaN for whatever is missing, however that is marked."""
    if isinstance(values, Dataset):
        data = prepare(values, binary=False)
        return np.where(
            data.missing.toarray() | ~data.observed[:, None], np.nan, data.counts.toarray()
        )
    if isinstance(values, pd.DataFrame | pd.Series):
        return np.asarray(values.to_numpy(float, na_value=np.nan))
    values = values.toarray() if sparse.issparse(values) else values
    return np.asarray(np.ma.filled(np.ma.array(values, float), np.nan))


def _labels(table: Any) -> list[pd.Index]:
    """By axis; none if it has none."""
    if isinstance(table, Dataset):
        return [table.steps, table.features]
    if hasattr(table, "rate"):
        return [table.steps_, table.features_]
    return table.axes if isinstance(table, pd.DataFrame | pd.Series) else []


def _matched(X: Any, rates: Any) -> list[Array | None]:
    """For each axis, the places in `rates` of X's labels, or None to go by position."""
    places: list[Array | None] = [None, None]
    pairs = zip(_labels(X), _labels(rates), strict=False)
    for axis, (wanted, own) in enumerate(pairs):
        if not is_default(wanted):
            kind = ("steps", "features")[axis]
            places[axis] = places_of(own, wanted, "rates", kind)
    return places


def _taken(values: Array, places: list[Array | None]) -> Array:
    for axis, chosen in enumerate(places):
        values = values if chosen is None else values.take(chosen, axis)
    return values


def _by_steps(X: Any, rates: Any) -> Iterator[tuple[Array, Array]]:
    """Dense runs of the steps that have counts. `rates` is a matrix or a fitted `Model`.

    A missing cell has no count, and a rate of NaN, which ranks last.
    """
    X = as_pandas(X, index_dates=True)
    rates = as_pandas(rates, index_dates=True)
    data = prepare(X, binary=False)
    counts = data.counts.tocsr()
    missing = data.missing.tocsr()
    places = _matched(X, rates)
    if is_model := hasattr(rates, "rate"):
        rows, columns = (
            np.arange(len(labels)) if chosen is None else chosen
            for chosen, labels in zip(places, _labels(rates), strict=True)
        )
        shape = (len(rows), len(columns))
    else:
        rates = _taken(_dense(rates), places)
        shape = rates.shape
    if shape != counts.shape:
        raise ValueError(f"X has shape {counts.shape}, but the rates have {shape}")
    steps = np.flatnonzero(counts.sum(axis=1))
    if len(steps) == 0:
        raise ValueError("X holds no counts to score")
    for part in chunks(len(steps), counts.shape[1]):
        run = steps[part]
        values = (
            rates.rate(by_position(rows[run]), by_position(columns)) if is_model else rates[run]
        )
        yield counts[run].toarray(), np.where(missing[run].toarray(), np.nan, values)


def perplexity(X: Any, rates: Any) -> float:
    """exp of minus the mean log probability of X's tokens, with rates normalised by step.

    `rates` is a steps x features array, or a fitted `Model`.

    Returns
    -------
    float; lower is better
    """
    log_probability = tokens = 0.0
    for counts, values in _by_steps(X, rates):
        totals = np.nansum(values, axis=1, keepdims=True)
        log_probability += xlogy(counts, values / np.where(totals > 0, totals, 1))[counts > 0].sum()
        tokens += counts.sum()
    return float(np.exp(-log_probability / tokens))


def poisson_deviance(X: Any, mean: Any) -> float:
    """The sum of 2 (x ln(x / mean) - x + mean) over arrays of one shape, where X is not missing.

    Returns
    -------
    float; lower is better
    """
    X = as_pandas(X, index_dates=True)
    mean = as_pandas(mean, index_dates=True)
    counts = _dense(X)
    expected = _taken(_dense(mean), _matched(X, mean))
    if counts.shape != expected.shape:
        raise ValueError(f"X has shape {counts.shape}, but the means have {expected.shape}")
    return float(2 * kl_div(counts, expected)[~np.isnan(counts)].sum())


def _top(values: Array, m: int) -> Array:
    return np.argsort(-values, axis=1, kind="stable")[:, : whole("m", m)]


def precision_at(X: Any, rates: Any, m: int = 50) -> float:
    """The share of a step's m highest rates that are among its m largest counts, over steps.

    A count that ties with the m-th largest is among them, and a count of zero never is.

    Returns
    -------
    float from 0 to 1; higher is better
    """
    scores = []
    for counts, values in _by_steps(X, rates):
        least = np.take_along_axis(counts, _top(counts, m)[:, -1:], axis=1)
        chosen = np.take_along_axis(counts, _top(values, m), axis=1)
        scores.append((chosen >= np.maximum(least, 1)).mean(axis=1))
    return float(np.concatenate(scores).mean())


def recall_at(X: Any, rates: Any, m: int = 50) -> float:
    """The share of a step's tokens that fall on its m highest rates, averaged over steps.

    Returns
    -------
    float from 0 to 1; higher is better
    """
    scores = [
        np.take_along_axis(counts, _top(values, m), axis=1).sum(axis=1) / counts.sum(axis=1)
        for counts, values in _by_steps(X, rates)
    ]
    return float(np.concatenate(scores).mean())


def ndcg_at(X: Any, rates: Any, m: int = 50) -> float:
    """The normalised discounted cumulative gain of a step's m highest rates, averaged over steps.

    Any count above zero is a hit, and a hit at rank r gains 1 / log2(r + 1).

    Returns
    -------
    float from 0 to 1; higher is better
    """
    scores = []
    for hits, n_possible in _hits(X, rates, m):
        gains = 1 / np.log2(np.arange(hits.shape[1]) + 2)
        scores.append(hits @ gains / np.cumsum(gains)[n_possible - 1])
    return float(np.concatenate(scores).mean())


def average_precision_at(X: Any, rates: Any, m: int = 50) -> float:
    """The sum of the precisions at a step's hits among its m highest rates, over the most hits
    that it could have, averaged over steps. Any count above zero is a hit.

    Returns
    -------
    float from 0 to 1; higher is better
    """
    scores = []
    for hits, n_possible in _hits(X, rates, m):
        precisions = hits.cumsum(axis=1) / np.arange(1, hits.shape[1] + 1)
        scores.append((precisions * hits).sum(axis=1) / n_possible)
    return float(np.concatenate(scores).mean())


def _hits(X: Any, rates: Any, m: int) -> Iterator[tuple[Array, Array]]:
    """Steps x ranks, and how many hits each step could have."""
    for counts, values in _by_steps(X, rates):
        hits = np.take_along_axis(counts, _top(values, m), axis=1) > 0
        yield hits, np.minimum(np.count_nonzero(counts, axis=1), hits.shape[1])
