"""The blend's expected counts in the fitted steps: as a grid, or at listed cells."""

from collections.abc import Iterator

import numpy as np

from gpdpfa._machine import chunks
from gpdpfa._posterior.draws import columns_at
from gpdpfa._posterior.factors import grid
from gpdpfa._posterior.summaries import Posterior
from gpdpfa._predict.blend.given_step import given_step
from gpdpfa._predict.blend.within import Within
from gpdpfa._sampling.fit import Fit
from gpdpfa._sorting import in_order
from gpdpfa._types import Array


def are_blended(fit: Fit) -> bool:
    """Whether it has gaps for the blend. That knows nothing of what leads to what."""
    has_gaps = fit.data.missing.nnz or not fit.data.observed.all()
    return bool(has_gaps) and not fit.prior.transitions


def fill(means: Array, posterior: Posterior, steps: Array, features: Array) -> None:
    """Puts the blend's values into the unobserved cells of a grid."""
    data = posterior.fit.data
    if (is_unobserved := ~data.observed[steps]).any():
        means[is_unobserved] = expected(posterior, steps[is_unobserved], features)
    rows, columns = columns_at(data.missing, data.feature_labels, features)[steps].nonzero()
    means[rows, columns] = expected_at(posterior, steps[rows], features[columns])


def fill_at(means: Array, posterior: Posterior, steps: Array, features: Array) -> None:
    """The same, for two lists of one length."""
    data = posterior.fit.data
    positions = posterior.positions_of(features)
    is_gap = ~data.observed[steps]
    if (is_listed := positions >= 0).any():
        is_gap[is_listed] |= data.missing[steps[is_listed], positions[is_listed]]
    means[is_gap] = expected_at(posterior, steps[is_gap], features[is_gap])


def expected(posterior: Posterior, steps: Array, features: Array) -> Array:
    result = grid(len(steps), len(features))
    for places, means in grids(posterior, steps, features):
        result[:, places] = means
    return result


def expected_at(posterior: Posterior, steps: Array, features: Array) -> Array:
    """For two lists of one length."""
    positions, has_history = _with_history(posterior, features)
    result = np.zeros(len(steps))
    result[~has_history] = posterior.expected_at(steps[~has_history], features[~has_history])
    if not has_history.any():
        return result
    cells = np.flatnonzero(has_history)
    cells = cells[in_order(positions[cells] * posterior.fit.data.n_steps + steps[cells])]
    is_thick = posterior.derived(Within.of).history.is_thick[positions[cells]]
    thick = cells[is_thick]
    thin = cells[~is_thick]
    result[thin] = of_thin_cells(posterior, steps[thin], positions[thin])
    # A thick feature is smoothed over all its steps anyway.
    used_steps, rows = np.unique(steps[thick], return_inverse=True)
    used, columns = np.unique(positions[thick], return_inverse=True)
    for places, means in grids(posterior, used_steps, used):
        part = slice(*np.searchsorted(columns, [places[0], places[-1] + 1]))
        result[thick[part]] = means[rows[part], columns[part] - places[0]]
    return result


def of_thin_cells(posterior: Posterior, steps: Array, features: Array) -> Array:
    result = np.zeros(len(steps))
    for part, cells in posterior.derived(Within.of).lists(steps, features):
        result[part] = given_step(posterior, cells)
    return result


def from_other_steps(posterior: Posterior, features: Array) -> Array:
    """All steps x features: what each cell was expected to hold, had its step not been seen."""
    data = posterior.fit.data
    result = grid(data.n_steps, len(features))
    if len(posterior.factors):
        for places, cells in posterior.derived(Within.of).grids(np.arange(data.n_steps), features):
            result[:, places] = cells.counts(data.given_exposure[:, None]).mean
    return result


def grids(posterior: Posterior, steps: Array, features: Array) -> Iterator[tuple[Array, Array]]:
    """Places among the features, and steps x those."""
    positions, has_history = _with_history(posterior, features)
    places = np.flatnonzero(~has_history)
    for part in chunks(len(places), len(steps)):
        yield places[part], posterior.expected(steps, features[places[part]])
    if len(places := np.flatnonzero(has_history)) and len(steps):
        for some, cells in posterior.derived(Within.of).grids(steps, positions[places]):
            yield places[some], given_step(posterior, cells)


def _with_history(posterior: Posterior, features: Array) -> tuple[Array, Array]:
    """Their positions, and which have a history of their own. A tensor's combination that has not
    occurred has none, and nor has any feature of a fit without factors."""
    positions = posterior.positions_of(features)
    return positions, (positions >= 0) & bool(len(posterior.factors))
