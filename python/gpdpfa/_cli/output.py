"""The folder of results."""

import os
import shutil
import threading
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from threadpoolctl import threadpool_limits

from gpdpfa._checks import warn
from gpdpfa._data.dataset import counted
from gpdpfa._data.labels import as_text, printable
from gpdpfa._estimators.base import fit_of, posterior_of
from gpdpfa._estimators.gpar import GPAR
from gpdpfa._estimators.model import Model
from gpdpfa._estimators.planning import threads_for
from gpdpfa._estimators.restore import load
from gpdpfa._posterior.eras import leading_factors
from gpdpfa._report import page, spreadsheet, tables
from gpdpfa._report.results import Results
from gpdpfa._storage.files import NoReaderError, atomic_file, check_writable, is_stream

MODEL = "model.gpdpfa"
CHECKPOINT = "checkpoint.gpdpfa"
REPORT = "report.html"
ALERTS = "alerts.csv"
DERIVED = (REPORT, *(f"{name}.csv" for name in tables.NAMES))
warned: set[str] = set()  # What the terminal has shown as a warning


def say(*lines: str) -> None:
    for line in lines:
        print(printable(line), flush=True)


def unsaid(notes: Sequence[str]) -> list[str]:
    return [f"Note: {note}." for note in notes if note not in warned]


def model_path(path: Path) -> Path:
    return path / MODEL if path.is_dir() else path


def saved_model(path: Path) -> Model | GPAR:
    model = load(model_path(path))
    if fit_of(model).n_draws == 0:
        raise ValueError(f"{path} stopped before it kept a draw; continue it with fit --resume")
    return model


def clear_results(folder: Path, keep: Path | None, written: Collection[str] = ()) -> None:
    """Those of an earlier fit that this one has not written again."""
    for name in {*DERIVED} - {*written}:
        path = folder / name
        if path.is_file() and (keep is None or path.resolve() != keep.resolve()):
            path.unlink()


def refuse_to_overwrite(path: Path, force: bool, other_way: str = "") -> None:
    if path.exists() and not force and not is_stream(path):
        raise FileExistsError(
            f"{path} exists: pass --force to overwrite it{other_way}, or choose another --out"
        )


def require_plain_file(model: Path) -> None:
    if is_stream(model):
        raise ValueError(f"{model} is a pipe or a device, and a model must be kept in a file")


def check_folder(folder: Path, force: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"--out must be a folder, but {folder} is a file")
    for name in (CHECKPOINT, MODEL):
        require_plain_file(folder / name)
    for name in (CHECKPOINT, MODEL, *DERIVED):
        refuse_to_overwrite(folder / name, force, ", --resume to continue" * (name == CHECKPOINT))


def make_folder(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    check_writable(folder / MODEL)


def write(path: Path, content: bytes) -> None:
    with atomic_file(path) as file:
        file.write(content)


def write_result(path: Path, content: bytes) -> None:
    """A pipe that nothing reads does not cost the other results."""
    try:
        write(path, content)
    except NoReaderError as error:
        warn(str(error))


def move(source: Path, target: Path) -> None:
    """A target that exists keeps its mode and its owner, and a link stays one."""
    if not (target.exists() or target.is_symlink()):
        source.replace(target)
        return
    with source.open("rb") as content, atomic_file(target) as file:
        shutil.copyfileobj(content, file)
    source.unlink()


@contextmanager
def as_private_as(model: Path) -> Iterator[None]:
    """New files, such as its checkpoints, are open to nobody that the model is closed to."""
    usual = os.umask(0o077)
    os.umask(usual | (0o077 & ~model.stat().st_mode) if model.exists() else usual)
    try:
        yield
    finally:
        os.umask(usual)


@contextmanager
def _threads(count: int) -> Iterator[ThreadPoolExecutor]:
    pool = ThreadPoolExecutor(count, REPORT)
    try:
        with threadpool_limits(1, "blas"):  # Its idle threads would spin on the cores.
            yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C does not wait for a part to end.


def is_making_report() -> bool:
    return any(thread.name.startswith(REPORT) for thread in threading.enumerate())


def write_results(
    model: Model | GPAR, folder: Path, horizon: int, n_factors: int | None, title: str, credit: str
) -> list[str]:
    """Returns the files' names."""
    # All are made before any is written, so a failure leaves the old ones whole.
    with _threads(threads_for(model)) as pool:
        found = Results(
            posterior_of(model), model.diagnostics, threads_for(model), horizon, n_factors
        )
        found.prepare(pool)
        report = pool.submit(page.render, found, title, credit)
        files = {f"{name}.csv": spreadsheet.to_csv(table) for name, table in tables.tables(found)}
        files[REPORT] = report.result().encode("utf-8", "replace")
    for name, content in files.items():
        write_result(folder / name, content)
    if not found.is_series:
        _print_factors(found)
    say(
        "",
        *found.diagnostics.summary.splitlines(),
        "",
        f"Wrote {folder / REPORT} and CSV tables.",
    )
    return list(files)


def _print_factors(found: Results) -> None:
    say(
        "",
        f"{counted(len(found.factors), 'factor')}. The leading ones, with their shares and eras:",
        "",
    )
    several = len(found.posterior.by_chain) > 1
    for row in found.overview.iloc[leading_factors(found.factors)].to_dict("records"):
        era = f"{as_text(row['from'])} to {as_text(row['to'])}"
        doubt = " (unstable)" * (several and not row["stable"])
        say(f"{row['factor']:>4} {row['share']:6.1%}  {era}  {row['name']}{doubt}")
