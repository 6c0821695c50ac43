"""The options that all readers of tables and texts share; docs/input.md describes them."""

from collections.abc import Sequence
from typing import Any, TypedDict

import pandas as pd

from gpdpfa._checks import one_of, switch, whole
from gpdpfa._choices import NEGATIVES, TIME_UNITS

Names = str | Sequence[str]
TIME_OPTIONS = ("every", "gaps", "dayfirst", "time_unit", "time_format", "timezone", "max_steps")


class Options(TypedDict, total=False):
    every: str | int | None
    gaps: str | None
    dayfirst: bool | None
    time_unit: str | None
    time_format: str | None
    timezone: str | None
    max_steps: int | None
    columns: Names | None
    drop: Names | None
    covariates: Names | None
    numeric: Names | None
    na_values: Any
    negative: str | None
    cumulative: bool | None
    encoding: str | None
    separator: str | None
    quoting: bool | None
    header: bool | None
    thousands: str | None
    sheet: str | None


def listed(names: Any) -> list[Any]:
    return [] if names is None else list(names) if pd.api.types.is_list_like(names) else [names]


def checked(options: Options, *, gaps: str, refused: Sequence[str] = ()) -> Options:
    if unknown := options.keys() - Options.__annotations__.keys():
        known = ", ".join(Options.__annotations__)
        raise TypeError(f"there is no option {min(unknown)!r}; the options are {known}")
    for name in refused:
        if options.get(name) is not None:
            raise ValueError(f"{name} (--{name}) does not apply to this kind of file")
    for name, choices in (("time_unit", TIME_UNITS), ("thousands", ",."), ("negative", NEGATIVES)):
        if options.get(name) is not None:
            one_of(name, options.get(name), tuple(choices))
    for name in ("quoting", "header"):
        if options.get(name) is not None:
            switch(name, options.get(name))
    if options.get("max_steps") is not None:
        whole("max_steps", options["max_steps"], 1, 2**31 - 1)
    if (zone := options.get("timezone")) is not None:
        try:
            pd.Timestamp(0, tz=zone)
        except (KeyError, ValueError, TypeError, OSError):
            raise ValueError(
                f"timezone (--timezone) must be like UTC or Europe/Oslo, not {zone!r}"
            ) from None
    if numeric := listed(options.get("numeric")):
        names = dict.fromkeys([*listed(options.get("covariates")), *numeric])
        options = options | {"covariates": list(names)}
    return options | {"gaps": one_of("gaps", options.get("gaps") or gaps, ("zero", "missing"))}
