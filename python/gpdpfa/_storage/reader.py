"""Reads a saved fit, trusting nothing in it: every shape and index is checked."""

import json
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpdpfa._checks import MAX_COUNT, positive, whole
from gpdpfa._data.observations import MISSING, Data, check_exposure, check_lengths
from gpdpfa._sampling.chain import Chain, Detail, Draw
from gpdpfa._sampling.fit import Fit
from gpdpfa._sampling.settings import Prior, Schedule
from gpdpfa._sampling.shards import Shards
from gpdpfa._storage import label_codec
from gpdpfa._storage.writer import FORMAT, VERSION
from gpdpfa._types import Array, PathLike
from gpdpfa.io._npz import UNREADABLE, StoredArray


def load_fit(path: PathLike, shards: Shards) -> tuple[Fit, dict[str, Any]]:
    """The fit, with this rank's features only, and the file's header."""
    with Path(path).open("rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            header = json.loads(archive.read("header.json"))
            _require(header["format"] == FORMAT, "format")
            version = whole("version", header["version"])
        except UNREADABLE:
            raise ValueError(f"{path} is not a gpdpfa model, or is truncated or damaged") from None
        if version > VERSION:
            raise ValueError(
                f"{path} has format version {version}, newer than the {VERSION} that this release "
                "reads; upgrade gpdpfa"
            )
        try:
            return _Reader(archive, header, shards).fit(), header
        except UNREADABLE as error:
            raise ValueError(f"{path} is a damaged gpdpfa model: {error}") from None


def _require(condition: object, name: str) -> None:
    if not condition:
        raise ValueError(f"{name} has an impossible shape or value")


def _within(array: Array, low: float, high: float) -> bool:
    return bool(array.size == 0 or (array.min() >= low and array.max() <= high))


class _Reader:
    def __init__(self, archive: zipfile.ZipFile, header: dict[str, Any], shards: Shards) -> None:
        self.archive, self.header, self.shards = archive, header, shards
        self.prior = Prior(**header["prior"])
        self.schedule = Schedule(**header["schedule"])
        (self.n_features,) = StoredArray(archive, "data/sizes", "iu").shape
        self.own = shards.feature_range(self.n_features)
        self.data = self._data()

    def fit(self) -> Fit:
        header = self.header
        chains = [self._chain(f"chain{i}", entry) for i, entry in enumerate(header["chains"])]
        _require(chains, "chains")
        level, reported = header["initial_level"], header["reported_chain"]
        fit = Fit(
            self.data,
            self.prior,
            self.schedule,
            seed=whole("seed", header["seed"], 0, 2**64 - 1),
            max_draw_memory=positive("max_draw_memory", header["max_draw_memory"]),
            chains=chains,
            initial_level=None if level is None else positive("initial_level", level),
            shards=self.shards,
        )
        if reported is not None:
            fit.reported_chain = whole("reported_chain", reported, 0, len(chains) - 1)
        last = self.prior.n_factors - 1
        return replace(
            fit, factor_order=[whole("factor", k, 0, last) for k in header["factor_order"]]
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

    def _ragged(self, folder: str, index: str, limit: int, low: int) -> tuple[Array, Array, Array]:
        """This rank's sizes, indices below `limit`, and counts of at least `low`."""
        sizes = self._array(f"{folder}/sizes", (self.n_features,), "iu")
        _require(_within(sizes, 0, limit), f"{folder}/sizes")
        start, stop, total = (
            int(sizes[:end].sum()) for end in (self.own.start, self.own.stop, self.n_features)
        )
        parts = [StoredArray(self.archive, f"{folder}/{name}", "iu") for name in (index, "counts")]
        _require(all(part.shape == (total,) for part in parts), folder)
        indices, counts = (part.read(start, stop) for part in parts)
        _require(_within(indices, 0, limit - 1) and _within(counts, low, MAX_COUNT), folder)
        _require(counts.all(), f"{folder}/counts")
        return sizes[self.own.start : self.own.stop].copy(), indices, counts

    def _data(self) -> Data:
        steps, features = (
            label_codec.from_json(json.loads(self.archive.read(f"{axis}.json")))
            for axis in ("steps", "features")
        )
        n_steps = whole("the number of steps", len(steps))
        _require(len(features) == self.n_features, "features.json")
        observed = self._array("data/observed", (n_steps,), "b")
        exposure = check_exposure(self._array("data/exposure", (n_steps,)), n_steps)
        sizes, rows, counts = self._ragged("data", "steps", n_steps, MISSING)
        _require(observed[rows].all() and exposure[observed].all(), "data/observed")
        return Data(
            starts=np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)]),
            steps=rows.astype(np.int32, copy=False),
            counts=counts.astype(np.int64, copy=False),
            given_exposure=exposure,
            observed=observed,
            lengths=check_lengths(StoredArray(self.archive, "data/lengths", "i").read(), n_steps),
            step_labels=steps,
            feature_labels=features[self.own.start : self.own.stop],
            n_features=self.n_features,
            first_feature=self.own.start,
            unit=str(self.header["unit"]),
        )

    def _chain(self, folder: str, entry: dict[str, Any]) -> Chain:
        sweeps = whole("sweeps", entry["sweeps"], 0)
        if sweeps == 0:
            return Chain()
        draws = self._draws(folder, self.schedule.draws_by(sweeps))
        _require(not draws or entry["details"][0] == 0, f"{folder}'s list of details")
        shape = (self.data.n_steps, self.prior.n_factors)
        for number in entry["details"]:
            draws[number].detail = Detail(
                self._array(f"{folder}/draw{number}/strengths", shape),
                *self._ragged(f"{folder}/draw{number}", "factors", shape[1], 1),
            )
        return Chain(self._state(f"{folder}/state") | {"sweeps": sweeps}, draws)

    def _state(self, folder: str) -> dict[str, Any]:
        n_steps, n_factors = self.data.n_steps, self.prior.n_factors
        n_sequences = len(self.data.lengths)
        shapes = {
            "lambda": (1, n_factors),
            "theta0": (n_sequences, n_factors),
            "theta": (n_steps, n_factors),
            "c0": (n_sequences,),
            "c_t": (n_steps,),
        }
        sizes, factors, counts = self._ragged(folder, "factors", n_factors, 1)
        state: dict[str, Any] = {
            **{name: float(self._array(f"{folder}/{name}", ())) for name in ("gamma0", "c")},
            **{name: self._array(f"{folder}/{name}", shape) for name, shape in shapes.items()},
            **{"sizes": sizes, "factors": factors, "counts": counts},
        }
        for name in ("c", "c0", "c_t"):
            _require(np.all(state[name] > 0), f"{folder}/{name}")
        with np.errstate(over="ignore"):
            rates = self.data.exposure * (state["theta"] @ state["lambda"][0])
        _require(not (rates > 2 * MAX_COUNT).any(), f"{folder}/theta")
        return state

    def _draws(self, folder: str, count: int) -> list[Draw]:
        if count == 0:
            return []
        n_sequences, n_factors = len(self.data.lengths), self.prior.n_factors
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
        sizes = self._array(f"{folder}/nbytes", (count,), "i")
        return [
            Draw({name: trace[i] for name, trace in traces.items()}, int(sizes[i]), None)
            for i in range(count)
        ]
