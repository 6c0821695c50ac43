"""Reads a saved fit, trusting nothing in it: every shape and index is checked."""

import json
import zipfile
from dataclasses import replace
from typing import IO, Any

import numpy as np
import pandas as pd
from scipy import sparse

from gpdpfa._checks import MAX_COUNT, one_of, positive, switch, whole
from gpdpfa._data.covariates import (
    LARGEST_NUMBER,
    MONTH_DAYS,
    Covariate,
    categorical,
    numeric,
    slope_effects,
)
from gpdpfa._data.observations import MISSING, Data, unmarked
from gpdpfa._data.reading import Reading
from gpdpfa._data.rows import Rows
from gpdpfa._data.validation import check_exposure, check_lengths
from gpdpfa._machine import require_memory
from gpdpfa._reading.formats.input_file import opened
from gpdpfa._reading.formats.npz import UNREADABLE, StoredArray
from gpdpfa._sampling.chain import ENDS_CELL, Chain, Detail, Draw
from gpdpfa._sampling.fit import Fit
from gpdpfa._sampling.sampler import n_loadings, with_seasons
from gpdpfa._sampling.settings import Prior, Schedule, Setting
from gpdpfa._sampling.shards import Shards
from gpdpfa._storage import label_codec
from gpdpfa._storage.archive import FORMAT, VERSION
from gpdpfa._types import Array, PathLike

# By version: the keys that it added to the header, and what an older file implies.
ADDED_IN: dict[int, dict[str, Any]] = {
    # A burn-in of version 1 had no search, and resumes without one.
    2: {"n_search": 0, "is_log": False, "notes": [], "reading": None, "covariates": []},
    3: {"ceiling": None, "stops_early": False, "listed_numbers": []},
    5: {"settings": {}, "masked_zeros": None},
}


def load_fit(path: PathLike, shards: Shards) -> tuple[Fit, dict[str, Any]]:
    """The fit, with this rank's features only, and the file's header."""
    with opened(path) as source, source.content.open("rb") as file:
        return _read(file, str(path), shards, keeps_details=True)


def check_opens(file: IO[bytes], name: str, shards: Shards) -> None:
    """Raises what `load_fit` would, while it holds one draw at a time."""
    _read(file, name, shards, keeps_details=False)


def _read(
    file: IO[bytes], name: str, shards: Shards, *, keeps_details: bool
) -> tuple[Fit, dict[str, Any]]:
    try:
        archive = zipfile.ZipFile(file)
        header = json.loads(archive.read("header.json"))
        _require(header["format"] == FORMAT, "format")
        version = whole("version", header["version"])
    except UNREADABLE:
        raise ValueError(f"{name} is not a gpdpfa model, or is truncated or damaged") from None
    if version > VERSION:
        raise ValueError(
            f"{name} has format version {version}, newer than the {VERSION} that this release "
            "reads; upgrade gpdpfa"
        )
    if shards.size > 1 and header.get("prior", {}).get("tensor"):
        raise ValueError(f"{name} is a tensor, which cannot be combined with MPI")
    try:
        for later, implied in ADDED_IN.items():
            header = implied | header if version < later else header
        return _Reader(archive, header, shards, keeps_details).fit(), header
    except UNREADABLE as error:
        raise ValueError(f"{name} is a damaged gpdpfa model: {error}") from None


def _require(condition: object, name: str) -> None:
    if not condition:
        raise ValueError(f"{name} has an impossible shape or value")


def _within(array: Array, low: float, high: float) -> bool:
    return bool(array.size == 0 or (array.min() >= low and array.max() <= high))


def _starts(sizes: Array) -> Array:
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


class _Reader:
    def __init__(
        self, archive: zipfile.ZipFile, header: dict[str, Any], shards: Shards, keeps_details: bool
    ) -> None:
        self.keeps_details = keeps_details
        self.archive = archive
        self.header = header
        self.shards = shards
        self.prior = Prior(**header["prior"])
        self.schedule = Schedule(**header["schedule"])
        (self.n_features,) = StoredArray(archive, "data/sizes", "iu").shape
        self.feature_shards = Shards() if self.prior.rows else shards
        self.own = self.feature_shards.feature_range(self.n_features)
        self.members = set(archive.namelist())
        self.data = self._data()
        with_seasons(self.data, self.prior)  # For its checks
        self.n_levels = [len(one.levels) for one in categorical(self.data.covariates)]
        self.n_effects = sum(self.n_levels)
        self.n_numeric = len(numeric(self.data.covariates))

    def fit(self) -> Fit:
        header = self.header
        chains = [self._chain(f"chain{i}", entry) for i, entry in enumerate(header["chains"])]
        _require(chains, "chains")
        level = header["initial_level"]
        reported = header["reported_chain"]
        fit = Fit(
            self.data,
            self.prior,
            self.schedule,
            seed=whole("seed", header["seed"], 0, 2**64 - 1),
            max_draw_memory=positive("max_draw_memory", header["max_draw_memory"]),
            chains=chains,
            settings={
                name: Setting(tuple(value) if isinstance(value, list) else value, str(reason))
                for name, (value, reason) in header["settings"].items()
            },
            initial_level=None if level is None else positive("initial_level", level),
            n_search=whole("n_search", header["n_search"], 0, self.schedule.n_burnin),
            ceiling=header["ceiling"] and Schedule(**header["ceiling"]),
            stops_early=switch("stops_early", header["stops_early"]),
            shards=self.shards,
        )
        if reported is not None:
            fit.reported_chain = whole("reported_chain", reported, 0, len(chains) - 1)
        last = self.prior.n_factors - 1
        numbers = [
            [whole("a factor's number", k, -1, last) for k in own]
            for own in header["listed_numbers"]
        ]
        if numbers and np.shape(numbers) != (len(fit.chains), last + 1):
            raise ValueError("the factors' numbers do not fit the chains")
        return replace(
            fit,
            factor_order=[whole("factor", k, 0, last) for k in header["factor_order"]],
            listed_numbers=numbers,
        )

    def _array(self, name: str, shape: tuple[int, ...], kinds: str = "f", low: float = 0) -> Array:
        stored = StoredArray(self.archive, name, kinds)
        _require(stored.shape == shape, name)
        array = stored.read().reshape(shape)
        _require(
            _within(array, low, float(np.finfo(np.float32).max) if array.itemsize < 8 else 1e308),
            name,
        )
        return array

    def _runs(self, folder: str, limit: int, kinds: dict[str, str], length: int) -> list[Array]:
        """This rank's sizes, indices below `limit`, and their values."""
        own = self.own if self.feature_shards.size > 1 else range(length)
        sizes = self._array(f"{folder}/sizes", (length,), "iu")
        _require(_within(sizes, 0, limit), f"{folder}/sizes")
        start, stop, total = (int(sizes[:end].sum()) for end in (own.start, own.stop, length))
        parts = [
            StoredArray(self.archive, f"{folder}/{name}", kind) for name, kind in kinds.items()
        ]
        _require(all(part.shape == (total,) for part in parts), folder)
        indices, values = (part.read(start, stop) for part in parts)
        _require(_within(indices, 0, limit - 1) and values.all(), folder)
        return [sizes[own.start : own.stop].copy(), indices, values]

    def _by_feature(self, folder: str) -> dict[str, Array]:
        kinds = {"factors": "iu", "counts": "iu"}
        length = n_loadings(self.data, self.prior)
        sizes, factors, counts = self._runs(folder, self.prior.n_factors, kinds, length)
        _require(_within(counts, 1, MAX_COUNT), f"{folder}/counts")
        q: Array = np.zeros(0, np.float32)
        if self.prior.bursts:
            q = self._array(f"{folder}/log_dispersions", (self.n_features,), low=1e-7)
            _require(_within(q, 0, 41), f"{folder}/log_dispersions")
        return {
            "sizes": sizes,
            "factors": factors,
            "counts": counts,
            "log_dispersions": q[self.own.start : self.own.stop],
        }

    def _tables(self, folder: str, **rows: int) -> dict[str, Array]:
        """With a column for each factor. Those without rows are not stored."""
        shapes = {name: (n, self.prior.n_factors) for name, n in rows.items()}
        return {
            n: self._array(f"{folder}/{n}", s) if s[0] else np.zeros(s) for n, s in shapes.items()
        }

    def _slopes(self, folder: str) -> Array:
        shape = (self.n_numeric, self.prior.n_factors)
        return self._array(f"{folder}/slopes", shape, low=-1e30) if shape[0] else np.zeros(shape)

    def _covariates(self, n_steps: int) -> tuple[Covariate, ...]:
        result = []
        for number, entry in enumerate(self.header["covariates"]):
            levels = pd.Index(entry["levels"], dtype=object)
            scale = entry.get("scale")
            if scale is not None:
                levels = levels.astype(float)
                scale = (float(scale[0]), positive("scale", scale[1]))
                _require(_within(abs(np.append(levels, scale)), 0, LARGEST_NUMBER), "a covariate")
            codes = self._array(f"data/covariate{number}", (n_steps,), "i")
            covariate = Covariate(
                str(entry["name"]),
                levels,
                codes,
                whole("a period", entry["period"], 0),
                str(entry["country"]),
                bool(entry.get("by_last_day")),
                scale,
            )
            # A month's levels are its days, however many steps it has.
            n_phases = MONTH_DAYS if covariate.is_monthly else covariate.period
            _require(
                _within(codes, 0, len(levels) - 1) and n_phases in {0, len(levels)}, "a covariate"
            )
            result.append(covariate)
        return tuple(result)

    def _coverage(self, observed: Array) -> Array:
        if "data/coverage.npy" not in self.members:
            return 1.0 * observed
        coverage = self._array("data/coverage", observed.shape, low=1e-300)
        _require(_within(coverage, 0, 1), "data/coverage")
        return np.asarray(coverage * observed)

    def _partial_gaps(self, observed: Array) -> sparse.csc_array | None:
        if "data/unseen/sizes.npy" not in self.members:
            return None
        sizes, rows, shares = self._runs(
            "data/unseen", len(observed), {"steps": "iu", "shares": "f"}, self.n_features
        )
        _require(_within(shares, 1e-30, 1) and observed[rows].all(), "data/unseen")
        return sparse.csc_array((shares, rows, _starts(sizes)), (len(observed), len(sizes)))

    def _data(self) -> Data:
        steps, features = (
            label_codec.from_json(json.loads(self.archive.read(f"{axis}.json")))
            for axis in ("steps", "features")
        )
        n_steps = whole("the number of steps", len(steps))
        _require(len(features) == self.n_features, "features.json")
        observed = self._array("data/observed", (n_steps,), "b")
        exposure = check_exposure(self._array("data/exposure", (n_steps,)), pd.RangeIndex(n_steps))
        sizes, rows, counts = self._runs(
            "data", n_steps, {"steps": "iu", "counts": "iu"}, self.n_features
        )
        _require(_within(counts, MISSING, 1 if self.prior.binary else MAX_COUNT), "data/counts")
        _require(observed[rows].all() and exposure[observed].all(), "data/observed")
        marked = sparse.csc_array(
            (counts.astype(np.int64, copy=False), rows, _starts(sizes)), (n_steps, len(sizes))
        )
        return Data(
            **unmarked(marked, self._partial_gaps(observed)),
            coverage=self._coverage(observed),
            given_exposure=exposure,
            lengths=check_lengths(StoredArray(self.archive, "data/lengths", "i").read(), n_steps),
            step_labels=steps,
            feature_labels=features[self.own.start : self.own.stop],
            n_features=self.n_features,
            first_feature=self.own.start,
            unit=str(self.header["unit"]),
            covariates=self._covariates(n_steps),
            masked_zeros=self.header["masked_zeros"]
            and one_of("masked_zeros", self.header["masked_zeros"], ("steps", "cells")),
            is_log=bool(self.header["is_log"]),
            notes=tuple(map(str, self.header["notes"])),
            reading=Reading.of(self.header["reading"]),
            rows=self._rows(observed) if self.prior.rows or "rows.json" in self.members else None,
        )

    def _rows(self, observed: Array) -> Rows:
        """Every rank has all of them."""
        named = json.loads(self.archive.read("rows.json"))
        labels = label_codec.from_json(named["labels"])
        excerpts = None if named["excerpts"] is None else pd.Index(named["excerpts"], dtype="str")
        _require(excerpts is None or len(excerpts) == len(labels), "rows.json")
        steps, sizes = (self._array(f"rows/{n}", (len(labels),), "i") for n in ("steps", "sizes"))
        _require(
            _within(steps, 0, len(observed) - 1) and observed[steps[sizes > 0]].all(), "rows/steps"
        )
        starts = _starts(sizes)
        features = self._array("rows/features", (starts[-1],), "u")
        counts = self._array("rows/counts", (starts[-1],), "u", low=1)
        most = 1 if self.prior.takes_ones and self.prior.rows else MAX_COUNT
        _require(_within(features, 0, self.n_features - 1) and _within(counts, 1, most), "rows")
        cells = sparse.csr_array((counts, features, starts), (len(labels), self.n_features))
        return Rows(cells, steps.astype(np.intp), labels, excerpts).with_cells(cells)

    def _chain(self, folder: str, entry: dict[str, Any]) -> Chain:
        sweeps = whole("sweeps", entry["sweeps"], 0)
        if sweeps == 0:
            return Chain()
        draws = self._draws(folder, self.schedule.draws_by(sweeps))
        _require(not draws or entry["details"][0] == 0, f"{folder}'s list of details")
        linked = self.prior.n_factors * self.prior.transitions
        for number in entry["details"]:
            place = f"{folder}/draw{number}"
            tables = self._tables(place, effects=self.n_effects, transitions=linked)
            detail = Detail(
                self._strengths(place),
                slopes=self._slopes(place),
                **tables,
                **self._by_feature(place),
            )
            draws[number].detail = detail if self.keeps_details else None
        scores = [float(score) for score in entry.get("scores", [])]
        state = self._state(f"{folder}/state") | {"sweeps": sweeps}
        if self.prior.rows:
            state["sums"] = self._state(f"{folder}/sums") | {"sweeps": sweeps}
            state["clusters"] = self._clusters(f"{folder}/state/clusters")
        return Chain(state, draws, scores)

    def _clusters(self, name: str) -> Array:
        """The sampler checks them against the rows."""
        clusters = StoredArray(self.archive, name, "u").read()
        _require(clusters.ndim == 1 and clusters.dtype == np.uint32, name)
        return clusters

    def _strengths(self, folder: str) -> Array:
        shape = (self.data.n_steps, self.prior.n_factors)
        if self.header["version"] < 4:
            return self._array(f"{folder}/strengths", shape)
        size = shape[0] * shape[1]
        bits = self._array(f"{folder}/has_strength", (-(-size // 8),), "u")
        places = np.flatnonzero(np.unpackbits(bits, count=size).view(bool))
        require_memory({f"{folder}/strengths": 4.0 * size})
        strengths = np.zeros(size, np.float32)
        values = self._array(f"{folder}/strengths", places.shape)
        _require(values.dtype == np.float32, f"{folder}/strengths")
        strengths[places] = values
        return strengths.reshape(shape)

    def _tokens(self, folder: str) -> Array:
        """Those of this rank's cells. The sampler checks them against the counts."""
        if self.header["version"] < 3:
            return np.zeros(0, np.uint16)
        tokens = StoredArray(self.archive, f"{folder}/tokens", "u").read()
        _require(tokens.ndim == 1 and tokens.dtype == np.uint16, f"{folder}/tokens")
        if len(tokens) == 0:
            return tokens
        sizes = self._array("data/sizes", (self.n_features,), "iu")
        bounds = np.append(0, np.flatnonzero(tokens >= ENDS_CELL) + 1)
        _require(len(bounds) == sizes.sum() + 1, f"{folder}/tokens")
        start, stop = bounds[_starts(sizes)[[self.own.start, self.own.stop]]]
        return tokens[start:stop].copy()

    def _state(self, folder: str) -> dict[str, Any]:
        n_steps = self.data.n_steps
        n_factors = self.prior.n_factors
        n_sequences = len(self.data.lengths)
        linked = int(self.prior.transitions)
        n_covariates = len(self.n_levels)
        rows = {"lambda": 1, "theta0": n_sequences, "theta": n_steps, "effects": self.n_effects}
        state: dict[str, Any] = {"pool_shape": 10.0, "pool_mean": 1.0, "effect_shapes": np.zeros(0)}
        state |= self._tables(folder, **rows, transitions=n_factors * linked, popularity=linked)
        state |= self._by_feature(folder) | {"tokens": self._tokens(folder), "eta": self.prior.eta}
        positives = {"c": (), "c0": (n_sequences,), "c_t": (n_steps,)}
        if self.header["version"] > 1:
            positives |= {"pool_shape": (), "pool_mean": ()}
        if self.prior.learn_eta:
            positives["eta"] = ()
        state["factor_eta"] = np.zeros((0, 0))
        if self.prior.eta_per_factor:
            positives["factor_eta"] = (1, n_factors)
        if n_covariates:
            positives["effect_shapes"] = (n_covariates,)
        state |= {
            "slopes": self._slopes(folder),
            "slope_means": np.zeros(0),
            "slope_precisions": np.zeros(0),
        }
        if self.n_numeric:
            state["slope_means"] = self._array(
                f"{folder}/slope_means", (self.n_numeric,), low=-1e30
            )
            positives["slope_precisions"] = (self.n_numeric,)
        state["gamma0"] = float(self._array(f"{folder}/gamma0", ()))
        for name, shape in positives.items():
            state[name] = self._array(f"{folder}/{name}", shape)[()]
            _require(np.all(state[name] > 0), f"{folder}/{name}")
        _require(not (self._step_rates(state) > 2 * MAX_COUNT).any(), f"{folder}/theta")
        return state

    def _step_rates(self, state: dict[str, Any]) -> Array:
        """A tiny effect may hide a huge theta, so only their product has a limit."""
        covariates = self.data.covariates
        theta = state["theta"]
        with np.errstate(over="ignore", invalid="ignore"):
            starts = _starts(np.array(self.n_levels, int))
            for first, covariate in zip(starts, categorical(covariates), strict=False):
                theta = theta * state["effects"][first + covariate.codes]
            if numbers := [covariate.standardised for covariate in numeric(covariates)]:
                theta = theta * slope_effects(np.transpose(numbers) @ state["slopes"])
            return np.asarray(self.data.exposure * (theta @ state["lambda"][0]))

    def _draws(self, folder: str, count: int) -> list[Draw]:
        if count == 0:
            return []
        n_sequences = len(self.data.lengths)
        n_factors = self.prior.n_factors
        rates = n_sequences + (
            n_sequences if self.prior.dynamics == "shared" else self.data.n_steps
        )
        folder += "/traces"
        traces = {
            "gamma0": self._array(f"{folder}/gamma0", (count,)),
            "c": self._array(f"{folder}/c", (count,)),
            "c_t": self._array(f"{folder}/c_t", (count, rates)),
            "lambda": self._array(f"{folder}/lambda", (count, n_factors)),
            "totals": self._array(f"{folder}/totals", (count, n_factors), "i"),
            "log_likelihood": self._array(f"{folder}/log_likelihood", (count,), low=-np.inf),
        }
        optional = {
            "effect_shapes": (self.n_levels, (count, len(self.n_levels))),
            "eta": (self.prior.learn_eta, (count,)),
            "factor_eta": (self.prior.eta_per_factor, (count, n_factors)),
            "concentration": (self.prior.rows, (count,)),
            "burst_sizes": (self.prior.bursts, (count, n_factors)),
            **dict.fromkeys(
                ("pool_shape", "pool_mean"), (self.prior.dynamics == "pooled", (count,))
            ),
        }
        traces |= {
            n: self._array(f"{folder}/{n}", shape, low=1e-300)
            for n, (on, shape) in optional.items()
            if on
        }
        if self.n_numeric:
            traces["slope_means"] = self._array(
                f"{folder}/slope_means", (count, self.n_numeric), low=-1e30
            )
        sizes = self._array(f"{folder}/nbytes", (count,), "i")
        return [
            Draw({name: trace[i] for name, trace in traces.items()}, int(sizes[i]), None)
            for i in range(count)
        ]
