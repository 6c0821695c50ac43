"""The main job on a large binary matrix: seconds and peak memory of the fit and of each answer."""

import json
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import gpdpfa
from bench import datasets
from bench.measure import machine, show
from bench.worker import peak_megabytes

NEW_ROWS = 100
LISTED_CELLS = 1_000_000


def _listed(model: gpdpfa.Model, *, blend: bool) -> object:
    shape = len(model.steps_), model.n_features_in_
    cells = np.random.default_rng(0).integers(shape, size=(LISTED_CELLS, 2))
    return model.predict_cells(*cells.T, blend=blend)


# Each takes the model, rows that end with the step after its last, and a folder.
ANSWERS: dict[str, Callable[[Any, Any, Path], object]] = {
    "recommend, every step": lambda model, rows, folder: model.recommend(n=100),
    "recommend, one step": lambda model, rows, folder: model.recommend([-1], n=100),
    "predict, 50 steps": lambda model, rows, folder: model.predict(slice(-50, None)),
    "recommend, 100 new rows": lambda model, rows, folder: model.recommend(X=rows, n=100),
    "predict_cells, a million": lambda model, rows, folder: _listed(model, blend=False),
    "the same, with the blend": lambda model, rows, folder: _listed(model, blend=True),
    "forecast and its top 100": lambda model, rows, folder: model.forecast(1).top(100),
    "consensus and its top features": lambda model, rows, folder: model.consensus().top_features(),
    "surprises": lambda model, rows, folder: model.surprises(),
    "transform, one step": lambda model, rows, folder: model.transform(rows[-1:]),
    "partial_fit, one step": lambda model, rows, folder: model.partial_fit(rows[-1:]),
    "report": lambda model, rows, folder: model.report(folder / "report.html"),
}


def run_stage(stage: str, folder: Path) -> None:
    """In a process of its own, so that it prepares all that it needs and has its own peak."""
    warnings.simplefilter("ignore")
    X = sparse.load_npz(folder / "X.npz")
    saved = folder / "model.gpdpfa"
    model = gpdpfa.load(saved) if stage in ANSWERS else gpdpfa.Model(random_state=0, progress=False)
    start = perf_counter()
    if stage == "fit":
        model.fit(X[:-1])
    elif stage == "load":
        gpdpfa.load(saved)
    else:
        ANSWERS[stage](model, X[-NEW_ROWS:], folder)
    print(json.dumps({"stage": stage, "seconds": perf_counter() - start, "MB": peak_megabytes()}))
    if stage == "fit":
        model.save(saved)


def main() -> None:
    parser = datasets.make_parser(__doc__)
    parser.add_argument("--stage", nargs=2, help="for this script's own use")
    arguments = parser.parse_args()
    if arguments.stage:
        run_stage(arguments.stage[0], Path(arguments.stage[1]))
        return
    print(machine())
    if (X := datasets.counts(arguments.data, "uboot_weekly")) is None:
        return
    with tempfile.TemporaryDirectory() as folder:
        sparse.save_npz(Path(folder) / "X.npz", X)
        command = [sys.executable, "-m", "bench.answers", "--stage"]
        table = pd.DataFrame(
            json.loads(subprocess.check_output([*command, stage, folder]))
            for stage in ("fit", "load", *ANSWERS)
        )
        megabytes = (Path(folder) / "model.gpdpfa").stat().st_size / 1e6
    table["share of the fit"] = table["seconds"] / table["seconds"][0]
    show(f"U-Boot; the saved model has {megabytes:.0f} MB", table)


if __name__ == "__main__":
    main()
