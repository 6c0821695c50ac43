"""The next step's likeliest features in real binary matrices, beside their own histories."""

import warnings

import joblib
import numpy as np
import pandas as pd
from scipy import sparse

import gpdpfa
from bench import datasets
from bench.measure import machine, show

ORIGINS = np.linspace(0.55, 0.97, 48)
TOP = 100
MEMORIES = (1, 3, 10, 30, 100)  # Of the rivals, in steps
RUN = {"n_burnin": 5, "n_samples": 1, "n_threads": 1, "random_state": 0, "progress": False}


def split(ones: sparse.csr_array, part: float) -> tuple[sparse.csr_array, np.ndarray]:
    origin = int(part * ones.shape[0])
    return ones[:origin], ones[[origin]].toarray()[0]


def fit(past: sparse.csr_array) -> gpdpfa.Model:
    """The hazard regression uses no factors, so a few sweeps will do."""
    with warnings.catch_warnings(action="ignore"):
        return gpdpfa.Model(4, **RUN).fit(past)


def _fold(name: str, ones: sparse.csr_array, part: float) -> dict:
    past, is_on = split(ones, part)
    best = fit(past).forecast().top(TOP)
    row = {"set": name, "hits": is_on[best["feature"]].sum(), "promised": best["expected"].sum()}
    for memory in MEMORIES:
        # Ties go to the feature that has more ones.
        history = (np.exp(np.arange(-past.shape[0], 0) / memory) + 1e-4) @ past
        row[f"memory {memory}"] = is_on[np.argsort(-history)[:TOP]].sum()
    return row


def main() -> None:
    matrices = datasets.binary(datasets.make_parser(__doc__).parse_args().data)
    print(machine())
    if not matrices:
        return
    folds = joblib.Parallel(n_jobs=-1)(
        joblib.delayed(_fold)(*item, part) for item in matrices.items() for part in ORIGINS
    )
    sums = pd.DataFrame(folds).groupby("set", sort=False).sum()
    ratios = {
        "hits, over the best own history's": sums["hits"] / sums.filter(like="memory").max(axis=1),
        "promised, over the hits": sums["promised"] / sums["hits"],
    }
    show(f"The next step's top {TOP}", datasets.with_means(pd.DataFrame(ratios)).reset_index())


if __name__ == "__main__":
    main()
