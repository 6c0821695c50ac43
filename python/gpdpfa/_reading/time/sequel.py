"""A file that goes on from an earlier one: it continues that one's axis, and skips old records."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpdpfa._data.axis import Axis, as_dates, starts_of
from gpdpfa._data.spacing import DAY
from gpdpfa._reading.time.bins import MAX_STEPS, Bins
from gpdpfa._reading.time.coverage import Coverage
from gpdpfa._reading.time.times import Times
from gpdpfa._types import Array

# A jump is refused once it passes all of these.
GAP_FACTOR = 3  # Times the longest gap so far
ORDINARY_STEPS = 6
ORDINARY_BREAK = 100  # In days, or without dates in steps


class NothingNewError(Exception):
    """Every record was read before."""


@dataclass(frozen=True)
class Sequel:
    """A reader takes it as `every`."""

    steps: pd.Index
    unit: str
    last_time: int | None  # Records up to it are skipped; with None, those before the first step.
    records_per_step: float
    longest_gap: int | None  # Of the fitted steps, in steps; with None, any jump is taken.

    def first_new(self, times: Times, distinct: Array) -> int:
        if Axis(self.steps).spacing is None or times.are_dates != (
            as_dates(self.steps) is not None
        ):
            raise ValueError(f"{times.describe(0)}, which cannot follow the fitted steps")
        last = starts_of(self.steps[:1])[0] - 1 if self.last_time is None else self.last_time
        return int(np.searchsorted(distinct, last, side="right"))

    def _refuse_jumps(self, times: Times, distinct: Array, width: float) -> None:
        if self.longest_gap is None:
            return
        allowed = max(GAP_FACTOR * self.longest_gap, ORDINARY_STEPS) * width
        allowed = max(allowed, ORDINARY_BREAK * (DAY if times.are_dates else width))
        if (jumps := np.flatnonzero(np.diff(distinct, prepend=self.last_time or 0) > allowed)).size:
            raise ValueError(
                f"{times.describe(int(np.argmax(times.values == distinct[jumps[0]])))}, far beyond "
                "the times before it and the model's own gaps: fix it if it is mistyped, or pass "
                "--force"
            )

    def bins(self, times: Times, distinct: Array) -> Bins:
        """`distinct` are the new times. The first bin may be the earlier file's last."""
        axis = Axis(self.steps)
        width = axis.width or axis.spacing
        self._refuse_jumps(times, distinct, width)
        count = int(max(distinct[-1] - starts_of(self.steps[-1:])[0], 0) / (0.7 * width)) + 5
        if count > MAX_STEPS:
            raise ValueError(
                f"{times.describe(int(np.argmax(times.values)))}, far after the fitted steps"
            )
        labels = self.steps.append(axis.following(count))
        return Bins.along(labels, starts_of(labels), times, distinct[[0, -1]], self.unit)

    def coverage(
        self, distinct: Array, bins: Bins, *, counts_records: bool, are_dates: bool
    ) -> Coverage:
        """By the records that a whole step had before, or for a log by the days that it spans."""
        records = np.diff(np.searchsorted(distinct, bins.edges))
        widths = np.diff(bins.edges)
        if counts_records:
            part = records / self.records_per_step
            return Coverage(np.where(part > 0.89, 1, part), records)  # February is a whole month.
        if not are_dates or widths.min() <= DAY or self.records_per_step == 1:
            return Coverage(np.ones(len(records)), records)
        start = distinct[0] // DAY
        if self.last_time is not None:
            start = min(start, max(self.last_time // DAY + 1, bins.edges[0] // DAY))
        days = np.diff(np.clip(bins.edges // DAY, start, distinct[-1] // DAY + 1))
        return Coverage(days * DAY / widths, np.maximum(records, 1))
