"""The command line's arguments and help."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from gpdpfa._choices import DYNAMICS, LIKELIHOODS, MONTH, NEGATIVES, PER_FACTOR, TIME_UNITS

LAYOUTS = ("events", "table", "columns", "series", "texts", "matrix")
_EXAMPLES = """examples:
  gpdpfa fit log.csv --time date --feature city --every day --out out
  gpdpfa fit table.xlsx --out out             (a row for each time, a column for each feature)
  gpdpfa fit sales.csv --time date --feature item --row basket --binary --out out
  gpdpfa fit speeches/ --paragraphs --out out (text files with dates in their names)
  gpdpfa fit x.npz --binary --out out"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version  # It takes as long as all the rest.

        print(f"gpdpfa {version('gpdpfa')}")
        parser.exit()


def _at_least(low: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if int(text) < low:
            raise argparse.ArgumentTypeError(f"must be at least {low}, not {text}")
        return int(text)

    whole_number.__name__ = "whole number"  # argparse names the type in its message.
    return whole_number


_COUNT = _at_least(1)
_NATURAL = _at_least(0)


def _periods(text: str) -> list[int | str]:
    try:
        return (
            []
            if text.lower() in {"0", "none"}
            else [p if p == MONTH else int(p) for p in text.split(",")]
        )
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"a period is a whole number of steps, or month, not {text!r}"
        ) from None


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="gpdpfa", description="Find hidden factors in counts over time.")
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, epilog: str | None = None) -> argparse.ArgumentParser:
        # Without abbreviations, a new flag cannot break an old command.
        added = subparsers.add_parser(
            name,
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            epilog=epilog,
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        forced = "take a jump in time" if name == "update" else "overwrite an earlier result"
        added.add_argument("--force", action="store_true", help=forced)
        return added

    fit = command("fit", "fit a file, and write the model, a report and CSV tables", _EXAMPLES)
    fit.add_argument(
        "file",
        type=Path,
        nargs="?",
        help="a log, table, matrix or folder of texts; - for standard input",
    )
    fit.add_argument("--out", type=Path, required=True, metavar="FOLDER", help="for the results")
    fit.add_argument("--resume", action="store_true", help="continue the run that is in FOLDER")
    fit.add_argument("--no-report", action="store_true", help="write only the model")
    _add_reading(fit.add_argument_group("reading").add_argument)
    _add_model(fit.add_argument_group("model").add_argument)
    _add_running(fit.add_argument_group("running").add_argument)

    forecast = command("forecast", "write a saved model's forecast as CSV")
    forecast.add_argument("--level", type=float, default=0.9, help="of the intervals (0.9)")
    forecast.add_argument("--trend", action="store_true", help="follow the fitted trend")
    forecast.add_argument(
        "--top", type=_COUNT, metavar="N", help="only the N largest features or groups"
    )
    forecast.add_argument("--by", metavar="LEVEL", help="add up by this --feature column's labels")
    forecast.add_argument("--every", metavar="BIN", help="add up by week, month, or so many steps")

    recommend = command("recommend", "write a saved model's likeliest features as CSV")
    recommend.add_argument(
        "--step", action="append", metavar="STEP", help="a fitted step's label (all); repeatable"
    )
    recommend.add_argument(
        "--row",
        action="append",
        metavar="ROW",
        help="a fitted row's label (all, if a step has several); repeatable",
    )
    recommend.add_argument("--top", type=_COUNT, default=10, metavar="N", help="in each list (10)")
    recommend.add_argument(
        "--by", metavar="LEVEL", help="a list for each label of this --feature column"
    )
    recommend.add_argument("--next", action="store_true", help="for the step after the last")
    recommend.add_argument(
        "--new", action="store_true", help="the same, among features that have not occurred"
    )
    for answering in (forecast, recommend):
        answering.add_argument(
            "--covariate",
            action="append",
            metavar="NAME=VALUES",
            help="one level or number, or one for each step, with commas; repeatable",
        )
        answering.add_argument("--out", type=Path, metavar="FILE", help="(standard output)")

    report = command("report", "write a saved model's report")
    report.add_argument("--out", type=Path, metavar="FILE", help="(report.html beside the model)")
    update = command("update", "say what is unusual in a new file, and add it to a saved model")
    for saved in (forecast, recommend, report, update):
        saved.add_argument("model", type=Path, help="a saved model, or the folder that fit wrote")
    update.add_argument("file", type=Path, help="it is read as the fitted file was")
    _add_side_files(update.add_argument)
    update.add_argument(
        "--top", type=_COUNT, default=10, metavar="N", help="surprises to print (10)"
    )
    for flag, purpose in {
        "--dry-run": "say what would happen, and change nothing",
        "--replace": "let the file's steps take the place of fitted ones",
        "--refresh": "write the report and the tables again",
        "--alert": "exit with status 3 if anything is beyond chance, and list it in alerts.csv",
        "--alert-once": "the same, but exit with 3 only when an episode begins",
    }.items():
        update.add_argument(flag, action="store_true", help=purpose)
    update.add_argument(
        "--alert-level", type=float, metavar="P", help="as --alert, at this level of chance (0.001)"
    )
    update.add_argument(
        "--ignore",
        action="append",
        default=[],
        metavar="LABEL",
        help="fit this feature, but do not judge it; repeatable",
    )
    for forecasting, default in ((fit, 5), (report, 5), (forecast, 1)):
        purpose = f"steps to forecast ({default})"
        forecasting.add_argument(
            "--horizon", type=_COUNT, default=default, metavar="N", help=purpose
        )
    for reporting in (fit, report):
        reporting.add_argument("--title", help="of the report (the file's name)")
        reporting.add_argument(
            "--consensus", type=_COUNT, metavar="N", help="pool the report's factors into N"
        )

    demo = command("demo", "fit a public data set, and write its report")
    demo.add_argument(
        "name",
        nargs="?",
        choices=("speeches", "flights"),
        default="speeches",
        help="the State of the Union (the default), or New York's flights",
    )
    demo.add_argument("--seed", type=_NATURAL, default=1, metavar="N", help="(1)")
    demo.add_argument("--out", type=Path, metavar="FOLDER", help="(a new folder, gpdpfa-demo)")
    demo.add_argument("--threads", type=_COUNT, metavar="N", help="(all cores)")
    return parser


def _add_reading(add: Callable[..., object]) -> None:
    add("--layout", choices=LAYOUTS, help="by default, what the file and the flags below imply")
    add("--time", action="append", metavar="COLUMN", help="of times (a table's first); repeatable")
    add(
        "--feature",
        action="append",
        metavar="COLUMN",
        help="a log's column of features; repeatable",
    )
    add("--count", metavar="COLUMN", help="the column of counts, where a row is not one event")
    add(
        "--undirected",
        action="store_const",
        const=True,
        help="two --feature columns are the ends of a link, in either order",
    )
    add("--row", metavar="COLUMN", help="which events belong together, such as a basket's number")
    add("--text", metavar="COLUMN", help="the column of texts")
    add("--paragraphs", action="store_const", const=True, help="each is a row, and not each text")
    add("--sums", action="store_const", const=True, help="add up the rows of each step")
    add("--min-count", type=_COUNT, default=1, metavar="N", help="drop rarer words from texts")
    add(
        "--every", metavar="BIN", help="day, week, month, year, 3D, 6h, W-SAT, B, or a whole number"
    )
    add("--gaps", choices=("zero", "missing"), help="what an absent time means (zero in a log)")
    add("--dayfirst", action="store_const", const=True, help="01/02/2024 is 1 February")
    add("--monthfirst", action="store_const", const=False, dest="dayfirst", help="it is 2 January")
    add("--time-unit", choices=TIME_UNITS, help="what a time that is a number counts")
    add("--time-format", metavar="FORMAT", help="as in %%d.%%m.%%Y, or %%G%%V for year and week")
    add("--timezone", metavar="ZONE", help="bin times that have an offset by this zone's clock")
    several = {"action": "extend", "nargs": "+"}
    add("--columns", **several, metavar="NAME", help="keep only these features")
    add("--drop", **several, metavar="NAME", help="leave these features out")
    add("--na-values", **several, metavar="TEXT", help="what marks an unobserved count")
    add("--negative", choices=NEGATIVES, help="what a negative count is taken as (error)")
    add("--cumulative", action="store_const", const=True, help="the counts are running totals")
    add(
        "--not-cumulative",
        action="store_const",
        const=False,
        dest="cumulative",
        help="they only look so",
    )
    add(
        "--covariate",
        action="append",
        dest="covariates",
        metavar="COLUMN",
        help="of labels that move the rates; repeatable",
    )
    add(
        "--numeric",
        action="append",
        metavar="COLUMN",
        help="a covariate that is a number, such as a price; repeatable",
    )
    add("--max-steps", type=_COUNT, metavar="N", help="allow a longer or emptier time axis")
    add("--encoding", help="as in cp1251; UTF-8 and UTF-16 are recognised")
    add("--separator", metavar="TEXT", help="between fields (recognised)")
    either = argparse.BooleanOptionalAction
    add("--header", action=either, help="whether a row names the columns (recognised)")
    add("--quoting", action=either, help="whether quotation marks enclose cells")
    add("--thousands", choices=(",", "."), metavar="MARK", help="a comma or a point")
    add("--sheet", metavar="NAME", help="of a workbook (the first with data)")
    add("--transpose", action="store_true", help="a matrix file has its steps in columns")
    _add_side_files(add)


def _add_side_files(add: Callable[..., object]) -> None:
    add("--times", type=Path, metavar="FILE", help="a time for each row of a matrix, one a line")
    add("--labels", type=Path, metavar="FILE", help="a label for each of its columns, one a line")


def _add_model(add: Callable[..., object]) -> None:
    add(
        "--auto",
        action="store_true",
        default=True,
        help="choose from the data what the flags leave open, and say why (the default)",
    )
    add("--paper", action="store_false", dest="auto", help="take the paper's settings instead")
    add("--likelihood", choices=LIKELIHOODS, help="(chosen)")
    add(
        "--seasons",
        action="extend",
        nargs="+",
        type=_periods,
        metavar="PERIOD",
        help="in steps, as in 24,168, or month; 0 for none (chosen)",
    )
    add("--holidays", metavar="COUNTRY", help="give its holidays effects, as in US or DE-BY")
    add("--transitions", action="store_const", const=True, help="let factors lead to each other")
    add("--tensor", action="store_const", const=True, help="loadings for each --feature column")
    add("--binary", action="store_true", help="turn counts into presence")
    add("--factors", type=_COUNT, metavar="N", help="the most factors allowed (chosen)")
    add("--dynamics", choices=DYNAMICS, help="(pooled)")
    add("--innovation", type=float, metavar="X", help="above 0, faded factors can return (chosen)")
    add("--eta", type=float, metavar="X", help="smaller gives sparser factors (0.1)")
    add("--learn-eta", action=argparse.BooleanOptionalAction, help="let the data set eta")
    add(
        "--per-factor-eta",
        action="store_const",
        const=PER_FACTOR,
        dest="learn_eta",
        help="let the data set an eta for each factor",
    )


def _add_running(add: Callable[..., object]) -> None:
    add("--burnin", type=_NATURAL, metavar="N", help="sweeps before the first draw (up to 2000)")
    add("--samples", type=_COUNT, metavar="N", help="draws to keep (up to 100)")
    add("--thin", type=_COUNT, metavar="N", help="sweeps from draw to draw (up to 10)")
    add(
        "--early-stopping",
        action=argparse.BooleanOptionalAction,
        help="end the burn-in and the sampling once more would hardly pay",
    )
    add("--max-time", type=float, metavar="SECONDS", help="fit the whole run into about this time")
    add("--chains", type=_COUNT, metavar="N", help="(chosen, or 1 if the run's length is given)")
    add("--seed", type=_NATURAL, metavar="N", help="makes the run repeatable")
    add("--threads", type=_COUNT, metavar="N", help="(all cores, or 1 for each MPI rank)")
    add("--jobs", type=_COUNT, metavar="N", help="processes for the chains (1)")
    add("--draw-memory", type=float, metavar="GB", help="for kept draws (1)")
    add("--checkpoint-every", type=float, default=60.0, metavar="SECONDS", help="(60)")
    add("--mpi", action="store_true", help="share the features or rows among the ranks of mpiexec")
    add("--quiet", action="store_true", help="show no progress")
