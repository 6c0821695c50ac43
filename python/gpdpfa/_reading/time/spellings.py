"""Dates as people spell them, to seconds by their own clock and their offsets from UTC."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpdpfa._data.spacing import DAY, weekdays_of
from gpdpfa._types import Array

NAT = np.iinfo(np.int64).min
NO_OFFSET = np.iinfo(np.int32).min
NAMED_ZONE = NO_OFFSET + 1  # An abbreviation, such as EST
# The date parser would guess the order of these, row by row. A year of two digits needs more
# evidence, because 10.30.15 after a date is a clock.
_DAY_AND_MONTH = re.compile(
    r"(?<![\d:./-])(?P<first>\d\d?)(?: ?[./,-] ?| )(?P<second>\d\d?)(?: ?[./,-] ?| )"
    r"(?P<year>\d{4})(?!\d),?"
)
_WITH_SHORT_YEAR = re.compile(
    r"(?:^|(?<= )(?=\d\d?/))(?P<first>\d\d?)[./-] ?(?P<second>\d\d?)[./-] ?(?P<year>\d\d)\b,?"
)
_WEEK = re.compile(r"(\d{4})[-_/ ]?(?:W|wk|week|KW|EW) ?(\d\d?)(?:-([1-7]))?", re.IGNORECASE)
_QUARTER = re.compile(
    r"(\d{4})[-_/ :]?Q([1-4])|Q([1-4])[-_/ ]?(\d{4})|([1-4])Q[-_ ]?(\d{4})", re.IGNORECASE
)
_MONTH = re.compile(r"(\d{4})[ -]?M(\d\d?)|(\d\d?)[-/.](\d{4})")
_RANGE = re.compile(r"(\d{4}-\d\d-\d\d)(?:/| - | to )\d{4}-\d\d-\d\d")
_ACCESS_LOG = re.compile(r"(\d\d?)/([A-Za-z]{3})/(\d{4})")
_IDEOGRAPHS = re.compile(r"(\d{4}) ?[年년] ?(\d\d?) ?[月월](?: ?(\d\d?) ?[日일])?(.*)")
_ZONE = re.compile(
    r"(.*\d:\d\d(?:[.,]\d+)?(?: ?[AaPp][Mm])?|\d{8}T\d{4,6}) ?"
    r"(?:(?:GMT|UTC)? ?([+-])(\d\d?)(?::?(\d\d))?(?: [A-Z]{3,4}(?! \d\d?\b))?"
    r"|(Z|UTC|GMT)|([A-Z]{2,3}T))"
    r"(?: ?\(.*\)|\[.*\])?(,? [^:]*\d\d\.?)?"  # The year, or the whole date, may follow.
)
_HINT_OF_A_ZONE = re.compile(r"[+ZT]|:.*-")  # Far quicker to seek
_CLOCK = re.compile(
    r"(?:,? +(?:at )?|(?<=\d)T|(?<=/\d{4}):)(\d\d?):([0-5]\d)(?::([0-5]\d)(?:[.,]\d+)?)?"
    r"(?: ?([AaPp])\.?[Mm]\.?)?( \d{4})?$"
)
_CLOCK_WITHOUT_COLONS = re.compile(
    r"([^:]{5,}?\d[.,]?)[ T_](\d\d?)([.-])(\d\d)(?:\3(\d\d))?(?!\3?\d)"
)
_MINUTES = re.compile(
    r"^([^:\n]*[ T]\d\d?)(?<!24):([0-5]\d(?::[0-5]\d)?)(?:[.,]\d+)?(?![\d:])(.*)$", re.MULTILINE
)
# Without a year, the date parser would fill in the current one.
_HAS_YEAR = re.compile(r".*\b\d{4}\b|\d{1,2}[ -][A-Za-z]{3,}[ -]\d\d\b|\d{8}T\d")
_PLAIN_ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?"
_WEEK_DIRECTIVE = re.compile("%[VUW]")


@dataclass
class Parsed:
    day_first: Array
    month_first: Array
    offsets: Array  # In seconds
    grain: str = ""  # "week", "month" or "quarter", where the spelling says so

    def take(self, rows: Array) -> "Parsed":
        first = self.day_first[rows]
        other = first if self.month_first is self.day_first else self.month_first[rows]
        return Parsed(first, other, self.offsets[rows], self.grain)


def unambiguous(seconds: Array, offsets: Array | None = None, grain: str = "") -> Parsed:
    return Parsed(
        seconds,
        seconds,
        np.full(len(seconds), NO_OFFSET, np.int32) if offsets is None else offsets,
        grain,
    )


def seconds_of(dates: pd.Series) -> Array:
    return np.array(dates.dt.tz_localize(None).to_numpy().astype("datetime64[s]").view(np.int64))


def _to_seconds(texts: pd.Series, spelling: str) -> Array:
    return seconds_of(pd.to_datetime(texts, format=spelling, errors="coerce", utc=True))


def week_starts(years: Array, weeks: Array) -> Array:
    """Of ISO weeks, or of epidemiological ones (from Sunday) if a week 53 is only theirs."""

    def starts(year: Array, first_weekday: int) -> Array:
        fourth = (year - 1970).astype("datetime64[Y]").astype("datetime64[s]").view(
            np.int64
        ) + 3 * DAY
        return np.asarray(fourth - (weekdays_of(fourth) - first_weekday) % 7 * DAY)

    readings = []
    for first_weekday in (0, 6):
        found = starts(years, first_weekday) + 7 * DAY * (weeks - 1)
        exists = (weeks >= 1) & (found < starts(years + 1, first_weekday))
        # A week 53 that the calendar has and the file skips tells against that calendar.
        skips = int((np.diff(np.unique(found[exists])) > 7 * DAY).sum())
        readings.append(((~exists).sum(), skips, first_weekday, np.where(exists, found, NAT)))
    return min(readings, key=lambda reading: reading[:3])[3]


def _tidied(text: str) -> str:
    """The date parser would take the end of a clock such as 10-30-15 for an offset from UTC."""
    if text[:1] == "[":
        text = text.strip("[]")
    if not (parts := _CLOCK_WITHOUT_COLONS.match(text)):
        return text
    date, hours, _, minutes, seconds = parts.groups()
    return f"{date} {hours}:{minutes}:{seconds or '00'}{text[parts.end() :]}"


def _without_zone(text: str) -> tuple[str, int]:
    """A zone's abbreviation can mean several offsets, so it gives none."""
    if not (_HINT_OF_A_ZONE.search(text) and (parts := _ZONE.fullmatch(text))):
        return text, NO_OFFSET
    clock, sign, hours, minutes, utc, _, rest = parts.groups()
    offset = int(f"{sign}1") * (3600 * int(hours) + 60 * int(minutes or 0)) if sign else 0
    return clock + (rest or ""), offset if sign or utc else NAMED_ZONE


def _as_iso(text: str) -> str:
    if parts := _QUARTER.fullmatch(text):
        quarter, year = sorted(filter(None, parts.groups()), key=len)
        return f"{year}-{3 * int(quarter) - 2:02}-01"
    if parts := _MONTH.fullmatch(text):
        return f"{parts[1] or parts[4]}-{parts[2] or parts[3]:0>2}-01"
    if parts := _RANGE.fullmatch(text):
        return parts[1]
    if parts := _ACCESS_LOG.fullmatch(text):
        return " ".join(parts.groups())
    if parts := _IDEOGRAPHS.fullmatch(text):
        return f"{parts[1]}-{parts[2]:0>2}-{parts[3] or 1:0>2}{parts[4]}"
    return text if _HAS_YEAR.match(text) or _day_and_month(text) else ""


def _day_and_month(text: str) -> re.Match[str] | None:
    """A date in digits with its year last, whatever stands around it."""
    return _WITH_SHORT_YEAR.search(text) or _DAY_AND_MONTH.search(text)


def _in_order(text: str, *, day_first: bool) -> str:
    if not (date := _day_and_month(text)):
        return text
    day, month = date.group("first", "second") if day_first else date.group("second", "first")
    year = date["year"]
    if len(year) == 2:
        year = ("20" if year < "69" else "19") + year
    before = text[: date.start()]
    after = text[date.end() :]
    return f"{year}-{month:0>2}-{day:0>2}{after} {before}".strip()


def _without_clock(text: str) -> tuple[str, int]:
    """The date, and the seconds into it. 24:00 is the midnight that ends a day."""
    if not (parts := _CLOCK.search(text)):
        return text, 0
    hours, minutes, seconds, half, year = parts.groups()
    hour = int(hours)
    if half and hour <= 12:
        hour = hour % 12 + 12 * (half in "Pp")
    within = 3600 * hour + 60 * int(minutes) + int(seconds or 0)
    if within > DAY:
        return text, 0
    return text[: parts.start()] + (year or ""), within


def _parse_any(texts: pd.Series) -> Array:
    seconds = _to_seconds(texts, "ISO8601")
    rest = seconds == NAT
    # An ISO date that failed is a mistake, not one with its day and month swapped.
    rest[rest] = ~texts[rest].str.match(r"\d{4}[-/.](1[3-9]|[2-9]\d)").to_numpy(bool)
    seconds[rest] = _to_seconds(texts[rest], "mixed")
    return seconds


def parse_plain(texts: pd.Series) -> Parsed | None:
    """The quick way for most large logs: ISO 8601 with no zone, or in UTC."""
    zone = "Z" if texts.iloc[0].endswith("Z") else ""
    if not texts.str.fullmatch(_PLAIN_ISO + zone).all():
        return None
    seconds = _to_seconds(texts, "ISO8601")
    return (
        None
        if (seconds == NAT).any()
        else unambiguous(seconds, np.zeros(len(texts), np.int32) if zone else None)
    )


def parse_by_the_hour(texts: Array) -> Parsed | None:
    """The quick way for other large logs, whose times all have a clock: each hour is read once."""
    lines = unicodedata.normalize("NFKC", "\n".join(texts))
    parts = _MINUTES.findall(lines)
    if not len(parts) == len(texts) == lines.count("\n") + 1:
        return None
    which_hour, hours = pd.factorize(np.array([f"{a}:00{b}" for a, _, b in parts], object))
    which_clock, clocks = pd.factorize(np.array([clock for _, clock, _ in parts], object))
    found = parse_dates(pd.Series([hour.strip() for hour in hours], dtype=object)).take(which_hour)
    seconds = np.array([60 * int(clock[:2]) + int(clock[3:] or 0) for clock in clocks])[which_clock]
    day_first, month_first = (
        np.where(starts == NAT, NAT, starts + seconds)
        for starts in (found.day_first, found.month_first)
    )
    return Parsed(day_first, month_first, found.offsets)


def parse_dates(texts: pd.Series) -> Parsed:
    local, offsets = zip(*(_without_zone(_tidied(text)) for text in texts), strict=True)
    # A long log has few dates, and only those need the slow parser.
    dates, clocks = zip(*map(_without_clock, local), strict=True)
    codes, distinct = pd.factorize(np.array(dates, object))
    spelled = [_as_iso(date) for date in distinct]

    def in_order(*, day_first: bool) -> Array:
        ordered = [_in_order(text, day_first=day_first) for text in spelled]
        found = _parse_any(pd.Series(ordered, dtype=object))
        return np.where(found[codes] == NAT, NAT, found[codes] + np.array(clocks))

    day_first = in_order(day_first=True)
    month_first = in_order(day_first=False) if any(map(_day_and_month, spelled)) else day_first
    return Parsed(day_first, month_first, np.array(offsets, np.int32), _grain(local[0]))


def _grain(text: str) -> str:
    if _QUARTER.fullmatch(text):
        return "quarter"
    return "month" if _MONTH.fullmatch(text) else ""


def year_and_week(texts: pd.Series, spelling: str | None) -> Array | None:
    """As year * 1000 + week * 10 + day, or -1; None if these are not weeks.

    Their dates wait for the whole file.
    """
    if spelling is None:
        pattern = _WEEK
    elif "%V" in spelling and not re.search("%[uwaA]", spelling):
        pattern = re.compile(
            re.sub("%[GY]", r"(?P<year>\\d{4})", re.escape(spelling)).replace(
                "%V", r"(?P<week>\d\d?)"
            )
        )
        if "year" not in pattern.groupindex:
            raise ValueError(f"time_format (--time-format) needs %G with %V, not {spelling!r}")
    else:
        return None
    found = [pattern.fullmatch(text) for text in texts]
    if spelling is None and not found[0]:
        return None
    parts = [
        m and (m.groups() if spelling is None else (m["year"], m["week"], None)) for m in found
    ]
    return np.array(
        [1000 * int(p[0]) + 10 * int(p[1]) + int(p[2] or 0) if p else -1 for p in parts]
    )


def parse_with_format(texts: pd.Series, spelling: str) -> Parsed:
    if re.fullmatch("%Y[-/]%[yY]", spelling):  # A season, as in 2008-09, goes by its first year.
        texts = texts.str.replace(r"(?<=^\d{4})[-/]\d\d(\d\d)?$", "", regex=True)
        spelling = "%Y"
    if "%q" in spelling:  # Quarters, which strptime lacks
        pattern = (
            re.escape(spelling).replace("%Y", r"(?P<year>\d{4})").replace("%q", "(?P<q>[1-4])")
        )
        found = [re.fullmatch(pattern, text) if "%Y" in spelling else None for text in texts]
        return parse_dates(
            pd.Series([f"{m['year']}Q{m['q']}" if m else "" for m in found], dtype=object)
        )
    if not re.search("%[YyGcxs]", spelling):
        raise ValueError(
            f"time_format (--time-format) needs a year, as in '%Y-%m-%d', not {spelling!r}"
        )
    grain = "month" if re.search("%[mbB]", spelling) and "%d" not in spelling else ""
    if _WEEK_DIRECTIVE.search(spelling) and not re.search("%[uwaA]", spelling):
        texts = texts + (" 0" if "%U" in spelling else " 1")
        spelling = spelling + " %w"
        grain = "week"
    try:
        seconds = _to_seconds(texts, spelling)
    except (ValueError, re.error) as error:
        raise ValueError(
            f"time_format (--time-format) {spelling!r} cannot be used: {error}"
        ) from None
    if "%z" not in spelling:
        return unambiguous(seconds, grain=grain)
    signs = texts.str.extract(r".*([+-])(\d\d):?(\d\d)(?!\d)").fillna({0: "+", 1: "0", 2: "0"})
    offsets = (
        3600 * (signs[0] + signs[1]).astype(int) + 60 * (signs[0] + signs[2]).astype(int)
    ).to_numpy(np.int32)
    return unambiguous(np.where(seconds == NAT, NAT, seconds + offsets), offsets)
