"""A file that goes on from an earlier one: its bins continue that one's, and old records are
skipped.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpdpfa._data.axis import DAY, Axis, as_dates, wall_seconds
from gpdpfa._types import Array
from gpdpfa.io._time.bins import MAX_STEPS, Bins
from gpdpfa.io._time.coverage import Coverage
from gpdpfa.io._time.times import Times


class NothingNewError(Exception):
    """Every record was read before."""


@dataclass(frozen=True)
class Sequel:
    """A reader takes it as `every`."""

    steps: pd.Index
    unit: str
    last_time: int
    records_per_step: float

    def bins(self, times: Times, distinct: Array) -> Bins:
        """`distinct` are the new times. The first bin may be the earlier file's last."""
        axis = Axis(self.steps)
        if axis.spacing is None or times.are_dates != (axis.dates is not None):
            raise ValueError(f"{times.describe(0)}, which cannot follow the fitted steps")
        count = int((distinct[-1] - self.last_time) / (0.7 * (axis.width or axis.spacing))) + 5
        if count > MAX_STEPS:
            raise ValueError(
                f"{times.describe(int(np.argmax(times.values)))}, far after the fitted steps"
            )
        labels = self.steps[-1:].append(axis.following(count))
        dates = as_dates(labels)
        edges = labels.to_numpy() if dates is None else wall_seconds(dates)
        first, last = np.searchsorted(edges, distinct[[0, -1]], side="right") - 1
        edges = edges[first : last + 2]
        steps = np.searchsorted(edges, times.values, side="right") - 1
        return Bins(np.maximum(steps, 0), edges, labels[first : last + 1], self.unit)

    def coverage(
        self, distinct: Array, bins: Bins, *, counts_records: bool, are_dates: bool
    ) -> Coverage:
        """By the records that a whole step had before, or for a log by the days that it spans."""
        records, widths = np.diff(np.searchsorted(distinct, bins.edges)), np.diff(bins.edges)
        if counts_records:
            part = records / self.records_per_step
            return Coverage(np.where(part > 0.89, 1, part), records)  # February is a whole month.
        if not are_dates or widths.min() <= DAY or self.records_per_step == 1:
            return Coverage(np.ones(len(records)), records)
        start = min(distinct[0] // DAY, max(self.last_time // DAY + 1, bins.edges[0] // DAY))
        days = np.diff(np.clip(bins.edges // DAY, start, distinct[-1] // DAY + 1))
        return Coverage(days * DAY / widths, np.maximum(records, 1))
