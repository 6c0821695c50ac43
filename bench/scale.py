"""Wide, long, large and tiny problems, and one chain over MPI."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import gpdpfa
from bench import datasets
from bench.measure import machine, measure, on_disk, show


def _timed(matrix: sparse.csr_array, **job: object) -> dict:
    with on_disk(matrix) as path:
        return measure("gpdpfa", path, **job)


def _with_ratios(rows: dict[str, dict]) -> pd.DataFrame:
    table = pd.DataFrame.from_dict(rows, orient="index").reset_index(names="case")
    return table.assign(**{f"{c} over first": table[c] / table[c].iloc[0] for c in ("ms", "MB")})


def wide(_: Path | None) -> pd.DataFrame:
    """Both sizes keep enough draws to fill the default budget of the larger."""
    model = {"likelihood": "bernoulli", "n_burnin": 20, "n_samples": 100, "thin": 1}
    rows = {}
    for width in (100_000, 1_000_000):
        matrix = datasets.planted_binary(1000, width, 10 * width)
        rows[f"1,000 x {width:,}"] = _timed(matrix, threads=2, model=model, summaries=True)
    return _with_ratios(rows)


def large_counts(_: Path | None) -> pd.DataFrame:
    speeches = datasets.sotu()
    billion = speeches.tolil()
    billion[100, 100] = 10**9
    cases = {
        "as it is": speeches,
        "times 10,000": speeches * 10_000,
        "a cell of 1e9": billion.tocsr(),
    }
    model = {"n_burnin": 100, "n_samples": 2, "thin": 10}
    return _with_ratios({name: _timed(x, threads=2, model=model) for name, x in cases.items()})


def long(folder: Path | None) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    series = rng.poisson(5 + 3 * np.sin(np.arange(1_000_000) / 5000))[:, None]
    model = {"n_burnin": 40, "n_samples": 3, "thin": 8}
    rows = [
        {"case": "GPAR, 1,000,000 steps"}
        | _timed(sparse.csr_array(series), model=model, series=True)
    ]
    if rolls := datasets.piano_rolls(folder, "nottingham"):
        job = {"model": model | {"likelihood": "bernoulli"}, "lengths": rolls[1].tolist()}
        rows += [
            {"case": f"Nottingham, {n} threads"} | _timed(rolls[0], threads=n, **job)
            for n in (1, 2)
        ]
    return pd.DataFrame(rows)


def tiny(_: Path | None) -> pd.DataFrame:
    matrix = gpdpfa.simulate(10, 10, 2, weights=0.1, random_state=0).X
    model = {"n_factors": 5, "n_burnin": 1000, "n_samples": 2000, "thin": 10}
    runs = [{"threads": n} | _timed(matrix, threads=n, model=model) for n in (1, 2) * 5]
    return _with_ratios(pd.DataFrame(runs).groupby("threads").median().to_dict("index"))


def ranks(_: Path | None) -> pd.DataFrame:
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    model = {"likelihood": "bernoulli", "n_burnin": 10, "n_samples": 50, "thin": 1}
    with on_disk(datasets.planted_binary(1000, 1_000_000, 10_000_000)) as path:
        rows = {
            "1 process": measure("gpdpfa", path, model=model),
            "2 ranks": measure(
                "gpdpfa", path, [mpiexec, "-n", "2", sys.executable], model=model, mpi=True
            ),
        }
    return _with_ratios(rows)


def main() -> None:
    cases = {case.__name__: case for case in (wide, large_counts, long, tiny, ranks)}
    parser = datasets.make_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=list(cases), default=list(cases))
    arguments = parser.parse_args()
    print(machine())
    for name in arguments.only:
        show(name, cases[name](arguments.data))


if __name__ == "__main__":
    main()
