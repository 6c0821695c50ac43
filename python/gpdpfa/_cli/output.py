"""The folder of results."""

from collections.abc import Sequence
from pathlib import Path

from gpdpfa._data.dataset import counted
from gpdpfa._data.labels import as_text, printable
from gpdpfa._estimators.gpar import GPAR
from gpdpfa._estimators.inside import Inside
from gpdpfa._estimators.model import Model
from gpdpfa._estimators.restore import load
from gpdpfa._posterior.eras import leading_factors
from gpdpfa._report import page, spreadsheet, tables
from gpdpfa._report.results import Results
from gpdpfa._storage.archive import atomic_file, check_writable

MODEL, CHECKPOINT, REPORT = "model.gpdpfa", "checkpoint.gpdpfa", "report.html"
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
    if Inside(model).fit.n_draws == 0:
        raise ValueError(f"{path} stopped before it kept a draw; continue it with fit --resume")
    return model


def clear_results(folder: Path, keep: Path | None) -> None:
    for name in DERIVED:
        if keep is None or (folder / name).resolve() != keep.resolve():
            (folder / name).unlink(missing_ok=True)


def refuse_to_overwrite(path: Path, force: bool, other_way: str = "") -> None:
    if path.exists() and not force:
        raise FileExistsError(
            f"{path} exists: pass --force to overwrite it{other_way}, or choose another --out"
        )


def check_folder(folder: Path, force: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"--out must be a folder, but {folder} is a file")
    for name in (CHECKPOINT, MODEL, *DERIVED):
        refuse_to_overwrite(folder / name, force, ", --resume to continue" * (name == CHECKPOINT))


def make_folder(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    check_writable(folder / MODEL)


def write(path: Path, content: bytes) -> None:
    with atomic_file(path) as file:
        file.write(content)


def write_results(
    model: Model | GPAR, folder: Path, horizon: int, n_factors: int | None, title: str, credit: str
) -> None:
    found = Inside(model).results(horizon, n_factors)
    # All are made before any is written, so a failure leaves the old ones whole.
    files = {f"{name}.csv": spreadsheet.to_csv(table) for name, table in tables.tables(found)}
    files[REPORT] = page.render(found, title, credit).encode("utf-8", "replace")
    for name, content in files.items():
        write(folder / name, content)
    if not found.is_series:
        _print_factors(found)
    say(
        "",
        *found.diagnostics.summary.splitlines(),
        "",
        f"Wrote {folder / REPORT}, {MODEL} and CSV tables.",
    )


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
