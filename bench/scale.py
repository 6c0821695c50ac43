"""Wide and tiny problems, large reports, fits that share the cores, and one chain over MPI."""

import shutil
import sys
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from operator import itemgetter
from pathlib import Path
from time import perf_counter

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


def report(_: Path | None) -> pd.DataFrame:
    rows = []
    for n_steps, n_features in ((1000, 1_000_000), (100_000, 100)):
        matrix = datasets.planted_binary(n_steps, n_features, 2_000_000)
        model = gpdpfa.Model.paper(
            50, likelihood="bernoulli", n_burnin=0, n_samples=40, thin=1, random_state=1
        )
        with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as folder:
            model.fit(matrix)
            start = perf_counter()
            path = Path(folder, "report.html")
            model.report(path)
            rows.append(
                {
                    "case": f"{n_steps:,} x {n_features:,}",
                    "s": perf_counter() - start,
                    "MB": path.stat().st_size / 1e6,
                }
            )
    return pd.DataFrame(rows)


def tiny(_: Path | None) -> pd.DataFrame:
    matrix = gpdpfa.simulate(10, 10, 2, weights=0.1, random_state=0).X
    model = {"n_factors": 5, "n_burnin": 1000, "n_samples": 2000, "thin": 10}
    runs = [{"threads": n} | _timed(matrix, threads=n, model=model) for n in (1, 2) * 5]
    return _with_ratios(pd.DataFrame(runs).groupby("threads").median().to_dict("index"))


def shared(_: Path | None) -> pd.DataFrame:
    """Each fit has a process of its own. The target is 1.3, on two cores."""
    model = {"likelihood": "bernoulli", "n_burnin": 100, "n_samples": 100, "thin": 5}
    with on_disk(datasets.planted_binary(300, 20_000, 200_000)) as path:
        run = partial(measure, "gpdpfa", path, model=model)
        rows = {"one fit, on one thread": run(threads=1), "one fit, on two": run(threads=2)}
        with ThreadPoolExecutor(2) as pool:
            both = [pool.submit(run, threads=2) for _ in range(2)]
            rows["two fits, each on two"] = max((x.result() for x in both), key=itemgetter("ms"))
    return _with_ratios(rows)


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
    cases = {case.__name__: case for case in (wide, report, tiny, shared, ranks)}
    parser = datasets.make_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=list(cases), default=list(cases))
    arguments = parser.parse_args()
    print(machine())
    for name in arguments.only:
        show(name, cases[name](arguments.data))


if __name__ == "__main__":
    main()
