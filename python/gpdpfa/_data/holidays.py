"""Which holiday each step has, from the holidays library."""

import datetime
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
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
_QUALIFIER = re.compile(
    r"^(?:Alternative holiday|Day off) for "
    r"| \((?:observed|estimated|in lieu|substitute day|additional holiday)[^()]*\)"
)
_UNNAMED_SUBSTITUTE = re.compile(r".*(Substitute|Replacement) Holiday|Day off \(substituted.*")
SUBSTITUTE_REACH = 10  # Days
MOST_REGIONS = 0.75  # A holiday that so many of a country's regions keep is the country's.


@dataclass(frozen=True)
class _Calendar:
    own: Any
    regions: list[Any]  # Of a whole country, whose own calendar has only what all of them share

    def name(self, day: datetime.date) -> str:
        """Of the holiday that the day is or stands for; empty for none."""
        name = self._listed(day)
        if _UNNAMED_SUBSTITUTE.fullmatch(name):
            for distance in sorted(range(-SUBSTITUTE_REACH, SUBSTITUTE_REACH + 1), key=abs):
                near = self._listed(day + datetime.timedelta(distance))
                if near and not _UNNAMED_SUBSTITUTE.fullmatch(near):
                    return near
            return name.partition(" (")[0]
        return name

    def _listed(self, day: datetime.date) -> str:
        names = self.own.get_list(day)
        if not names:
            kept = Counter(name for region in self.regions for name in region.get_list(day)[:1])
            if kept.total() >= MOST_REGIONS * len(self.regions):
                names = [name for name, _ in kept.most_common(1)]
        return _QUALIFIER.sub("", names[0]) if names else ""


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
    first = calendar.own.start_year
    last = calendar.own.end_year
    if days.min().year < first or days.max().year > last:
        warn(
            f"the calendar of {country} covers {first} to {last}, so "
            "steps in other years have no holiday"
        )
    span = pd.to_timedelta(np.arange(max(1, round((width or DAY) / DAY))), unit="D")
    span = span - span[-1] * int(by_last_day)
    names = [next(filter(None, map(calendar.name, (day + span).date)), "") for day in days]
    return np.array(names)[codes]


def is_near_holiday(country: str, steps: pd.Index, reach: int) -> Array:
    """By step: whether a holiday is at most `reach` days away. Steps of over a day never are."""
    dates = as_dates(steps)
    if dates is None or (Axis(steps).width or DAY) > DAY:
        return np.zeros(len(steps), bool)
    codes, days = pd.factorize(dates.tz_localize(None).normalize())
    calendar = _calendar(country, set())
    span = pd.to_timedelta(np.arange(-reach, reach + 1), unit="D")
    return np.array([any(map(calendar.name, (day + span).date)) for day in days])[codes]


def _calendar(country: str, known: set[Any]) -> _Calendar:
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

    own = max(calendars, key=recognised)
    parts = () if region else whole.subdivisions
    return _Calendar(own, [make(code.upper(), subdiv=one, language=own.language) for one in parts])
