"""Backtests the default forecast two steps ahead, and scores filled-in steps."""

import warnings

import joblib
import numpy as np
import pandas as pd
from scipy import sparse

import gpdpfa
from bench import datasets
from bench.measure import show
from gpdpfa import evaluation

SETS = ("ebola", "dblp", "icews", "nips", "collegemsg", "flights_daily")
HORIZON = 2
FLOORS = (1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3)


def _model(**settings: object) -> gpdpfa.Model:
    return gpdpfa.Model(random_state=1, n_threads=1, progress=False, **settings)


def _best_naive_in_hindsight(X: sparse.csr_array, origins: np.ndarray) -> float:
    """The least deviance over the naive forecasts and over how much each is smoothed."""
    totals: dict[tuple, float] = {}
    for origin in origins:
        actual = X[origin : origin + HORIZON]
        for floor in FLOORS:
            for name, row in evaluation.naive_forecasts(X[:origin], floor).items():
                deviance = evaluation.poisson_deviance(actual, np.tile(row, (HORIZON, 1)))
                totals[name, floor] = totals.get((name, floor), 0) + deviance
    return min(totals.values())


def forecast_scores(X: sparse.csr_array, origins: int) -> dict:
    folds = evaluation.backtest(_model(), X, horizon=HORIZON, origins=origins, n_jobs=-1)
    deviance = folds.groupby("method")["deviance"].sum()
    naive = deviance.drop("model")
    return {
        "best naive": naive.idxmin(),
        "over it": deviance["model"] / naive.min(),
        "over it, tuned": deviance["model"] / _best_naive_in_hindsight(X, folds["origin"].unique()),
        "covered": int(folds["covered"].sum()),
        "of": int(folds["covered"].count()),
    }


def _filled(X: sparse.csr_array, hidden: np.ndarray, kind: str) -> np.ndarray:
    settings = gpdpfa.suggest(X, missing=hidden) if kind == "suggested" else {}
    with warnings.catch_warnings(action="ignore"):
        return _model(**settings).fit(X, missing=hidden).predict(hidden)


def gap_scores(X: sparse.csr_array) -> dict:
    """Deviance on a tenth of the steps, over that of linear interpolation with a 1% floor."""
    hidden = evaluation.hold_out_steps(X, 0.1, random_state=0)
    dense, seen = X.toarray(), np.flatnonzero(~hidden)
    lines = np.array(
        [np.interp(np.flatnonzero(hidden), seen, column) for column in dense[seen].T]
    ).T
    floor = np.maximum(lines.mean(axis=1, keepdims=True), 0.01 * dense[seen].mean())
    baseline = evaluation.poisson_deviance(dense[hidden], 0.99 * lines + 0.01 * floor)
    kinds = ("default", "suggested")
    fills = joblib.Parallel(n_jobs=-1)(joblib.delayed(_filled)(X, hidden, kind) for kind in kinds)
    return {
        f"gaps, {kind}": evaluation.poisson_deviance(dense[hidden], fill) / baseline
        for kind, fill in zip(kinds, fills, strict=True)
    }


def main() -> None:
    parser = datasets.make_parser(__doc__)
    parser.add_argument("--origins", type=int, default=6, help="over the second half of each set")
    arguments = parser.parse_args()
    rows = []
    for name in SETS:
        if (X := datasets.counts(arguments.data, name)) is not None:
            rows.append({"set": name} | forecast_scores(X, arguments.origins) | gap_scores(X))
            print(rows[-1], flush=True)
    if rows:
        table = pd.DataFrame(rows)
        means = np.exp(np.log(table.select_dtypes(float)).mean()).to_dict()
        pooled = {"set": "all", "best naive": ""} | means | table[["covered", "of"]].sum().to_dict()
        show(
            "Deviance ratios (geometric mean), and 80% intervals for totals",
            pd.DataFrame([*rows, pooled]),
        )


if __name__ == "__main__":
    main()
