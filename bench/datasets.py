"""The data that the benchmarks run on."""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import gpdpfa
from gpdpfa._cli.demos import state_of_the_union

MUSIC = ("jsb", "nottingham", "piano_midi", "musedata")
SEASONAL = (
    "bike_hourly",
    "pedestrian_hourly",
    "births_daily",
    "covid_daily",
    "flights_daily",
    "retail_daily",
    "ansett_weekly",
    "flu_weekly",
    "hospital_monthly",
    "pbs_monthly",
    "jewelry_weekly",
    "carparts_monthly",
    "chicago_daily",
    "pizza_daily",
    "deaths_weekly",
    "houses_monthly",
    "livestock_monthly",
)
BINARY = ("uboot_weekly", "collegemsg", "enron", "curl", "movielens", "rfid")
# The blend's constants were chosen on the sets before these.
HELD_OUT = (*SEASONAL[SEASONAL.index("chicago_daily") :], *BINARY[BINARY.index("curl") :])


def make_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, help="the data folder; see docs/benchmark-data.md")
    return parser


def _find(folder: Path | None, name: str) -> Path | None:
    if folder is not None and (folder / name).is_file():
        return folder / name
    print(
        f"Skipping {name}: {f'it is not in {folder}' if folder else 'no --data'}", file=sys.stderr
    )
    return None


def counts(folder: Path | None, name: str) -> sparse.csr_array | None:
    path = _find(folder, f"{name}.npz")
    return None if path is None else sparse.csr_array(sparse.load_npz(path), dtype=np.int64)


def dated(folder: Path | None, name: str) -> pd.DataFrame | None:
    """With the dates of NAME.steps.txt, if it has any."""
    if (matrix := counts(folder, name)) is None or (
        path := _find(folder, f"{name}.steps.txt")
    ) is None:
        return None
    steps = path.read_text().splitlines()
    return pd.DataFrame(matrix.toarray(), pd.DatetimeIndex(steps) if "-" in steps[0] else None)


def rows(folder: Path | None, name: str) -> tuple[sparse.csr_array, pd.DatetimeIndex] | None:
    """And the date of each. The speeches' paragraphs come from PyPI."""
    if name == "speeches":
        speeches = state_of_the_union(paragraphs=True)
        assert speeches.rows is not None
        return speeches.rows.X, pd.to_datetime(speeches.steps.astype(str))[speeches.rows.steps]
    matrix = counts(folder, f"rows/{name}")
    if matrix is None or (path := _find(folder, f"rows/{name}.times.txt")) is None:
        return None
    return matrix, pd.DatetimeIndex(path.read_text().splitlines())


def seasonal(folder: Path | None) -> dict[str, pd.DataFrame]:
    return {name: table for name in SEASONAL if (table := dated(folder, name)) is not None}


def binary(folder: Path | None) -> dict[str, sparse.csr_array]:
    return {name: found > 0 for name in BINARY if (found := counts(folder, name)) is not None}


def with_means(ratios: pd.DataFrame) -> pd.DataFrame:
    """With geometric means, over the sets that chose the constants and over the others."""
    kinds = np.where(ratios.index.isin(HELD_OUT), "mean, held out", "mean, tuned on")
    means = np.exp(np.log(ratios).groupby(kinds, sort=False).mean())
    return pd.concat([ratios, means]).rename_axis("set")


def music_split(folder: Path, name: str) -> np.ndarray:
    """For each piece: 0 to train, 1 to validate and 2 to test."""
    with np.load(folder / f"music/{name}.npz") as file:
        return file["split"]


def messages(folder: Path | None, *, undirected: bool = False) -> gpdpfa.io.Dataset | None:
    if (path := _find(folder, "collegemsg.txt.gz")) is None:
        return None
    return gpdpfa.io.read_events(path, "time", ["src", "dst"], every="day", undirected=undirected)


def links(folder: Path | None) -> dict[str, gpdpfa.io.Dataset]:
    found = {}
    if (sent := messages(folder)) is not None:
        found["CollegeMsg"] = sent
    if path := _find(folder, "bike_trips.csv.gz"):
        found["bike trips"] = gpdpfa.io.read_events(path, "day", ["origin", "destination"], "count")
    return found


def piano_rolls(folder: Path | None, name: str) -> tuple[sparse.csr_array, np.ndarray] | None:
    """All the pieces stacked, and their lengths."""
    if (path := _find(folder, f"music/{name}.npz")) is None:
        return None
    with np.load(path) as file:
        lengths = file["length"].astype(np.int64)
        steps = (np.cumsum(lengths) - lengths)[file["piece"]] + file["step"]
        ones = np.ones(len(steps), bool)
        return sparse.csr_array((ones, (steps, file["note"])), (lengths.sum(), 88)), lengths


def sotu() -> sparse.csr_array:
    """The 220 years that have an address."""
    speeches = state_of_the_union()
    return speeches.X[np.flatnonzero(~speeches.missing)]


def planted_binary(n_steps: int, n_features: int, ones: int, seed: int = 0) -> sparse.csr_array:
    """Twenty factors, each with an era and with Dirichlet(0.1) loadings."""
    rng = np.random.default_rng(seed)
    n_factors = 20
    events = int(1.25 * ones / n_factors)  # Some fall on the same cell.
    cells = []
    for centre in np.linspace(0, n_steps, n_factors):
        era = 0.02 + np.exp(-(((np.arange(n_steps) - centre) / (0.1 * n_steps)) ** 2))
        steps = rng.choice(n_steps, events, p=era / era.sum())
        features = rng.choice(n_features, events, p=rng.dirichlet(np.full(n_features, 0.1)))
        cells.append(steps * n_features + features)
    kept = rng.permutation(np.unique(np.concatenate(cells)))[:ones]
    places = tuple(index.astype(np.int32) for index in divmod(kept, n_features))
    return sparse.csr_array((np.ones(len(kept), bool), places), (n_steps, n_features))
