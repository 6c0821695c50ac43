"""Seasonal forecasts with the suggested settings, beside seasonal averages and other tools."""

import json
import subprocess
import sys
import warnings
from pathlib import Path
from time import perf_counter

import joblib
import numpy as np
import pandas as pd

import gpdpfa
from bench import datasets
from bench.measure import machine, show
from gpdpfa.evaluation import naive_forecasts, poisson_deviance

# By the last word of a set's name: the period and the horizon
CALENDARS = {"hourly": (168, 24), "daily": (7, 7), "weekly": (52, 4), "monthly": (12, 6)}
ORIGINS = np.linspace(0.55, 1, 48)  # With a dozen, one odd day can decide a set.
PEER_ORIGINS = ORIGINS[4::8]
PEER_FEATURES = 30  # The peers take one series at a time, so they get a sample.
PEERS = ["AutoETS", "MSTL", "Chronos-2"]
LONG_SUM = 28  # In steps
RUN = {"n_burnin": 200, "n_samples": 10, "random_state": 0, "n_threads": 1, "progress": False}


def split(name: str, table: pd.DataFrame, part: float) -> tuple[pd.DataFrame, np.ndarray]:
    horizon = CALENDARS[name.split("_")[-1]][1]
    origin = int(part * (len(table) - horizon))
    return table[:origin], table[origin : origin + horizon].to_numpy()


def fit(past: pd.DataFrame) -> gpdpfa.Model:
    with warnings.catch_warnings(action="ignore"):
        return gpdpfa.Model(32, **RUN).fit(past)


def _coverage(model: gpdpfa.Model, later: np.ndarray, horizon: int) -> dict:
    """Of 80% intervals: for each step's total, and for the sum over many steps."""
    totals = later.sum(axis=1)
    lower, upper = model.forecast(horizon).total_interval(0.8)
    row = {"totals inside": np.mean((lower <= totals[:horizon]) & (totals[:horizon] <= upper))}
    if len(totals) >= LONG_SUM:
        sums = model.forecast(LONG_SUM).sample(200).sum(axis=(1, 2))
        lower, upper = np.quantile(sums, [0.1, 0.9])
        row["sums inside"] = float(lower <= totals[:LONG_SUM].sum() <= upper)
    return row


def _seasonal_averages(past: np.ndarray, period: int, horizon: int) -> dict[str, np.ndarray]:
    by_lead = [
        naive_forecasts(past[(len(past) + lead) % period :: period]) for lead in range(horizon)
    ]
    return {f"naive {name}": np.array([rows[name] for rows in by_lead]) for name in by_lead[0]}


def _peers(python: str, worker: str, series: np.ndarray, period: int, horizon: int) -> dict:
    job = json.dumps({"series": series.T.tolist(), "period": period, "horizon": horizon})
    command = [python, str(Path(__file__).with_name(worker))]
    return json.loads(
        subprocess.run(command, input=job, capture_output=True, text=True, check=True).stdout
    )


def _fold(name: str, table: pd.DataFrame, part: float, workers: dict[str, str]) -> dict:
    period, horizon = CALENDARS[name.split("_")[-1]]
    known, future = split(name, table, part)
    past = known.to_numpy()
    start = perf_counter()
    model = fit(known)
    means = {"ours": model.forecast(horizon).mean}
    row = {"ours, s": perf_counter() - start}
    row |= _coverage(model, table[len(past) :].to_numpy(), horizon)
    means["model alone"] = model.forecast(horizon, blend=False).mean
    means |= _seasonal_averages(past, period, horizon)
    row |= {
        method: poisson_deviance(future, np.maximum(mean, 1e-9)) for method, mean in means.items()
    }
    for worker, python in workers.items() if part in PEER_ORIGINS else ():
        used = np.flatnonzero(past.any(axis=0))
        chosen = np.random.default_rng(0).permutation(used)[:PEER_FEATURES]
        row["sample"] = poisson_deviance(future[:, chosen], means["ours"][:, chosen])
        for method, (mean, seconds) in _peers(
            python, worker, past[:, chosen], period, horizon
        ).items():
            # They can forecast below zero, so they get a floor.
            floored = np.maximum(np.transpose(mean), 0.05 * past[:, chosen].mean(axis=0))
            row |= {
                method: poisson_deviance(future[:, chosen], floored),
                f"{method}, s": seconds * len(used) / len(chosen),
            }
    return {"set": name} | row


def main() -> None:
    parser = datasets.make_parser(__doc__)
    parser.add_argument(
        "--peers",
        nargs="?",
        const=sys.executable,
        metavar="PYTHON",
        help="run statsforecast, in this interpreter",
    )
    parser.add_argument(
        "--chronos", metavar="PYTHON", help="an interpreter with chronos-forecasting"
    )
    arguments = parser.parse_args()
    workers = {"statsforecast_worker.py": arguments.peers, "chronos_worker.py": arguments.chronos}
    workers = {worker: python for worker, python in workers.items() if python}
    print(machine())
    tables = datasets.seasonal(arguments.data)
    if not tables:
        return
    folds = joblib.Parallel(n_jobs=-1)(
        joblib.delayed(_fold)(*item, part, workers) for item in tables.items() for part in ORIGINS
    )
    means = pd.DataFrame(folds).groupby("set", sort=False).mean()
    result = means[["ours", "model alone"]].div(means.filter(like="naive").min(axis=1), axis=0)
    for method in means.columns.intersection(PEERS):
        result[f"ours over {method}"] = means["sample"] / means[method]
    show(
        "Deviance over that of the best seasonal average",
        datasets.with_means(result).join(means.filter(regex=", s$|inside")).reset_index(),
    )


if __name__ == "__main__":
    main()
