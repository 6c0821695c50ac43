"""Nats a step on unseen pieces, one step ahead: transitions, the plain chain, and key frequency."""

import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd

import gpdpfa
from bench import datasets
from bench.measure import machine, show

METHODS = {
    "transitions": {"transitions": True},
    "chain": {},
    "chain with innovation": {"innovation": 0.01},
}


def _pieces(folder: Path, name: str, split: int, most_steps: int) -> tuple:
    """The first pieces of a split, up to about so many steps."""
    notes, lengths = datasets.piano_rolls(folder, name)
    chosen = datasets.music_split(folder, name) == split
    chosen &= np.cumsum(lengths * chosen) - lengths < most_steps
    return notes[np.repeat(chosen, lengths)], lengths[chosen]


def _cost(folder: Path, name: str, method: str, sizes: list[int]) -> dict:
    (train, lengths), (test, test_lengths) = (
        _pieces(folder, name, split, size) for split, size in zip((0, 2), sizes, strict=True)
    )
    if method in METHODS:
        run = {
            "n_burnin": 500,
            "n_samples": 20,
            "random_state": 1,
            "n_threads": 1,
            "progress": False,
        }
        with warnings.catch_warnings(action="ignore"):
            model = gpdpfa.Model.paper(64, likelihood="bernoulli", **METHODS[method], **run).fit(
                train, lengths=lengths
            )
        total = model.score(test, lengths=test_lengths)
    else:
        chances = (train.sum(axis=0) + 0.1) / (train.shape[0] + 1)
        ones = test.sum(axis=0)
        total = ones @ np.log(chances) + (test.shape[0] - ones) @ np.log1p(-chances)
    return {
        "set": name,
        "training steps": train.shape[0],
        "test steps": test.shape[0],
        "method": method,
        "nats": -total / test.shape[0],
    }


def main() -> None:
    parser = datasets.make_parser(__doc__)
    parser.add_argument(
        "--steps",
        type=int,
        nargs=2,
        default=[14_000, 4800],
        metavar=("TRAIN", "TEST"),
        help="about the most; the defaults hold all of the chorales",
    )
    parser.add_argument("--only", nargs="+", choices=datasets.MUSIC, default=datasets.MUSIC)
    arguments = parser.parse_args()
    print(machine())
    names = [name for name in arguments.only if datasets.piano_rolls(arguments.data, name)]
    jobs = [
        (arguments.data, name, method, arguments.steps)
        for name in names
        for method in [*METHODS, "key frequency"]
    ]
    if rows := joblib.Parallel(n_jobs=-1)(joblib.delayed(_cost)(*job) for job in jobs):
        table = pd.DataFrame(rows).pivot_table(
            "nats", ["set", "training steps", "test steps"], "method", sort=False
        )
        show("Nats a step", table.reset_index())


if __name__ == "__main__":
    main()
