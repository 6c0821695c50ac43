"""Next week's new links in CollegeMsg, beside the usual scores for link prediction."""

import warnings

import joblib
import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

import gpdpfa
from bench import datasets
from bench.measure import machine, show

ORIGINS = range(21, 141, 7)  # In days. New links are rare later.
WEEK = 7
TOP = 1000
RUN = {"n_burnin": 400, "n_samples": 10, "n_chains": 4, "n_threads": 1, "random_state": 0}


def _adjacency(past: gpdpfa.io.Dataset, nodes: pd.Index, weights: np.ndarray) -> np.ndarray:
    ends = [nodes.get_indexer(past.features.get_level_values(end)) for end in (0, 1)]
    half = np.zeros((len(nodes), len(nodes)))
    half[*ends] = weights
    return half + half.T


def _rivals(past: gpdpfa.io.Dataset, nodes: pd.Index) -> dict[str, np.ndarray]:
    """Nodes x nodes. The last is told that only the last week or so matters."""
    links = _adjacency(past, nodes, np.ones(len(past.features)))
    degrees = links.sum(axis=0)
    recent = _adjacency(past, nodes, np.exp(np.arange(-past.shape[0], 0) / WEEK) @ past.X).sum(0)
    return {
        "common neighbours": links @ links,
        "Adamic-Adar": links / np.log(np.maximum(degrees, 2)) @ links,
        "preferential attachment": np.outer(degrees, degrees),
        "the same, by recent activity": np.outer(recent, recent),
    }


def _fold(data: gpdpfa.io.Dataset, origin: int) -> list[dict]:
    """Among the pairs of known nodes that have not met."""
    has_met = data.X[:origin].sum(axis=0) > 0
    past = data[:origin, has_met]
    coming = data.X[origin : origin + WEEK].sum(axis=0) > 0
    with warnings.catch_warnings(action="ignore"):
        model = gpdpfa.Model(50, tensor="undirected", progress=False, **RUN).fit(past)
    nodes = model.features_.levels[0].sort_values()
    codes = np.array(np.triu_indices(len(nodes), 1))
    codes = codes[:, ~pd.MultiIndex([nodes, nodes], codes).isin(past.features)]
    pairs = pd.MultiIndex([nodes, nodes], codes)
    happens = pairs.isin(data.features[coming])

    ahead = model.forecast(1)
    best = ahead.top(TOP, new=True)["feature"]
    ours = {
        "method": "gpdpfa",
        "hits": pd.MultiIndex.from_tuples(best).isin(data.features[coming]).sum(),
        "AUC": roc_auc_score(happens, ahead._mean_of(model._posterior.locate(pairs))[0]),
        "unseen": model.forecast(WEEK).unseen_mean.sum(),
        "actual": data.X[origin : origin + WEEK][:, ~has_met].sum(),
    }
    rows = [ours]
    for method, matrix in _rivals(past, nodes).items():
        scores = matrix[*codes]
        hits = happens[np.argsort(-scores, kind="stable")[:TOP]].sum()
        rows.append({"method": method, "hits": hits, "AUC": roc_auc_score(happens, scores)})
    return rows


def main() -> None:
    folder = datasets.make_parser(__doc__).parse_args().data
    print(machine())
    if (data := datasets.messages(folder, undirected=True)) is None:
        return
    folds = joblib.Parallel(n_jobs=-1)(
        joblib.delayed(_fold)(data.presence(), origin) for origin in ORIGINS
    )
    table = pd.DataFrame([row for fold in folds for row in fold])
    means = table.groupby("method", sort=False).agg({"hits": "sum", "AUC": "mean"})
    show(f"{len(ORIGINS)} weeks, with the top {TOP:,} of each", means.reset_index())
    print(f"\nunseen_mean over what came: {table['unseen'].sum() / table['actual'].sum():.2f}")


if __name__ == "__main__":
    main()
