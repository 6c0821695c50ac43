"""Table 3: held-out words, and a held-out last year."""

from collections.abc import Iterator
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from scipy import sparse

from bench import datasets
from bench.paper import drfm
from bench.paper.common import fitted, summarize
from gpdpfa import evaluation

MODELS = {
    "GP-DPFA": {},
    "GP-DPFA, shared": {"dynamics": "shared"},
    "GP-DPFA, innovation 0.01": {"innovation": 0.01},
    "static": {"dynamics": "static"},
}


def own_counts(train: np.ndarray) -> np.ndarray:
    """Smoothed towards the unigram, by as much as leave-one-out likelihood asks."""
    unigram = (train.sum(axis=0) + 0.1) / (train.sum(axis=0) + 0.1).sum()

    def left_out(strength: float) -> float:
        others = np.maximum(train - 1, 0) + strength * unigram
        return (train * np.log(others / (train.sum(axis=1, keepdims=True) - 1 + strength))).sum()

    return train + max(np.geomspace(10, 1e5, 30), key=left_out) * unigram


def _estimates(train: np.ndarray, seed: int, sweeps: int) -> Iterator[tuple]:
    """Name, rates for the training years, rates for the next, and the factors in use."""
    for name, settings in MODELS.items():
        model = fitted(train, sweeps, seed, **settings)
        rates = model.rate()
        # Without a chain, every year says as much about the next as any other.
        ahead = rates.mean(axis=0) if name == "static" else model.forecast(blend=False).mean[0]
        yield name, rates, ahead, model.n_active_factors_
    unigram = train.sum(axis=0) + 0.1
    rates = drfm.estimate(train, max(sweeps // 3, 10), seed)
    # A word never seen in training has a rate of zero here, so 1% is spread by frequency.
    rates = 0.99 * rates / rates.sum(axis=1, keepdims=True) + 0.01 * unigram / unigram.sum()
    yield "DRFM", rates[:-1], rates[-1], np.nan
    yield "unigram", np.tile(unigram, (len(train), 1)), unigram, np.nan
    own = own_counts(train)
    yield "own counts", own, own[-1], np.nan


def _score(name: str, X: sparse.csr_array, fraction: float, seed: int, sweeps: int) -> list[dict]:
    train, test = evaluation.hold_out_tokens(X[:-1], fraction, random_state=seed)
    return [
        {
            "data": name,
            "method": method,
            "MP": evaluation.precision_at(test, rates),
            "MR": evaluation.recall_at(test, rates),
            "PP": evaluation.precision_at(X[-1:], ahead[None]),
            "perplexity": evaluation.perplexity(test, rates),
            "factors": factors,
        }
        for method, rates, ahead, factors in _estimates(train.toarray(), seed, sweeps)
    ]


def table(folder: Path | None, quick: bool) -> pd.DataFrame:
    speeches = datasets.sotu()
    sets = {"STU": (speeches[-20:] if quick else speeches, 0.2)}
    if (dblp := datasets.counts(folder, "dblp")) is not None:
        sets["dblp"] = (dblp, 0.1)
    seeds, sweeps = (1, 20) if quick else (3, 1000)
    jobs = [(name, *data, seed, sweeps) for name, data in sets.items() for seed in range(seeds)]
    scores = joblib.Parallel(n_jobs=-1)(joblib.delayed(_score)(*job) for job in jobs)
    digits = {"MP": 3, "MR": 3, "PP": 3, "perplexity": 0, "factors": 0}
    return summarize([row for rows in scores for row in rows], ["data", "method"], digits)
