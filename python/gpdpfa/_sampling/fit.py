"""Everything that a fitted estimator holds, and all that a saved file contains."""

from collections.abc import Callable
from dataclasses import dataclass, field

from gpdpfa._data.observations import Data
from gpdpfa._sampling.chain import Chain
from gpdpfa._sampling.settings import Prior, Schedule, Setting
from gpdpfa._sampling.shards import Shards


@dataclass
class Fit:
    data: Data
    prior: Prior
    schedule: Schedule
    seed: int
    max_draw_memory: float
    chains: list[Chain]
    settings: dict[str, Setting] = field(default_factory=dict)  # By parameter
    initial_level: float | None = None
    n_search: int = 0  # The first sweeps, which search for the factors
    # While `early_stopping` or `max_time` may still change the schedule: the most that it may be.
    ceiling: Schedule | None = None
    stops_early: bool = False
    # After `partial_fit`: the chain reported before, and the order of its factors.
    reported_chain: int | None = None
    factor_order: list[int] = field(default_factory=list)
    listed_numbers: list[list[int]] = field(default_factory=list)  # By chain and slot, or -1
    shards: Shards = field(default_factory=Shards)
    # During a run the chains' states lag behind their samplers; a callback may want to save.
    catch_up: Callable[[], None] | None = None

    def __getstate__(self) -> dict[str, object]:
        if self.catch_up is not None:
            self.catch_up()
        return vars(self) | {"catch_up": None}

    @property
    def feature_shards(self) -> Shards:
        """Ranks that share the rows out each hold all the features."""
        return Shards() if self.prior.rows else self.shards

    @property
    def judges_progress(self) -> bool:
        """Rows do not: their burn-in anneals, so its scores rise until it ends, however long."""
        return self.stops_early and not self.prior.rows

    @property
    def chain_budget(self) -> float:
        return self.max_draw_memory / len(self.chains)

    @property
    def n_draws(self) -> int:
        return min(len(chain.draws) for chain in self.chains)

    @property
    def sweeps(self) -> int:
        return min(chain.sweeps for chain in self.chains)
