"""How often a quiet day would make `gpdpfa update --alert` exit with 3."""

import contextlib
import io
import tempfile
from pathlib import Path

import joblib
import numpy as np
import pandas as pd

from bench.measure import show
from gpdpfa._cli import main as command

FITTED = 90
QUIET = 50
JOBS = 4
WEEK = np.array([1, 1, 1, 1, 1.2, 1.6, 0.5])
FLAGS = "--factors 6 --burnin 200 --samples 10 --thin 2 --threads 1 --seed 0 --no-report --quiet"


def alarms(variation: float, seed: int) -> int:
    """Thirty features with a weekly rhythm, whose rates vary by this share from cell to cell."""
    rng = np.random.default_rng(seed)
    days = pd.date_range("2024-01-01", periods=FITTED + QUIET, name="day")
    rates = np.outer(WEEK[days.day_of_week], np.geomspace(1, 300, 30))
    rates *= rng.gamma(variation**-2, variation**2, rates.shape) if variation else 1
    table = pd.DataFrame(rng.poisson(rates), days).add_prefix("item")
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        file = Path(folder, "counts.csv")
        statuses = []
        table[:FITTED].to_csv(file)
        command(["fit", str(file), "--out", folder, *FLAGS.split()])
        for day in range(FITTED, len(table)):
            table[day : day + 1].to_csv(file)
            statuses.append(command(["update", folder, str(file), "--alert"]))
    assert set(statuses) <= {0, 3}
    return statuses.count(3)


def main() -> None:
    rows = []
    for variation in (0.0, 0.3):
        found = joblib.Parallel(n_jobs=-1)(
            joblib.delayed(alarms)(variation, seed) for seed in range(JOBS)
        )
        rows.append({"variation": variation, "days": QUIET * JOBS, "alarms": sum(found)})
    show("False alarms", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
