"""Times as people write them: dates in many spellings, Unix times, or whole numbers."""

import re
import unicodedata
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpdpfa._types import Array
from gpdpfa.io._options import Options

DAY = 86_400
_NAT = np.iinfo(np.int64).min
_DAY_AND_MONTH = re.compile(r"(\d{1,2})[./-] ?(\d{1,2})[./-] ?(\d{4}|\d{2})\b,?(.*)")
_ISO_WEEK = re.compile(r"(\d{4})-?W(\d{1,2})", re.IGNORECASE)
# Without a year, the date parser would fill in the current one.
_HAS_YEAR = re.compile(r".*\b\d{4}(\b|Q)|\d{1,2}[ -][A-Za-z]{3,}[ -]\d\d\b")
_SERIALS = (25_569, 73_050)  # How a spreadsheet numbers 1970 and 2100
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


@dataclass
class Times:
    values: Array  # Unix seconds for dates
    are_dates: bool
    lines: Array
    place: str = "line"

    def describe(self, row: int) -> str:
        value = self.values[row]
        shown = str(np.datetime64(int(value), "s")).removesuffix("T00:00:00")
        return f"{self.place} {self.lines[row]} has {shown if self.are_dates else value}"


class TimeReader:
    """Takes a column in chunks. Whether the day comes first is settled by the whole of it."""

    def __init__(self, options: Options, place: str = "line") -> None:
        self.options, self.place = options, place
        self.lines: list[Array] = []
        self.numbers: list[Array] = []
        self.readings: list[tuple[Array, Array]] = []  # With the day first, and the month first
        self.ambiguous = ""

    def add(self, column: pd.Series) -> None:
        if column.empty:
            return
        self.lines.append(column.index.to_numpy())
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.start_time
        if column.dtype.kind == "M":
            seconds = _seconds(column.dt.tz_localize(None))
            self._refuse(column, seconds == _NAT)
            self.readings.append((seconds, seconds))
            return
        codes, distinct = pd.factorize(column.to_numpy(object), use_na_sentinel=False)
        texts = pd.Series(
            [unicodedata.normalize("NFKC", str(x)).strip() for x in distinct], dtype=object
        )
        numbers = pd.to_numeric(texts, errors="coerce").to_numpy(float)
        is_number = np.abs(numbers) < 2**63
        if self.numbers or (not self.readings and is_number[codes].mean() > 0.5):
            self._refuse(column, ~is_number[codes])
            self.numbers.append(numbers[codes])
            return
        day_first, month_first = _parse_dates(texts)
        self._refuse(column, ((day_first == _NAT) & (month_first == _NAT))[codes])
        differ = (day_first != month_first)[codes]
        if differ.any() and not self.ambiguous:
            self.ambiguous = self._quote(column, differ)
        seconds = day_first[codes]
        self.readings.append((seconds, month_first[codes] if differ.any() else seconds))

    def finish(self) -> Times:
        if not self.lines:
            raise ValueError("there are no rows of data")
        lines = np.concatenate(self.lines)
        if self.numbers:
            return self._interpret(Times(np.concatenate(self.numbers), False, lines, self.place))
        day_first, month_first = map(np.concatenate, zip(*self.readings, strict=True))
        impossible = {True: day_first == _NAT, False: month_first == _NAT}
        choice = self.options.get("dayfirst")
        if choice is None:
            if self.ambiguous and not (impossible[True].any() or impossible[False].any()):
                raise ValueError(
                    f"{self.ambiguous}, and it is ambiguous whether the day or the month comes "
                    "first: pass dayfirst=True or False (--dayfirst or --monthfirst)"
                )
            choice = bool(impossible[True].sum() <= impossible[False].sum())
        if impossible[bool(choice)].any():
            raise ValueError(
                f"{self.place} {lines[impossible[bool(choice)]][0]} has a date that cannot have "
                f"its {'day' if choice else 'month'} first, as the dates are being read"
            )
        return Times(day_first if choice else month_first, True, lines, self.place)

    def _quote(self, column: pd.Series, chosen: Array) -> str:
        row = int(np.argmax(chosen))
        return f"{self.place} {column.index[row]} has {str(column.iloc[row])[:60]!r}"

    def _refuse(self, column: pd.Series, wrong: Array) -> None:
        if wrong.any():
            raise ValueError(f"{self._quote(column, wrong)}, which is not a time like the others")

    def _interpret(self, times: Times) -> Times:
        """Numbers are steps, unless their size or an option says that they are dates."""
        values, unit = times.values, self.options.get("time_unit")
        typical = np.sort(np.abs(values))[len(values) // 2]
        if unit is None and typical >= 1e8:
            unit = ("s", "ms", "us", "ns")[int(np.digitize(typical, [1e11, 1e14, 1e17]))]
        if unit == "excel":
            seconds = np.round((values - _SERIALS[0]) * DAY)
        elif unit in _PER_SECOND:
            seconds = np.floor(values / _PER_SECOND[unit])
        elif (fractions := np.flatnonzero(values != np.floor(values))).size:
            raise ValueError(
                f"{self.place} {times.lines[fractions[0]]} has {values[fractions[0]]}, but a time "
                "must be a date or a whole number; time_unit= (--time-unit) says what it counts"
            )
        elif unit is None and (digits := _compact_dates(times, typical)) is not None:
            seconds = digits
        elif unit is None and values.min() >= _SERIALS[0] and values.max() <= _SERIALS[1]:
            raise ValueError(
                f"{self.place} {times.lines[0]} has {values[0]:.0f}, which may be a spreadsheet's "
                "date or a step's number: pass time_unit='excel' or 'step' (--time-unit)"
            )
        else:
            return Times(values.astype(np.int64), False, times.lines, self.place)
        if (outside := np.flatnonzero((seconds < -6.2e10) | (seconds > 2.5e11))).size:
            raise ValueError(
                f"{self.place} {times.lines[outside[0]]} has {values[outside[0]]:.0f}, which is "
                "not a time between the years 1 and 9999 like the others"
            )
        return Times(seconds.astype(np.int64), True, times.lines, self.place)


def _compact_dates(times: Times, typical: float) -> Array | None:
    """20240131 or 202401, if nearly all the numbers read that way."""
    for low, high, spelling in ((15000101, 22001231, "%Y%m%d"), (190001, 210012, "%Y%m")):
        if low <= typical <= high:
            texts = pd.Series(times.values.astype(np.int64)).astype(str)
            texts = texts.where(texts.str.len() == len(str(low)))
            seconds = _seconds(pd.to_datetime(texts, format=spelling, errors="coerce"))
            return seconds if (seconds != _NAT).mean() > 0.7 else None
    return None


def _seconds(dates: pd.Series) -> Array:
    return np.array(dates.to_numpy().astype("datetime64[s]").view(np.int64))


def _to_seconds(texts: pd.Series, spelling: str) -> Array:
    with warnings.catch_warnings(action="ignore"):
        dates = pd.to_datetime(texts, format=spelling, errors="coerce", utc=True)
    return _seconds(dates.dt.tz_localize(None))


def _parse_any(texts: pd.Series) -> Array:
    seconds = _to_seconds(texts, "ISO8601")
    rest = seconds == _NAT
    # An ISO date that failed is a mistake, not one with its day and month swapped.
    swapped = texts[rest].str.match(r"\d{4}[-/.](1[3-9]|[2-9]\d)").to_numpy(bool)
    rest[rest] = ~swapped
    seconds[rest] = _to_seconds(texts[rest], "mixed")
    return seconds


def _parse_dates(texts: pd.Series) -> tuple[Array, Array]:
    def respell(text: str, day: int) -> str:
        if parts := _DAY_AND_MONTH.fullmatch(text):
            year = (
                parts[3] if len(parts[3]) == 4 else ("20" if parts[3] < "69" else "19") + parts[3]
            )
            return f"{year}-{parts[3 - day]:0>2}-{parts[day]:0>2}{parts[4]}"
        if (week := _ISO_WEEK.fullmatch(text)) and 1 <= int(week[2]) <= 53:
            january_4 = np.datetime64(f"{week[1]}-01-04")
            monday = np.busday_offset(january_4, 0, roll="backward", weekmask="Mon")
            return str(monday + 7 * (int(week[2]) - 1))
        return text if _HAS_YEAR.match(text) else ""

    day_first, month_first = (texts.map(lambda text, day=day: respell(text, day)) for day in (1, 2))
    seconds = _parse_any(day_first)
    return seconds, seconds if day_first.equals(month_first) else _parse_any(month_first)
