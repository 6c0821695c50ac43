"""The folder of results."""

from pathlib import Path

from gpdpfa._data.dataset import counted
from gpdpfa._data.labels import as_text
from gpdpfa._estimators.gpar import GPAR
from gpdpfa._estimators.model import Model
from gpdpfa._report import page, results, spreadsheet
from gpdpfa._storage.archive import atomic_file, check_writable

MODEL, CHECKPOINT, REPORT = "model.gpdpfa", "checkpoint.gpdpfa", "report.html"
TABLES = (
    "factors",
    "top_features",
    "strengths",
    "totals",
    "forecast",
    "forecast_totals",
    "diagnostics",
)
DERIVED = (REPORT, *(f"{name}.csv" for name in TABLES))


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


def write_report(path: Path, found: results.Results, title: str, credit: str = "") -> None:
    write(path, page.render(found, title, credit).encode("utf-8", "replace"))


def write_results(
    model: Model | GPAR, folder: Path, horizon: int, title: str, credit: str = ""
) -> None:
    found = results.collect(model, horizon)
    for name, table in found.tables.items():
        write(folder / f"{name}.csv", spreadsheet.to_csv(table))
    write_report(folder / REPORT, found, title, credit)
    if isinstance(model, Model):
        _print_factors(model, found)
    print(f"\n{found.diagnostics.summary}\n\nWrote {folder / REPORT}, {MODEL} and CSV tables.")


def _print_factors(model: Model, found: results.Results) -> None:
    factors = found.tables["factors"]
    leading = factors.iloc[results.leading_factors(model, 16)]
    print(f"\n{counted(len(factors), 'factor')}. The leading ones, with their shares and eras:\n")
    for row in leading.to_dict("records"):
        era = f"{as_text(row['from'])} to {as_text(row['to'])}"
        # A label must not send control codes to the terminal.
        words = "".join(c if c.isprintable() else " " for c in row["features"])
        print(f"{row['factor']:>4} {row['share']:6.1%}  {era}  {words[:100]}")
