"""A number for the paper's music experiment: how well hidden notes and steps are filled in."""

from pathlib import Path

import joblib
import numpy as np
import pandas as pd

from bench import datasets
from bench.paper.common import fitted, summarize
from bench.paper.text import MODELS
from gpdpfa import evaluation

LONGEST = 256
SETTINGS = {"likelihood": "bernoulli", "n_factors": 50}


def pieces(folder: Path | None, name: str, count: int) -> list[np.ndarray]:
    """The openings of pieces spread evenly through the set."""
    if (rolls := datasets.piano_rolls(folder, name)) is None:
        return []
    notes, lengths = rolls
    starts = np.cumsum(lengths) - lengths
    chosen = np.linspace(0, len(lengths) - 1, count).astype(int)
    return [notes[starts[i] : starts[i] + min(lengths[i], LONGEST)].toarray() for i in chosen]


def _score(name: str, roll: np.ndarray, seed: int, sweeps: int) -> list[dict]:
    steps = np.broadcast_to(evaluation.hold_out_steps(roll, 0.1, seed)[:, None], roll.shape)
    cells = evaluation.hold_out_cells(roll, 0.1, seed).toarray() & ~steps
    seen = ~(steps | cells)
    estimates = {}
    for method, settings in MODELS.items():
        model = fitted(roll, sweeps, seed, ~seen, **SETTINGS, **settings)
        estimates[method] = model.predict(blend=False), model.n_active_factors_
    estimates["each key's frequency"] = (
        ((roll & seen).sum(axis=0) + 0.1) / (seen.sum(axis=0) + 1),
        np.nan,
    )
    rows = []
    for method, (chance, factors) in estimates.items():
        terms = 88 * np.log(np.clip(np.where(roll, chance, 1 - chance), 1e-6, None))
        scores = {"cells": terms[cells].mean(), "steps": terms[steps].mean(), "factors": factors}
        rows.append({"data": name, "method": method} | scores)
    return rows


def table(folder: Path | None, quick: bool) -> pd.DataFrame | None:
    count, sweeps = (1, 20) if quick else (20, 1000)
    jobs = [
        (name, roll, seed, sweeps)
        for name in datasets.MUSIC
        for seed, roll in enumerate(pieces(folder, name, count))
    ]
    scores = joblib.Parallel(n_jobs=-1)(joblib.delayed(_score)(*job) for job in jobs)
    digits = {"cells": 2, "steps": 2, "factors": 0}
    rows = [row for rows in scores for row in rows]
    return summarize(rows, ["data", "method"], digits) if rows else None
