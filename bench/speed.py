"""Times gpdpfa and its peers in turn, on 1 and 2 threads."""

import importlib.util
import sys

import pandas as pd
from scipy import sparse

from bench import datasets
from bench.measure import machine, measure, on_disk, show
from gpdpfa import evaluation

THREADS = (1, 2)
TARGETS = (1000, 900, 865)


def one_round(path: str, model: dict, prgds: str | None) -> pd.DataFrame:
    """A machine's speed drifts, so the two timings of each ratio are taken back to back."""

    def ours(threads: int) -> dict:
        result = measure("gpdpfa", path, threads=threads, model=model, ess=True)
        return {name: result[name] for name in ("ms", "MB", "factors", "ESS a second")}

    def theirs(threads: int) -> dict:
        if not prgds:
            return {}
        job = {"binary": model["likelihood"] == "bernoulli", "burnin": 2, "sweeps": 3}
        result = measure("prgds", path, [prgds], threads=threads, **job)
        return {"prgds ms": result["ms"], "prgds MB": result["MB"]}

    table = pd.DataFrame([theirs(1) | ours(1), ours(2) | theirs(2)]).assign(threads=THREADS)
    table["over 1 thread"] = table["ms"][0] / table["ms"]
    if prgds:
        table["over prgds"] = table["prgds ms"] / table["ms"]
    return table


def sweeps(workloads: dict, prgds: str | None, rounds: int) -> pd.DataFrame:
    tables = []
    for name, (matrix, binary) in workloads.items():
        model = {"n_burnin": 200, "n_samples": 60 if matrix.nnz < 500_000 else 30, "thin": 5}
        model["likelihood"] = "bernoulli" if binary else "poisson"
        with on_disk(matrix) as path:
            tables += [one_round(path, model, prgds).assign(work=name) for _ in range(rounds)]
    groups = pd.concat(tables).groupby(["work", "threads"], sort=False)
    spread = groups["over 1 thread"].agg(lambda gains: f"{gains.min():.2f} to {gains.max():.2f}")
    return groups.median().assign(**{"its range": spread}).reset_index()


def transitions(matrix: sparse.csr_array, prgds: str, sweeps: int) -> pd.DataFrame:
    with on_disk(sparse.vstack(evaluation.hold_out_tokens(matrix, 0.2, random_state=0))) as path:
        return pd.DataFrame(
            {"method": name}
            | measure("transitions", path, [python], threads=2, sweeps=sweeps, peer=python == prgds)
            for name, python in {"gpdpfa": sys.executable, "PGDS": prgds}.items()
        )


def races(matrix: object, seconds: float) -> pd.DataFrame:
    methods = ["Model", "NMF"]
    if importlib.util.find_spec("tomotopy"):
        methods += ["LDAModel", "DTModel"]
    else:
        print("Skipping LDAModel and DTModel: tomotopy is not installed")
    rows = []
    with on_disk(matrix) as path:
        for method in methods:
            for threads in THREADS:
                result = measure(
                    method, path, threads=threads, seconds=seconds, target=min(TARGETS)
                )
                stages = pd.DataFrame(result["stages"])
                # The last two stages differ by iterations alone, so set-up drops out.
                extra = stages.diff().iloc[-1] if len(stages) > 1 else stages.iloc[-1]
                row = {"method": method, "threads": threads, "MB": result["MB"]}
                row["ms an iteration"] = 1e3 * extra["seconds"] / extra["iterations"]
                for target in TARGETS:
                    row[f"s to {target}"] = stages["seconds"][stages["perplexity"] <= target].min()
                row |= {
                    "best": stages["perplexity"].min(),
                    "longest run, s": stages["seconds"].max(),
                }
                rows.append(row)
    return pd.DataFrame(rows)


def main() -> None:
    parser = datasets.make_parser(__doc__)
    parser.add_argument("--prgds", metavar="PYTHON", help="an interpreter that can import apf")
    parser.add_argument("--rounds", type=int, default=5, help="timings behind each median")
    parser.add_argument("--race-seconds", type=float, default=30, help="for each method; 0 skips")
    parser.add_argument("--pgds-sweeps", type=int, default=300, help="for transitions; 0 skips")
    arguments = parser.parse_args()
    print(machine())
    if not arguments.prgds:
        print("Skipping prgds: no --prgds")
    workloads = {"State of the Union": (datasets.sotu(), False)}
    if (messages := datasets.counts(arguments.data, "collegemsg")) is not None:
        workloads["CollegeMsg"] = (messages > 0, True)
    workloads["synthetic"] = (datasets.planted_binary(500, 50_000, 870_000), True)
    show("Milliseconds a sweep, K = 100", sweeps(workloads, arguments.prgds, arguments.rounds))
    if arguments.prgds and arguments.pgds_sweeps:
        table = transitions(
            workloads["State of the Union"][0], arguments.prgds, arguments.pgds_sweeps
        )
        show("Transitions on the State of the Union, 2 threads", table)
    if arguments.race_seconds:
        table = races(workloads["State of the Union"][0], arguments.race_seconds)
        show("Seconds to a held-out perplexity on the State of the Union", table)


if __name__ == "__main__":
    main()
