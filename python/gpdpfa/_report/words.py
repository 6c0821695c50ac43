"""The plain sentences that open a report."""

from gpdpfa._data.dataset import counted, describe_shape
from gpdpfa._data.labels import as_text
from gpdpfa._posterior.draws import band
from gpdpfa._report.results import LEVEL, Results
from gpdpfa._sampling.fit import Fit

_STATISTICS = {  # How each sentence starts, and how its figures are written
    "zeros": ("The share of cells that are zero is", ".1%"),
    "dispersion": ("The variance of the {} around their rates, over the model's own, is", ".2f"),
    "largest": ("The largest cell checked is", ",.0f"),
    "autocorrelation": ("The correlation of each error with the next is", ".2f"),
}


def number(value: float) -> str:
    return (
        f"{value:,.0f}"
        if abs(value) >= 100 or value % 1 == 0
        else f"{value:.3g}"
        if value >= 0.01
        else "under 0.01"
    )


def chance(p_value: float) -> str:
    return f"{p_value:.1g}" if p_value > 0 else "under 1e-300"


def sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}{'' if text.endswith('.') else '.'}"


def what_was_read(fit: Fit) -> str:
    data = fit.data
    total = counted(int(data.counts.sum()), "one" if fit.prior.takes_ones else "count")
    if fit.prior.rows:
        total += f" in {counted(len(data.as_rows()), 'row')}"
    first, last = map(as_text, data.step_labels[[0, -1]])
    text = (
        f"{describe_shape((data.n_steps, data.n_features), data.unit)}, from {first} to {last}, "
        f"with {total}."
    )
    gaps = [(int((~data.observed).sum()), data.unit), (data.missing.nnz, "cell")]
    if unobserved := " and ".join(counted(*gap) for gap in gaps if gap[0]):
        text += f" Not observed, and filled in by the model: {unobserved}."
    return text


def what_was_assumed(fit: Fit) -> str:
    prior = fit.prior
    data = fit.data
    kinds = {
        "poisson": "Poisson counts",
        "bernoulli": "yes or no",
        "negative_binomial": "counts that come in bursts",
    }
    parts = [
        "the day of the month" if c.is_monthly else f"a season of {counted(c.period, data.unit)}"
        for c in data.covariates
        if c.period
    ]
    parts += list(
        dict.fromkeys(
            f"the holidays of {c.country}"
            if c.country
            else f"the {'numeric ' * c.is_numeric}covariate {c.name!r}"
            for c in data.covariates
            if not c.period
        )
    )
    parts += ["factors that lead to each other"] * prior.transitions
    if prior.tensor:
        parts.append("pairs without a direction" if prior.undirected else "loadings for each mode")
    return (
        f"The model takes the data as {kinds[prior.likelihood]}, with "
        f"{' and '.join(parts) or 'no season'}."
    )


def what_was_found(results: Results) -> str:
    parts = []
    if not results.is_series:
        table = results.overview
        if table.empty:
            return "No factor holds any counts."
        stable = table[table["stable"]]
        largest = table.loc[table["share"].idxmax()]
        together = "occur in the same rows" if results.prior.rows else "rise and fall together"
        parts.append(f"{counted(len(table), 'factor')}: groups of features that {together}.")
        if len(results.posterior.by_chain) > 1:
            parts.append(
                f"{len(stable)} of them, with {stable['share'].sum():.0%} of the counts, are "
                "stable from chain to chain."
            )
        parts.append(
            f"The largest, with {largest['share']:.0%}, is factor {largest['factor']}: "
            f"{largest['name']}."
        )
    elif results.prior.dynamics == "shared":
        lower, upper = band(1 / results.posterior.traces["c_t"][..., -1].ravel() - 1, LEVEL)
        parts.append(f"The trend is between {lower:+.1%} and {upper:+.1%} a {results.data.unit}.")
    first = results.forecast_totals.iloc[0]
    parts.append(
        f"For {as_text(results.forecast.steps[0])} the forecast is "
        f"{'' if results.is_series else 'a total of '}{number(first['mean'])}, "
        f"with a {LEVEL:.0%} chance of {number(first['lower'])} to {number(first['upper'])}."
    )
    return " ".join(parts)


def how_it_fits(results: Results) -> list[tuple[bool, str]]:
    """For each statistic of the predictive check: whether it is plausible, and a sentence."""
    found = []
    for row in results.predictive_check.itertuples():
        if results.prior.binary and row.statistic == "largest":
            continue
        subject, spelling = _STATISTICS[row.statistic]
        subject = subject.format("totals" if results.prior.binary else "cells")
        observed, lower, upper = (format(x, spelling) for x in (row.observed, row.lower, row.upper))
        text = f"{subject} {observed}; the model expects {lower} to {upper}."
        if not row.is_plausible:
            text += f" {_misfit(results, row.statistic, is_above=row.observed > row.upper)}"
        found.append((bool(row.is_plausible), text))
    return found


def _misfit(results: Results, statistic: str, *, is_above: bool) -> str:
    if statistic == "autocorrelation":
        if is_above:
            return "Errors last for a while: more factors, or a season, may help."
        return "Errors alternate from step to step: a short season may help."
    if not is_above:
        return "The data are steadier than the model, so its own intervals are too wide."
    cure = {
        "poisson": "the negative binomial likelihood allows for bursts",
        "negative_binomial": "more factors may help",
        "bernoulli": "more factors may help",
    }[results.prior.likelihood]
    if results.prior.rows:
        cure = "a step's sums come in whole rows"
    return f"The data are more uneven than the model, so its own intervals are too narrow: {cure}."
