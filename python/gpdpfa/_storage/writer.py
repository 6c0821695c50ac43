"""Writes a fit in the format that docs/saved-format.md describes."""

import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import asdict
from typing import Any

import numpy as np
from scipy import sparse

from gpdpfa._data.labels import joined
from gpdpfa._data.rows import Rows
from gpdpfa._sampling.chain import BY_FEATURE, Chain
from gpdpfa._sampling.fit import Fit
from gpdpfa._storage import label_codec
from gpdpfa._storage.archive import FORMAT, VERSION, write_array, write_json
from gpdpfa._storage.files import atomic_file
from gpdpfa._storage.reader import check_opens
from gpdpfa._types import Array, PathLike


def save(path: PathLike, fit: Fit, estimator: str, parameters: dict[str, Any]) -> None:
    """The new file is read back before it takes the old one's place.

    Under MPI, rank 0 writes and holds one other rank's piece of one array at a time.
    """
    if fit.catch_up is not None:
        fit.catch_up()
    shards = fit.shards
    runs = fit.feature_shards
    labels = list(runs.to_first(fit.data.feature_labels))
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
                if fit.data.rows is not None:
                    write_json(archive, "rows.json", _row_labels(fit.data.rows))
        for name, array, is_sharded in _arrays(fit):
            shape = (sum(runs.everyones(len(array))),) if is_sharded else array.shape
            pieces = runs.to_first(array) if is_sharded else iter([array])
            with shards.together():
                try:
                    if archive is not None:
                        write_array(archive, name, array.dtype, shape, pieces)
                finally:
                    # This is where the other ranks send, and they wait even if the disk is full.
                    for _ in pieces:
                        pass
        with shards.together():
            if archive is not None:
                archive.close()
                check_opens(file, f"nothing was saved, since the new {path}", shards)
            stack.close()


def _header(fit: Fit, estimator: str, parameters: dict[str, Any]) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "version": VERSION,
        "estimator": estimator,
        "parameters": parameters,
        "settings": fit.settings,
        "masked_zeros": fit.data.masked_zeros,
        "prior": asdict(fit.prior),
        "schedule": asdict(fit.schedule),
        "seed": fit.seed,
        "max_draw_memory": fit.max_draw_memory,
        "initial_level": fit.initial_level,
        "n_search": fit.n_search,
        "ceiling": fit.ceiling and asdict(fit.ceiling),
        "stops_early": fit.stops_early,
        "reported_chain": fit.reported_chain,
        "factor_order": fit.factor_order,
        "listed_numbers": fit.listed_numbers,
        "unit": fit.data.unit,
        "is_log": fit.data.is_log,
        "notes": fit.data.notes,
        "reading": fit.data.reading.stored(),
        "covariates": [
            {
                "name": c.name,
                "levels": c.levels.tolist(),
                "period": c.period,
                "country": c.country,
                "by_last_day": c.by_last_day,
                "scale": c.scale,
            }
            for c in fit.data.covariates
        ],
        "chains": [
            {
                "sweeps": chain.sweeps,
                "scores": [str(score) for score in chain.scores],  # JSON has no infinity.
                "details": [i for i, draw in enumerate(chain.draws) if draw.detail is not None],
            }
            for chain in fit.chains
        ],
    }


def _row_labels(rows: Rows) -> dict[str, Any]:
    excerpts = None if rows.excerpts is None else rows.excerpts.tolist()
    return {"labels": label_codec.to_json(rows.labels), "excerpts": excerpts}


def _arrays(fit: Fit) -> Iterator[tuple[str, Array, bool]]:
    """Name, content, and whether each rank holds a run of it."""
    data = fit.data
    yield "data/exposure", data.given_exposure, False
    yield "data/observed", data.observed, False
    yield "data/lengths", data.lengths, False
    yield from _columns("data", "counts", data.marked_counts())
    for number, covariate in enumerate(data.covariates):
        yield f"data/covariate{number}", covariate.codes, False
    if (data.step_coverage < 1).any():
        yield "data/coverage", data.step_coverage, False
    unseen = data.partial_gaps()
    if any(fit.shards.everyones(unseen.nnz)):
        yield from _columns("data/unseen", "shares", unseen)
    if data.rows is not None:
        cells = data.rows.X
        yield "rows/steps", data.rows.steps.astype(np.int32), False
        yield "rows/sizes", np.diff(cells.indptr).astype(np.int32), False
        yield "rows/features", cells.indices.astype(np.min_scalar_type(data.n_features)), False
        yield "rows/counts", cells.data.astype(np.min_scalar_type(cells.data.max(initial=0))), False
    for number, chain in enumerate(fit.chains):
        for name, array in _chain_arrays(chain):
            last = name.rpartition("/")[2]
            is_sharded = last in BY_FEATURE
            # An option that is off has empty arrays; so may a rank that has no features.
            is_needed = is_sharded or array.size or last in {"strengths", "clusters"}
            if fit.prior.bursts if last == "log_dispersions" else is_needed:
                yield f"chain{number}/{name}", array, is_sharded


def _columns(folder: str, name: str, cells: sparse.csc_array) -> Iterator[tuple[str, Array, bool]]:
    yield f"{folder}/sizes", np.diff(cells.indptr).astype(np.int64), True
    yield f"{folder}/steps", cells.indices.astype(np.int32, copy=False), True
    yield f"{folder}/{name}", cells.data, True


def _chain_arrays(chain: Chain) -> Iterator[tuple[str, Array]]:
    if chain.state is not None and chain.sweeps > 0:
        for folder, state in (("state", chain.state), ("sums", chain.state.get("sums", {}))):
            for name in sorted(state.keys() - {"sweeps", "sums"}):
                yield f"{folder}/{name}", np.asarray(state[name])
    if chain.draws:
        yield "traces/nbytes", np.array([draw.nbytes for draw in chain.draws], np.int64)
        for name in sorted(chain.draws[0].traces):
            yield f"traces/{name}", np.array([draw.traces[name] for draw in chain.draws])
    for number, draw in enumerate(chain.draws):
        if draw.detail is not None:
            for name, array in vars(draw.detail).items():
                if name == "strengths":  # Most are zero.
                    yield f"draw{number}/has_strength", np.packbits(array > 0, axis=None)
                yield f"draw{number}/{name}", array[array > 0] if name == "strengths" else array
