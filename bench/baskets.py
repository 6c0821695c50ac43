"""Hidden ones in binary matrices with many rows in a step, beside ALS and EASE."""

import warnings
from collections.abc import Iterator
from functools import partial
from time import perf_counter

import numpy as np
import pandas as pd
from scipy import linalg, sparse

import gpdpfa
from bench import datasets
from bench.measure import machine, show
from bench.ranking import als, hidden_ones

SETS = {"baskets": "week", "uboot_commits": "month", "decks": "week"}
TOP = 5
ASKED_ROWS = 2000
EASE_FEATURES = 7000  # It inverts a dense matrix of so many squared.


def _best(scores: np.ndarray, seen: sparse.csr_array) -> np.ndarray:
    scores[seen.nonzero()] = -np.inf
    return np.argpartition(-scores, TOP, axis=1)[:, :TOP]


def ours(X: sparse.csr_array, rows: np.ndarray, times: pd.DatetimeIndex, every: str) -> np.ndarray:
    model = gpdpfa.Model(random_state=0, progress=False).fit(X, times=times, every=every)
    return model.recommend(rows=rows, n=TOP)["feature"].to_numpy().reshape(-1, TOP)


def by_als(X: sparse.csr_array, rows: np.ndarray, factors: int, alpha: float) -> np.ndarray:
    return _best(als(X, factors, alpha, regularization=10)[0](rows), X[rows])


def by_ease(X: sparse.csr_array, rows: np.ndarray, penalty: float) -> np.ndarray:
    """Each of the commonest features on all the others (Steck 2019)."""
    common = np.argsort(-X.sum(axis=0), kind="stable")[:EASE_FEATURES]
    cells = X[:, common].astype(np.float32)
    gram = (cells.T @ cells).toarray()
    gram[np.diag_indices_from(gram)] += penalty
    precision = linalg.inv(gram, overwrite_a=True)
    return common[_best(-(cells[rows] @ precision) / precision.diagonal(), cells[rows])]


def compare(X: sparse.csr_array, times: pd.DatetimeIndex, every: str) -> Iterator[dict]:
    seen, hidden = hidden_ones(X)
    usable = np.flatnonzero(seen.sum(axis=1) * hidden.sum(axis=1))
    rows = usable[:: max(len(usable) // ASKED_ROWS, 1)]
    methods = {
        "gpdpfa": partial(ours, times=times, every=every),
        "ALS, 128 factors": partial(by_als, factors=128, alpha=15),
        "ALS, 256 factors": partial(by_als, factors=256, alpha=5),
        "EASE, penalty 30": partial(by_ease, penalty=30),
        "EASE, penalty 300": partial(by_ease, penalty=300),
    }
    for name, method in methods.items():
        start = perf_counter()
        best = method(seen, rows)
        seconds = perf_counter() - start
        hits = hidden[rows.repeat(TOP), best.ravel()].sum()
        yield {"method": name, "recall": hits / hidden[rows].sum(), "seconds": seconds}


def main() -> None:
    parser = datasets.make_parser(__doc__)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(machine())
    print("Targets, on all the rows: no more time than the better ALS, and on decks its recall.")
    for name in arguments.sets:
        if (found := datasets.rows(arguments.data, name)) is None:
            continue
        X, times = found
        for stride in (10, 1):
            table = pd.DataFrame(compare(X[::stride], times[::stride], SETS[name]))
            table["our time over it"] = table["seconds"][0] / table["seconds"]
            show(f"{name}, {len(times[::stride]):,} rows", table)


if __name__ == "__main__":
    main()
