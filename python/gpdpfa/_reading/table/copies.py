"""Rows that are there twice because two exports overlap."""

import numpy as np
import pandas as pd

from gpdpfa._data.dataset import counted
from gpdpfa._reading.log import Log
from gpdpfa._reading.time.times import Times
from gpdpfa._types import Array

FEWEST_IN_A_LOG = 3  # Fewer equal rows may well be equal events.


def copied_rows(times: Times, contents: Array, features: Array | None, log: Log) -> Array:
    """A mask of the later copies. They count as such only if no time and feature has two different
    rows, and each time is repeated whole. `contents` has a number for each row's counts."""
    instants = times.values if times.offsets is None else times.values - times.offsets
    rows = pd.DataFrame({"time": instants, "feature": 0 if features is None else features})
    repeats = rows.duplicated().to_numpy()
    none = np.zeros(len(rows), bool)
    if not repeats.any() or (rows.assign(content=contents).duplicated() != repeats).any():
        return none
    is_twice = rows.duplicated(keep=False).to_numpy()
    if features is not None and (
        repeats.sum() < FEWEST_IN_A_LOG
        or np.ptp(np.nan_to_num(contents[repeats])) == 0
        or np.isin(instants[~is_twice], instants[repeats]).any()
    ):
        return none
    log.warn(
        f"left out, as exact copies of earlier rows: {counted(repeats.sum(), 'row')}, from "
        f"{times.place} {times.lines[np.argmax(repeats)]} on"
    )
    return np.asarray(repeats)
