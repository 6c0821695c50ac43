"""alerts.csv: what the last update found beyond chance, for other programs."""

from pathlib import Path

import pandas as pd

from gpdpfa._checks import warn
from gpdpfa._cli import output
from gpdpfa._report.spreadsheet import to_csv

COLUMNS = ["first", "last", "feature", "observed", "expected", "p_value", "kind", "is_new"]


def write(folder: Path, alerts: pd.DataFrame, steps: pd.Index) -> None:
    """`alerts` has its steps as positions."""
    path = folder / output.ALERTS
    if path.is_file() and not _is_ours(path):
        warn(f"{path} is not a list of alerts that gpdpfa wrote, so it is left as it is")
        return
    ends = {end: steps[alerts[end].to_numpy(int)] for end in ("first", "last")}
    output.write_result(path, to_csv(alerts.assign(**ends)[COLUMNS]))


def clear(folder: Path) -> None:
    """It is emptied and not removed, so that it keeps its mode and its owner."""
    path = folder / output.ALERTS
    if path.is_file() and _is_ours(path):
        output.write(path, to_csv(pd.DataFrame(columns=COLUMNS)))


def _is_ours(path: Path) -> bool:
    """Users count alerts too, and may keep their own log under this name."""
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        return file.readline(1000).strip().replace('"', "") in {"", ",".join(COLUMNS)}
