"""Advice for rows that the fit never saw, beside ALS's own fold-in."""

import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from time import perf_counter

import numpy as np
import pandas as pd
from scipy import sparse
from threadpoolctl import threadpool_limits

import gpdpfa
from bench import datasets
from bench.measure import machine, show
from bench.ranking import HIDDEN, SETS, TOP

FOLDS = 5  # Every row is new once.
# From new rows to the rows and features of the advice
Advise = Callable[[sparse.csr_array], tuple[np.ndarray, np.ndarray]]


def _ours(X: sparse.csr_array, is_new: np.ndarray, n_chains: int) -> Advise:
    model = gpdpfa.Model(n_chains=n_chains, random_state=0, progress=False).fit(X, missing=is_new)
    return lambda rows: tuple(model.recommend(X=rows, n=TOP)[["step", "feature"]].to_numpy().T)


def _als(X: sparse.csr_array, is_new: np.ndarray, factors: int, alpha: float) -> Advise:
    from implicit.cpu.als import AlternatingLeastSquares

    with threadpool_limits(1, "blas"):  # As implicit advises: it has threads of its own.
        model = AlternatingLeastSquares(factors, regularization=1.0, alpha=alpha, random_state=0)
        model.fit(sparse.csr_matrix(X[~is_new], dtype=np.float32), show_progress=False)

    def advise(rows: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
        numbers = np.arange(rows.shape[0])
        given = sparse.csr_matrix(rows, dtype=np.float32)
        best = model.recommend(numbers, given, N=TOP, recalculate_user=True)[0]
        return numbers.repeat(TOP), best.ravel()

    return advise


def _measure(X: sparse.csr_array, fit: Callable[..., Advise]) -> dict:
    rng = np.random.default_rng(0)
    hidden = X.copy()
    hidden.data = rng.random(X.nnz) < HIDDEN
    seen = hidden < X
    folds = rng.permutation(X.shape[0]) % FOLDS
    hits = 0
    seconds = 0.0
    for fold in range(FOLDS):
        is_new = folds == fold
        start = perf_counter()
        advise = fit(X, is_new)
        seconds += perf_counter() - start
        hits += hidden[is_new][advise(seen[is_new])].sum()
    return {"recall": hits / hidden.sum(), "seconds a fit": seconds / FOLDS}


def main() -> None:
    folder = datasets.make_parser(__doc__).parse_args().data
    print(machine())
    warnings.simplefilter("ignore")
    methods = {f"gpdpfa, {n} chains": partial(_ours, n_chains=n) for n in (4, 12)}
    for factors, alpha in product((32, 100, 256), (3, 30)):
        methods[f"ALS, {factors} factors, alpha {alpha}"] = partial(
            _als, factors=factors, alpha=alpha
        )
    for name in SETS:
        if (counts := datasets.counts(folder, name)) is not None:
            rows = [{"method": key} | _measure(counts > 0, fit) for key, fit in methods.items()]
            show(f"{name}: hidden ones among a new row's top {TOP}", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
