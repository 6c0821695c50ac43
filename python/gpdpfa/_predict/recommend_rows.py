"""The likeliest features of each of many rows in a step."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from gpdpfa._data.rows import Rows
from gpdpfa._posterior.loadings import Loadings
from gpdpfa._posterior.rows import by_parts
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._predict.ranking import Ranking
from gpdpfa._predict.recommend import Request
from gpdpfa._sampling import core
from gpdpfa._types import Array

AT_ONCE = 8192  # Rows
CACHED = 128  # Rows whose strengths stay in the cache while all the features pass


def for_rows(posterior: Posterior, rows: Rows, request: Request, threads: int) -> pd.DataFrame:
    """Each chain judges a row by its own factors, and their rates are averaged."""
    features = request.candidates
    tables = [Ranking(posterior, rows.labels[:0], features, request.n, request.level).table()]
    if chains := [factors for factors in posterior.factors_by_chain if len(factors)]:
        phi = posterior.all_factors.loadings(features)
        held = rows.X[:, features] * (not request.keeps_seen)
        held.eliminate_zeros()
        for part, strengths in by_parts(chains, rows, AT_ONCE, threads):
            ranking = Ranking(posterior, rows.labels[part], features, request.n, request.level)
            if request.level is None:
                _add_leaders(ranking, phi, strengths, held[part], threads)
            else:
                _add_all(ranking, phi, strengths, held[part])
            tables.append(ranking.table())
    table = pd.concat(tables[1:] or tables, ignore_index=True).rename(columns={"step": "row"})
    if posterior.fit.prior.takes_ones:
        table["expected"] = -np.expm1(-table["expected"])
    return table


def _add_leaders(
    ranking: Ranking, phi: Loadings, strengths: Array, held: sparse.csr_array, threads: int
) -> None:
    terms = sparse.hstack([phi.counted, sparse.csr_array(phi.scale[:, None])], "csr")
    weights = np.column_stack([strengths, strengths @ phi.floor])
    find = partial(_leaders, terms, weights, held, min(ranking.top.n, phi.n_features))
    with ThreadPoolExecutor(threads) as pool:
        best = np.vstack(list(pool.map(find, range(0, len(strengths), CACHED))))
    rows, ranks = np.nonzero(best >= 0)
    ranking.add(rows, best[rows, ranks], phi.at(strengths, rows, best[rows, ranks]))


def _leaders(
    terms: sparse.csr_array, weights: Array, held: sparse.csr_array, n: int, first: int
) -> Array:
    some = slice(first, first + CACHED)
    return core.leading_features(terms, weights[some].T, held[some].T.tocsr(), n)


def _add_all(ranking: Ranking, phi: Loadings, strengths: Array, held: sparse.csr_array) -> None:
    places = np.arange(phi.n_features)
    for part in ranking.posterior.runs(len(places), len(strengths)):
        expected = phi[part].rates(strengths)
        expected[held[:, part].nonzero()] = 0
        ranking.add_grid(places[part], expected)
