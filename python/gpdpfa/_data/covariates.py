"""What multiplies the factors' rates by step: seasons, holidays, and the user's own labels."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from gpdpfa._checks import warn
from gpdpfa._choices import MONTH
from gpdpfa._data.axis import DAY, YEAR, Axis, as_dates, first_steps
from gpdpfa._data.frames import as_pandas
from gpdpfa._data.holidays import holiday_names
from gpdpfa._data.labels import shortened
from gpdpfa._data.side_tables import lined_up
from gpdpfa._types import Array

BLANK = "(none)"
MOST_NUMBERED_LEVELS = 60


@dataclass(frozen=True, eq=False)
class Covariate:
    name: str
    levels: pd.Index
    codes: Array  # By step
    period: int = 0  # Of a season
    country: str = ""  # Of holidays
    by_last_day: bool = False  # Whether a step of several days has the date of its last

    @property
    def is_given(self) -> bool:
        """Whether only the user knows its future."""
        return not (self.period or self.country)

    @property
    def is_monthly(self) -> bool:
        return self.name == f"season {MONTH}" and self.period > 0

    @property
    def usual_level(self) -> Any:
        return self.levels[np.bincount(self.codes).argmax()]

    def at(self, steps: Any) -> Self:
        return replace(self, codes=self.codes[steps])

    def recoded(self, other: Self) -> Self:
        """The steps of `other`, with these levels first and its new ones after them."""
        places = _keys(self.levels).get_indexer(_keys(other.levels))
        is_new = places < 0
        places[is_new] = len(self.levels) + np.arange(is_new.sum())
        levels = pd.Index([*self.levels, *other.levels[is_new]], dtype=object)
        return replace(self, levels=levels, codes=places[other.codes].astype(np.int32))


def _keys(levels: pd.Index) -> pd.Index:
    """True, 1, 1.0 and "1" are one level."""
    numbers = (int, float, np.integer, np.floating, np.bool_)
    return pd.Index([str(int(x) if isinstance(x, numbers) and x % 1 == 0 else x) for x in levels])


def season(period: int | str, steps: pd.Index, lengths: Array) -> Covariate:
    axis = Axis(steps)
    if isinstance(period, str):
        if axis.dates is None or (axis.width or DAY) > DAY:
            raise ValueError(
                f"seasons={MONTH!r} is the day of the month, so it needs dated steps of a day or "
                f"less"
            )
        levels = pd.Index([*range(1, 31), "last"], dtype=object)
        steps_in_month = round(YEAR / 12 / (axis.width or DAY))
        return Covariate(f"season {MONTH}", levels, _days_of_month(axis), steps_in_month)
    if axis.dates is None:  # Each sequence starts a cycle.
        phases = (np.arange(len(steps)) - np.repeat(first_steps(lengths), lengths)) % period
        names = list(range(period))
    else:
        phases, names = axis.phases(period)
    return Covariate(
        f"season {period}", pd.Index(names, dtype=object), phases.astype(np.int32), period
    )


def _days_of_month(axis: Axis) -> Array:
    """The last day is one level, whatever the month's length; in working days, the last of
    those."""
    assert axis.dates is not None
    days = axis.dates.tz_localize(None).normalize()
    following = days + (axis.spacing if axis.weekdays else pd.Timedelta(days=1))
    return np.where(following.month != days.month, 30, days.day - 1).astype(np.int32)


def holidays(
    country: str,
    steps: pd.Index,
    width: float | None,
    *,
    by_last_day: bool,
    known: Collection[Any] = (),
) -> list[Covariate]:
    """Whether a step has a holiday, and which: one that is new then borrows from the others."""
    names = holiday_names(country, steps, width, by_last_day=by_last_day, known=known)
    columns = {
        "holiday": np.where(names == "", "no", "yes"),
        "which holiday": np.where(names == "", BLANK, names),
    }
    return [
        replace(_from_column(n, pd.Series(c)), country=country, by_last_day=by_last_day)
        for n, c in columns.items()
    ]


def from_table(table: Any, steps: pd.Index) -> list[Covariate]:
    table = as_pandas(table, index_dates=True)
    try:
        if not isinstance(table, pd.DataFrame | Mapping) and np.ndim(table) == 1:
            name = getattr(table, "name", None)
            table = pd.Series(table).to_frame("covariate" if name is None else name)
        frame = pd.DataFrame(table)
    except (TypeError, ValueError) as error:
        raise ValueError(f"covariates must be a table with a row for each step: {error}") from None
    frame = lined_up(frame, "covariates", steps)
    if len(frame) != len(steps):
        raise ValueError(
            f"covariates need a row for each of {len(steps)} steps, not {len(frame)} rows"
        )
    if len(set(map(str, frame.columns))) < frame.shape[1]:
        raise ValueError("covariates have two columns of one name; rename one")
    return [_from_column(str(name), column) for name, column in frame.items()]


def _from_column(name: str, column: pd.Series) -> Covariate:
    codes, levels = pd.factorize(column, sort=column.dtype != object)
    numbers = levels.infer_objects()
    if numbers.dtype.kind in "iufMm" and not isinstance(column.dtype, pd.CategoricalDtype):
        is_whole = numbers.dtype.kind in "iu" or (
            numbers.dtype.kind == "f" and (numbers % 1 == 0).all()
        )
        if not is_whole or len(levels) > min(MOST_NUMBERED_LEVELS, max(12, len(column) // 2)):
            raise ValueError(
                f"the covariate {name!r} has continuous values, but covariates are categorical: "
                "pass bins (pandas.qcut), or if each value is a label, text"
            )
        levels = numbers.astype(np.int64)
    names = [x if isinstance(x, str | int) else str(x) for x in levels.tolist()] + [BLANK]
    merged = pd.factorize(_keys(pd.Index(names, dtype=object)))[0]
    distinct = [names[i] for i in np.unique(merged, return_index=True)[1]]
    codes = merged[codes]
    return Covariate(
        name, pd.Index(distinct[: codes.max() + 1], dtype=object), codes.astype(np.int32)
    )


def continued(
    fitted: Collection[Covariate],
    past: pd.Index,
    steps: pd.Index,
    given: Iterable[Covariate],
    lengths: Array | None = None,
    *,
    learns: bool = False,
) -> tuple[Covariate, ...]:
    """The fitted covariates at later steps, or with `lengths`, in new sequences. With `learns`, a
    fit will learn the effect of a new level."""
    by_name = {covariate.name: covariate for covariate in given}
    needed = [covariate.name for covariate in fitted if covariate.is_given]
    if len(needed) == 1 and list(by_name) == ["covariate"]:  # A bare list
        by_name = {needed[0]: by_name["covariate"]}
    if lacking := [name for name in needed if name not in by_name]:
        raise ValueError(
            f"the model was fitted with the covariates {needed}, so pass covariates= with a "
            f"column {lacking[0]!r} and a row for each of the {len(steps)} steps"
        )
    if by_name and not needed and not any(covariate.country for covariate in fitted):
        raise ValueError("the model was fitted without covariates, so it cannot take any now")
    result = []
    for covariate in fitted:
        if covariate.period:
            result.append(replace(covariate, codes=_later_phases(covariate, past, steps, lengths)))
            continue
        if covariate.name not in by_name:
            known = [level for one in fitted if one.country for level in one.levels]
            found = holidays(
                covariate.country,
                steps,
                Axis(past).width,
                by_last_day=covariate.by_last_day,
                known=known,
            )
            by_name |= {c.name: c for c in found}
        result.append(covariate.recoded(by_name[covariate.name]))
        if covariate.is_given:
            _warn_of_new_levels(covariate, result[-1], learns)
    return tuple(result)


def _warn_of_new_levels(fitted: Covariate, later: Covariate, learns: bool) -> None:
    def folded(level: Any) -> str:
        return "".join(str(level).casefold().split())

    known = {folded(level): level for level in fitted.levels}
    for level in later.levels[np.unique(later.codes[later.codes >= len(fitted.levels)])][:3]:
        is_blank, twin = level == BLANK or not folded(level), known.get(folded(level))
        if is_blank or twin is not None or not learns:
            what = "a blank" if is_blank else f"the level {shortened(level, 40)!r}"
            shown = ", ".join(repr(shortened(one, 40)) for one in fitted.levels[:10])
            warn(
                f"the covariate {fitted.name!r} has {what}, which the fit has never seen, so it "
                f"starts with an average effect; "
                + (f"its levels are {shown}" if twin is None else f"did you mean {twin!r}?")
            )


def _later_phases(
    fitted: Covariate, past: pd.Index, steps: pd.Index, lengths: Array | None
) -> Array:
    if as_dates(past) is not None and as_dates(steps) is not None:
        axis, later = Axis(past), Axis(steps)
        later.spacing = axis.spacing
        if fitted.is_monthly:
            return _days_of_month(later)
        if axis.width is not None and axis.phases(fitted.period)[0][-1] == fitted.codes[-1]:
            return later.phases(fitted.period)[0].astype(np.int32)
    if fitted.is_monthly:
        raise ValueError(f"the model was fitted with seasons={MONTH!r}, so X needs dates")
    if lengths is not None:
        return season(fitted.period, pd.RangeIndex(len(steps)), lengths).codes
    return ((fitted.codes[-1] + 1 + np.arange(len(steps))) % fitted.period).astype(np.int32)
