"""A column of times: dates, Unix times or whole numbers, on the clock that they are binned by."""

import re
import unicodedata
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gpdpfa._data.spacing import DAY, weekdays_of
from gpdpfa._reading.formats.rows import as_label
from gpdpfa._reading.limits import NoRowsError
from gpdpfa._reading.log import Log
from gpdpfa._reading.options import Options
from gpdpfa._reading.time import spellings
from gpdpfa._reading.time.spellings import NAMED_ZONE, NAT, Parsed, seconds_of, unambiguous
from gpdpfa._types import Array

_SERIALS = (25_569, 73_050)  # How a spreadsheet numbers 1970 and 2100
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_COMPACT = {6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_SEASON = re.compile(r"\d\d(\d\d)[-/](?:\d\d)?(\d\d)")
_FORMAT = "time_format= (--time-format)"


@dataclass
class Times:
    values: Array  # For dates, seconds since 1970 by the local clock
    are_dates: bool
    lines: Array
    place: str = "line"
    grain: str = ""  # "week", "month" or "quarter", where the spelling says so
    offsets: Array | None = None  # From UTC, where they differ

    def take(self, chosen: Array) -> "Times":
        offsets = None if self.offsets is None else self.offsets[chosen]
        return replace(self, values=self.values[chosen], lines=self.lines[chosen], offsets=offsets)

    def describe(self, row: int) -> str:
        value = self.values[row]
        shown = str(np.datetime64(int(value), "s")).removesuffix("T00:00:00")
        return f"{self.place} {self.lines[row]} has {shown if self.are_dates else value}"


class TimeReader:
    """Takes a column in chunks. Whatever is ambiguous is settled by the whole of it."""

    def __init__(self, options: Options, log: Log, place: str = "line") -> None:
        self.options = options
        self.log = log
        self.place = place
        self.lines: list[Array] = []
        self.numbers: list[Array] = []
        self.weeks: list[Array] = []
        self.dates: list[Parsed] = []
        self.ambiguous = self.first = ""
        self.are_seasons = options.get("time_format") is None

    def add(self, column: pd.Series) -> None:
        if column.empty:
            return
        self.lines.append(column.index.to_numpy())
        self.first = self.first or as_label(column.iloc[0])[:60]
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.start_time
        if column.dtype.kind == "M":
            self._add_dates(column, _typed(column))
        elif column.dtype.kind in "iuf" and self.options.get("time_format") is None:
            self._add_numbers(column, column.to_numpy(float, na_value=np.nan))
        else:
            codes, distinct = pd.factorize(column.to_numpy(object), use_na_sentinel=False)
            self._add_texts(column, codes, distinct)

    def _add_texts(self, column: pd.Series, codes: Array, distinct: Array) -> None:
        spelling = self.options.get("time_format")
        may_be_plain = (
            spelling is None
            and not self.numbers
            and pd.api.types.infer_dtype(distinct, skipna=False) == "string"
        )
        if may_be_plain and (
            quick := spellings.parse_plain(pd.Series(distinct, dtype="str"))
            or spellings.parse_by_the_hour(distinct)
        ):
            return self._add_dates(column, quick.take(codes))
        texts = pd.Series(
            [
                x.strip()
                if type(x) is str and x.isascii()
                else unicodedata.normalize("NFKC", as_label(x))
                for x in distinct
            ],
            dtype=object,
        )
        if (weeks := spellings.year_and_week(texts, spelling)) is not None:
            self._refuse(column, (weeks[codes] < 0) | bool(self.dates or self.numbers))
            return self.weeks.append(weeks[codes])
        if spelling is not None:
            if re.fullmatch("(%[ymdHMS])+", spelling):  # A spreadsheet drops the zero of 081109.
                texts = texts.str.zfill(len(spelling))
            return self._add_dates(column, spellings.parse_with_format(texts, spelling).take(codes))
        numbers = pd.to_numeric(texts, errors="coerce").to_numpy(float)
        if self.numbers or (not self.dates and (np.abs(numbers) < 2**63)[codes].mean() > 0.5):
            return self._add_numbers(column, numbers[codes])
        seasons = [_SEASON.fullmatch(text) for text in texts[:1000]]
        if (
            self.are_seasons
            and all(s and (int(s[1]) + 1) % 100 == int(s[2]) for s in seasons)
            and len(seasons) > 1
        ):
            raise ValueError(
                f"{self._quote(column, codes == 0)}, which may be a season or a month: pass "
                f"{_FORMAT} "
                f"as '%Y{self.first[4]}%y' for seasons, or '%Y{self.first[4]}%m' for months"
            )
        self.are_seasons = False
        return self._add_dates(column, spellings.parse_dates(texts).take(codes))

    def _add_numbers(self, column: pd.Series, numbers: Array) -> None:
        self._refuse(column, ~(np.abs(numbers) < 2**63) | bool(self.dates or self.weeks))
        self.numbers.append(numbers)

    def _add_dates(self, column: pd.Series, found: Parsed) -> None:
        self._refuse(
            column, ((found.day_first == NAT) & (found.month_first == NAT)) | bool(self.weeks)
        )
        if not self.ambiguous and (differ := found.day_first != found.month_first).any():
            self.ambiguous = self._quote(column, differ)
        self.dates.append(found)

    def _quote(self, column: pd.Series, chosen: Array) -> str:
        row = int(np.argmax(chosen))
        return f"{self.place} {column.index[row]} has {str(column.iloc[row])[:60]!r}"

    def _refuse(self, column: pd.Series, wrong: Array) -> None:
        if not wrong.any():
            return
        if spelling := self.options.get("time_format"):
            raise ValueError(
                f"{self._quote(column, wrong)}, which does not fit time_format (--time-format) "
                f"{spelling!r}"
            )
        raise ValueError(
            f"{self._quote(column, wrong)}, which is not a time like the others; {_FORMAT} "
            "gives a spelling"
        )

    def finish(self) -> Times:
        if not self.lines:
            raise NoRowsError
        times = Times(np.zeros(0), True, np.concatenate(self.lines), self.place)
        if self.weeks:
            return _from_weeks(replace(times, values=np.concatenate(self.weeks)), self.log)
        if self.numbers:
            return self._from_numbers(
                replace(times, values=np.concatenate(self.numbers), are_dates=False)
            )
        times = replace(times, values=self._in_order(times.lines), grain=self.dates[0].grain)
        return self._on_one_clock(times, np.concatenate([found.offsets for found in self.dates]))

    def _in_order(self, lines: Array) -> Array:
        """Whether the day or the month comes first."""
        day_first = np.concatenate([found.day_first for found in self.dates])
        if not self.ambiguous:
            return day_first
        month_first = np.concatenate([found.month_first for found in self.dates])
        impossible = {True: day_first == NAT, False: month_first == NAT}
        choice = self.options.get("dayfirst")
        if choice is None:
            if not (impossible[True].any() or impossible[False].any()):
                raise ValueError(
                    f"{self.ambiguous}, and it is ambiguous whether the day or the month comes "
                    "first: pass dayfirst=True or False (--dayfirst or --monthfirst)"
                )
            choice = bool(impossible[True].sum() <= impossible[False].sum())
            self.log.note(f"dates are read with the {'day' if choice else 'month'} first")
        self.log.reading.dayfirst = bool(choice)
        if impossible[bool(choice)].any():
            raise ValueError(
                f"{self.place} {lines[impossible[bool(choice)]][0]} has a date that cannot have "
                f"its {'day' if choice else 'month'} first, as the dates are being read"
            )
        return day_first if choice else month_first

    def _on_one_clock(self, times: Times, offsets: Array) -> Times:
        zone = self.options.get("timezone")
        zoned = offsets > NAMED_ZONE
        if zone is not None and (named := offsets == NAMED_ZONE).any():
            raise ValueError(
                f"{times.describe(int(np.argmax(named)))} in a zone that is only abbreviated, "
                "which can "
                "mean several offsets: drop timezone= (--timezone) to bin the times by their "
                "own clock"
            )
        if not zoned.any():
            return times
        instants = times.values - np.where(zoned, offsets, 0)
        if zone is None:
            if _are_one_zone(instants[zoned], offsets[zoned]):
                return replace(times, offsets=offsets if np.ptp(offsets[zoned]) else None)
            self.log.warn(
                "the times come from several zones, so they are binned in UTC; timezone= "
                "(--timezone) picks another"
            )
        local = (
            pd.Series(instants.astype("datetime64[s]"))
            .dt.tz_localize("UTC")
            .dt.tz_convert(zone or "UTC")
        )
        values = np.where(zoned, seconds_of(local), times.values)
        return replace(times, values=values, offsets=values - instants)

    def _from_numbers(self, times: Times) -> Times:
        """Numbers are steps, unless their size or an option says that they are dates."""
        values = times.values
        unit = self.options.get("time_unit")
        first = f"{self.place} {times.lines[0]} has {self.first}"
        if unit is None and (compact := _compact_dates(times, first, self.first, self.log)):
            return compact
        if unit is None and (typical := np.median(np.abs(values))) >= 1e8:
            unit = ("s", "ms", "us", "ns")[int(np.digitize(typical, [1e11, 1e14, 1e17]))]
            clock = self.options.get("timezone") or "UTC"
            self.log.note(f"the times are read as Unix times in {unit}, and binned in {clock}")
        self.log.reading.time_unit = unit
        if unit == "excel":
            seconds = np.round((values - _SERIALS[0]) * DAY)
        elif unit in _PER_SECOND:
            seconds = np.floor(values / _PER_SECOND[unit])
        elif (fractions := np.flatnonzero(values != np.floor(values))).size:
            raise ValueError(
                f"{self.place} {times.lines[fractions[0]]} has {values[fractions[0]]}, but a time "
                "must be a date or a whole number; time_unit= (--time-unit) says what it "
                f"counts, and {_FORMAT} how it is spelled"
            )
        elif unit is None and values.min() >= _SERIALS[0] and values.max() <= _SERIALS[1]:
            raise ValueError(
                f"{first}, which may be a spreadsheet's date or a step's number: pass "
                f"time_unit='excel' or 'step' (--time-unit), or for digits of a date {_FORMAT}"
            )
        else:
            self.log.reading.time_unit = "step"
            return replace(times, values=values.astype(np.int64))
        if (outside := np.flatnonzero((seconds < -6.2e10) | (seconds > 2.5e11))).size:
            raise ValueError(
                f"{self.place} {times.lines[outside[0]]} has {values[outside[0]]:.0f}, which is "
                "not a time between the years 1 and 9999 like the others"
            )
        times = replace(times, values=seconds.astype(np.int64), are_dates=True)
        has_zone = unit != "excel" and self.options.get("timezone")
        return self._on_one_clock(times, np.zeros(len(values), np.int32)) if has_zone else times


def _typed(column: pd.Series) -> Parsed:
    seconds = seconds_of(column)
    if column.dt.tz is None:
        return unambiguous(seconds)
    return unambiguous(
        seconds, (seconds - seconds_of(column.dt.tz_convert("UTC"))).astype(np.int32)
    )


def _are_one_zone(instants: Array, offsets: Array) -> bool:
    """One zone's offset moves by an hour or two, and holds for weeks."""
    if np.ptp(offsets) == 0:
        return True
    order = np.argsort(instants, kind="stable")
    changes = np.flatnonzero(np.diff(offsets[order]))
    spells = instants[order][changes[1:] + 1] - instants[order][changes[:-1]]
    return bool(np.ptp(offsets) <= 7200 and (spells > 20 * DAY).all())


def _from_weeks(times: Times, log: Log) -> Times:
    coded = times.values
    starts = spellings.week_starts(coded // 1000, coded // 10 % 100)
    if (wrong := np.flatnonzero(starts == NAT)).size:
        raise ValueError(
            f"{times.place} {times.lines[wrong[0]]} has week {coded[wrong[0]] // 10 % 100} of "
            f"{coded[wrong[0]] // 1000}, which neither ISO nor epidemiological weeks have "
            "beside the "
            f"others; for weeks counted from 1 January, pass {_FORMAT} with %W or %U"
        )
    kind = (
        "ISO weeks, from Monday" if weekdays_of(starts[:1]) == 0 else "epidemiological, from Sunday"
    )
    log.note(f"the weeks are read as {kind}")
    days = coded % 10
    return replace(
        times,
        values=starts + DAY * np.maximum(days - 1, 0),
        are_dates=True,
        grain="" if days.any() else "week",
    )


def _compact_dates(times: Times, first: str, spelled: str, log: Log) -> Times | None:
    """20240131 or 202401, if nearly all the numbers read that way and no other."""
    if not 1e4 <= (typical := np.median(times.values)) < 1e14 or (times.values % 1).any():
        return None
    codes, numbers = pd.factorize(times.values.astype(np.int64))
    digits = max(len(str(int(typical))), len(spelled) if spelled.isdigit() else 0, 6)

    def reading(spelling: str, size: int = 1000) -> Array:
        texts = pd.Series(numbers[:size]).astype(str).str.zfill(digits)
        seconds = seconds_of(
            pd.to_datetime(texts.where(texts.str.len() == digits), format=spelling, errors="coerce")
        )
        return np.where(
            (seconds > -1.5e10 if digits == 8 else seconds > -2.3e9) & (seconds < 7e9), seconds, NAT
        )

    def refuse(kind: str, spelling: str) -> ValueError:
        return ValueError(
            f"{first}, which may be {kind}: if so pass {_FORMAT} as in {spelling!r}, and if "
            "not, time_unit= (--time-unit)"
        )

    if (
        len(numbers) > 2
        and np.isin(numbers % 10, [1, 2, 3, 4]).all()
        and np.ptp(numbers) > 4
        and 19_000 < typical < 21_000
    ):
        raise refuse("a year and a quarter", "%Y%q")
    years, weeks = np.divmod(numbers, 100)
    if digits == 6 and ((years >= 1900) & (years <= 2100) & (weeks >= 1) & (weeks <= 53)).all():
        crosses_from_12 = len(set(years)) > 1 and weeks[years == years.min()].max() <= 12
        if weeks.max() > 12 or not (crosses_from_12 or len(numbers) == 12):
            raise refuse("a year and a week, or a year and a month ('%Y%m')", "%G%V")
    if digits in _COMPACT and (reading(_COMPACT[digits]) != NAT).mean() > 0.7:
        if digits == 7 or (digits == 10 and len(numbers) < 3):
            raise refuse("the digits of a date", _COMPACT[digits])
        log.note(f"the times are read as {_COMPACT[digits]}")
        log.reading.time_format = _COMPACT[digits]
        seconds = reading(_COMPACT[digits], len(numbers))[codes]
        if (wrong := np.flatnonzero(seconds == NAT)).size:
            raise ValueError(
                f"{times.place} {times.lines[wrong[0]]} has {times.values[wrong[0]]:.0f}, "
                "which is not a date like the others"
            )
        return replace(times, values=seconds, are_dates=True, grain="month" * (digits == 6))
    for spelling in (
        "%y%m%d",
        "%d%m%y",
        "%m%d%y",
        "%m%Y",
        "%d%m%Y",
        "%m%d%Y",
        "%y%m%d%H",
        "%y%m%d%H%M",
        "%y%m%d%H%M%S",
    ):
        if digits >= 10 and len(numbers) < 8:
            break  # A few Unix times read so by chance.
        is_padded = spelled.startswith("0") or typical >= 1e5 or spelling.endswith("Y")
        if (
            len(spelling) + 2 * ("Y" in spelling) == digits
            and (is_padded or typical > _SERIALS[1])
            and (reading(spelling) != NAT).all()
        ):
            raise refuse("the digits of a date", spelling)
    return None
