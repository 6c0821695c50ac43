"""The numbers behind the charts, cut to a size that a browser opens at once."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gpdpfa._data.axis import as_dates
from gpdpfa._data.choosing import by_position
from gpdpfa._data.dataset import counted
from gpdpfa._data.labels import shortened
from gpdpfa._posterior.draws import band
from gpdpfa._posterior.eras import leading_factors
from gpdpfa._predict import gaps
from gpdpfa._report.results import LEVEL, Results
from gpdpfa._types import Array

MOST_POINTS = 1500
MOST_FACTORS = 100
MOST_FEATURES = 3000
FEATURE_NUMBERS = 1_000_000  # For all the features' data, fits and forecasts
MOST_LEVELS = 400
LONGEST_LABEL = 120
SMALLEST = 1e-5  # What lies below is drawn as zero.


def label(value: object) -> str:
    return shortened(value, LONGEST_LABEL)


def numbers(values: Any) -> Any:
    """Lists of three significant digits, with None for NaN. Whole numbers stay as they are."""
    values = np.asarray(values, float)
    powers = 10 ** (2 - np.floor(np.log10(np.clip(values, SMALLEST, 100))))
    rounded = np.where(values < SMALLEST, 0, np.rint(values * powers) / powers)
    result = rounded.astype(object)
    is_whole = (rounded == np.rint(rounded)) & (rounded < 2**63)
    result[is_whole] = rounded[is_whole].astype(np.int64)
    result[np.isnan(rounded)] = None
    return result.tolist()


class Payload:
    def __init__(self, results: Results) -> None:
        self.results = results
        data = results.data
        self.width = -(-data.n_steps // MOST_POINTS)
        if self.width > 1 and (periods := [c.period for c in data.covariates if c.period]):
            # Whole cycles, or the points would beat against the season.
            self.width = next(
                (p * -(-self.width // p) for p in periods if data.n_steps // p >= 100), self.width
            )
        points = np.arange(data.n_steps) // self.width
        self.into = self._averaging(points, np.ones(data.n_steps))
        self.into_seen = self._averaging(points, data.observed * 1.0)
        self.bands = leading_factors(results.factors)
        others = leading_factors(results.factors, MOST_FACTORS)
        self.shown = self.bands + [k for k in others if k not in self.bands]
        self.horizon = min(len(results.forecast.steps), MOST_POINTS)
        room = FEATURE_NUMBERS // (2 * self.into.shape[0] + 3 * self.horizon)
        self.features = self._searchable(min(room, MOST_FEATURES, 20_000 // self.horizon))

    @staticmethod
    def _averaging(points: Array, weights: Array) -> sparse.csr_array:
        weights = weights / np.maximum(np.bincount(points, weights), 1)[points]
        return sparse.csr_array((weights, (points, np.arange(len(points)))))

    def _searchable(self, room: int) -> Array:
        """Those that the page names, and then the largest."""
        labels = self.results.data.feature_labels
        sizes = self.results.data.counts.sum(axis=0).astype(float)
        largest = np.argsort(-sizes, kind="stable")[:room]
        if len(labels) <= room or not labels.is_unique:
            return np.asarray(largest)
        named = list(self.results.surprises["feature"][:20])
        if not self.results.prior.tensor:
            telling = self.results.factors.telling
            named += list(telling["feature"][telling["factor"].isin(self.shown)])
        chosen = pd.unique(np.concatenate([labels.get_indexer(named)[: room // 2], largest]))[:room]
        return np.asarray(chosen[np.argsort(-sizes[chosen], kind="stable")])

    def left_out(self) -> list[str]:
        data = self.results.data
        n_factors = len(self.results.factors)
        cuts = [
            (
                self.width > 1,
                f"Each point of a chart is the mean of {counted(self.width, data.unit)}.",
            ),
            (
                len(self.features) < data.n_features,
                f"The search holds {len(self.features):,} of the {data.n_features:,} features: "
                "those named here, and the largest.",
            ),
            (
                len(self.shown) < n_factors,
                f"{len(self.shown)} of the {n_factors} factors are shown, with "
                f"{self.results.factors.shares[self.shown].sum():.0%} of the counts.",
            ),
            (
                self.horizon < len(self.results.forecast.steps),
                f"The charts stop {counted(self.horizon, data.unit)} ahead.",
            ),
            (
                any(len(c.effect_levels) > MOST_LEVELS for c in data.covariates),
                f"Seasons and covariates of over {MOST_LEVELS} levels are not drawn.",
            ),
        ]
        return [words for applies, words in cuts if applies]

    def build(self) -> dict[str, Any]:
        results = self.results
        data = results.data
        ahead = results.forecast_totals[: self.horizon]
        n_points = self.into.shape[0]
        kind, places = _places(
            data.step_labels[:: self.width].append(results.forecast.steps[: self.horizon]),
            self.width,
        )
        per = data.exposure.max() != 1 and bool((data.given_exposure != 1).any())
        thing = "ones" if results.prior.takes_ones else "counts"
        return {
            "axis": {
                "kind": kind,
                "title": data.unit,
                "past": places[:n_points],
                "ahead": places[n_points:],
            },
            "units": {
                "total": f"{thing} per {data.unit}",
                "cell": "chance of a 1" if results.prior.binary else f"counts per {data.unit}",
                "strength": (
                    f"{'events' if results.prior.binary else 'counts'} per "
                    f"{'unit of exposure' if per else data.unit}"
                ),
            },
            "level": f"{LEVEL:.0%}",
            "totals": numbers(self._seen(np.nan_to_num(results.totals / data.step_coverage))),
            "forecast": {name: numbers(ahead[name]) for name in ("mean", "lower", "upper")},
            "rate": self._series() if results.is_series else None,
            "factors": self._factors(),
            "bands": len(self.bands),
            "opening": self._opening(),
            "rest": numbers(
                self.into @ np.delete(results.factors.strengths, self.bands, axis=1).sum(axis=1)
            ),
            "effects": self._effects(),
            "transitions": numbers(results.factors.transitions[np.ix_(self.shown, self.shown)])
            if results.prior.transitions and self.shown
            else None,
            "features": [] if results.is_series else self._features(),
        }

    def _opening(self) -> int:
        """The place of the largest stable factor, or if none is stable, of the largest."""
        if self.results.is_series or not self.shown:
            return 0
        found = self.results.consensus
        return int(np.lexsort((found.shares[self.shown], found.stable[self.shown]))[-1])

    def _seen(self, values: Any) -> Array:
        means = self.into_seen @ values
        means = means.toarray() if sparse.issparse(means) else means
        means[self.into_seen.sum(axis=1) == 0] = np.nan
        return np.asarray(means)

    def _series(self) -> dict[str, Any]:
        data = self.results.data
        rates = np.array(
            [
                data.given_exposure * d.strengths().sum(axis=1)
                for d in self.results.posterior.draws[
                    :: 1 + len(self.results.posterior.draws) // 250
                ]
            ]
        )
        draws = (self.into @ (-np.expm1(-rates) if self.results.prior.binary else rates).T).T
        return dict(
            zip(
                ("mean", "lower", "upper"),
                numbers([draws.mean(axis=0), *band(draws, LEVEL)]),
                strict=True,
            )
        )

    def _factors(self) -> list[dict[str, Any]]:
        if self.results.is_series or not self.shown:
            return [{"number": 0, "name": ""}] * bool(self.shown)
        factors = self.results.factors
        mean = self.into @ factors.strengths[:, self.shown]
        lower, upper = band(factors.strength_draws(self.into, np.array(self.shown)), LEVEL)
        return [
            {
                "number": k,
                "name": factors.names[k],
                "mean": numbers(mean[:, i]),
                "lower": numbers(lower[:, i]),
                "upper": numbers(upper[:, i]),
            }
            for i, k in enumerate(self.shown)
        ]

    def _effects(self) -> list[dict[str, Any]]:
        result = []
        for covariate in self.results.data.covariates:
            if not covariate.is_numeric and len(covariate.levels) <= MOST_LEVELS and self.shown:
                draws = self.results.factors.effect_draws(covariate)[..., self.shown]
                overall = self.results.effects.query("name == @covariate.name")
                ends = {
                    name: np.column_stack([values, overall[name]])
                    for name, values in zip(
                        ("mean", "lower", "upper"),
                        (draws.mean(axis=0), *band(draws, LEVEL)),
                        strict=True,
                    )
                }
                result.append(
                    {
                        "name": label(covariate.name),
                        "levels": list(map(label, covariate.levels)),
                        "season": bool(covariate.period),
                    }
                    | {name: numbers(values.T) for name, values in ends.items()}
                )
        return result

    def _features(self) -> list[dict[str, Any]]:
        results = self.results
        data = results.data
        chosen = self.features
        counts = self._seen(data.counts[:, chosen] / data.step_coverage[:, None])
        seen = 1 - self._seen(data.gaps[:, chosen])
        counts = np.where(seen > 1e-9, counts / np.maximum(seen, 1e-9), np.nan)
        expected = self.into @ gaps.from_other_steps(results.posterior, chosen)
        parts = results.factors.shares[:, None] * results.factors.loadings(chosen).toarray()
        parts /= np.maximum(parts.sum(axis=0), 1e-300)
        table = results.forecast.to_frame(LEVEL, features=by_position(chosen))
        ahead = [
            table[name].to_numpy().reshape(-1, len(chosen)) for name in ("mean", "lower", "upper")
        ]
        return [
            {
                "name": label(data.feature_labels[v]),
                "data": numbers(counts[:, i]),
                "expected": numbers(expected[:, i]),
                "ahead": numbers([values[: self.horizon, i] for values in ahead]),
                "factors": [
                    [int(k), round(float(parts[k, i]), 2)]
                    for k in np.argsort(-parts[:, i])[:4]
                    if parts[k, i] >= 0.03
                ],
            }
            for i, v in enumerate(chosen)
        ]


def _places(labels: pd.Index, width: int) -> tuple[str, list[Any]]:
    """The kind of axis, and each point's place on it."""
    dates = as_dates(labels)
    if dates is not None and dates.is_monotonic_increasing and dates.is_unique:
        return "date", dates.tz_localize(None).astype(str).tolist()
    if labels.dtype.kind in "iuf" and labels.is_monotonic_increasing and labels.is_unique:
        return "linear", labels.tolist()
    texts = pd.Index(map(label, labels))
    return "category", list(texts) if texts.is_unique else [
        f"{text} ({i * width})" for i, text in enumerate(texts)
    ]
