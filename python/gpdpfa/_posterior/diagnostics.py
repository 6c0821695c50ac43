"""Whether the chains agree, on quantities that do not depend on the order of the factors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from gpdpfa._data.dataset import counted
from gpdpfa._posterior.summaries import FullDraw, Posterior, mean_counts
from gpdpfa._types import Array

LARGEST_R_HAT = 1.05
SMALLEST_ESS = 20
STABLE_SIMILARITY = 0.8
FEWEST_DRAWS = 8
PLAIN_NAMES = {
    "log_likelihood": "the fit to the data",
    "n_active_factors": "the number of factors",
    "total_rate": "the total rate",
    "total_lambda": "the total weight",
    "gamma0": "the parameter gamma0",
    "c": "the parameter c",
}


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """`table` has a row for each quantity, and `factors` one for each active factor.

    A factor's `similarity` is the cosine between its counts by feature and those of its match in
    the other chain where the match is worst. With one chain, its halves are compared.
    """

    table: pd.DataFrame
    factors: pd.DataFrame
    summary: str

    def __repr__(self) -> str:
        return f"{self.summary}\n\n{self.table.round(2).to_string()}"


def diagnose(posterior: Posterior, draws: dict[str, Array]) -> Diagnostics:
    quantities = _quantities(posterior, draws)
    rows = {name: _convergence(values) for name, values in quantities.items()}
    table = pd.DataFrame.from_dict(
        rows, orient="index", columns=["mean", "r_hat", "ess_bulk", "ess_tail"]
    )
    table["agreed"] = (table["r_hat"] <= LARGEST_R_HAT) & (table["ess_bulk"] >= SMALLEST_ESS)
    table["moved"] = [np.ptp(values) > 0 for values in quantities.values()]
    similarity = _similarity(posterior)
    factors = pd.DataFrame(
        {
            "share": posterior.shares,
            "similarity": similarity,
            "stable": similarity >= STABLE_SIMILARITY,
        }
    )
    table.index.name, factors.index.name = "quantity", "factor"
    return Diagnostics(table, factors, _in_words(posterior, table, factors))


def _quantities(posterior: Posterior, draws: dict[str, Array]) -> dict[str, Array]:
    names = ("log_likelihood", "n_active_factors", "gamma0", "c")
    quantities = {name: draws[name] for name in names if name in draws}
    if quantities["c"].ndim > 2:
        quantities["c"] = quantities["c"].mean(axis=-1)
    if posterior.fit.prior.fixed_lambda is None:
        quantities["total_lambda"] = posterior.traces["lambda"].sum(axis=-1)
    shortest = min(map(len, posterior.by_chain))
    exposure = posterior.fit.data.exposure
    quantities["total_rate"] = np.array(
        [[(exposure @ d.strengths).sum() for d in chain[:shortest]] for chain in posterior.by_chain]
    )
    return quantities


def _convergence(values: Array) -> list[float]:
    from arviz_stats.base import array_stats

    values = values.astype(float)
    if values.shape[1] < FEWEST_DRAWS or np.ptp(values) == 0:
        return [values.mean(), np.nan, np.nan, np.nan]
    half = values.shape[1] // 2
    compared = values if len(values) > 1 else values[0, : 2 * half].reshape(2, half)
    with np.errstate(divide="ignore", invalid="ignore"):
        return [
            values.mean(),
            float(array_stats.rhat(compared)),
            float(array_stats.ess(values, method="bulk")),
            float(array_stats.ess(values, method="tail", prob=(0.05, 0.95))),
        ]


def _similarity(posterior: Posterior) -> Array:
    own = posterior.reported_draws
    others = [draws for draws in posterior.by_chain if draws is not own]
    if not others:
        own, others = own[: len(own) // 2], [own[len(own) // 2 :]]
    if not own:
        return np.full(len(posterior.factors), np.nan)
    worst = np.ones(len(posterior.factors))
    for draws in others:
        cosines = _cosines(posterior, own, draws)[posterior.factors]
        worst = np.minimum(worst, cosines[linear_sum_assignment(cosines, maximize=True)])
    return worst


def _cosines(posterior: Posterior, own: list[FullDraw], other: list[FullDraw]) -> Array:
    n_factors = posterior.fit.prior.n_factors
    products, squares = np.zeros((n_factors, n_factors)), np.zeros((2, n_factors))
    for run in posterior.feature_runs():
        a, b = mean_counts(own, run), mean_counts(other, run)
        products += a @ b.T
        squares += [(a * a).sum(axis=1), (b * b).sum(axis=1)]
    return products / np.sqrt(np.outer(*np.where(squares > 0, squares, 1)))


def _listed(names: pd.Index) -> str:
    *others, last = (PLAIN_NAMES[name] for name in names)
    return f"{', '.join(others)} and {last}" if others else last


def _in_words(posterior: Posterior, table: pd.DataFrame, factors: pd.DataFrame) -> str:
    fit = posterior.fit
    if fit.n_draws < FEWEST_DRAWS:
        return (
            f"With only {counted(fit.n_draws, 'draw')} a chain, convergence cannot be judged. "
            f"Keep at least {FEWEST_DRAWS}, and better 100."
        )
    several = len(fit.chains) > 1
    who = f"The {len(fit.chains)} chains" if several else "The halves of the one chain"
    sentences = []
    if (agreed := table.index[table["agreed"]]).size:
        sentences.append(f"{who} agree on {_listed(agreed)}.")
    if (unsettled := table.index[~table["agreed"] & table["moved"]]).size:
        sentences.append(
            f"{'They' if agreed.size else who} have not settled on {_listed(unsettled)}: they "
            "differ, or hold too few independent draws. Intervals may be too narrow. A longer run "
            "helps, though this posterior has many modes and chains can stay in different ones."
        )
    if (still := table.index[~table["moved"]]).size:
        sentences.append(f"The draws of {_listed(still)} did not move, which shows nothing.")
    if fit.prior.n_factors > 1 and len(factors):
        stable = factors[factors["stable"]]
        sentences.append(
            f"{len(stable)} of {counted(len(factors), 'factor')}, holding "
            f"{stable['share'].sum():.0%} of the counts, "
            f"{'recur in every chain' if several else 'are alike in both halves'}."
        )
    if not several:
        sentences.append("One chain cannot reveal other modes: run several to check.")
    return " ".join(sentences)
