"""Hidden ones in real binary matrices: recall against seconds, beside other factorizations."""

import importlib.util
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.decomposition import NMF
from threadpoolctl import threadpool_limits

import gpdpfa
from bench import datasets
from bench.measure import machine, on_disk, show

SETS = ("uboot_weekly", "collegemsg")
HIDDEN = 0.1
TOP = 100
ASKED_STEPS = 200
ONES_A_SECOND = 200_000  # The pace of a fit in a hurry
# From the steps that are asked about to their scores, and the live factors.
Fitted = tuple[Callable[[np.ndarray], np.ndarray], int]


def _ours(X: sparse.csr_array, **run: object) -> Fitted:
    model = gpdpfa.Model(random_state=0, progress=False, **run).fit(X)
    return partial(model.predict, blend=True), model.n_active_factors_


def als(X: sparse.csr_array, factors: int, alpha: float, regularization: float = 1) -> Fitted:
    from implicit.cpu.als import AlternatingLeastSquares

    with threadpool_limits(1, "blas"):  # As implicit advises: it has threads of its own.
        model = AlternatingLeastSquares(
            factors, regularization=regularization, alpha=alpha, random_state=0
        )
        model.fit(sparse.csr_matrix(X, dtype=np.float32), show_progress=False)
    return lambda steps: model.user_factors[steps] @ model.item_factors.T, factors


def _poismf(X: sparse.csr_array, factors: int) -> Fitted:
    from poismf import PoisMF

    model = PoisMF(k=factors, method="cg", reindex=False, random_state=1)
    model.fit(sparse.coo_matrix(X, dtype=np.float32))
    return lambda steps: model.A[steps] @ model.B.T, factors


def _nmf(X: sparse.csr_array, factors: int) -> Fitted:
    model = NMF(factors, max_iter=30, random_state=0)
    strengths = model.fit_transform(X.astype(np.float32))
    return lambda steps: strengths[steps] @ model.components_, factors


def _ridge(X: sparse.csr_array, penalty: float) -> Fitted:
    """Each step on all the others (Steck 2019)."""
    X = X.astype(float)
    inverse = np.linalg.inv((X @ X.T).toarray() + penalty * np.eye(X.shape[0]))
    weights = np.eye(len(inverse)) - inverse / np.diag(inverse)[:, None]
    return lambda steps: weights[steps] @ X, 0


def _methods(X: sparse.csr_array) -> Iterator[tuple[str, Callable[..., Fitted], dict]]:
    for run in (
        {"max_time": X.nnz / ONES_A_SECOND},
        {},
        {"n_chains": 4, "n_burnin": 400, "n_samples": 10},
    ):
        yield "gpdpfa", _ours, run
    rivals = {
        "implicit": ("ALS", als, [{"factors": k, "alpha": a} for k in (32, 100) for a in (3, 30)]),
        "poismf": ("poismf", _poismf, [{"factors": k} for k in (32, 100)]),
        "sklearn": ("NMF", _nmf, [{"factors": k} for k in (32, 100)]),
        "numpy": ("ridge", _ridge, [{"penalty": penalty} for penalty in (30, 300)]),
    }
    for package, (name, method, settings) in rivals.items():
        if importlib.util.find_spec(package) is None:
            print(f"Skipping {name}: {package} is not installed")
            continue
        yield from ((name, method, one) for one in settings)


def hidden_ones(X: sparse.csr_array) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The ones that a method sees, and the others."""
    hidden = sparse.csr_array(X > 0)
    hidden.data = np.random.default_rng(0).random(hidden.nnz) < HIDDEN
    hidden.eliminate_zeros()
    return (X > 0) != hidden, hidden


def race(X: sparse.csr_array) -> Iterator[dict]:
    seen, hidden = hidden_ones(X)
    steps = np.arange(0, X.shape[0], max(X.shape[0] // ASKED_STEPS, 1))
    for name, method, settings in _methods(X):
        start = perf_counter()
        with warnings.catch_warnings(action="ignore"):
            score, factors = method(seen, **settings)
        seconds = perf_counter() - start
        scores = np.where(seen[steps].toarray(), -np.inf, score(steps))
        best = np.argpartition(-scores, TOP, axis=1)[:, :TOP]
        recall = (
            np.take_along_axis(hidden[steps].toarray(), best, axis=1).sum() / hidden[steps].sum()
        )
        yield {
            "method": name,
            "settings": str(settings),
            "recall": recall,
            "seconds": seconds,
            "factors": factors,
        }


def against_als(rows: pd.DataFrame, X: sparse.csr_array) -> dict:
    """Our targets: the default fit, and the whole command, over ALS at its best recall."""
    als = rows[rows["method"] == "ALS"].nlargest(1, "recall").iloc[0]
    ours = rows[(rows["method"] == "gpdpfa") & (rows["settings"] == "{}")].iloc[0]
    with on_disk(X > 0) as path:
        command = [sys.executable, "-m", "gpdpfa", "fit", path, "--quiet", "--out", f"{path}.out"]
        start = perf_counter()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        seconds = perf_counter() - start
    return {
        "recall": ours["recall"] / als["recall"],
        "the fit's time": ours["seconds"] / als["seconds"],
        "the command's time": seconds / als["seconds"],
    }


def draw(table: pd.DataFrame, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((9, 3.4), layout="constrained")
    sets = table.groupby("set", sort=False)
    for ax, (name, rows) in zip(figure.subplots(1, len(sets), squeeze=False)[0], sets, strict=True):
        for method, own in rows.groupby("method", sort=False):
            ax.plot(
                own["seconds"], own["recall"], "o-" if method == "gpdpfa" else "s", label=method
            )
        ax.set(
            title=name,
            xscale="log",
            xlabel="seconds to fit",
            ylabel=f"recall at {TOP}",
            ylim=(0, None),
        )
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right", frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = datasets.make_parser(__doc__)
    parser.add_argument("--plot", type=Path, metavar="FILE")
    arguments = parser.parse_args()
    print(machine())
    found = {name: datasets.counts(arguments.data, name) for name in SETS}
    table = pd.DataFrame(
        {"set": n} | row for n, X in found.items() if X is not None for row in race(X)
    )
    if len(table):
        show("Recall of hidden ones", table)
        if "ALS" in set(table["method"]):
            ratios = [{"set": n} | against_als(rows, found[n]) for n, rows in table.groupby("set")]
            show("Over ALS", pd.DataFrame(ratios))
        if arguments.plot:
            draw(table, arguments.plot)


if __name__ == "__main__":
    main()
