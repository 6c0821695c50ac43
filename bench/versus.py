"""A sweep of this build beside another's, back to back, and what each option costs."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from bench import datasets
from bench.measure import machine, measure, on_disk, show


def _run(n_burnin: int, sweeps: int, **settings: object) -> dict:
    return {"n_burnin": n_burnin, "n_samples": sweeps // 8, "thin": 8} | settings


def _cases(folder: Path | None) -> dict[str, tuple[sparse.csr_array, dict]]:
    speeches = datasets.sotu()
    binary = {"likelihood": "bernoulli"}
    series = np.random.default_rng(0).poisson(5 + 3 * np.sin(np.arange(1_000_000) / 5000))
    cases = {
        "State of the Union": (speeches, {"model": _run(500, 200)}),
        "times 10,000": (speeches * 10_000, {"model": _run(100, 16)}),
        "binary, 500 x 50,000": (
            datasets.planted_binary(500, 50_000, 870_000),
            {"model": _run(200, 48, **binary)},
        ),
        "GPAR, a million steps": (
            sparse.csr_array(series[:, None]),
            {"model": _run(8, 24), "series": True},
        ),
    }
    cases["binary, 1,000 x 1,000,000, learned eta"] = (
        datasets.planted_binary(1000, 1_000_000, 10_000_000),
        {"model": _run(100, 16, learn_eta=True, **binary)},
    )
    if (changes := datasets.counts(folder, "uboot_weekly")) is not None:
        wide = {"n_factors": 400, "learn_eta": True, "innovation": 0.01}
        cases["uboot_weekly, K = 400"] = (changes, {"model": _run(100, 40, **wide, **binary)})
    if (bikes := datasets.counts(folder, "bike_hourly")) is not None:
        cases["bike_hourly, innovation"] = (bikes, {"model": _run(400, 200, innovation=0.01)})
    if rolls := datasets.piano_rolls(folder, "nottingham"):
        cases["Nottingham"] = (
            rolls[0],
            {"model": _run(100, 16, **binary), "lengths": rolls[1].tolist()},
        )
    return cases


def beside(python: str, folder: Path | None) -> pd.DataFrame:
    rows = []
    for name, (matrix, job) in _cases(folder).items():
        with on_disk(matrix) as path:
            ours, theirs = (
                measure("gpdpfa", path, [one], threads=2, **job) for one in (sys.executable, python)
            )
        row = {"case": name, "times as fast": theirs["ms"] / ours["ms"]}
        rows.append(
            row
            | {
                f"{key}{who}": found[key]
                for key in ("ms", "factors", "MB")
                for who, found in (("", ours), (", other", theirs))
            }
        )
    with on_disk(datasets.sotu()) as path:
        ours, theirs = (
            measure("Model", path, [one], threads=2, seconds=40, target=865)["stages"][-1]
            for one in (sys.executable, python)
        )
    times = {"ms": 1e3 * ours["seconds"], "ms, other": 1e3 * theirs["seconds"]}
    rows.append(
        {
            "case": (
                f"a whole fit, to perplexity {ours['perplexity']:.0f} and "
                f"{theirs['perplexity']:.0f}"
            ),
            "times as fast": theirs["seconds"] / ours["seconds"],
        }
        | times
    )
    return pd.DataFrame(rows)


def options(folder: Path | None) -> pd.DataFrame:
    """With `innovation` all K factors stay in the sweep, so each row does the same work besides its
    option.
    """
    matrix = datasets.counts(folder, "flights_daily")
    rows = []
    if matrix is None:
        return pd.DataFrame()
    holidays = (np.arange(matrix.shape[0]) % 30 == 0).tolist()
    each = {"seasons": 7, "likelihood": "negative_binomial", "dynamics": "pooled"}
    cases = {
        "plain": {},
        **{
            str(value if name != "seasons" else name): {name: value} for name, value in each.items()
        },
    }
    cases |= {"all, and a covariate": each, "transitions": {"transitions": True}}
    with on_disk(matrix) as path:
        for name, settings in cases.items():
            job = {"covariates": holidays} if "covariate" in name else {}
            rows.append(
                {"options": name}
                | measure(
                    "gpdpfa",
                    path,
                    threads=2,
                    model=_run(200, 400, innovation=0.01, **settings),
                    **job,
                )
            )
    table = pd.DataFrame(rows)[["options", "ms", "factors"]]
    return table.assign(**{"over plain": table["ms"] / table["ms"][0]})


def main() -> None:
    parser = datasets.make_parser(__doc__)
    parser.add_argument(
        "--other",
        metavar="PYTHON",
        default=sys.executable,
        help="an interpreter with another build of gpdpfa",
    )
    arguments = parser.parse_args()
    print(machine())
    show("Options, K = 100, 2 threads", options(arguments.data))
    show("Beside another build, or itself; 2 threads", beside(arguments.other, arguments.data))


if __name__ == "__main__":
    main()
