"""Whether each thing that a user takes from a fit can be trusted, and if not, what to change.

On real data, chains settle in different modes that fit equally well, and R-hat then fails however
long they run. So these ask whether the chains differ by enough to matter.
"""

import numpy as np
import pandas as pd

from gpdpfa._data.dataset import counted
from gpdpfa._posterior.consensus import listed
from gpdpfa._posterior.draws import FullDraw
from gpdpfa._posterior.eras import leading_factors
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._predict.track_record import track_record
from gpdpfa._sampling.pacing import FEWEST_DRAWS, SHORTEST_BURNIN
from gpdpfa._types import Array

LARGEST_GAP = 0.5  # The error of a pooled mean, in units of a count's noise: it adds 12% to that.
CLOSE_ENOUGH = 0.05  # Of a large count, which no model fits to within its Poisson noise
LARGEST_GAIN = 0.01  # In nats a count, and so a share of perplexity, while draws are kept
LARGEST_ETA_RATIO = 1.5  # Between chains; its root, between the halves of a run
ENOUGH_CELLS = 0.9
ENOUGH_STABLE = 0.5  # Of the counts, of the factors, and of the leading ones
SIZEABLE = 0.01  # A factor's share of the counts
LOOSE_NUMBER = 0.1  # How far, as a share, the chains' numbers of factors may lie from the median
SEVERAL = "Run several chains (n_chains=4, --chains 4): one cannot reveal other modes."
LONGER = "Raise the burn-in (n_burnin, --burnin), and do not stop early."
Verdict = tuple[bool, str, str]


def make_verdicts(posterior: Posterior, has_blend: bool) -> pd.DataFrame:
    steps = np.flatnonzero(posterior.fit.data.observed)
    steps = steps[:: 1 + len(steps) // 1000]
    questions = {
        "rates": lambda: _agreement(posterior, "rates", *sampled_rates(posterior, exact=False)),
        "number of factors": lambda: _number(posterior),
        "factors": lambda: _factors(posterior),
        "totals": lambda: _agreement(posterior, "totals", *_totals(posterior, steps)),
        "forecast": lambda: _forecast(posterior),
    }
    if posterior.fit.prior.n_factors == 1:
        del questions["number of factors"], questions["factors"], questions["totals"]
    if not (has_blend and len(posterior.derived(track_record))):
        del questions["forecast"]
    fault = _too_short(posterior)
    rows = [fault or answer() for answer in questions.values()]
    return pd.DataFrame(
        rows, pd.Index(questions, name="question"), ["trusted", "finding", "advice"]
    )


def _too_short(posterior: Posterior) -> Verdict | None:
    fit = posterior.fit
    n_draws = min(map(len, posterior.by_chain))
    if n_draws < FEWEST_DRAWS:
        setting = (
            "n_samples, --samples"
            if posterior.n_draws < FEWEST_DRAWS
            else "max_draw_memory, --draw-memory"
        )
        finding = f"With only {counted(n_draws, 'draw')} a chain, convergence cannot be judged."
        return False, finding, f"Keep at least {FEWEST_DRAWS}, and better 100 ({setting})."
    if not len(posterior.factors):
        return False, "Nothing can be judged, since no factor holds any counts.", ""
    if fit.prior.n_factors > 1 and fit.schedule.n_burnin < SHORTEST_BURNIN:
        return (
            False,
            f"A burn-in of {counted(fit.schedule.n_burnin, 'sweep')} is too short to find the "
            f"factors.",
            LONGER,
        )
    scores = posterior.traces["log_likelihood"].mean(axis=0)
    earlier, later = np.array_split(scores, 2)
    gain = later.mean() - earlier.mean()
    noise = np.diff(scores).std()
    if gain > LARGEST_GAIN * fit.data.counts.sum() + 3 * noise:
        return False, "The fit was still improving while its draws were kept.", LONGER
    return _unsettled_eta(posterior.traces["eta"]) if "eta" in posterior.traces else None


def _unsettled_eta(etas: Array) -> Verdict | None:
    """Eta sets the rate of every cell without a count, which the other verdicts hardly sample."""
    logs = np.log(etas)
    halves = np.array([half.mean(axis=1) for half in np.array_split(logs, 2, axis=1)])
    noise = np.diff(logs, axis=1).std()  # From one draw to the next
    limit = np.log(LARGEST_ETA_RATIO) + 2 * noise
    if abs((halves[1] - halves[0]).mean()) > limit / 2:
        return False, "Eta was still moving while the draws were kept.", LONGER
    if np.ptp(logs.mean(axis=1)) > limit:
        return False, "The chains disagree on eta.", LONGER
    return None


def sampled_rates(
    posterior: Posterior, n_cells: int = 200, *, exact: bool = True
) -> tuple[Array, Array]:
    """Cells x chains x draws: the expected counts of cells that are picked among the non-zeros,
    with loadings that are drawn if `exact` and else at their means. And the cells' dispersions."""
    data = posterior.fit.data
    rng = np.random.default_rng(posterior.fit.seed)
    entries = data.marked_counts()
    cells = np.unique(rng.integers(entries.nnz, size=n_cells))
    steps = entries.indices[cells]
    features = np.searchsorted(entries.indptr, cells, side="right") - 1
    shortest = min(map(len, posterior.by_chain))

    def rates_in(draw: FullDraw) -> Array:
        strengths = draw.strengths(steps)
        if exact:
            return np.asarray((strengths.T * draw.random_loadings(rng, features)).sum(axis=0))
        return draw.loadings(features).at(strengths, np.arange(len(cells)), np.arange(len(cells)))

    rates = [list(map(rates_in, chain[:shortest])) for chain in posterior.by_chain]
    means: Array = np.array(rates).transpose(2, 0, 1) * data.exposure[steps, None, None]
    return -np.expm1(
        -means
    ) if posterior.fit.prior.binary and not exact else means, posterior.dispersions[features]


def _totals(posterior: Posterior, steps: Array) -> tuple[Array, Array]:
    """Of binary data, a total of latent counts has no bound; so each counts as its ones do."""
    data = posterior.fit.data
    shortest = min(map(len, posterior.by_chain))
    totals = np.array(
        [[d.strengths(steps).sum(axis=1) for d in chain[:shortest]] for chain in posterior.by_chain]
    )
    totals = np.transpose(totals, (2, 0, 1)) * data.exposure[steps, None, None]
    sizes = data.counts.sum(axis=0) + 1e-9
    if not posterior.fit.prior.binary:
        return totals, np.array(sizes @ posterior.dispersions / sizes.sum())
    return totals, np.maximum(
        totals.mean(axis=(1, 2)) / np.maximum(data.counts.sum(axis=1)[steps], 1), 1
    ) ** 2


def _agreement(posterior: Posterior, what: str, draws: Array, dispersions: Array) -> Verdict:
    several = len(posterior.by_chain) > 1
    parts = (
        draws.mean(axis=2).T
        if several
        else np.array([h.mean(axis=1) for h in np.array_split(draws[:, 0], 2, axis=1)])
    )
    means = parts.mean(axis=0)
    noise = np.sqrt(means * dispersions + (CLOSE_ENOUGH * means) ** 2 + 1e-300)
    agreed = np.mean(parts.std(axis=0, ddof=1) / np.sqrt(len(parts)) <= LARGEST_GAP * noise)
    who = "The chains" if several else "The halves of the run"
    finding = (
        f"{who} agree on {agreed:.0%} of the sampled {what}, to well within a count's own noise."
    )
    if agreed >= ENOUGH_CELLS:
        return True, finding, ""
    return False, finding, f"{LONGER} More chains (n_chains, --chains) also sharpen the mean."


def _number(posterior: Posterior) -> Verdict:
    numbers = [int((chain.shares > SIZEABLE).sum()) for chain in posterior.factors_by_chain]
    low = min(numbers)
    high = max(numbers)
    usual = np.median(numbers)
    if low == posterior.fit.prior.n_factors:
        return (
            False,
            "All the factors allowed are large, so the data may want more.",
            "Raise n_factors (--factors).",
        )
    if len(numbers) == 1:
        return False, "Another chain may find another number of factors.", SEVERAL
    if max(high - usual, usual - low) > max(LOOSE_NUMBER * usual, 1):
        advice = f"{LONGER} Or choose a number that suits your purpose (consensus(n), --consensus)."
        return (
            False,
            f"The chains disagree on the number of factors: {low} to {high} are large.",
            advice,
        )
    spread = "" if low == high else f", to within {high - low}"
    return True, f"The chains agree on the number of large factors{spread}.", ""


def _factors(posterior: Posterior) -> Verdict:
    if len(posterior.by_chain) == 1:
        return False, "Another seed may give other factors.", SEVERAL
    factors = listed(posterior)
    stable = factors.stable
    share = factors.shares[stable].sum()
    leading = stable[leading_factors(factors.pooled)]
    are_stable = (
        "is stable: independent chains find it"
        if stable.sum() == 1
        else "are stable: independent chains find them"
    )
    of_all = (
        f"{stable.sum()} of the {len(stable)} factors"
        if len(stable) > 1
        else counted(int(stable.sum()), "factor")
    )
    finding = f"{of_all}, with {share:.0%} of the counts, {are_stable} again."
    if len(leading) < len(stable):
        finding += f" Of the {len(leading)} leading ones, that holds for {leading.sum()}."
    if min(share, stable.mean(), leading.mean()) >= ENOUGH_STABLE:
        return True, finding, "" if stable.all() else "Quote only the stable ones."
    advice = (
        "Pool them into fewer (consensus(n), --consensus), or run more chains (n_chains, --chains)."
    )
    return False, finding, "Quote only the stable ones. " * bool(stable.any()) + advice


def _forecast(posterior: Posterior) -> Verdict:
    record = posterior.derived(track_record)
    ours, naive = record[["cell_error", "total_error"]].to_numpy(float)
    method = record["method"].iloc[1]
    advice = "Check the seasons (seasons, --seasons), and try the trend (trend=True, --trend)."
    if not naive.all():
        exact = "the total" if naive[0] else "every cell"
        return False, f"On past steps the {method} forecast was exact for {exact}.", advice
    of_cells, of_totals = np.round(ours / naive, 2)
    finding = f"On past steps the forecast's errors were {of_cells:.0%} of the {method} forecast's"
    if posterior.fit.data.n_features > 1:
        finding += f" for cells, and {of_totals:.0%} for totals"
    is_trusted = bool(max(of_cells, of_totals) <= 1)
    return is_trusted, f"{finding}.", "" if is_trusted else advice
