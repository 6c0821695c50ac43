"""Pairs as a tensor: planted modes, a large case, and real links beside the flat model."""

import warnings
from dataclasses import replace
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.metrics import roc_auc_score

import gpdpfa
from bench import datasets
from bench.measure import machine, show
from bench.recovery import matched
from bench.worker import peak_megabytes
from gpdpfa import evaluation

RUN = {
    "n_factors": 50,
    "n_burnin": 600,
    "n_samples": 30,
    "dynamics": "pooled",
    "random_state": 1,
    "progress": False,
}
ORIGINS = {"CollegeMsg": (35, 56), "bike trips": (28, 56)}  # Days; new pairs are rare later.


def planted_pairs(
    n_nodes: int, n_steps: int, n_events: int, n_factors: int
) -> tuple[gpdpfa.io.Dataset, np.ndarray]:
    """And the loadings, modes x factors x nodes."""
    rng = np.random.default_rng(0)
    modes = rng.dirichlet(np.full(n_nodes, 0.1), (2, n_factors))
    size = n_events // n_factors
    steps = []
    pairs = []
    for k, centre in enumerate(np.linspace(0, n_steps, n_factors)):
        era = 0.02 + np.exp(-(((np.arange(n_steps) - centre) / (0.2 * n_steps)) ** 2))
        steps.append(rng.choice(n_steps, size, p=era / era.sum()).astype(np.int32))
        pairs.append(
            n_nodes * rng.choice(n_nodes, size, p=modes[0, k])
            + rng.choice(n_nodes, size, p=modes[1, k])
        )
    distinct, columns = np.unique(np.concatenate(pairs), return_inverse=True)
    X = sparse.csr_array(
        (np.ones(len(columns), np.int32), (np.concatenate(steps), columns.astype(np.int32))),
        (n_steps, len(distinct)),
    )
    features = pd.MultiIndex([pd.RangeIndex(n_nodes)] * 2, divmod(distinct, n_nodes))
    return gpdpfa.io.Dataset(X, pd.RangeIndex(n_steps), features), modes


def large(_: Path | None) -> pd.DataFrame:
    """The peak includes making the data."""
    data = planted_pairs(100_000, 1000, 10_000_000, 20)[0]
    start = perf_counter()
    model = gpdpfa.Model.paper(tensor=True, n_burnin=0, n_samples=25, thin=1, random_state=1).fit(
        data
    )
    seconds = (perf_counter() - start) / 25
    model.top_features()
    return pd.DataFrame(
        [
            {
                "pairs": data.shape[1],
                "s a sweep": seconds,
                "peak MB": peak_megabytes(),
                "stored draws": model.n_stored_draws_,
            }
        ]
    )


def planted(_: Path | None) -> pd.DataFrame:
    data, modes = planted_pairs(3000, 50, 80_000, 4)
    model = gpdpfa.Model.paper(tensor=True, random_state=1, progress=False).fit(data)
    worst = min(
        matched(truth, found.to_numpy()).min()
        for truth, found in zip(modes, model.mode_components_.values(), strict=True)
    )
    return pd.DataFrame(
        [{"true factors": 4, "above 1%": (model.shares_ > 0.01).sum(), "worst cosine": worst}]
    )


def _degrees(data: gpdpfa.io.Dataset, counts: sparse.csr_array, pairs: pd.MultiIndex) -> np.ndarray:
    sums = [
        np.bincount(codes, counts.sum(axis=0), len(level)) + 0.1
        for codes, level in zip(data.features.codes, data.features.levels, strict=True)
    ]
    return np.prod(
        [(own / own.sum())[codes] for own, codes in zip(sums, pairs.codes, strict=True)], axis=0
    )


def _held_out(data: gpdpfa.io.Dataset) -> dict:
    """The flat model is told every pair that ever occurs, which the others are not."""
    train, test = evaluation.hold_out_tokens(data.X, 0.2, random_state=0)
    cells = test.tocoo()
    result = {}
    for name in ("tensor", "flat"):
        model = gpdpfa.Model.paper(tensor=name == "tensor", **RUN).fit(replace(data, X=train))
        result[name] = model.rate()[cells.row, cells.col] / model.strengths_.sum(axis=1)[cells.row]
    result["degrees"] = _degrees(data, train, data.features)[cells.col]
    return {
        f"perplexity, {name}": np.exp(-np.average(np.log(p), weights=cells.data))
        for name, p in result.items()
    }


def _new_pairs(data: gpdpfa.io.Dataset, origin: int) -> dict:
    """Among the pairs of nodes seen so far that have not met.

    To the flat model these are all alike.
    """
    met = np.flatnonzero(data.X[:origin].sum(axis=0))
    past = gpdpfa.io.Dataset(
        data.X[:origin][:, met], data.steps[:origin], data.features[met].remove_unused_levels()
    )
    pairs = pd.MultiIndex.from_product(past.features.levels)
    pairs = pairs[~pairs.isin(past.features)]
    happens = pairs.isin(data.features[data.X[origin : origin + 7].sum(axis=0) > 0])
    model = gpdpfa.Model.paper(tensor=True, **RUN).fit(past)
    recent = model.strengths_[-7:].mean(axis=0)
    first, second = (table.to_numpy() for table in model.mode_components_.values())
    scores = {
        "tensor": ((first.T * recent) @ second)[*pairs.codes],
        "degrees": _degrees(past, past.X, pairs),
    }
    return {f"AUC, {name}": roc_auc_score(happens, score) for name, score in scores.items()}


def real(folder: Path | None) -> pd.DataFrame:
    return pd.DataFrame(
        {"set": name}
        | _held_out(data)
        | pd.DataFrame(_new_pairs(data, origin) for origin in ORIGINS[name]).mean().to_dict()
        for name, data in datasets.links(folder).items()
    )


def main() -> None:
    cases = {case.__name__: case for case in (large, planted, real)}
    parser = datasets.make_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=list(cases), default=list(cases))
    arguments = parser.parse_args()
    print(machine())
    warnings.simplefilter("ignore")
    for name in arguments.only:
        show(name, cases[name](arguments.data))


if __name__ == "__main__":
    main()
