"""The cells that were least to be expected."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import betainc, betaincc, betaln, kl_div

from gpdpfa._data.observations import Data
from gpdpfa._machine import chunks
from gpdpfa._posterior.expectation import Evidence, Expectation, cell_rates
from gpdpfa._posterior.summaries import Posterior, chance_of_any
from gpdpfa._types import Array

COLUMNS = ["step", "feature", "observed", "expected", "p_value"]
QUICK_CELLS = 200_000
OUTLYING = 1e-4  # Cells beyond this p-value do not shape what is expected of the others.


def find_surprises(
    posterior: Posterior, more: Data | None, n: int, *, quick: bool = False
) -> pd.DataFrame:
    """With `quick`, a rough score first picks the non-zeros to judge, and outliers stay in what is
    expected of the other cells."""
    data, binary = posterior.fit.data, posterior.fit.prior.binary
    if len(posterior.factors) == 0:
        return pd.DataFrame(columns=COLUMNS)
    counts = sparse.csr_array(data.seen(), dtype=float)
    evidence = Evidence(posterior, counts)
    if not binary and not quick:
        outliers = _Judge(data, counts, evidence.of_fitted_steps(), binary).search(
            len(counts.data) // 20 + 10, OUTLYING
        )
        if len(outliers):
            places = (outliers["step"], outliers["feature"])
            counts = counts + sparse.csr_array(
                (outliers["expected"] - outliers["observed"], places), counts.shape
            )
            evidence = Evidence(posterior, counts)
    if more is None:
        judge = _Judge(data, counts, evidence.of_fitted_steps(), binary)
    else:
        data, judge = more, _Judge(more, None, evidence.of_new_steps(more), binary)
    found = judge.search(n, 1.0, QUICK_CELLS if quick else None)
    return found.assign(
        step=data.step_labels[found["step"]],
        feature=data.feature_labels[found["feature"]].to_flat_index(),
        observed=found["observed"].astype(np.int64),
        p_value=np.exp(found["log_p"]),
    )[COLUMNS]


class _Judge:
    """`used` are the counts behind the dispersions, if these cells are among them."""

    def __init__(
        self,
        data: Data,
        used: sparse.csr_array | None,
        expectation: Expectation,
        binary: bool,
    ) -> None:
        self.data, self.used, self.expectation, self.binary = data, used, expectation, binary
        self.counts, self.gaps = data.seen(), data.gaps()

    def search(self, n: int, largest_p: float, most_cells: int | None = None) -> pd.DataFrame:
        """Zeros are visited only in the features that expect enough for one to matter."""
        self.n, self.bar = n, np.log(largest_p)
        self.found = pd.DataFrame({name: np.zeros(0, int) for name in [*COLUMNS[:-1], "log_p"]})
        cells = self.counts.tocoo()
        means, loadings = self.expectation.means, self.expectation.loadings
        chosen = np.arange(cells.nnz)
        if most_cells is not None and cells.nnz > most_cells:
            roughly = kl_div(cells.data, cell_rates(means, loadings, cells))
            chosen = np.sort(np.argpartition(-roughly, most_cells)[:most_cells])
        for some in (chosen[run] for run in chunks(len(chosen), 10)):
            self._consider(cells.row[some], cells.col[some], cells.data[some])
        peaks = loadings @ means.max(axis=0)
        order = np.argsort(-peaks, kind="stable")
        for part in chunks(len(order), 4 * len(means)):
            if peaks[order[part][0]] < -self.bar:
                break
            features = order[part]
            block = (means @ loadings[features].T >= -self.bar) & self.data.observed[:, None]
            block[self.data.columns()[:, features].nonzero()] = False
            steps, places = np.nonzero(block)
            self._consider(steps, features[places], np.zeros(len(steps)))
        return self.found.reset_index(drop=True)

    def _consider(self, steps: Array, features: Array, counts: Array) -> None:
        if len(steps) == 0:
            return
        means, variances = self.expectation.at(steps, features)
        if self.gaps.nnz:
            seen = 1 - self.gaps[steps, features]
            means, variances = seen * means, seen**2 * variances
        means = np.maximum(means, 1e-12)
        if self.binary:
            means = np.clip(chance_of_any(means, variances), 1e-300, 1 - 1e-16)
            log_p = np.minimum(np.log(2 * np.where(counts > 0, means, 1 - means)), 0)
        else:
            dispersions = self.expectation.dispersions[features]
            if self.used is not None:
                own = (self.used[steps, features] - means) ** 2 - variances
                rest = np.maximum(self.expectation.totals[features] - means, 1)
                dispersions = (dispersions * self.expectation.totals[features] - own) / rest
            excess = np.maximum(dispersions - 1, 0) * means + variances
            sharpness = self._sharpness(dispersions, features, means, variances)
            log_p = sharpness * _log_p_values(counts, means, excess, self.bar / sharpness)
        kept = log_p <= self.bar
        columns = (steps, features, counts, means, log_p)
        more = pd.DataFrame({name: x[kept] for name, x in zip(self.found, columns, strict=True)})
        self.found = pd.concat([self.found, more]).sort_values(["log_p", "step", "feature"])[
            : self.n
        ]
        if len(self.found) == self.n:
            self.bar = self.found["log_p"].iloc[-1]

    def _sharpness(
        self, dispersions: Array, features: Array, means: Array, variances: Array
    ) -> Array:
        """Timetabled counts vary less than Poisson ones.

        Where that is beyond doubt, tails are steeper.
        """
        evidence = np.minimum(self.expectation.totals[features], self.expectation.n_steps)
        at_most = np.clip(
            dispersions + 5 * np.sqrt(2 / evidence) * (1 + variances / means), 0.25, 1
        )
        return np.where(means >= 1, (means + variances) / (at_most * means + variances), 1)


def _log_p_values(counts: Array, means: Array, excess: Array, bar: Array) -> Array:
    """Twice the smaller tail of a negative binomial.

    Those that cannot reach `bar` come back as 1.
    """
    excess = np.maximum(excess, 1e-6 * means)
    shapes, odds = means**2 / excess, excess / means
    log_masses = (
        -betaln(counts + 1, shapes)
        - np.log(counts + shapes)
        + counts * np.log(odds)
        - (counts + shapes) * np.log1p(odds)
    )
    result = np.ones(len(counts))
    near = log_masses <= bar
    k, r, p = counts[near], shapes[near], (odds / (1 + odds))[near]
    tails = np.minimum(np.where(k > 0, betainc(np.maximum(k, 1), r, p), 1), betaincc(k + 1, r, p))
    # Where a tail underflows, its first term is nearly all of it.
    logs = np.where(tails > 1e-300, np.log(np.maximum(tails, 1e-300)), log_masses[near])
    result[near] = np.minimum(np.log(2) + logs, 0)
    return result
