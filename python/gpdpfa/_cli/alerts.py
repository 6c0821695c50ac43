"""What an update says of its steps, and which of it is beyond chance."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpdpfa._checks import warn
from gpdpfa._cli import output
from gpdpfa._cli.changes import Changes
from gpdpfa._data import alignment
from gpdpfa._data.dataset import counted
from gpdpfa._data.labels import as_text, is_default, respelled, shortened
from gpdpfa._data.observations import Data
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._predict.surprises import LONGEST_EPISODE
from gpdpfa._predict.unusual import UnusualBatch, UnusualSteps
from gpdpfa._reading.formats.rows import clean
from gpdpfa._report.words import chance, number
from gpdpfa._types import Array

FALSE_ALARMS = 0.001  # For each update, from each of cells, totals and stretches
WORTH_SAYING = 0.05
MOST_FOUND = 200  # Of cells, and of stretches
FEWEST_FITTED = 2  # Steps; one does not show how steps vary.
_COLUMNS = ["first", "last", "feature", "observed", "expected", "p_value", "kind"]


class Review:
    """New steps are judged by the forecast, and revised ones by the steps on both sides.

    In its tables, steps are positions in the updated model.
    """

    def __init__(self, fitted: Data, changes: Changes, level: float, ignore: Sequence[str]) -> None:
        self.fitted = fitted
        self.changes = changes
        self.level = level
        self.ignore = ignore
        self.revised = changes.revised(fitted)
        self.first_new = fitted.n_steps - changes.rejoins
        n_following = 0 if changes.following is None else int(changes.following.observed.sum())
        self.n_steps = n_following + int((self.revised < self.first_new).sum())
        self.new_labels = changes.taken.feature_labels[_are_new(fitted, changes.taken)]
        self.n_cells = self.n_steps * (fitted.n_features + len(self.new_labels))
        self.can_judge = int(fitted.observed.sum()) >= FEWEST_FITTED
        self.cells: list[pd.DataFrame] = []
        self.stretches: list[pd.DataFrame] = []
        self.earlier: list[pd.DataFrame] = []
        self.step_labels = fitted.step_labels
        if changes.following is not None:
            later = changes.following.step_labels[int(changes.rejoins) :]
            self.step_labels = fitted.step_labels.append(later)
        for name in ignore:
            if not any(
                _named(data.feature_labels, [name]).any() for data in (fitted, changes.taken)
            ):
                warn(f"--ignore names {name!r}, which is not among the features")

    def before_fitting(self, posterior: Posterior, *, blend: bool) -> None:
        if not self.can_judge:
            return
        self.cells.append(self._debuts())
        if (more := self.changes.following) is None:
            return
        fitted = self.fitted
        _, known = alignment.with_shared_features(
            fitted, more, grow=False, tensor=False, quiet=True
        )
        is_beyond = _are_new(fitted, more) & ~_named(more.feature_labels, self.ignore)
        unusual = UnusualBatch(
            posterior,
            self._without_ignored(known),
            blend=blend,
            beyond=more.counts[:, is_beyond].sum(axis=1),
            given_total=fitted.is_text,
        )
        self.can_judge = unusual.can_judge
        self.cells.append(self._placed(unusual.surprises(MOST_FOUND)))
        found = self._placed(unusual.episodes(MOST_FOUND))
        self.stretches.append(self._beyond_chance(found, self.n_steps))

    def after_fitting(self, posterior: Posterior, *, with_earlier_steps: bool) -> None:
        """Revised steps, and stretches that began before the file and reach into it."""
        revised = self.revised[self.revised < self.first_new]
        new = np.arange(self.fitted.n_steps, posterior.fit.data.n_steps)
        if not (self.can_judge and (len(revised) or (with_earlier_steps and len(new)))):
            return
        data = self._without_ignored(posterior.fit.data)
        if data is not posterior.fit.data:
            posterior = Posterior(replace(posterior.fit, data=data))
        if len(revised):
            unusual = UnusualSteps(posterior, given_total=data.is_text, steps=revised)
            cells = self._placed(unusual.surprises(MOST_FOUND))
            self.cells.append(cells[~cells["feature"].isin(self.new_labels.to_flat_index())])
        steps = np.append(revised, new)
        unusual = UnusualSteps(posterior, given_total=data.is_text, steps=steps)
        found = self._placed(unusual.episodes(MOST_FOUND))
        found = found[found["last"].isin(steps) & ~found["first"].isin(new)]
        is_own = found["first"].isin(revised)
        self.stretches.append(self._beyond_chance(found[is_own], self.n_steps))
        if with_earlier_steps:
            self.earlier.append(self._beyond_chance(found[~is_own], LONGEST_EPISODE))

    def alerts(self) -> pd.DataFrame:
        cells = _joined(self.cells)
        cells = cells[cells["p_value"] * self.n_cells < self.level]
        return _joined([cells, *self.stretches, *self.earlier])

    def tell(self, n: int) -> None:
        if len(labels := self.new_labels):
            shown = ", ".join(shortened(label, 40) for label in labels[:10])
            more = " and more" if len(labels) > 10 else ""
            output.say(f"{counted(len(labels), 'new label')}: {shown}{more}.")
        cells = _joined(self.cells)
        cells = cells[cells["p_value"] < max(WORTH_SAYING, self.level / self.n_cells)]
        sections = {
            f"The least expected cells; among {self.n_cells:,}, chance gives about one p-value "
            f"below {min(1 / self.n_cells, WORTH_SAYING):.0e}:": cells,
            "Totals and stretches beyond chance:": _joined(self.stretches),
            "Stretches beyond chance that began before this file:": _joined(self.earlier),
        }
        for title, found in sections.items():
            if len(found):
                output.say(title, *map(self._line, found[:n].itertuples()))
        if any(map(len, sections.values())):
            return
        if self.can_judge:
            output.say("Nothing in it is unusual.")
        else:
            output.say("The model has too few counts to judge it by.")

    def _without_ignored(self, data: Data) -> Data:
        return data.without_features(_named(data.feature_labels, self.ignore))

    def _placed(self, found: pd.DataFrame) -> pd.DataFrame:
        """With positions for the labels of its steps."""
        ends = {end: found.get(end, found.get("step")) for end in ("first", "last")}
        latest = np.flatnonzero(~self.step_labels.duplicated(keep="last"))
        places = {end: latest[self.step_labels[latest].get_indexer(x)] for end, x in ends.items()}
        return found.assign(**places, kind="cell")

    def _beyond_chance(self, found: pd.DataFrame, n_lengths: int) -> pd.DataFrame:
        """Of totals and stretches. A feature's single step is a cell."""
        is_total = found["feature"].isna()
        n_series = np.where(is_total, 1, self.fitted.n_features)
        tries = self.n_steps * min(n_lengths, LONGEST_EPISODE) * n_series
        is_cell = ~is_total & (found["first"] == found["last"])
        found = found.assign(kind=np.where(is_total, "total", "stretch"))
        return found[(found["p_value"] * tries < self.level) & ~is_cell]

    def _debuts(self) -> pd.DataFrame:
        """A new label's count is taken as geometric, as large as a usual count or any earlier
        debut."""
        past = self.fitted.counts
        taken = self.changes.taken
        chosen = _are_new(self.fitted, taken) & ~_named(taken.feature_labels, self.ignore)
        cells = taken.counts[:, chosen].tocoo()
        firsts = past.indptr[:-1][np.diff(past.indptr) > 0]
        debuts = past.data[firsts][
            past.indices[firsts] > past.indices.min(initial=len(self.step_labels))
        ]
        usual = max(past.data.mean() if past.nnz else 1, debuts.max(initial=1))
        columns = {
            "step": taken.step_labels[cells.row],
            "feature": taken.feature_labels[chosen][cells.col].to_flat_index(),
            "observed": cells.data,
            "expected": 0.0,
            "p_value": (usual / (usual + 1)) ** (cells.data - 1.0),
        }
        return self._placed(pd.DataFrame(columns)).assign(kind="new label")

    def _line(self, row: Any) -> str:
        first, last = (as_text(self.step_labels[step]) for step in (row.first, row.last))
        when = first if row.first == row.last else f"{first} to {last}"
        what = "the total" if row.kind == "total" else shortened(row.feature, 60)
        return (
            f"  {when}  {what}: {row.observed:,}, expected {number(row.expected)}, p = "
            f"{chance(row.p_value)}"
        )


def _are_new(fitted: Data, more: Data) -> Array:
    labels = more.feature_labels
    if is_default(labels) or not (more.is_log or more.n_features > 1):
        return np.zeros(len(labels), bool)
    return ~respelled(labels, fitted.feature_labels).isin(fitted.feature_labels)


def _named(labels: pd.Index, names: Sequence[str]) -> Array:
    """A name is a feature as it is printed, or any one of its labels."""
    if not names:
        return np.zeros(len(labels), bool)
    parts = [labels.get_level_values(i) for i in range(labels.nlevels)]
    parts += [labels.to_flat_index()] if labels.nlevels > 1 else []
    wanted = [clean(name) for name in names]
    return np.any([part.map(as_text).isin(wanted) for part in parts], axis=0)


def _joined(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Least likely first."""
    tables = [table[_COLUMNS].astype({"feature": object}) for table in tables if len(table)]
    if not tables:
        return pd.DataFrame(columns=_COLUMNS)
    return pd.concat(tables).sort_values("p_value", kind="stable", ignore_index=True)
