"""Whether the chains agree, on quantities that do not depend on the order of the factors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpdpfa._diagnostics.verdicts import make_verdicts
from gpdpfa._posterior.consensus import are_stable, listed, numbers_of_reported, reported
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._sampling.pacing import FEWEST_DRAWS
from gpdpfa._types import Array

LARGEST_R_HAT = 1.05
SMALLEST_ESS = 20
PLAIN_NAMES = {
    "log_likelihood": "the fit to the data",
    "n_active_factors": "the number of factors",
    "total_rate": "the total rate",
    "total_lambda": "the total weight",
    "gamma0": "the parameter gamma0",
    "c": "the parameter c",
    "eta": "the parameter eta",
}


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """`table` has a row for each quantity, and `factors` one for each active factor.

    A factor's `similarity` is the cosine between its loadings and those of its match in
    the other chain where the match is worst. With one chain, its halves are compared, and none is
    `stable`. With several rows in a step, it is the consensus's `stability`.
    `consensus` is its number in `Model.consensus()`.

    `verdicts` says of "rates", "number of factors", "factors", "totals" and "forecast" whether each
    is `trusted`, with the `finding` behind that and `advice`.
    """

    table: pd.DataFrame
    factors: pd.DataFrame
    summary: str
    verdicts: pd.DataFrame

    def __repr__(self) -> str:
        return f"{self.summary}\n\n{self.table.round(2).to_string()}"


def diagnose(posterior: Posterior, draws: dict[str, Array], has_blend: bool) -> Diagnostics:
    quantities = _quantities(posterior, draws)
    rows = {name: convergence(values) for name, values in quantities.items()}
    table = pd.DataFrame.from_dict(
        rows, orient="index", columns=["mean", "r_hat", "ess_bulk", "ess_tail"]
    )
    table["agreed"] = (table["r_hat"] <= LARGEST_R_HAT) & (table["ess_bulk"] >= SMALLEST_ESS)
    table["moved"] = [np.ptp(values) > 0 for values in quantities.values()]
    similarity = _similarity(posterior)
    factors = pd.DataFrame(
        {
            "share": reported(posterior).shares,
            "similarity": similarity,
            "stable": are_stable(posterior, similarity),
            "consensus": numbers_of_reported(posterior, listed(posterior)),
        }
    )
    table.index.name = "quantity"
    factors.index.name = "factor"
    verdicts = make_verdicts(posterior, has_blend)
    lines = dict.fromkeys(f"{row.finding} {row.advice}".strip() for row in verdicts.itertuples())
    still = [
        f"{PLAIN_NAMES[name].capitalize()} did not move, so it has no R-hat."
        for name in table.index[~table["moved"]]
        if posterior.n_draws > 1
    ]
    return Diagnostics(table, factors, "\n".join([*lines, *still]), verdicts)


def convergence(values: Array) -> list[float]:
    """Of chains x draws: the mean, R-hat, and the effective draws in the bulk and the tails."""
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


def _quantities(posterior: Posterior, draws: dict[str, Array]) -> dict[str, Array]:
    names = ("log_likelihood", "n_active_factors", "gamma0", "c", "eta")
    quantities = {name: draws[name] for name in names if name in draws}
    if quantities["c"].ndim > 2:
        quantities["c"] = quantities["c"].mean(axis=-1)
    if posterior.fit.prior.fixed_lambda is None:
        quantities["total_lambda"] = posterior.traces["lambda"].sum(axis=-1)
    shortest = min(map(len, posterior.by_chain))
    exposure = posterior.fit.data.exposure
    quantities["total_rate"] = np.array(
        [
            [(exposure @ d.strengths()).sum() for d in chain[:shortest]]
            for chain in posterior.by_chain
        ]
    )
    return quantities


def _similarity(posterior: Posterior) -> Array:
    if len(posterior.draws) < 2 or len(posterior.factors) == 0:
        return np.full(len(reported(posterior)), np.nan)
    if posterior.fit.prior.rows:
        return listed(posterior).stability
    members = posterior.members
    own = members.own(posterior.reported_chain)
    return np.min(
        [members.agreement(own, own, members.own(i)) for i in range(len(members.parts))], axis=0
    )
