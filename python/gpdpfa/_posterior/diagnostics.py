"""Whether the chains agree, on quantities that do not depend on the order of the factors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpdpfa._posterior.summaries import Posterior
from gpdpfa._posterior.verdicts import FEWEST_DRAWS, LARGEST_R_HAT, SMALLEST_ESS, convergence, judge
from gpdpfa._types import Array

STABLE_SIMILARITY = 0.8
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

    A factor's `similarity` is the cosine between its loadings and those of its match in
    the other chain where the match is worst. With one chain, its halves are compared.

    `verdicts` says of "rates", "number of factors" and "factors" whether each is `trusted`, with
    the `finding` behind that and `advice`.
    """

    table: pd.DataFrame
    factors: pd.DataFrame
    summary: str
    verdicts: pd.DataFrame

    def __repr__(self) -> str:
        return f"{self.summary}\n\n{self.table.round(2).to_string()}"


def diagnose(posterior: Posterior, draws: dict[str, Array]) -> Diagnostics:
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
            "share": posterior.factors.shares,
            "similarity": similarity,
            "stable": similarity >= STABLE_SIMILARITY,
        }
    )
    table.index.name, factors.index.name = "quantity", "factor"
    verdicts = judge(posterior, table, factors)
    return Diagnostics(table, factors, _in_words(posterior, table, verdicts), verdicts)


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
        [
            [(exposure @ d.strengths()).sum() for d in chain[:shortest]]
            for chain in posterior.by_chain
        ]
    )
    return quantities


def _similarity(posterior: Posterior) -> Array:
    if len(posterior.draws) < 2 or len(posterior.factors) == 0:
        return np.full(len(posterior.factors), np.nan)
    members = posterior.members
    own = members.own(posterior.reported_chain)
    return np.min(
        [members.agreement(own, own, members.own(i)) for i in range(len(members.parts))], axis=0
    )


def _listed(names: pd.Index) -> str:
    *others, last = (PLAIN_NAMES[name] for name in names)
    return f"{', '.join(others)} and {last}" if others else last


def _in_words(posterior: Posterior, table: pd.DataFrame, verdicts: pd.DataFrame) -> str:
    fit = posterior.fit
    if fit.n_draws < FEWEST_DRAWS:
        return str(verdicts["finding"].iloc[0] + " " + verdicts["advice"].iloc[0])
    lines = [f"{row.finding} {row.advice}".strip() for row in verdicts.itertuples()]
    who = f"The {len(fit.chains)} chains" if len(fit.chains) > 1 else "The halves of the one chain"
    details = []
    if (unsettled := table.index[~table["agreed"] & table["moved"]]).size:
        details.append(f"{who} have not settled on {_listed(unsettled)}.")
    if (still := table.index[~table["moved"]]).size:
        details.append(f"The draws of {_listed(still)} did not move, which shows nothing.")
    return "\n".join([*lines, " ".join(details)]).strip()
