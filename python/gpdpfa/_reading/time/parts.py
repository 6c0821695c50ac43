"""Joins a time that is spread over several columns into one."""

import calendar
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from gpdpfa._reading.formats.rows import as_label, folded
from gpdpfa._reading.log import Log

_ROLES = {
    "year": r"year|yr|jahr|ann[eé]e|año|ano|^y+$",
    "quarter": r"quarter|qtr|quartal|trimestre|^q$",
    "month": r"month|monat|mois|^(mes|mon?|m+)$",
    "week": r"week|woche|semaine|semana|^(wk|kw|w+)$",
    "day of year": r"doy|day.?of.?year|yday|julian",
    "day": r"day|^(tag|jour|d[ií]a|d+)$",
    "hour": r"hour|stunde|heure|^(hora|hr|h+)$",
    "minute": r"^min",
    "second": r"^sec",
}
_EDGES = {
    "start": r"start|begin|commenc|^w/c",
    "end": r"(?<![a-z])(week)?end(s|ed|ing)?(date)?(?![a-z])|^w/e",
}
_MONTHS = {name.lower(): str(number) for number, name in enumerate(calendar.month_abbr) if name}


def role_of(name: object) -> str | None:
    text = folded(name)
    if re.search(r"date|week.?day|day.?of.?(the.?)?week", text):
        return None
    if re.search(r"day.?of.?(the.?)?month", text):
        return "day"
    if re.search(r"week.?of.?(the.?)?year", text):
        return "week"
    order = ["day of year", *_ROLES]
    return next((role for role in order if re.search(_ROLES[role], text)), None)


def joined(
    parts: pd.DataFrame, names: Sequence[object], spelling: str | None, log: Log
) -> pd.Series:
    """With a format, the parts are joined by spaces; without, their names say what they are."""
    if parts.shape[1] == 1:
        for edge, words in _EDGES.items():
            if re.search(words, folded(names[0])):
                log.reading.dated_by = edge
        return parts.iloc[:, 0]
    codes = np.zeros(len(parts), np.int64)
    for _, column in parts.items():
        own, distinct = pd.factorize(column, use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    rows = parts.iloc[np.unique(codes, return_index=True)[1]].itertuples(index=False, name=None)
    cells = [[re.sub(r"[ T]00:00:00$", "", as_label(cell)) for cell in row] for row in rows]
    roles = [role_of(name) for name in names]
    texts = [" ".join(row) if spelling else _spell(row, roles, names) for row in cells]
    return pd.Series(np.array(texts, object)[codes], parts.index, dtype=object)


def _spell(cells: list[str], roles: list[str | None], names: Sequence[object]) -> str:
    """In a spelling that the reader of dates knows."""
    if not all(cells):
        return " ".join(cells)
    part: dict[str | None, str] = {}
    for cell, role in zip(cells, roles, strict=True):
        is_date = re.search(r"\d[-/.]\w+[-/.]\d|^\d{8}$|\d\d? \w{3,} \d{4}|, \d{4}", cell)
        part["date" if is_date else "clock" if ":" in cell else role] = cell
    if None in part or len(part) < len(cells) or not part.keys() & {"date", "year"}:
        raise ValueError(
            f"it is not clear what the time columns {list(names)} hold: name them year, month, "
            "week, "
            "day, hour and so on, or pass time_format= (--time-format), as in '%Y %m %d'"
        )
    if "date" in part:
        date = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", part["date"])
    elif "week" in part:
        return f"{part['year']}-W{part['week'].lstrip('WwKk')}"
    elif "quarter" in part and "month" not in part:
        return f"{part['year']}Q{part['quarter'].lstrip('Qq')}"
    elif part.get("day of year", "").isdigit() and part["year"].isdigit():
        date = str(np.datetime64(f"{part['year']:0>4}-01-01") + int(part["day of year"]) - 1)
    else:
        month = _MONTHS.get(part.get("month", "")[:3].lower(), part.get("month", "?").lstrip("M"))
        if "day" not in part:
            return f"{part['year']}M{month}"
        date = f"{part['year']}-{month:0>2}-{part['day']:0>2}"
    if "hour" in part:
        return (
            f"{date} {part['hour']:0>2}:{part.get('minute', '0'):0>2}:{part.get('second', '0'):0>2}"
        )
    return f"{date} {part.get('clock', '')}".strip()
