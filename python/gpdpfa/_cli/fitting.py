"""The command `fit`."""

from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from gpdpfa import mpi
from gpdpfa._checks import positive, whole
from gpdpfa._cli import alert_file, output, reading, settings
from gpdpfa._cli.locking import locked
from gpdpfa._data.dataset import Dataset, describe_shape
from gpdpfa._data.reading import Reading
from gpdpfa._data.validation import prepare
from gpdpfa._estimators.base import fit_of, sample
from gpdpfa._estimators.batches import is_binary_by_request
from gpdpfa._estimators.gpar import GPAR
from gpdpfa._estimators.model import Model
from gpdpfa._estimators.parameters import given_prior
from gpdpfa._estimators.planning import controls_for
from gpdpfa._estimators.restore import load, load_shard
from gpdpfa._estimators.sharding import plan_shard
from gpdpfa._reading.formats.input_file import is_piped
from gpdpfa._sampling.fit import Fit
from gpdpfa._sampling.shards import Shards

_START_AGAIN = "drop --resume and pass --force to start again"


def fit(arguments: Namespace, shards: Shards, credit: str = "") -> None:
    folder: Path = arguments.out
    checkpoint = folder / output.CHECKPOINT
    finished = folder / output.MODEL
    with ExitStack() as held:

        @cache
        def lock() -> None:
            if shards.rank == 0:
                held.enter_context(locked(finished))

        with shards.together():
            whole("--horizon", arguments.horizon, 1, 10_000)
            positive("--checkpoint-every", arguments.checkpoint_every, or_zero=True)
            if arguments.file is not None:
                for path in (arguments.file, arguments.times, arguments.labels):
                    if shards.size > 1 and path is not None and is_piped(path):
                        raise ValueError(f"{path} is a pipe, and with --mpi each rank reads")
                arguments.files = held.enter_context(reading.files_of(arguments))
                arguments.file = arguments.files.data
            if folder.is_dir():
                lock()
        with shards.together():
            saved = _run_to_resume(arguments)
        saving = {"checkpoint": checkpoint, "checkpoint_every": arguments.checkpoint_every}
        with output.as_private_as(finished):
            if saved is None:
                model = _start(arguments, shards, saving, credit, lock)
            else:
                model = _resume(arguments, shards, saved, saving)
        if shards.rank > 0:
            return
        output.move(checkpoint, finished)
        if shards.size > 1 and not arguments.no_report:
            del model
            model = load(finished)
        _write_results(model, arguments, credit)


def _write_results(model: Model | GPAR, arguments: Namespace, credit: str) -> None:
    """Whatever happens, none of an earlier fit stays beside the new model."""
    folder: Path = arguments.out
    written: list[str] = []
    try:
        alert_file.clear(folder)
        if not arguments.no_report:
            written = output.write_results(model, folder, **_report_settings(arguments, credit))
    finally:
        output.clear_results(folder, arguments.file and arguments.file.name, written)
    output.say(f"Wrote {folder / output.MODEL}.")


def _run_to_resume(arguments: Namespace) -> Path | None:
    folder: Path = arguments.out
    for name in (output.CHECKPOINT, output.MODEL) if arguments.resume else ():
        if (folder / name).is_file():
            return folder / name
    if arguments.file is None:
        raise ValueError(
            f"there is no run to resume in {folder}" if arguments.resume else "name the file to fit"
        )
    output.check_folder(folder, arguments.force)
    return None


def _report_settings(arguments: Namespace, credit: str) -> dict[str, Any]:
    file = arguments.file
    named = arguments.out if file is None or file.content != file.name else file.name
    title = arguments.title or named.resolve().name
    return {
        "horizon": arguments.horizon,
        "n_factors": arguments.consensus,
        "title": title,
        "credit": credit,
    }


def _read(arguments: Namespace, shards: Shards, credit: str) -> tuple[Dataset, int | None]:
    """The data, and if they are only this rank's, the number of features in all."""
    files: reading.Files = arguments.files
    path = files.data
    flags = reading.flags_of(arguments)
    with shards.together():
        results = {(arguments.out / name).resolve() for name in output.DERIVED}
        for file in files.all:
            if file.name.resolve() in results:
                raise ValueError(f"the results would overwrite {file}; choose another --out")
        is_npz = reading.layout_of(path, flags) == "matrix" and path.name.suffix.lower() == ".npz"
        streamed = shards.size > 1 and is_npz and len(files.all) == 1 and flags.keys() <= {"layout"}
        dataset = None if streamed else reading.read(files, flags)
        n_features = None
    if dataset is None:
        dataset, n_features = mpi.read_shard(path, shards.comm)
    with shards.together():
        record = replace(
            Reading.of(dataset.reading),
            flags=flags,
            files=[files.fingerprint()],
            report=_report_settings(arguments, credit),
        )
        dataset = replace(dataset, holidays=arguments.holidays, reading=record.stored())
        return dataset.presence() if arguments.binary else dataset, n_features


def _start(
    arguments: Namespace,
    shards: Shards,
    saving: dict[str, Any],
    credit: str,
    lock: Callable[[], None],
) -> Model | GPAR:
    with shards.together():
        chosen = settings.given(arguments)
        # A bad setting should not wait for a long read.
        given_prior(Model(**chosen))
    dataset, n_features = _read(arguments, shards, credit)
    shape = describe_shape((len(dataset.steps), n_features or 0), dataset.unit)
    lines = [f"Read {shape if n_features else dataset}.", *output.unsaid(dataset.notes)]
    kind: type[Model | GPAR] = Model
    if (n_features or len(dataset.features)) == 1 and not chosen.keys() & {"tensor", "transitions"}:
        kind = GPAR
        chosen = settings.of_series(chosen)
        lines.append("It is one series, so the model is GPAR.")
    make = kind if arguments.auto else kind.paper
    model = make(**chosen | settings.machine(arguments, shards))
    planned = plan_shard(model, dataset, shards, n_features)
    with shards.together():  # No folder is made for a fit that cannot start.
        if shards.rank == 0:
            output.say(*lines, *settings.choices_as_flags(planned.settings))
            output.make_folder(arguments.out)
            lock()
        controls = controls_for(model, rank=shards.rank, **saving)
    return sample(model, planned, controls)


def _resume(
    arguments: Namespace, shards: Shards, saved: Path, saving: dict[str, Any]
) -> Model | GPAR:
    model = load_shard(saved, shards)
    with shards.together():
        chosen = settings.given(arguments)
        state = fit_of(model)
        more = chosen.pop("n_samples", 0) - state.n_draws
        if state.prior.is_series:
            chosen = settings.of_series(chosen)
        for name, value in chosen.items():
            if (used := state.settings[name].value) != value:
                raise ValueError(
                    f"the run in {arguments.out} has {name}={used!r}, not {value!r}; {_START_AGAIN}"
                )
        if arguments.file is not None and not _is_own_file(arguments, state):
            raise ValueError(
                f"{arguments.file}, read with these flags, is not the data of the run in "
                f"{arguments.out}: "
                f"name no file to go on with the run's own, or {_START_AGAIN}"
            )
        if shards.rank == 0:
            shape = describe_shape((state.data.n_steps, state.data.n_features), state.data.unit)
            output.say(f"Resuming {saved} at sweep {state.sweeps:,}, with its {shape}.")
    model.set_params(**settings.machine(arguments, shards))
    return model.resume(more if more > 0 else None, **saving)


def _is_own_file(arguments: Namespace, fit: Fit) -> bool:
    """The same bytes and flags need no reading; other bytes may still hold the same data."""
    data = fit.data
    before = data.reading
    flags = (before.flags or {}) | reading.flags_of(arguments)
    digest = arguments.files.fingerprint()
    if digest is not None and before.files == [digest] and flags == before.flags:
        return True
    found = reading.read(arguments.files, flags)
    found = found if fit.prior.rows else found.sums()
    now = prepare(found.presence() if is_binary_by_request(fit) else found, binary=False)
    own = slice(data.first_feature, data.first_feature + len(data.feature_labels))
    return (
        (now.n_steps, now.n_features) == (data.n_steps, data.n_features)
        and now.step_labels.equals(data.step_labels)
        and now.feature_labels[own].equals(data.feature_labels)
        and np.array_equal(now.observed, data.observed)
        and (now.marked_counts()[:, own] != data.marked_counts()).nnz == 0
        and (not fit.prior.rows or now.as_rows().begins_with(data.as_rows()))
    )
