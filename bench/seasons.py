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

# The period and the horizon
SETS = {
    "bike_hourly": (168, 24),
    "flights_daily": (7, 7),
    "retail_daily": (7, 7),
    "covid_daily": (7, 7),
    "flu_weekly": (52, 4),
    "pbs_monthly": (12, 6),
}
ORIGINS = (0.58, 0.72, 0.86)
PEER_FEATURES = 30  # The peers take one series at a time, so they get a sample.


def _ours(past: pd.DataFrame, future: np.ndarray) -> tuple[dict, dict]:
    start = perf_counter()
    run = {
        "n_factors": 32,
        "n_burnin": 300,
        "n_samples": 30,
        "random_state": 0,
        "n_threads": 1,
        "progress": False,
    }
    with warnings.catch_warnings(action="ignore"):
        model = gpdpfa.Model(**gpdpfa.suggest(past), **run).fit(past)
    forecast = model.forecast(len(future))
    means = {"ours": forecast.mean}
    seconds = perf_counter() - start
    means["model alone"] = model.forecast(len(future), blend=False).mean
    lower, upper = forecast.total_interval(0.8)
    totals = future.sum(axis=1)
    return means, {"ours, s": seconds, "inside": np.mean((lower <= totals) & (totals <= upper))}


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
    (period, horizon), origin = SETS[name], int(part * len(table))
    past, future = table[:origin].to_numpy(), table[origin : origin + horizon].to_numpy()
    means, row = _ours(table[:origin], future)
    means |= _seasonal_averages(past, period, horizon)
    row |= {
        method: poisson_deviance(future, np.maximum(mean, 1e-9)) for method, mean in means.items()
    }
    for worker, python in workers.items():
        used = np.flatnonzero(past.any(axis=0))
        chosen = np.random.default_rng(0).choice(used, PEER_FEATURES, replace=False)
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
    tables = {
        name: table for name in SETS if (table := datasets.dated(arguments.data, name)) is not None
    }
    if not tables:
        return
    folds = joblib.Parallel(n_jobs=-1)(
        joblib.delayed(_fold)(*item, part, workers) for item in tables.items() for part in ORIGINS
    )
    means = pd.DataFrame(folds).groupby("set", sort=False).mean()
    result = means[["ours", "model alone"]].div(means.filter(like="naive").min(axis=1), axis=0)
    for method in means.columns.intersection(["AutoETS", "MSTL", "Chronos-2"]):
        result[f"ours over {method}"] = means["sample"] / means[method]
    result.loc["geometric mean"] = np.exp(np.log(result).mean())
    show(
        "Deviance over that of the best seasonal average",
        result.join(means.filter(regex=", s$|inside")).reset_index(),
    )


if __name__ == "__main__":
    main()
