"""Writes a fit in the format that docs/saved-format.md describes."""

import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import asdict
from typing import Any

import numpy as np

from gpdpfa._data.labels import joined
from gpdpfa._sampling.chain import TRACES, Chain
from gpdpfa._sampling.fit import Fit
from gpdpfa._storage import label_codec
from gpdpfa._storage.archive import atomic_file, write_array, write_json
from gpdpfa._types import Array, PathLike

FORMAT = "gpdpfa"
VERSION = 1
BY_FEATURE = ("sizes", "factors", "counts")
STATE_ARRAYS = ("gamma0", "c", "lambda", "theta0", "theta", "c0", "c_t")


def save(path: PathLike, fit: Fit, estimator: str, parameters: dict[str, Any]) -> None:
    """Under MPI, rank 0 writes and holds one other rank's piece of one array at a time."""
    if fit.catch_up is not None:
        fit.catch_up()
    shards = fit.shards
    labels = list(shards.to_first(fit.data.feature_labels))
    with ExitStack() as stack:
        archive = None
        with shards.together():
            if shards.rank == 0:
                file = stack.enter_context(atomic_file(path))
                archive = stack.enter_context(zipfile.ZipFile(file, "w"))
                features = joined(labels)
                write_json(archive, "header.json", _header(fit, estimator, parameters))
                write_json(archive, "steps.json", label_codec.to_json(fit.data.step_labels))
                write_json(archive, "features.json", label_codec.to_json(features))
        for name, array, is_sharded in _arrays(fit):
            shape = (sum(shards.everyones(len(array))),) if is_sharded else array.shape
            pieces = shards.to_first(array) if is_sharded else iter([array])
            with shards.together():
                try:
                    if archive is not None:
                        write_array(archive, name, array.dtype, shape, pieces)
                finally:
                    # This is where the other ranks send, and they wait even if the disk is full.
                    for _ in pieces:
                        pass
        with shards.together():
            stack.close()


def _header(fit: Fit, estimator: str, parameters: dict[str, Any]) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "version": VERSION,
        "estimator": estimator,
        "parameters": parameters,
        "prior": asdict(fit.prior),
        "schedule": asdict(fit.schedule),
        "seed": fit.seed,
        "max_draw_memory": fit.max_draw_memory,
        "initial_level": fit.initial_level,
        "reported_chain": fit.reported_chain,
        "factor_order": fit.factor_order,
        "unit": fit.data.unit,
        "chains": [
            {
                "sweeps": chain.sweeps,
                "details": [i for i, draw in enumerate(chain.draws) if draw.detail is not None],
            }
            for chain in fit.chains
        ],
    }


def _arrays(fit: Fit) -> Iterator[tuple[str, Array, bool]]:
    """Name, content, and whether each rank holds a run of it."""
    data = fit.data
    yield "data/exposure", data.given_exposure, False
    yield "data/observed", data.observed, False
    yield "data/lengths", data.lengths, False
    yield "data/sizes", np.diff(data.starts), True
    yield "data/steps", data.steps, True
    yield "data/counts", data.counts, True
    for number, chain in enumerate(fit.chains):
        for name, array, is_sharded in _chain_arrays(chain):
            yield f"chain{number}/{name}", array, is_sharded


def _chain_arrays(chain: Chain) -> Iterator[tuple[str, Array, bool]]:
    if chain.state is not None and chain.sweeps > 0:
        for name in STATE_ARRAYS + BY_FEATURE:
            yield f"state/{name}", np.asarray(chain.state[name]), name in BY_FEATURE
    if chain.draws:
        yield "traces/nbytes", np.array([draw.nbytes for draw in chain.draws], np.int64), False
        for name in TRACES:
            yield f"traces/{name}", np.array([draw.traces[name] for draw in chain.draws]), False
    for number, draw in enumerate(chain.draws):
        if draw.detail is not None:
            for name, array in vars(draw.detail).items():
                yield f"draw{number}/{name}", array, name in BY_FEATURE
