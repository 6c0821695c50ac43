"""Imports of optional packages, with the command that installs them."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        package = module.partition(".")[0]
        raise ModuleNotFoundError(
            f"this needs the package {package}: install gpdpfa with its '{extra}' extra, "
            f"or run `pip install {package}`",
            name=module,
        ) from error
