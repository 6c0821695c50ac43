"""A file's covariates: from a value in each row to one for each step."""

import numpy as np
import pandas as pd
from scipy import sparse

from gpdpfa._data.covariates import BLANK, interpolated
from gpdpfa._data.dataset import counted
from gpdpfa._reading.formats.rows import as_label
from gpdpfa._reading.log import Log
from gpdpfa._reading.options import Options, listed
from gpdpfa._reading.table.counts import parse_numbers
from gpdpfa._reading.time.bins import Bins
from gpdpfa._types import Array


def parse_covariates(cells: pd.DataFrame, options: Options, separator: str) -> pd.DataFrame:
    """`cells` has the columns that the options name. All but the numeric ones become text."""
    cells = cells.set_axis(listed(options.get("covariates")), axis=1)
    return pd.DataFrame(
        {
            name: parse_numbers(column, options, separator)
            if name in listed(options.get("numeric"))
            else column.map(as_label).to_numpy(object)
            for name, column in cells.items()
        }
    )


def by_step(rows: pd.DataFrame, bins: Bins, log: Log) -> pd.DataFrame:
    result = {}
    for name, column in rows.reset_index(drop=True).items():
        numbers = pd.to_numeric(column, errors="coerce")
        has_fractions = (numbers % 1 > 0).any() and (numbers.notna() | (column == "")).all()
        if column.dtype.kind == "f" or has_fractions:
            result[name] = pd.Series(_means(name, numbers.to_numpy(float), bins, log))
        else:
            result[name] = _commonest(name, column, bins, log)
    return pd.DataFrame(result)


def _means(name: str, values: Array, bins: Bins, log: Log) -> Array:
    means = pd.Series(values).groupby(bins.steps).mean().reindex(range(len(bins.labels)))
    if means.isna().all():
        raise ValueError(f"the covariate {name!r} has no numbers")
    if blank := int(means.isna().sum()):
        log.warn(
            f"{name!r} has no value in {counted(blank, bins.unit)}, so it is interpolated there"
        )
    return interpolated(means.to_numpy())


def _commonest(name: str, column: pd.Series, bins: Bins, log: Log) -> pd.Series:
    codes, levels = pd.factorize(column.replace("", BLANK))
    votes = sparse.csr_array(
        (np.ones(len(codes)), (bins.steps, codes)), (len(bins.labels), len(levels))
    )
    n_labels = np.diff(votes.indptr)
    if mixed := int((n_labels > 1).sum()):
        log.warn(
            f"{name!r} has several labels in {counted(mixed, bins.unit)}, which take the commonest"
        )
    winners = np.where(n_labels > 0, votes.argmax(axis=1), np.bincount(codes).argmax())
    chosen = pd.Series(levels[winners])
    numbers = pd.to_numeric(chosen, errors="coerce")
    return numbers if (numbers.notna() | (chosen == BLANK)).all() else chosen
