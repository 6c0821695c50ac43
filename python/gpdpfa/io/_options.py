"""The options that all readers of tables and texts share; docs/input.md describes them."""

from typing import TypedDict

from gpdpfa._checks import one_of, whole

TIME_UNITS = ("s", "ms", "us", "ns", "excel", "step")


class Options(TypedDict, total=False):
    every: str | int | None
    gaps: str | None
    dayfirst: bool | None
    time_unit: str | None
    max_steps: int | None
    encoding: str | None
    separator: str | None
    thousands: str | None
    sheet: str | None


def checked(options: Options, *, gaps: str) -> Options:
    if unknown := options.keys() - Options.__annotations__.keys():
        known = ", ".join(Options.__annotations__)
        raise TypeError(f"there is no option {min(unknown)!r}; the options are {known}")
    if options.get("time_unit") is not None:
        one_of("time_unit", options["time_unit"], TIME_UNITS)
    if options.get("thousands") is not None:
        one_of("thousands", options["thousands"], (",", "."))
    if options.get("max_steps") is not None:
        whole("max_steps", options["max_steps"], 1, 2**31 - 1)
    return options | {"gaps": one_of("gaps", options.get("gaps") or gaps, ("zero", "missing"))}
