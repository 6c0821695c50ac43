"""Texts with many rows in a step, beside tomotopy's LDA and its dynamic topic model."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter
from typing import NamedTuple

import numpy as np
import pandas as pd
import tomotopy
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from sklearn.metrics.pairwise import cosine_similarity

import gpdpfa
from bench import datasets
from bench.measure import machine, show
from gpdpfa.evaluation._coherence import mean_npmi

SETS = {"speeches": "year", "git_words": "month", "un_debate": "year"}
ITERATIONS = 500
ERAS = 10  # Of the dynamic model, which holds eras x topics x words several times over
SAME = 0.8  # The cosine from which a theme has come back
SWEEPS = 20


class Themes(NamedTuple):
    loadings: np.ndarray
    shares: np.ndarray
    mixes: np.ndarray  # Rows x themes
    seconds: float


def ours(X: sparse.csr_array, times: pd.DatetimeIndex, every: str, seed: int) -> Themes:
    start = perf_counter()
    model = gpdpfa.Model(random_state=seed, progress=False).fit(X, times=times, every=every)
    loadings = model.components_  # The chains are pooled here.
    seconds = perf_counter() - start
    return Themes(loadings, model.shares_, model.row_strengths(), seconds)


def _documents(X: sparse.csr_array) -> Iterator[list[str]]:
    words = np.repeat(X.indices, X.data).astype(str)
    return (part.tolist() for part in np.split(words, np.cumsum(X.sum(axis=1))[:-1]))


def _trained(
    model: tomotopy.LDAModel, X: sparse.csr_array, loadings_of: Callable[[int], np.ndarray]
) -> Themes:
    start = perf_counter()
    model.train(ITERATIONS)
    seconds = perf_counter() - start
    loadings = np.full((model.k, X.shape[1]), 1 / X.sum())  # For words that it has not seen
    loadings[:, list(map(int, model.used_vocabs))] = list(map(loadings_of, range(model.k)))
    mixes = np.array([document.get_topic_dist() for document in model.docs])
    return Themes(loadings, X.sum(axis=1) @ mixes / X.sum(), mixes, seconds)


def lda(X: sparse.csr_array, n_topics: int, seed: int) -> Themes:
    model = tomotopy.LDAModel(k=n_topics, eta=0.05, seed=seed)
    for words in _documents(X):
        model.add_doc(words)
    return _trained(model, X, model.get_topic_word_dist)


def dynamic(X: sparse.csr_array, times: pd.DatetimeIndex, n_topics: int, seed: int) -> Themes:
    """A topic's words are its mean over the eras."""
    model = tomotopy.DTModel(k=n_topics, t=ERAS, seed=seed)
    for words, era in zip(_documents(X), pd.qcut(times, ERAS, labels=False), strict=True):
        model.add_doc(words, int(era))

    def loadings_of(topic: int) -> np.ndarray:
        return np.mean([model.get_topic_word_dist(topic, era) for era in range(ERAS)], axis=0)

    return _trained(model, X, loadings_of)


def judged(first: Themes, second: Themes, X: sparse.csr_array, test: sparse.csr_array) -> dict:
    telling = first.loadings / (X.sum(axis=0) + 1) ** 0.4
    cosines = cosine_similarity(first.loadings, second.loadings)
    own, others = linear_sum_assignment(cosines, maximize=True)
    cells = test.tocoo()
    mixes = first.mixes / first.mixes.sum(axis=1, keepdims=True)
    chances = sum(mixes[cells.row, k] * phi[cells.col] for k, phi in enumerate(first.loadings))
    return {
        "themes": len(first.shares),
        "coherence": first.shares @ mean_npmi(X, np.argsort(-telling)[:, :10]),
        "found again": first.shares[own] @ (cosines[own, others] >= SAME),
        "perplexity": np.exp(-np.average(np.log(chances), weights=cells.data)),
        "seconds": min(first.seconds, second.seconds),
    }


def compare(
    X: sparse.csr_array, times: pd.DatetimeIndex, every: str, rivals: list[str]
) -> Iterator[dict]:
    train, test = gpdpfa.evaluation.hold_out_tokens(X, random_state=0)
    kept = np.flatnonzero(train.sum(axis=1))
    train, test, times = train[kept], test[kept], times[kept]
    own = judged(*(ours(train, times, every, seed) for seed in (0, 1)), X, test)
    yield {"method": "gpdpfa"} | own
    methods = {"LDA": partial(lda, train), "DTM": partial(dynamic, train, times)}
    for name in rivals:
        found = judged(*(methods[name](own["themes"], seed) for seed in (0, 1)), X, test)
        yield {"method": name} | found | {"our time over it": own["seconds"] / found["seconds"]}


def sweeps(X: sparse.csr_array, times: pd.DatetimeIndex, every: str, n_factors: int) -> dict:
    """Nanoseconds for each count, on one thread, after a burn-in."""
    marks: list[float] = []
    run = {"n_burnin": 100, "n_samples": 1, "thin": SWEEPS + 1, "n_threads": 1, "random_state": 0}
    gpdpfa.Model(n_factors, progress=False, **run).fit(
        X, times=times, every=every, callback=lambda _: marks.append(perf_counter())
    )
    own = (marks[-2] - marks[-2 - SWEEPS]) / SWEEPS / X.sum()
    model = tomotopy.LDAModel(k=n_factors, eta=0.05, seed=0)
    for words in filter(None, _documents(X)):
        model.add_doc(words)
    model.train(SWEEPS, workers=1)
    start = perf_counter()
    model.train(SWEEPS, workers=1)
    theirs = (perf_counter() - start) / SWEEPS / X.sum()
    return {"factors": n_factors, "gpdpfa": 1e9 * own, "LDA": 1e9 * theirs, "ratio": theirs / own}


def main() -> None:
    parser = datasets.make_parser(__doc__)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--rivals", nargs="*", choices=("LDA", "DTM"), default=["LDA", "DTM"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(machine())
    print(
        "Targets, on all the rows: LDA's coherence, 80% found again, 0.95 of its perplexity, half "
        "its time, and sweeps that are 3 and 6 times as fast."
    )
    for name in arguments.sets:
        if (found := datasets.rows(arguments.data, name)) is None:
            continue
        X, times = found
        for stride in (10, 1):
            table = pd.DataFrame(
                compare(X[::stride], times[::stride], SETS[name], arguments.rivals)
            )
            show(f"{name}, {len(times[::stride]):,} rows", table)
        table = pd.DataFrame(sweeps(X, times, SETS[name], size) for size in (100, 400))
        show(f"{name}: ns for each count, on one thread", table)


if __name__ == "__main__":
    main()
