"""An estimator's parameters: those that the user gave, and the settings of a fit."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from gpdpfa._choices import AUTO
from gpdpfa._sampling.settings import DEFAULT, GIVEN, Prior, Setting
from gpdpfa._types import PathLike, Seed

_OF_THE_MACHINE = ("n_threads", "n_jobs", "progress")  # They change no result.


class Parameters(ABC):
    """What `Model` and `GPAR` share."""

    # The paper's value of each parameter that is open by default. One that is "auto" is chosen from
    # the data, and one that is None takes this value.
    _PAPER: ClassVar[Mapping[str, Any]]

    numeric: Any
    holidays: str | None
    max_time: float | None
    n_threads: int | None
    n_jobs: int | None
    random_state: Seed
    progress: bool | str

    @staticmethod
    @abstractmethod
    def _prior_from(values: Mapping[str, Any]) -> Prior: ...

    @abstractmethod
    def save(self, path: PathLike) -> None: ...


def _defaults(parameters: Parameters) -> dict[str, Any]:
    signature = inspect.signature(type(parameters)).parameters
    return {name: one.default for name, one in signature.items() if name not in _OF_THE_MACHINE}


def given(parameters: Parameters) -> dict[str, Any]:
    """Those that shape the result, and are not open."""
    found = {}
    for name, default in _defaults(parameters).items():
        value = getattr(parameters, name)
        is_default = value is default or (isinstance(value, str) and value == default)
        if not (is_default and name in parameters._PAPER):
            found[name] = value
    return found


def to_choose(parameters: Parameters) -> list[str]:
    known = given(parameters)
    return [n for n, default in _defaults(parameters).items() if default == AUTO and n not in known]


def given_prior(parameters: Parameters) -> Prior:
    """With the paper's values for whatever is open. It checks the rest before any data are read."""
    return parameters._prior_from({**parameters._PAPER, **given(parameters)})


def settings_of(parameters: Parameters, chosen: Mapping[str, Setting]) -> dict[str, Setting]:
    known = given(parameters)
    settings = {}
    for name, default in _defaults(parameters).items():
        if name in known:
            value = plain(known[name])
            settings[name] = Setting(value, DEFAULT if value == default else GIVEN)
        else:
            settings[name] = chosen.get(name, Setting(parameters._PAPER[name], DEFAULT))
    return settings


def plain(value: Any) -> Any:
    """As a saved file holds it. A generator becomes None: the seed that it gave is saved."""
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return None
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    return tuple(map(plain, value)) if pd.api.types.is_list_like(value) else value
