"""Stops a run in which the latent counts behind binary data run away."""

import sys

from gpdpfa._sampling.fit import Fit

# Sparse data have a few for each one, and cells that are always on can have hundreds.
MOST_FOR_EACH_ONE = 1000
FEWEST_COUNTS = 100_000  # Below this they cost nothing, and may well be right.


class RunawayWatch:
    """Making one is collective, and so is a check."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.is_watching = fit.prior.binary and fit.data.n_features > 1
        # A missing cell has latent counts too.
        self.n_ones = sum(fit.shards.everyones(fit.data.n_entries)) if self.is_watching else 0

    def next_check(self, sweep: int) -> int:
        """The counts grow exponentially, so a long round of sweeps must not hide their start."""
        return sweep + max(sweep // 2, 20) if self.is_watching else sys.maxsize

    def check(self, n_latent: int, sweep: int) -> None:
        if not self.is_watching or n_latent < max(MOST_FOR_EACH_ONE * self.n_ones, FEWEST_COUNTS):
            return
        cure = (
            "pass learn_eta=False (--no-learn-eta), with an eta of 0.1 or more"
            if self.fit.prior.eta_per_factor
            else 'pass learn_eta="per_factor" (--per-factor-eta)'
        )
        with self.fit.shards.together():
            raise OverflowError(
                f"the latent counts are running away: by sweep {sweep:,} there are "
                f"{n_latent / max(self.n_ones, 1):,.0f} for each one, so the strengths would mean "
                f"nothing; {cure}"
            )
