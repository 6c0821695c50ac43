"""Seasonal indices and covariates' effects, by the ratio to a moving average.

Counts and offsets are steps x series. A feature's offsets hold the total's pattern, so an index
that is shrunk to 1 is shrunk to the total's.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter1d
from scipy.special import kl_div, softmax

from gpdpfa._data.covariates import Covariate
from gpdpfa._predict.blend import outliers
from gpdpfa._predict.blend.outliers import robust_weights
from gpdpfa._predict.blend.smoothing import FOREVER, centred_level, discounted
from gpdpfa._predict.blend.stacking import stacking_weights
from gpdpfa._types import Array

CYCLE_MEMORIES = (3, FOREVER)
# Both shrink an index to 1.
PRIOR_CYCLES = (0.02, 0.5, 3)
PRIOR_COUNT = 0.3
SMOOTH_FROM = 20  # In a season this long, neighbouring phases are alike.
SMOOTHING = 1
SIZES = (1, 10, 100)  # Of the mean count. They divide the series into groups that share weights.
OWN_EVIDENCE = 0.5  # The power on a series' own likelihood, by which it leaves its group's weights
VALIDATED_CYCLES = 6  # The memory of the validation
AGREEING_CYCLES = 3  # It takes this many to change a rhythm.
EFFECT_DEVIATION = 0.3  # The prior spread of an effect
BACKFITS = 4  # The rounds to find it
# A covariate's level is compared with this many steps around it, or this many times its runs.
SHORTEST_COMPARISON = 15
RUNS_COMPARED = 4


@dataclass(frozen=True)
class Index:
    """What one season or covariate multiplies each series by."""

    held_out: Array  # Steps x series, each without its own count
    fitted: Array
    latest: Array  # Levels x series
    weights: Array | None = None  # Of a season: groups x members


def seasonal_index(
    counts: Array,
    offsets: Array,
    weights: Array,
    season: Covariate,
    both_sides: bool,
    shared: Array | None,
) -> Index:
    """A stack of indices that differ in memory, shrinkage and smoothing. `weights` are the cells'.
    The stacking weights are learned here, unless `shared` has them."""
    cycles = _cycles(season)
    cells = cycles, season.codes
    baseline = offsets * centred_level(weights * counts, weights * offsets, season.period)
    tables = np.zeros((2, cycles.max() + 2, len(season.levels), counts.shape[1]))
    tables[:, *cells] = weights * counts, weights * baseline
    usual = _median_of_cycles(*tables[:, :-1])[cells] * baseline
    deviations = outliers.deviations(counts, usual, usual)
    agreement = robust_weights(outliers.root_errors(counts, usual) / deviations)
    tables[:, *cells] *= agreement
    members = _members(tables, season, both_sides)

    ages = np.arange(len(counts))[::-1] / (VALIDATED_CYCLES * season.period)
    importance = np.ones(len(counts)) if both_sides else np.exp(-ages) * (cycles > 0)
    rows = np.flatnonzero(importance > 0.03)
    predicted = members[:, cycles[rows], season.codes[rows]] * baseline[rows]
    importance = (importance[:, None] * weights * agreement * (baseline > 0))[rows]
    groups = np.digitize(counts.mean(axis=0), SIZES)
    if shared is None:
        shared = stacking_weights(predicted, counts[rows], importance, groups, len(SIZES) + 1)
    own = _own_weights(shared[groups].T, predicted, counts[rows], importance)
    # A series that is new has too few cycles for a rhythm of its own.
    n_seen = np.count_nonzero(baseline, axis=0)
    own[:, n_seen < min(AGREEING_CYCLES * season.period, len(counts) / 2)] = np.eye(len(own), 1)
    index = np.einsum("mcpv,mv->cpv", members, own)
    latest = _with_new_rhythm(index, counts, baseline, weights, season)
    if both_sides:
        return Index(index[cells], index[cells], latest, shared)
    # The latest index is the best for earlier cycles too, unless they had another rhythm.
    fitted = latest[season.codes]
    is_other = abs(outliers.root_errors(usual, fitted * baseline)) > outliers.OUTLIER * deviations
    fitted = np.where(is_other, (usual + PRIOR_COUNT) / (baseline + PRIOR_COUNT), fitted)
    return Index(index[cells], fitted, latest, shared)


def _cycles(season: Covariate) -> Array:
    """For each step, how often its phase has come before."""
    order = np.argsort(season.codes, kind="stable")
    sizes = np.bincount(season.codes)
    cycles = np.empty(len(order), int)
    cycles[order] = np.arange(len(order)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return cycles


def _median_of_cycles(counts: Array, baseline: Array) -> Array:
    """Cycles x phases x series: the ratio that most of the cycles around agree on."""
    flat = len(counts), -1
    medians = outliers.running_median(
        counts.reshape(flat), baseline.reshape(flat), 2 * AGREEING_CYCLES - 1
    )
    return medians.reshape(counts.shape) / (baseline + 1e-100)


def _members(tables: Array, season: Covariate, both_sides: bool) -> Array:
    """Members x cycles x phases x series, each from the other cycles. The last cycle is empty."""
    one_cycle = tables[1].sum(axis=(0, 1)) / np.maximum(np.count_nonzero(tables[1], (0, 1)), 1)
    priors = [cycles * one_cycle + PRIOR_COUNT for cycles in PRIOR_CYCLES]
    members = [np.ones(tables.shape[1:])]
    for memory in CYCLE_MEMORIES:
        forms = [np.array([discounted(table, memory, both_sides) for table in tables])]
        if season.period >= SMOOTH_FROM and not season.is_monthly:
            forms.append(gaussian_filter1d(forms[0], SMOOTHING, axis=2, mode="wrap"))
        members += [(count + p) / (expected + p) for count, expected in forms for p in priors]
    return np.array(members)


def _own_weights(shared: Array, predicted: Array, counts: Array, importance: Array) -> Array:
    """Members x series: the group's weights, updated by each series' quasi-likelihood."""
    deviances = 2 * (kl_div(counts, predicted + 1e-9) * importance).sum(axis=1)
    dispersions = np.maximum(deviances.min(axis=0) / (importance.sum(axis=0) + 1e-9), 1)
    return np.asarray(softmax(np.log(shared) - OWN_EVIDENCE * deviances / (2 * dispersions), 0))


def _with_new_rhythm(
    index: Array, counts: Array, baseline: Array, weights: Array, season: Covariate
) -> Array:
    """Where a phase's last cycles all lie far to one side of its index, they replace it."""
    predicted = index[_cycles(season), season.codes] * baseline
    deviations = outliers.deviations(counts, predicted, predicted)
    earlier = index[max(len(index) - 2 - AGREEING_CYCLES, 0)]
    errors = weights * outliers.root_errors(counts, earlier[season.codes] * baseline) / deviations
    is_recent = _cycles(season.at(slice(None, None, -1)))[::-1] < AGREEING_CYCLES
    into = _sums_by_level(season) * is_recent
    is_far = abs(into @ errors) > outliers.SHIFT * np.sqrt(AGREEING_CYCLES)
    is_agreed = abs(into @ (np.sign(errors) * (abs(errors) > 2))) == AGREEING_CYCLES
    recent = (into @ counts + PRIOR_COUNT) / (into @ baseline + PRIOR_COUNT)
    return np.where(is_far & is_agreed, recent, index[-1])


def covariate_effect(counts: Array, offsets: Array, covariate: Covariate) -> Index:
    """Each level against the steps around it, under a gamma prior."""
    into = _sums_by_level(covariate)
    is_unusual = covariate.codes != np.bincount(covariate.codes).argmax()
    n_runs = np.count_nonzero(is_unusual & (np.diff(covariate.codes, prepend=-1) != 0))
    width = max(SHORTEST_COMPARISON, RUNS_COMPARED * int(is_unusual.sum()) // max(int(n_runs), 1))
    effects = np.ones((len(covariate.levels), counts.shape[1]))
    for _ in range(BACKFITS):
        baseline = offsets * centred_level(counts, offsets * effects[covariate.codes], width)
        errors = outliers.root_errors(counts, baseline * effects[covariate.codes])
        deviations = np.maximum(outliers.usual_size(errors, baseline > 0) / outliers.NINE_TENTHS, 1)
        prior = (deviations / EFFECT_DEVIATION) ** 2
        count = into @ counts + prior
        expected = into @ baseline + prior
        effects = count / expected
    held_out = (count[covariate.codes] - counts) / (expected[covariate.codes] - baseline)
    return Index(held_out, effects[covariate.codes], effects)


def _sums_by_level(covariate: Covariate) -> sparse.csc_array:
    """Levels x steps."""
    return sparse.eye_array(len(covariate.levels), format="csc")[:, covariate.codes]
