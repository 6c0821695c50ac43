"""Whether the rates, the number of factors and the factors can be trusted, and what to do."""

import numpy as np
import pandas as pd

from gpdpfa._data.dataset import counted
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._types import Array

LARGEST_R_HAT = 1.05
SMALLEST_ESS = 20
FEWEST_DRAWS = 8
ENOUGH = 0.9  # Of the cells, the draws or the counts, for a verdict of trust
SIZEABLE = 0.01  # A factor's share of the counts
SEVERAL = "Run several chains (n_chains=4, --chains 4): one cannot reveal other modes."
LONGER = "Run longer (resume, or --samples) to settle them."
Verdict = tuple[bool, str, str]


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


def judge(posterior: Posterior, table: pd.DataFrame, factors: pd.DataFrame) -> pd.DataFrame:
    names = ["rates"] + ["number of factors", "factors"] * (posterior.fit.prior.n_factors > 1)
    if posterior.n_draws < FEWEST_DRAWS:
        finding = (
            f"With only {counted(posterior.n_draws, 'draw')} a chain, convergence cannot be judged."
        )
        rows = [(False, finding, f"Keep at least {FEWEST_DRAWS}, and better 100.")] * len(names)
    else:
        rows = [_rates(posterior, bool(table.loc["total_rate", "agreed"]))]
        rows += [_number(posterior), _factors(posterior, factors)] if len(names) > 1 else []
    return pd.DataFrame(rows, pd.Index(names, name="question"), ["trusted", "finding", "advice"])


def sampled_rates(posterior: Posterior, n_cells: int = 100) -> Array:
    """Cells x chains x draws: the expected counts of cells that are picked among the non-zeros."""
    data, rng = posterior.fit.data, np.random.default_rng(posterior.fit.seed)
    cells = np.unique(rng.integers(max(len(data.counts), 1), size=n_cells))[: len(data.counts)]
    steps, features = data.steps[cells], np.searchsorted(data.starts, cells, side="right") - 1
    shortest = min(map(len, posterior.by_chain))
    rates = [
        [
            (d.strengths(steps).T * d.random_loadings(rng, features)).sum(axis=0)
            for d in chain[:shortest]
        ]
        for chain in posterior.by_chain
    ]
    return np.asarray(np.transpose(rates, (2, 0, 1)) * data.exposure[steps, None, None])


def _rates(posterior: Posterior, total_agrees: bool) -> Verdict:
    rates = sampled_rates(posterior)
    if len(rates) == 0 or rates.shape[2] < FEWEST_DRAWS:
        return (
            False,
            "The rates cannot be judged: there are no counts, or too few stored draws.",
            "",
        )
    _, r_hat, ess, _ = np.transpose([convergence(cell) for cell in rates])
    settled = np.mean((r_hat <= LARGEST_R_HAT) & (ess >= SMALLEST_ESS))
    if settled >= ENOUGH and total_agrees:
        return True, f"The rates can be trusted: {settled:.0%} of sampled cells have settled.", ""
    several = len(rates[0]) > 1
    means = (
        rates.mean(axis=2)
        if several
        else np.column_stack([h.mean(axis=1) for h in np.array_split(rates[:, 0], 2, axis=1)])
    )
    # Against a count's own noise, which says whether the disagreement matters.
    gap = np.median(means.std(axis=1, ddof=1) / np.sqrt(means.mean(axis=1) + 1e-300))
    finding = (
        f"The rates have settled in {settled:.0%} of sampled "
        f"cells{'' if total_agrees else ', but not in total'}; "
        f"{'the chains' if several else 'the halves of the run'} typically differ by {gap:.0%} "
        "of a count's Poisson noise."
    )
    if gap < 0.3 and several:
        return (
            False,
            finding,
            "Rates, gaps and forecasts pool the chains and are fit for use, but rough in "
            "their intervals; more chains sharpen them.",
        )
    return False, finding, f"Their intervals may be too narrow. {LONGER if several else SEVERAL}"


def _number(posterior: Posterior) -> Verdict:
    totals = posterior.in_counts("totals")
    sizeable = (totals > SIZEABLE * totals.sum(axis=-1, keepdims=True)).sum(axis=-1)
    usual = np.bincount(sizeable.ravel()).argmax()
    low, high = np.quantile(sizeable, [0.05, 0.95], method="nearest")
    what = f"The number of factors above {SIZEABLE:.0%} of the counts"
    if max(map(len, posterior.factors_by_chain)) == posterior.fit.prior.n_factors:
        return (
            False,
            f"{what} cannot be trusted, since all the factors allowed are in use.",
            "Raise n_factors (--factors).",
        )
    if np.mean(sizeable == usual) < ENOUGH:
        return (
            False,
            f"{what} is not settled: it ranges from {low} to {high}.",
            "Choose a number that suits your purpose, with consensus(n).",
        )
    if len(sizeable) == 1:
        return False, f"{what} holds at {usual} in the one chain.", SEVERAL
    return True, f"{what} can be trusted: all {len(sizeable)} chains find {usual}.", ""


def _factors(posterior: Posterior, factors: pd.DataFrame) -> Verdict:
    stable, several = factors[factors["stable"]], len(posterior.by_chain) > 1
    share = stable["share"].sum()
    finding = (
        f"{len(stable)} of the {'best chain' if several else 'chain'}'s "
        f"{counted(len(factors), 'factor')}, holding {share:.0%} of the counts, "
        f"{'recur in every chain' if several else 'are alike in both halves of the run'}."
    )
    if not several:
        return False, finding, "Another seed may give other factors."
    is_enough = share >= ENOUGH
    return (
        is_enough,
        finding,
        ""
        if is_enough
        else "Read only the stable ones, or those of consensus(), which pools the chains.",
    )
