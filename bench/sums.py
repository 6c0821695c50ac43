"""How often a forecast's sums, by group and by week or month, lie in their 80% intervals."""

import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd

from bench import datasets, seasons
from bench.measure import machine, show

LEVEL = 0.8
N_GROUPS = 8
N_ORIGINS = 24
# By the last word of a set's name: the steps in a short sum and in a long one
LENGTHS = {"hourly": (24, 168), "daily": (7, 28), "weekly": (4, 13), "monthly": (3, 12)}


def _groups(folder: Path, name: str, n_features: int) -> np.ndarray:
    """Runs of the sorted labels, which tend to share an airport, a region or a kind of product.
    Without labels, the columns keep their order."""
    path = folder / f"{name}.features.txt"
    labels = path.read_text().splitlines() if path.is_file() else range(n_features)
    return np.argsort(np.argsort(labels)) * min(N_GROUPS, n_features) // n_features


def _fold(name: str, table: pd.DataFrame, groups: np.ndarray, part: float) -> dict:
    lengths = LENGTHS[name.split("_")[-1]]
    origin = int(part * (len(table) - lengths[1]))
    model = seasons.fit(table[:origin])
    row = {"set": name}
    for kind, length in zip(("step", "short", "long"), (1, *lengths), strict=True):
        forecast = model.forecast(length)
        sums = table[origin : origin + length].sum()
        for by, actual in (
            (None, [sums.sum()]),
            (dict(enumerate(groups)), np.bincount(groups, sums)),
        ):
            with warnings.catch_warnings(action="ignore"):
                found = forecast.aggregate(by, length, LEVEL)
            found = found.sort_values("group")
            is_inside = (found["lower"] <= actual) & (actual <= found["upper"])
            row[f"{'total' if by is None else 'groups'}, {kind}"] = is_inside.mean()
    return row


def main() -> None:
    folder = datasets.make_parser(__doc__).parse_args().data
    print(machine())
    if not (tables := datasets.seasonal(folder)):
        return
    folds = joblib.Parallel(n_jobs=-1)(
        joblib.delayed(_fold)(name, table, _groups(folder, name, table.shape[1]), part)
        for name, table in tables.items()
        for part in np.linspace(0.55, 1, N_ORIGINS)
    )
    shares = pd.DataFrame(folds).groupby("set", sort=False).mean().sort_index(axis=1)
    shares.loc["mean"] = shares.mean()
    show(f"The share inside the {LEVEL:.0%} interval", shares.round(2).reset_index())


if __name__ == "__main__":
    main()
