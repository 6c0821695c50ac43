"""How much memory a fit needs."""

from gpdpfa._sampling.fit import Fit
from gpdpfa._sampling.pacing import MOST_IN_A_CELL, SHORTEST_BURNIN
from gpdpfa._sampling.sampler import n_loadings


def fit_needs(fit: Fit, threads: int) -> dict[str, float]:
    data = fit.data
    n_factors = fit.prior.n_factors
    n_chains = len(fit.chains)
    rows = data.n_steps + len(data.lengths)
    own_features = n_loadings(data, fit.prior) if fit.prior.tensor else data.counts.shape[1]
    tokens = float(data.counts.sum() + data.gaps.nnz) * (1.5 if fit.prior.takes_ones else 1)
    entries = min(own_features * n_factors, tokens)
    # Theta, a copy of it, step counts and weights; the sparse counts with slack, and a copy.
    steps = 28 * rows * (n_factors + 8) + 128 * threads * int(data.lengths.max())
    features = 28 * entries + 8 * threads * n_factors * (data.n_features / 2048 + 512)
    if fit.prior.tensor:  # Its loadings and their counts are dense.
        features = 28 * entries + 16 * own_features * n_factors
    if fit.data.n_features >= 256:  # The collapsed route's tables, and the search's pairs
        steps += 17 * rows * n_factors
    steps += 48 * n_factors**2 * (fit.n_search >= SHORTEST_BURNIN)
    steps += (60 + 8 * threads) * n_factors**2 * fit.prior.transitions
    one_draw = 4 * rows * n_factors + 2 * own_features + 6 * entries
    draws = n_chains * fit.schedule.n_samples
    rates = 2 * len(data.lengths) if fit.prior.dynamics == "shared" else rows
    cells: float = (10 if data.n_features >= 256 else 2) * data.n_entries
    if fit.prior.rows:
        steps *= 2  # Their sums have chains of their own.
        features += 10 * own_features * (n_factors + 8)
        # For each count: its feature, its factor, and a copy of that. A heavy row has few.
        cells = 14 * min(tokens, MOST_IN_A_CELL * data.as_rows().X.nnz)
    return {
        "steps x factors (lower n_factors or n_chains, or use coarser steps)": n_chains * steps,
        "the features' counts (lower n_factors or n_chains, or shard with MPI)": n_chains
        * features,
        "an index of the cells (lower n_chains, or shard with MPI)": n_chains * cells,
        "kept draws (lower max_draw_memory)": 2 * one_draw
        + min(draws * one_draw, max(fit.max_draw_memory, n_chains * one_draw)),
        "traces (lower n_samples and raise thin)": draws * (16 * (rates + 2 * n_factors) + 800),
    }
