"""What an update says of its new steps, and whether any of it is beyond chance."""

import numpy as np
import pandas as pd

from gpdpfa._cli import output
from gpdpfa._data import alignment
from gpdpfa._data.dataset import counted
from gpdpfa._data.labels import as_text, is_default, shortened
from gpdpfa._data.observations import Data
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._predict.surprises import LONGEST_EPISODE
from gpdpfa._predict.unusual import UnusualBatch, UnusualSteps
from gpdpfa._report.words import chance, number
from gpdpfa._types import Array

FALSE_ALARMS = 0.001  # For each update, from each of cells, totals and stretches
WORTH_SAYING = 0.05
STRETCHES = 200  # That are searched for one which reaches into the new steps


def review(posterior: Posterior, more: Data, n: int, *, blend: bool) -> bool:
    """Before the steps are fitted."""
    fitted = posterior.fit.data
    is_new = np.zeros(more.n_features, bool)
    if more.is_log or more.n_features > 1:
        is_new = ~more.feature_labels.isin(fitted.feature_labels) & (
            not is_default(more.feature_labels)
        )
    known = alignment.with_shared_features(fitted, more, grow=False, tensor=False, quiet=True)[1]
    beyond = more.counts[:, is_new].sum(axis=1)
    unusual = UnusualBatch(posterior, known, blend=blend, beyond=beyond, given_total=fitted.is_text)
    cells = unusual.surprises(n)
    if is_new.any():
        shown = ", ".join(shortened(label, 40) for label in more.feature_labels[is_new][:10])
        output.say(
            f"{counted(is_new.sum(), 'new label')}: {shown}{' and more' * int(is_new.sum() > 10)}."
        )
        cells = pd.concat([cells, _debuts(fitted, more, is_new)]).sort_values("p_value")[:n]
    n_steps = int(more.observed.sum())
    n_cells = n_steps * (fitted.n_features + int(is_new.sum()))
    stretches = unusual.episodes(STRETCHES)
    stretches = _beyond_chance(
        stretches[stretches["feature"].isna() | (stretches["first"] != stretches["last"])],
        n_steps,
        fitted.n_features,
        n_steps,
    )
    cells = cells[cells["p_value"] < WORTH_SAYING]
    is_alarming = bool(len(stretches) or (cells["p_value"] < FALSE_ALARMS / n_cells).any())
    if len(cells):
        output.say(
            f"The least expected cells; among {n_cells:,}, chance gives about one p-value below "
            f"{min(1 / n_cells, WORTH_SAYING):.0e}:"
        )
        _print(cells.assign(first=cells["step"], last=cells["step"]))
    if len(stretches):
        output.say("Totals and stretches beyond chance:")
        _print(stretches[:n])
    if not (len(cells) or is_alarming):
        output.say(
            "Nothing in it is unusual."
            if unusual.can_judge
            else "The model has no counts to judge it by."
        )
    return is_alarming


def review_stretches(posterior: Posterior, n_new: int, n: int) -> bool:
    """Once the steps are fitted: the stretches that began before them and reach into them."""
    data = posterior.fit.data
    found, new = (
        UnusualSteps(posterior, given_total=data.is_text).episodes(STRETCHES),
        data.step_labels[data.n_steps - n_new :],
    )
    found = found[found["last"].isin(new) & ~found["first"].isin(new)]
    if len(found := _beyond_chance(found, n_new, data.n_features, LONGEST_EPISODE)):
        output.say("Stretches beyond chance that began before this file:")
        _print(found[:n])
    return bool(len(found))


def _beyond_chance(
    found: pd.DataFrame, n_steps: int, n_features: int, n_lengths: int
) -> pd.DataFrame:
    tries = (
        n_steps * min(n_lengths, LONGEST_EPISODE) * np.where(found["feature"].isna(), 1, n_features)
    )
    return found[found["p_value"] * tries < FALSE_ALARMS]


def _debuts(fitted: Data, more: Data, is_new: Array) -> pd.DataFrame:
    """A new label's count is taken as geometric, as large as a usual count or any earlier debut."""
    past, cells = fitted.counts, more.counts[:, is_new].tocoo()
    firsts = past.indptr[:-1][np.diff(past.indptr) > 0]
    debuts = past.data[firsts][past.indices[firsts] > past.indices.min(initial=fitted.n_steps)]
    usual = max(past.data.mean() if past.nnz else 1, debuts.max(initial=1))
    labels = more.feature_labels[is_new][cells.col].to_flat_index()
    p_values = (usual / (usual + 1)) ** (cells.data - 1.0)
    columns = {"step": more.step_labels[cells.row], "feature": labels, "observed": cells.data}
    return pd.DataFrame(columns | {"expected": 0.0, "p_value": p_values})


def _print(found: pd.DataFrame) -> None:
    for row in found.itertuples():
        when = as_text(row.first) + f" to {as_text(row.last)}" * (row.first != row.last)
        what = "the total" if row.feature is None else shortened(row.feature, 60)
        output.say(
            f"  {when}  {what}: {row.observed:,}, expected {number(row.expected)}, p = "
            f"{chance(row.p_value)}"
        )
