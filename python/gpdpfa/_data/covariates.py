"""What multiplies the factors' rates: seasons, holidays, and the user's labels and numbers."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from gpdpfa._checks import warn
from gpdpfa._choices import MONTH
from gpdpfa._data.axis import Axis, as_dates, first_steps
from gpdpfa._data.frames import as_pandas
from gpdpfa._data.holidays import holiday_names
from gpdpfa._data.labels import as_text, shortened
from gpdpfa._data.side_tables import lined_up
from gpdpfa._data.spacing import DAY, YEAR
from gpdpfa._types import Array

BLANK = "(none)"
BARE = "covariate"  # The name of one that came as a plain list
ONE_MORE = "+1"  # The level at which a number's effect is given
MONTH_DAYS = 31
MOST_NUMBERED_LEVELS = 60
FEW_STEPS = 12  # So few may each have a label of their own.
LARGEST_LOG_EFFECT = 30  # Of the numbers at one step, as in the sampler
LARGEST_NUMBER = 1e100


@dataclass(frozen=True, eq=False)
class Covariate:
    """The levels of a numeric one are its distinct values."""

    name: str
    levels: pd.Index
    codes: Array  # By step
    period: int = 0  # Of a season
    country: str = ""  # Of holidays
    by_last_day: bool = False  # Whether a step of several days has the date of its last
    scale: tuple[float, float] | None = None  # Of a number: its mean and standard deviation

    @property
    def is_numeric(self) -> bool:
        return self.scale is not None

    @property
    def values(self) -> Array:
        """Of a number, by step."""
        return np.asarray(self.levels.to_numpy(float)[self.codes])

    @property
    def standardised(self) -> Array:
        assert self.scale
        return np.asarray((self.values - self.scale[0]) / self.scale[1])

    @property
    def effect_levels(self) -> pd.Index:
        """Those at which its effects are given."""
        return pd.Index([ONE_MORE], dtype=object) if self.is_numeric else self.levels

    def effect_of_one_more(self, slopes: Array) -> Array:
        """What one unit more multiplies by, from slopes on the standardised number."""
        assert self.scale
        return np.exp(np.clip(slopes / self.scale[1], -600, 600))

    @property
    def is_given(self) -> bool:
        """Whether only the user knows its future."""
        return not (self.period or self.country)

    @property
    def is_monthly(self) -> bool:
        return self.name == f"season {MONTH}" and self.period > 0

    @property
    def usual_code(self) -> int:
        """Of the commonest label, or of the median number."""
        if self.is_numeric:
            return int(self.codes[np.argsort(self.values)[len(self.codes) // 2]])
        return int(np.bincount(self.codes).argmax())

    @property
    def usual_level(self) -> Any:
        return self.levels[self.usual_code]

    def at(self, steps: Any) -> Self:
        return replace(self, codes=self.codes[steps])

    def recoded(self, other: Self) -> Self:
        """The steps of `other`, with these levels first and its new ones after them."""
        places = _keys(self.levels).get_indexer(_keys(other.levels))
        is_new = places < 0
        places[is_new] = len(self.levels) + np.arange(is_new.sum())
        levels = pd.Index([*self.levels, *other.levels[is_new]], dtype=self.levels.dtype)
        return replace(self, levels=levels, codes=places[other.codes].astype(np.int32))


def categorical(covariates: Iterable[Covariate]) -> list[Covariate]:
    return [covariate for covariate in covariates if not covariate.is_numeric]


def numeric(covariates: Iterable[Covariate]) -> list[Covariate]:
    return [covariate for covariate in covariates if covariate.is_numeric]


def slope_effects(log_effects: Array) -> Array:
    """From slopes times standardised numbers."""
    return np.exp(np.clip(log_effects, -LARGEST_LOG_EFFECT, LARGEST_LOG_EFFECT))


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
        levels = pd.Index([*range(1, MONTH_DAYS), "last"], dtype=object)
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
        replace(_of_labels(n, pd.Series(c)), country=country, by_last_day=by_last_day)
        for n, c in columns.items()
    ]


def as_table(covariates: Any) -> pd.DataFrame:
    table = as_pandas(covariates, index_dates=True)
    try:
        if not isinstance(table, pd.DataFrame | Mapping) and np.ndim(table) == 1:
            name = getattr(table, "name", None)
            table = pd.Series(table).to_frame(BARE if name is None else name)
        return pd.DataFrame(table)
    except (TypeError, ValueError) as error:
        raise ValueError(f"covariates must be a table with a row for each step: {error}") from None


def from_table(
    table: Any, steps: pd.Index, numbers: Collection[str] = (), observed: Array | bool = True
) -> list[Covariate]:
    """A column is numeric if `numbers` names it, or if it has fractions. It then needs a value at
    each step that is `observed`."""
    frame = lined_up(as_table(table), "covariates", steps, values=numbers)
    if len(frame) != len(steps):
        raise ValueError(
            f"covariates need a row for each of {len(steps)} steps, not {len(frame)} rows"
        )
    if len(set(map(str, frame.columns))) < frame.shape[1]:
        raise ValueError("covariates have two columns of one name; rename one")
    found = [
        _of_numbers(str(name), column, steps, observed)
        if str(name) in numbers or _has_fractions(column)
        else _of_labels(str(name), column)
        for name, column in frame.items()
    ]
    for covariate in categorical(found):
        if len(covariate.levels) == len(steps) > FEW_STEPS:
            warn(
                f"the covariate {covariate.name!r} has another label at every step, so no effect "
                "can be learned; if those are its dates, convert them with pandas.to_datetime"
            )
    return found


def interpolated(values: Array) -> Array:
    """With straight lines across the NaNs."""
    known = np.flatnonzero(~np.isnan(values))
    return np.asarray(np.interp(np.arange(len(values)), known, values[known]))


def _has_fractions(column: pd.Series) -> bool:
    values = column.dropna().infer_objects()
    return bool(values.dtype.kind == "f" and not (values % 1 == 0).all())


def _of_numbers(name: str, column: pd.Series, steps: pd.Index, observed: Array | bool) -> Covariate:
    values = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    is_blank = column.isna().to_numpy()
    is_wrong = ~(abs(values) < LARGEST_NUMBER) & (observed | ~is_blank)
    if is_wrong.any() or is_blank.all():
        step = is_wrong.argmax()
        what = "no value" if is_blank[step] else repr(shortened(column.iloc[step], 40))
        raise ValueError(
            f"the covariate {name!r} is numeric, but has {what} at {as_text(steps[step])}: it "
            "needs a finite number at each observed step"
        )
    levels, codes = np.unique(interpolated(values), return_inverse=True)
    mean = float(np.nanmean(values))
    deviation = float(np.nanstd(values)) if len(levels) > 1 else abs(mean)
    return Covariate(name, pd.Index(levels), codes.astype(np.int32), scale=(mean, deviation or 1.0))


def _of_labels(name: str, column: pd.Series) -> Covariate:
    codes, levels = pd.factorize(column, sort=column.dtype != object)
    numbers = levels.infer_objects()
    if numbers.dtype.kind in "iufMm" and not isinstance(column.dtype, pd.CategoricalDtype):
        is_few = len(levels) <= min(MOST_NUMBERED_LEVELS, max(FEW_STEPS, len(column) // 2))
        if numbers.dtype.kind in "Mm" or not is_few:
            raise ValueError(
                f"the covariate {name!r} has continuous values: if it is a number, name it in "
                "numeric= (--numeric), and if each value is a label, pass text"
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
    if len(needed) == 1 and list(by_name) == [BARE]:
        by_name = {needed[0]: by_name[BARE]}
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
        if by_name[covariate.name].is_numeric and not covariate.is_numeric:
            raise ValueError(
                f"the covariate {covariate.name!r} has fractions here, but was fitted as labels: "
                "fit again with it in numeric= (--numeric)"
            )
        result.append(covariate.recoded(by_name[covariate.name]))
        if covariate.is_numeric:
            _warn_of_far_values(covariate, result[-1], steps)
        elif covariate.is_given:
            _warn_of_new_levels(covariate, result[-1], learns)
    return tuple(result)


def numeric_names(fitted: Collection[Covariate]) -> list[str]:
    """For `from_table`, at later steps."""
    names = [covariate.name for covariate in numeric(fitted)]
    is_alone = len(names) == 1 == sum(covariate.is_given for covariate in fitted)
    return names + [BARE] * is_alone


def _warn_of_far_values(fitted: Covariate, later: Covariate, steps: pd.Index) -> None:
    """More than a standard deviation beyond the fitted ones."""
    known = fitted.standardised
    values = later.standardised
    excess = np.maximum(values - known.max(), known.min() - values)
    if excess[step := excess.argmax()] > 1:
        warn(
            f"the covariate {fitted.name!r} is {later.values[step]:g} at {as_text(steps[step])}, "
            f"far outside its fitted range of {fitted.values.min():g} to {fitted.values.max():g}; "
            "its effect there is an extrapolation"
        )


def _warn_of_new_levels(fitted: Covariate, later: Covariate, learns: bool) -> None:
    def folded(level: Any) -> str:
        return "".join(str(level).casefold().split())

    known = {folded(level): level for level in fitted.levels}
    for level in later.levels[np.unique(later.codes[later.codes >= len(fitted.levels)])][:3]:
        is_blank = level == BLANK or not folded(level)
        twin = known.get(folded(level))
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
        axis = Axis(past)
        later = Axis(steps)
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
