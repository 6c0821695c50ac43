"""Without seasons: forecasts, filled steps and held-out counts, each beside a simple rule."""

import warnings
from itertools import product

import joblib
import numpy as np
import pandas as pd
from scipy import sparse

import gpdpfa
from bench import datasets
from bench.measure import machine, show
from gpdpfa import evaluation

SETS = ("ebola", "dblp", "icews", "nips", "collegemsg", "flights_daily", "retail_daily")
HORIZON = 2
ORIGINS = (0.6, 0.75, 0.9)
FLOORS = (1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3)
LARGE = 30  # Cells that expect this many show whether intervals are wide enough.
RUN = {
    "n_burnin": 300,
    "n_samples": 20,
    "thin": 5,
    "random_state": 0,
    "n_threads": 1,
    "progress": False,
}


def _fit(X: sparse.csr_array, **given: np.ndarray) -> gpdpfa.Model:
    with warnings.catch_warnings(action="ignore"):
        return gpdpfa.Model(40, **RUN).fit(X, **given)


def forecasts(X: sparse.csr_array) -> dict:
    """Deviance over the best naive forecast's, whose floor too is chosen in hindsight."""
    deviances = []
    inside = []
    for origin in (np.array(ORIGINS) * (X.shape[0] - HORIZON)).astype(int):
        actual = X[origin : origin + HORIZON].toarray()
        ahead = _fit(X[:origin]).forecast(HORIZON)
        naive = [
            row
            for floor in FLOORS
            for row in evaluation.naive_forecasts(X[:origin], floor).values()
        ]
        means = [ahead.mean, *(np.tile(row, (HORIZON, 1)) for row in naive)]
        deviances.append([evaluation.poisson_deviance(actual, mean) for mean in means])
        large = np.flatnonzero(ahead.mean.max(axis=0) >= LARGE)
        lower, upper = ahead.interval(0.95, features=large)
        inside += list(
            ((lower <= actual[:, large]) & (actual[:, large] <= upper))[
                ahead.mean[:, large] >= LARGE
            ]
        )
    ours, *others = np.sum(deviances, axis=0)
    return {
        "forecast": ours / min(others),
        "large cells": len(inside),
        "inside 95%": np.mean(inside or np.nan),
    }


def hidden_steps(X: sparse.csr_array) -> dict:
    """Deviance on a tenth of the steps, over that of linear interpolation with the better floor."""
    hidden = evaluation.hold_out_steps(X, 0.1, random_state=0)
    dense = X.toarray()
    lines = pd.DataFrame(np.where(hidden[:, None], np.nan, dense)).interpolate().to_numpy()[hidden]
    usual = dense[~hidden].mean(axis=0) + 0.5 / len(dense)
    baseline = min(
        evaluation.poisson_deviance(dense[hidden], (1 - e) * lines + e * usual)
        for e in (0.01, 0.05)
    )
    filled = _fit(X, missing=hidden).predict(hidden)
    return {"hidden steps": evaluation.poisson_deviance(dense[hidden], filled) / baseline}


def held_out_counts(X: sparse.csr_array) -> dict:
    """Perplexity on a fifth of the counts, over that of each feature's own smoothed history."""
    train, test = evaluation.hold_out_tokens(X, 0.2, random_state=0)
    distances = abs(np.subtract.outer(*[np.arange(X.shape[0])] * 2))
    model = _fit(train)
    baseline = min(
        evaluation.perplexity(
            test, (np.exp(-distances / width) + far) @ train + floor * train.mean()
        )
        for width, far, floor in product((0.3, 0.5, 1, 3, 10, 30), (1e-4, 1e-2), (0.01, 0.1, 1))
    )
    return {
        name: evaluation.perplexity(test, model.predict(blend=blend)) / baseline
        for name, blend in (("held-out counts", True), ("the same, no blend", False))
    }


def _scores(name: str, X: sparse.csr_array) -> dict:
    return {"set": name} | forecasts(X) | hidden_steps(X) | held_out_counts(X)


def main() -> None:
    arguments = datasets.make_parser(__doc__).parse_args()
    print(machine())
    found = {name: datasets.counts(arguments.data, name) for name in SETS}
    rows = joblib.Parallel(n_jobs=-1)(
        joblib.delayed(_scores)(n, X) for n, X in found.items() if X is not None
    )
    if rows:
        show("Over the simple rule; below 1 is better", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
