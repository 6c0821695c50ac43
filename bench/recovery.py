"""Whether a default fit finds planted factors, and whether real ones come back in another run."""

import warnings
from itertools import permutations
from pathlib import Path
from time import perf_counter
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from sklearn.decomposition import NMF

import gpdpfa
from bench import datasets
from bench.measure import machine, show
from gpdpfa import evaluation

# Steps, features and factors
SHAPES = [
    (60, 100, 3),
    (80, 200, 4),
    (100, 300, 5),
    (100, 300, 5),
    (50, 600, 6),
    (120, 200, 7),
    (100, 300, 8),
    (150, 100, 8),
]
LEVELS = (100, 1000, 10_000, 100_000)
MOST_HDP_TOKENS = 200_000


def eras(shape: tuple[int, int, int], level: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Counts and loadings: Dirichlet(0.1), under evenly spaced bumps of width 0.1 to 0.3."""
    rng = np.random.default_rng(seed)
    n_steps, n_features, n_factors = shape
    components = rng.dirichlet(np.full(n_features, 0.1), n_factors)
    distances = np.linspace(0, 1, n_steps)[:, None] - np.linspace(0, 1, n_factors)
    strengths = 0.02 + np.exp(-((distances / rng.uniform(0.1, 0.3, n_factors)) ** 2))
    return rng.poisson(level * strengths @ components / strengths.sum(axis=1).mean()), components


def matched(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For each row of `a`, its cosine with the row of `b` that it is paired with, one to one."""
    a, b = (
        rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300) for rows in (a, b)
    )
    rows, columns = linear_sum_assignment(a @ b.T, maximize=True)
    return np.bincount(rows, (a @ b.T)[rows, columns], len(a))


def _fit(X: Any, seed: int, make: Any = gpdpfa.Model, **settings: Any) -> gpdpfa.Model:
    with warnings.catch_warnings(action="ignore"):
        return make(random_state=seed, n_threads=1, progress=False, **settings).fit(X)


def _hdp(X: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    import tomotopy

    model = tomotopy.HDPModel(eta=0.1, seed=seed)
    for row in X:
        model.add_doc(np.repeat(np.arange(len(row)), row).astype(str).tolist())
    model.train(500, workers=1)
    live = [k for k in range(model.k) if model.is_live_topic(k)]
    components = np.zeros((len(live), X.shape[1]))
    components[:, np.array(list(model.used_vocabs), int)] = [
        model.get_topic_word_dist(k) for k in live
    ]
    return components, np.array(model.get_count_by_topics())[live] / X.sum()


def _trial(kind: str, level: int, number: int, peers: bool) -> list[dict]:
    shape = SHAPES[number % len(SHAPES)]
    seed = 100 + number
    if kind == "simulate":
        drawn = gpdpfa.simulate(*shape, weights=level / shape[2] / 50, random_state=seed)
        X = drawn.X.toarray()
        truth = drawn.components[drawn.strengths.sum(axis=0) > 0.01 * drawn.strengths.sum()]
    else:
        X, truth = eras(
            (2 * shape[0], 10 * shape[1], shape[2]) if kind == "binary" else shape, level, seed
        )
    X, likelihood = (X > 0, "bernoulli") if kind == "binary" else (X, "poisson")
    start = perf_counter()
    model = _fit(X, seed)
    seconds = perf_counter() - start
    paper = _fit(X, seed, gpdpfa.Model.paper, likelihood=likelihood)
    found = {"gpdpfa": (model.components_, model.shares_)}
    found["the paper's settings"] = (paper.components_, paper.shares_)
    if kind == "eras" and peers:
        nmf = NMF(
            len(truth),
            beta_loss="kullback-leibler",
            solver="mu",
            init="nndsvda",
            max_iter=2000,
            tol=1e-6,
            random_state=seed,
        )
        with warnings.catch_warnings(action="ignore"):
            found["NMF, given K"] = (nmf.fit(X).components_, np.ones(len(truth)))
            if X.sum() <= MOST_HDP_TOKENS:
                found["HDP"] = _hdp(X, seed)
    return [
        {
            "data": kind,
            "counts a step": level,
            "method": method,
            "right": (shares > 0.01).sum() == len(truth),
            "cosine": matched(truth, components).min(),
            "seconds": seconds if method == "gpdpfa" else np.nan,
        }
        for method, (components, shares) in found.items()
    ]


def planted(runs: int, peers: bool) -> pd.DataFrame:
    cases = [("eras", level) for level in LEVELS] + [("simulate", 1000), ("binary", 300)]
    trials = joblib.Parallel(n_jobs=-1)(
        joblib.delayed(_trial)(*case, number, peers) for case in cases for number in range(runs)
    )
    groups = pd.DataFrame([row for rows in trials for row in rows]).groupby(
        ["data", "counts a step", "method"], sort=False
    )
    summaries = {
        "runs": ("right", "size"),
        "right number": ("right", "sum"),
        "all at 0.95": ("cosine", lambda cosines: (cosines >= 0.95).sum()),
        "median worst cosine": ("cosine", "median"),
        "seconds": ("seconds", "median"),
    }
    return groups.agg(**summaries).reset_index()


def coming_back(folder: Path | None) -> pd.DataFrame:
    """Means over the pairs of four runs on 80% of the counts."""
    sets = {"State of the Union": datasets.sotu()} | {
        name: datasets.counts(folder, name) for name in ("icews", "ebola")
    }
    rows = []
    for name, X in sets.items():
        if X is None:
            continue
        train, test = evaluation.hold_out_tokens(X, 0.2, random_state=0)
        runs = joblib.Parallel(n_jobs=-1)(joblib.delayed(_fit)(train, seed) for seed in range(1, 5))
        full = np.mean([evaluation.perplexity(test, model) for model in runs])
        for size in (None, 10):
            for one, other in permutations([model.consensus(size) for model in runs], 2):
                back = matched(one.components, other.components) >= 0.8
                rates = one.strengths @ one.components
                rows.append(
                    {
                        "set": name,
                        "call": f"consensus({size or ''})",
                        "factors": len(back),
                        "counts that come back": one.shares[back].sum(),
                        "stable": one.stable.sum(),
                        "stable and back": back[one.stable].sum(),
                        "full perplexity": full,
                        "over it": evaluation.perplexity(test, rates) / full,
                    }
                )
    return pd.DataFrame(rows).groupby(["set", "call"], sort=False).mean().reset_index()


def main() -> None:
    parser = datasets.make_parser(__doc__)
    parser.add_argument("--runs", type=int, default=8, help="of each planted case; 0 skips them")
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--no-consensus", action="store_true")
    arguments = parser.parse_args()
    print(machine())
    if arguments.runs:
        show("Planted factors", planted(arguments.runs, not arguments.no_peers))
    if not arguments.no_consensus:
        show("Consensus, against an independent run", coming_back(arguments.data))


if __name__ == "__main__":
    main()
