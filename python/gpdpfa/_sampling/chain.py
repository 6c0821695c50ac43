"""One Markov chain: its state, and the draws kept from it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import exprel

from gpdpfa._sampling.settings import Prior
from gpdpfa._types import Array

# The arrays of a state or a detail that ranks hold in runs
BY_FEATURE = ("sizes", "factors", "counts", "log_dispersions", "tokens")
ENDS_CELL = 0x8000  # The bit that marks the last token of a cell
# A tensor's combination without counts says nothing of its bursts. This log dispersion gives them
# their prior's mean size, 3 ln(3/2).
UNSEEN_LOG_DISPERSION = 0.379


def _absent() -> Array:
    return np.zeros(0, np.float32)


def mean_bursts(log_dispersions: Array) -> Array:
    """The counts in one burst of each feature."""
    return np.asarray(exprel(log_dispersions.astype(float)))


def etas_of(traces: dict[str, Any], prior: Prior) -> Array:
    """A draw's eta for each factor, whether or not they share it."""
    return np.full(prior.n_factors, traces.get("factor_eta", traces.get("eta", prior.eta)))


@dataclass(frozen=True)
class Detail:
    """The bulky part of a draw. The sparse counts n[v, k] stand for the loadings."""

    strengths: Array  # Steps x factors: lambda * theta
    sizes: Array  # Feature v owns the next sizes[v] of the two below
    factors: Array
    counts: Array
    # Each of these is empty without its option.
    effects: Array = field(default_factory=_absent)  # The covariates' levels x factors
    slopes: Array = field(default_factory=_absent)  # The numeric covariates x factors
    log_dispersions: Array = field(default_factory=_absent)
    transitions: Array = field(default_factory=_absent)

    def counts_at(self, features: Array, n_factors: int) -> sparse.csr_array:
        """n[v, k], with a row for each of these features."""
        sizes = self.sizes[features]
        starts = np.zeros(len(features) + 1, sparse.get_index_dtype(maxval=int(sizes.sum())))
        np.cumsum(sizes, out=starts[1:])
        chosen: slice | Array
        if len(features) and (np.diff(features) == 1).all():
            first = int(self.sizes[: features[0]].sum())
            chosen = slice(first, first + starts[-1])
        else:
            offsets = np.cumsum(self.sizes, dtype=np.int64)[features] - starts[1:]
            chosen = np.arange(starts[-1]) + np.repeat(offsets, sizes)
        entries = (self.counts[chosen].astype(float), self.factors[chosen].astype(starts.dtype))
        return sparse.csr_array((*entries, starts), (len(features), n_factors))


@dataclass
class Draw:
    traces: dict[str, Any]
    nbytes: int  # Of the detail over all shards, whether or not it is still held
    detail: Detail | None


@dataclass
class Chain:
    state: dict[str, Any] | None = None  # As `core.Sampler` gives it; None before the start
    draws: list[Draw] = field(default_factory=list)
    # With early stopping: the log-likelihood at regular sweeps of the burn-in; NaN in a warm-up
    scores: list[float] = field(default_factory=list)

    @property
    def sweeps(self) -> int:
        return 0 if self.state is None else int(self.state["sweeps"])

    def copy(self) -> "Chain":
        """Shares the arrays, which nothing ever changes."""
        return Chain(self.state, [replace(draw) for draw in self.draws], list(self.scores))


class Thinner:
    """Holds a chain's details within a budget by keeping every 1st, then 2nd, 4th... draw.

    What remains depends on the draws' sizes alone, so not on where a run was broken off.
    """

    def __init__(self, draws: list[Draw], budget: float) -> None:
        self.draws = draws
        self.budget = budget
        self.stride = 1
        self._settle()

    def note_last_draw(self) -> None:
        if (len(self.draws) - 1) % self.stride:
            self.draws[-1].detail = None
        else:
            self.used += self.draws[-1].nbytes
            if self.used > self.budget:
                self._settle()

    def _settle(self) -> None:
        def held() -> int:
            return sum(draw.nbytes for draw in self.draws[:: self.stride])

        while held() > self.budget and self.stride < len(self.draws):
            self.stride *= 2
        self.used = held()
        for number, draw in enumerate(self.draws):
            if number % self.stride:
                draw.detail = None
