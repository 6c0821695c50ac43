"""The commands `forecast` and `report`, which read a saved model."""

import sys
from argparse import Namespace

from gpdpfa._checks import fraction
from gpdpfa._cli import output
from gpdpfa._data.labels import printable
from gpdpfa._estimators.inside import Inside
from gpdpfa._report import spreadsheet, tables
from gpdpfa._sampling.shards import Shards


def forecast(arguments: Namespace, shards: Shards) -> None:
    fraction("--level", arguments.level)
    if arguments.out:
        output.refuse_to_overwrite(arguments.out, arguments.force)
    model, given = output.saved_model(arguments.model), {}
    for name, _, levels in (text.partition("=") for text in arguments.covariate or ()):
        given[name] = levels.split(",") if "," in levels else [levels] * arguments.horizon
    for covariate in Inside(model).fit.data.covariates:
        if covariate.is_given and covariate.name not in given:
            example = f"{covariate.name}={covariate.usual_level}"
            raise ValueError(
                f"the forecast needs the covariate {covariate.name!r}: pass --covariate "
                f"{example!r}, or a level for each step"
            )
    ahead = model.forecast(arguments.horizon, arguments.trend, covariates=given or None)
    content = spreadsheet.to_csv(tables.forecast_table(ahead, arguments.level, arguments.top))
    if arguments.out:
        output.write(arguments.out, content)
    else:
        text = content.decode("utf-8-sig")
        sys.stdout.write(
            "\n".join(map(printable, text.split("\n"))) if sys.stdout.isatty() else text
        )


def report(arguments: Namespace, shards: Shards) -> None:
    model = output.saved_model(arguments.model)
    path = arguments.out or output.model_path(arguments.model).parent / output.REPORT
    output.refuse_to_overwrite(path, arguments.force)
    title = arguments.title or arguments.model.resolve().name
    model.report(path, title=title, horizon=arguments.horizon, n_factors=arguments.consensus)
    print(f"Wrote {path}.")
