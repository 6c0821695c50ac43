"""The one door to an estimator's insides, for the rest of the package. Users have no need of it."""

from dataclasses import dataclass
from typing import Any

from gpdpfa._data.observations import Data
from gpdpfa._estimators.base import Estimator
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._report.results import Results
from gpdpfa._sampling.fit import Fit
from gpdpfa._sampling.loop import Callback, Controls
from gpdpfa._sampling.settings import Prior
from gpdpfa._sampling.shards import Shards
from gpdpfa._types import Array, PathLike


@dataclass(frozen=True)
class Inside:
    """Each member passes on to the estimator's own of that name."""

    model: Estimator

    @property
    def fit(self) -> Fit:
        return self.model._fitted

    @property
    def posterior(self) -> Posterior:
        return self.model._posterior

    def uses_blend(self, asked: bool | None = None) -> bool:
        return self.model._uses_blend(asked)

    def prior(self) -> Prior:
        return self.model._prior()

    def as_matrix(self, values: Any) -> Any:
        return self.model._as_matrix(values)

    def prepare(self, X: Any, **given: Any) -> Data:
        return self.model._prepare(X, **given)

    def plan(self, data: Data, shards: Shards) -> Fit:
        return self.model._plan(data, shards)

    def controls(
        self,
        callback: Callback | None = None,
        checkpoint: PathLike | None = None,
        every: float = 0,
        rank: int = 0,
    ) -> Controls:
        return self.model._controls(callback, checkpoint, every, rank)

    def run(self, fit: Fit, controls: Controls) -> None:
        self.model._run(fit, controls)

    def adopt(self, fit: Fit) -> None:
        self.model._adopt(fit)

    def append(self, more: Data, *, rejoins: bool = False, places: Array | None = None) -> None:
        self.model._append(more, rejoins=rejoins, places=places)

    def results(self, horizon: int, n_factors: int | None) -> Results:
        return self.model._results(horizon, n_factors)
