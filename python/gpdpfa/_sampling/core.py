"""The compiled module for this processor's instruction set; `core.pyi` has its types."""

from importlib import import_module

try:
    instruction_set: str = import_module("gpdpfa._core_baseline").chosen_instruction_set()
except ValueError as error:
    raise ImportError(str(error)) from None


def built_for(name: str) -> object:
    return import_module(f"gpdpfa._core_{name}")


_compiled = built_for(instruction_set)


def __getattr__(name: str) -> object:
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(_compiled, name)
