"""Gamma process dynamic Poisson factor analysis: hidden factors in counts over time."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING

from gpdpfa import distributions, evaluation, io
from gpdpfa._estimators.gpar import GPAR
from gpdpfa._estimators.model import Model
from gpdpfa._estimators.restore import load
from gpdpfa._estimators.suggestion import suggest
from gpdpfa._sampling.simulation import simulate

if TYPE_CHECKING:
    from gpdpfa import mpi as mpi
    from gpdpfa import plot as plot

__version__ = version("gpdpfa")
__all__ = ["GPAR", "Model", "distributions", "evaluation", "io", "load", "simulate", "suggest"]


def __getattr__(name: str) -> object:
    # These need extras, so they load on first use.
    if name in {"mpi", "plot"}:
        return import_module(f"gpdpfa.{name}")
    raise AttributeError(f"module 'gpdpfa' has no attribute {name!r}")
