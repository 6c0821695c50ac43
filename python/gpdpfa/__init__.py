"""Gamma process dynamic Poisson factor analysis: hidden factors in counts over time."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gpdpfa import distributions, evaluation, io
    from gpdpfa import mpi as mpi
    from gpdpfa import plot as plot
    from gpdpfa._data.choosing import by_label, by_position
    from gpdpfa._estimators.gpar import GPAR
    from gpdpfa._estimators.model import Model
    from gpdpfa._estimators.restore import load
    from gpdpfa._estimators.suggestion import suggest
    from gpdpfa._sampling.simulation import simulate

    __version__: str

__all__ = [
    "GPAR",
    "Model",
    "by_label",
    "by_position",
    "distributions",
    "evaluation",
    "io",
    "load",
    "simulate",
    "suggest",
]

_MODULES = ("distributions", "evaluation", "io", "mpi", "plot")
_HOMES = {
    "GPAR": "_estimators.gpar",
    "Model": "_estimators.model",
    "by_label": "_data.choosing",
    "by_position": "_data.choosing",
    "load": "_estimators.restore",
    "suggest": "_estimators.suggestion",
    "simulate": "_sampling.simulation",
}


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "__version__"})


if not TYPE_CHECKING:  # A type checker would take any name for valid.

    def __getattr__(name: str) -> object:
        """Each name loads on first use."""
        if name == "__version__":
            return import_module("importlib.metadata").version("gpdpfa")
        if name in _MODULES:
            return import_module(f"gpdpfa.{name}")
        if name in _HOMES:
            return getattr(import_module(f"gpdpfa.{_HOMES[name]}"), name)
        raise AttributeError(f"module 'gpdpfa' has no attribute {name!r}")
