"""Which holiday each step has, from the holidays library."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from gpdpfa import _extras
from gpdpfa._checks import warn
from gpdpfa._data.axis import Axis, as_dates
from gpdpfa._data.spacing import DAY
from gpdpfa._types import Array

ENGLISH = "en_US"
# A day off in place of a holiday has that holiday's effect.
_QUALIFIER = re.compile(r" \((?:observed|estimated)[^()]*\)")


def holiday_names(
    country: str,
    steps: pd.Index,
    width: float | None,
    *,
    by_last_day: bool,
    known: Collection[Any] = (),
) -> Array:
    """By step; empty for none. The names are in English whatever the locale, unless the `known`
    ones, of an earlier fit, are in another language."""
    dates = as_dates(steps)
    if dates is None or (width or DAY) > 7 * DAY:
        raise ValueError("holidays (--holidays) need dated steps of a week or less")
    codes, days = pd.factorize(dates.tz_localize(None).normalize())
    calendar = _calendar(country, set(known))
    if days.min().year < calendar.start_year or days.max().year > calendar.end_year:
        warn(
            f"the calendar of {country} covers {calendar.start_year} to {calendar.end_year}, so "
            "steps in other years have no holiday"
        )
    span = pd.to_timedelta(np.arange(max(1, round((width or DAY) / DAY))), unit="D")
    span = span - span[-1] * int(by_last_day)
    names = [next(filter(None, map(calendar.get_list, (day + span).date)), [""])[0] for day in days]
    return np.array([_QUALIFIER.sub("", name) for name in names])[codes]


def is_near_holiday(country: str, steps: pd.Index, reach: int) -> Array:
    """By step: whether a holiday is at most `reach` days away. Steps of over a day never are."""
    dates = as_dates(steps)
    if dates is None or (Axis(steps).width or DAY) > DAY:
        return np.zeros(len(steps), bool)
    codes, days = pd.factorize(dates.tz_localize(None).normalize())
    calendar = _calendar(country, set())
    span = pd.to_timedelta(np.arange(-reach, reach + 1), unit="D")
    return np.array([any(map(calendar.get, (day + span).date)) for day in days])[codes]


def _calendar(country: str, known: set[Any]) -> Any:
    make = _extras.require("holidays", "holidays").country_holidays
    code, _, region = country.partition("-")
    try:
        whole = make(code.upper())
        regions = [*whole.subdivisions, *whole.subdivisions_aliases]
        region = next((one for one in regions if one.casefold() == region.casefold()), region)
        languages = sorted(whole.supported_languages, key=lambda name: name != ENGLISH) or [None]
        calendars = [
            make(code.upper(), subdiv=region or None, language=one)
            for one in languages[: None if known else 1]
        ]
    except NotImplementedError as error:
        raise ValueError(f"holidays (--holidays) must be like US or DE-BY: {error}") from None

    def recognised(calendar: Any) -> int:
        return len(known.intersection(map(calendar.get, calendar["2019-01-01":"2020-01-01"])))

    return max(calendars, key=recognised)
