"""One function for each command."""

import glob
import itertools
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from gpdpfa import mpi
from gpdpfa._checks import fraction, positive, whole
from gpdpfa._cli import output, reading
from gpdpfa._cli.demos import CREDIT, state_of_the_union
from gpdpfa._data.dataset import Dataset, describe_shape
from gpdpfa._estimators.gpar import GPAR
from gpdpfa._estimators.model import Model
from gpdpfa._estimators.restore import load, load_shard
from gpdpfa._report import results, spreadsheet
from gpdpfa._sampling.shards import Shards

_PARAMETERS = {
    "factors": "n_factors",
    "dynamics": "dynamics",
    "innovation": "innovation",
    "eta": "eta",
    "burnin": "n_burnin",
    "samples": "n_samples",
    "thin": "thin",
    "chains": "n_chains",
    "seed": "random_state",
}


def fit(arguments: Namespace, shards: Shards) -> None:
    folder: Path = arguments.out
    checkpoint, finished = folder / output.CHECKPOINT, folder / output.MODEL
    with shards.together():
        whole("--horizon", arguments.horizon, 1, 10_000)
        positive("--checkpoint-every", arguments.checkpoint_every, or_zero=True)
        saved = next((p for p in (checkpoint, finished) if arguments.resume and p.is_file()), None)
        if saved is None:
            if arguments.file is None:
                raise ValueError(
                    f"there is no run to resume in {folder}"
                    if arguments.resume
                    else "name the file to fit"
                )
            output.check_folder(folder, arguments.force)
    saving = {"checkpoint": checkpoint, "checkpoint_every": arguments.checkpoint_every}
    model = (
        _start(arguments, shards, saving)
        if saved is None
        else _resume(arguments, shards, saved, saving)
    )
    if shards.rank > 0:
        return
    for name in output.DERIVED:
        if arguments.file is None or (folder / name).resolve() != arguments.file.resolve():
            (folder / name).unlink(missing_ok=True)
    checkpoint.replace(finished)
    for draft in folder.glob(f".{glob.escape(checkpoint.name)}.*.partial"):  # From a killed run.
        draft.unlink()
    if arguments.no_report:
        print(f"Wrote {finished}.")
        return
    if shards.size > 1:
        del model
        model = load(finished)
    title = arguments.title or (arguments.file or folder).resolve().name
    output.write_results(model, folder, arguments.horizon, title)


def _settings(arguments: Namespace) -> dict[str, Any]:
    """Those that the user gave and that shape the result."""
    given = {name: getattr(arguments, flag) for flag, name in _PARAMETERS.items()}
    given["likelihood"] = "bernoulli" if arguments.binary else None
    if arguments.draw_memory is not None:
        given["max_draw_memory"] = 1e9 * positive("--draw-memory", arguments.draw_memory)
    return {name: value for name, value in given.items() if value is not None}


def _machine(arguments: Namespace, shards: Shards) -> dict[str, Any]:
    threads = arguments.threads or (1 if shards.size > 1 else None)
    return {"n_threads": threads, "n_jobs": arguments.jobs, "progress": not arguments.quiet}


def _start(arguments: Namespace, shards: Shards, saving: dict[str, Any]) -> Model | GPAR:
    with shards.together():
        settings = _settings(arguments) | _machine(arguments, shards)
        model: Any = Model(**settings)
        model._prior()  # A bad setting should not wait for a long read.
        if arguments.file.resolve() in {(arguments.out / n).resolve() for n in output.DERIVED}:
            raise ValueError(f"the results would overwrite {arguments.file}; choose another --out")
        is_npz = (
            reading.layout_of(arguments) == "matrix" and arguments.file.suffix.lower() == ".npz"
        )
        streamed = shards.size > 1 and is_npz and not arguments.transpose
        dataset = None if streamed else reading.read(arguments)
    n_features = None
    if dataset is None:
        dataset, n_features = mpi.read_shard(arguments.file, shards.comm)
    with shards.together():
        dataset = dataset.presence() if arguments.binary else dataset
        if shards.rank == 0:
            shape = describe_shape((len(dataset.steps), n_features or 0), dataset.unit)
            print(f"Read {shape if n_features else dataset}.", flush=True)
            output.make_folder(arguments.out)
        if (n_features or len(dataset.features)) == 1:
            model = GPAR(**{k: v for k, v in settings.items() if k in GPAR().get_params()})
            if shards.rank == 0:
                print("It is one series, so the model is GPAR.", flush=True)
    if shards.size > 1:
        return mpi.fit(model, dataset, shards.comm, n_features=n_features, **saving)
    return model.fit(dataset, **saving)


def _resume(
    arguments: Namespace, shards: Shards, saved: Path, saving: dict[str, Any]
) -> Model | GPAR:
    model = load_shard(saved, shards)
    with shards.together():
        settings, parameters, state = _settings(arguments), model.get_params(), model._fitted
        more = settings.pop("n_samples", 0) - state.n_draws
        for name, value in settings.items():
            if parameters.get(name, value) != value:
                raise ValueError(
                    f"the run in {arguments.out} has {name}={parameters[name]!r}, not {value!r}; "
                    "drop --resume and pass --force to start again"
                )
        if shards.rank == 0:
            shape = describe_shape((state.data.n_steps, state.data.n_features), state.data.unit)
            print(f"Resuming {saved} at sweep {state.sweeps:,}, with its {shape}.", flush=True)
    model.set_params(**_machine(arguments, shards))
    return model.resume(more if more > 0 else None, **saving)


def _saved_model(path: Path) -> Model | GPAR:
    model = load(path / output.MODEL if path.is_dir() else path)
    if model._fitted.n_draws == 0:
        raise ValueError(f"{path} stopped before it kept a draw; continue it with fit --resume")
    return model


def forecast(arguments: Namespace, shards: Shards) -> None:
    fraction("--level", arguments.level)
    if arguments.out:
        output.refuse_to_overwrite(arguments.out, arguments.force)
    ahead = _saved_model(arguments.model).forecast(arguments.horizon, arguments.trend)
    content = spreadsheet.to_csv(results.forecast_table(ahead, arguments.level, arguments.top))
    if arguments.out:
        output.write(arguments.out, content)
    else:
        sys.stdout.write(content.decode("utf-8-sig"))


def report(arguments: Namespace, shards: Shards) -> None:
    model = _saved_model(arguments.model)
    folder = arguments.model if arguments.model.is_dir() else arguments.model.parent
    path = arguments.out or folder / output.REPORT
    output.refuse_to_overwrite(path, arguments.force)
    title = arguments.title or arguments.model.resolve().name
    output.write_report(path, results.collect(model, arguments.horizon), title)
    print(f"Wrote {path}.")


def demo(arguments: Namespace, shards: Shards) -> None:
    names = (Path("gpdpfa-demo" + f"-{n}" * (n > 1)) for n in itertools.count(1))
    folder = arguments.out or next(name for name in names if arguments.force or not name.exists())
    output.check_folder(folder, arguments.force)
    speeches: Dataset = state_of_the_union()
    print(f"Read the State of the Union: {speeches}.\n{CREDIT}", flush=True)
    output.make_folder(folder)
    model = Model(
        n_burnin=700,
        n_samples=60,
        thin=5,
        n_threads=arguments.threads,
        random_state=1,
        progress=True,
    )
    model.fit(speeches).save(folder / output.MODEL)
    output.write_results(model, folder, 5, "The State of the Union", CREDIT)
