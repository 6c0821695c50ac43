"""What each part of the blend is worth: a forecast's loss without it, over the loss with it."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from unittest import mock

import joblib
import numpy as np
import pandas as pd
from scipy import sparse

import gpdpfa
from bench import datasets, next_step, seasons
from bench.measure import machine, show
from gpdpfa._predict.blend import hazard
from gpdpfa.evaluation import poisson_deviance


def _ones(counts: np.ndarray, *_: object) -> np.ndarray:
    return np.ones(counts.shape)


def _without_terms(rows: slice) -> Callable:
    of_history = hazard.Terms.of_history

    def terms(*arguments: object) -> np.ndarray:
        found = of_history(*arguments)
        found[rows] = 0
        return found

    return terms


# Each part is switched off by replacing these names in `gpdpfa._predict.blend`.
OF_COUNTS = {
    "outliers": {"outliers.outlier_weights": _ones},
    "level shifts": {"outliers.level_shifts": _ones},
    "seasonal outliers": {"seasons.robust_weights": _ones},
    "own weights": {"seasons.OWN_EVIDENCE": 0},
    "smooth seasons": {"seasons.SMOOTH_FROM": np.inf},
    "new rhythm": {"seasons._with_new_rhythm": lambda index, *_: index[-1]},
    "unlagged": {"levels.UNLAGGED_MEMORIES": ()},
    "factors": {"fit.fit_factors": lambda *_: None},
    "any shares": {"levels._course_of": lambda *_: 1.0},
    "by lead": {"history.LONGEST_LEAD": 1},
    "by size": {"levels.SIZES": (np.inf,) * 4, "seasons.SIZES": (np.inf,) * 3},
    "hazard": {"history.THICK": 1},
}
OF_ONES = {
    "short memories": {"hazard.Terms.of_history": _without_terms(slice(1, 4))},
    "knots": {"hazard.KNOTS": np.full(2, np.inf)},
    "emphasis": {"hazard_fit.EMPHASIS": 0},
    "recency and age": {"hazard.Terms.of_history": _without_terms(slice(-3, None))},
    "own phase": {"hazard.Terms.of_phase": lambda *cells: np.zeros(len(cells[-1]))},
}


def _means(model: gpdpfa.Model, horizon: int, parts: dict) -> Iterator[tuple[str, np.ndarray]]:
    for name, replacements in ({"whole": {}} | parts).items():
        model._whole_posterior._derived.clear()
        with ExitStack() as stack:
            for target, value in replacements.items():
                stack.enter_context(mock.patch(f"gpdpfa._predict.blend.{target}", value))
            yield name, model.forecast(horizon).mean


def _of_counts(name: str, table: pd.DataFrame, part: float) -> list[dict]:
    past, future = seasons.split(name, table, part)
    return [
        {"set": name, "without": without, "deviance": poisson_deviance(future, mean.clip(1e-9))}
        for without, mean in _means(seasons.fit(past), len(future), OF_COUNTS)
    ]


def _of_ones(name: str, ones: sparse.csr_array, part: float) -> list[dict]:
    past, is_on = next_step.split(ones, part)
    rows = []
    for without, (chances,) in _means(next_step.fit(past), 1, OF_ONES):
        best = np.argsort(-chances)[: next_step.TOP]
        rows.append(
            {
                "set": name,
                "without": without,
                "log loss": -np.log(np.where(is_on, chances, 1 - chances)).sum(),
                "hits at the top": is_on[best].sum(),
                "hits promised there": chances[best].sum(),
            }
        )
    return rows


def _show_ratios(job: Callable, sets: dict, origins: np.ndarray) -> None:
    folds = joblib.Parallel(n_jobs=-1)(
        joblib.delayed(job)(*item, part) for item in sets.items() for part in origins
    )
    table = pd.DataFrame(row for rows in folds for row in rows)
    for measure in table.columns[2:]:
        sums = table.pivot_table(measure, "set", "without", "sum", sort=False)
        ratios = sums.drop(columns="whole").div(sums["whole"], axis=0)
        show(f"Without each part: {measure}", datasets.with_means(ratios).round(3).reset_index())


def main() -> None:
    folder = datasets.make_parser(__doc__).parse_args().data
    print(machine())
    _show_ratios(_of_ones, datasets.binary(folder), next_step.ORIGINS[::2])
    _show_ratios(_of_counts, datasets.seasonal(folder), seasons.ORIGINS[::2])


if __name__ == "__main__":
    main()
