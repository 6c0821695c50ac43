"""Whatever can be fitted can be saved, and opens as it was."""

import datetime
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import gpdpfa
from tests.helpers import assert_same_bits

N_STEPS = 44
N_FITTED = 40
DAYS = pd.date_range("2024-03-04", periods=N_STEPS, name="date")
DAILY_OR_FINER = [
    DAYS,
    DAYS.as_unit("s"),
    DAYS.tz_localize("Europe/Berlin"),
    DAYS.to_period("D"),
    DAYS.strftime("%Y-%m-%d"),
    pd.Index(DAYS.date),
    pd.bdate_range("2024-12-02", periods=N_STEPS),
    pd.date_range("2024-10-26", periods=N_STEPS, freq="h", tz="Europe/Oslo"),
    pd.date_range("2024-01-28", periods=N_STEPS, freq="6h"),
]
OTHER_STEPS = [
    pd.RangeIndex(N_STEPS),
    pd.Index(np.arange(1950, 1950 + N_STEPS), name="year"),
    pd.Index(np.arange(N_STEPS) / 4),
    pd.Index([f"day {t}" for t in range(N_STEPS)]),
    pd.date_range("2020-01-31", periods=N_STEPS, freq="ME"),
    pd.date_range("2020-01-05", periods=N_STEPS, freq="W"),
    pd.period_range("2010Q1", periods=N_STEPS, freq="Q"),
    pd.timedelta_range(0, periods=N_STEPS, freq="90min"),
    pd.MultiIndex.from_product([["a", "b"], range(N_STEPS // 2)]),
]
PAIRS = [
    pd.MultiIndex.from_tuples([("a", "b"), ("a", "c"), ("b", "c"), ("c", "c")], names=["u", "v"]),
    pd.MultiIndex.from_tuples([(1, 2), (1, 3), (3, 2), (4, 1)]),
]
OTHER_FEATURES = [
    pd.RangeIndex(4),
    pd.RangeIndex(300),  # So many have their loadings integrated out.
    pd.Index(["NA", "007", "", "é\n\"'"], name=("a", 1)),
    pd.Index([7, 3, 2**62, -1]),
    pd.Index([1.5, np.nan, np.inf, 0]),
    pd.Index([True, "a", None, (1, "b")]),
    pd.Index([b"x", Decimal("1.10"), uuid.UUID(int=1), datetime.time(9)]),
    pd.CategoricalIndex(["w", "x", "y", "z"]),
    pd.interval_range(0, 4),
    pd.MultiIndex.from_product([["a", "b"], [1], [0.5, 2.5]]),
]
CHOSEN = ["n_factors", "likelihood", "dynamics", "seasons", "innovation", "learn_eta"]
COVARIATES = {
    "flag": [True, False],
    "text": ["sale", "none", None],
    "number": [9, 10, 12],
    "fraction": [0.5, -1e9, 2.25],
    "mixed": [1, "one", (1, 2), datetime.date(2024, 1, 1)],
    "constant": ["always"],
}


@st.composite
def fits(draw):
    """A model, its data, and the tables beside them."""

    def pick(*values):
        return draw(st.sampled_from(values))

    is_series = pick(False, False, True)
    is_daily = pick(True, False)
    steps = pick(*(DAILY_OR_FINER if is_daily else OTHER_STEPS))
    options = {
        "likelihood": pick("poisson", "bernoulli", "negative_binomial"),
        "dynamics": pick("shared", "pooled", *([] if is_series else ["per_step", "static"])),
        "n_chains": pick(1, 2),
        "early_stopping": pick(False, True),
        "max_draw_memory": pick(1e9, 1),
    }
    if options["dynamics"] != "static":
        options["innovation"] = pick(0, 0.1)
    features = pd.Index(["y"])
    if is_series:
        options["scale"] = pick(None, 2.0)
    else:
        options["n_factors"] = pick(1, 3)
        options["learn_eta"] = pick(False, True, "per_factor")
        options["tensor"] = pick(False, False, True, "undirected")
        options["transitions"] = options["dynamics"] != "static" and pick(False, False, True)
        features = pick(*PAIRS, *([] if options["tensor"] else OTHER_FEATURES))
    beside = {"exposure": pick(None, np.linspace(0, 50, N_STEPS))}
    if not options.get("transitions"):
        monthly = ["month", (7, "month")] if is_daily else []
        options["seasons"] = pick(*monthly, None, 2, np.array([3, 4]))
        options["holidays"] = pick(None, "DE-BY") if is_daily else None
        names = draw(st.lists(st.sampled_from(list(COVARIATES)), unique=True, max_size=2))
        options["numeric"] = pick(None, ["number"]) if "number" in names else None
        table = pd.DataFrame({name: (COVARIATES[name] * N_STEPS)[:N_STEPS] for name in names})
        beside["covariates"] = table if names else None

    rng = np.random.default_rng(pick(0, 1, 2))
    level = 0.05 if len(features) > 100 else pick(0, 0.5, 20, 1e9)
    X = rng.poisson(level, (N_STEPS, len(features))).astype(float)
    X = np.minimum(X, 1) if options["likelihood"] == "bernoulli" else X
    X[0] = 0  # It may have no exposure.
    X[rng.random(X.shape) < pick(0, 0.1)] = np.nan
    options |= dict.fromkeys(draw(st.sets(st.sampled_from(CHOSEN))) & options.keys(), "auto")
    kind = gpdpfa.GPAR if is_series else gpdpfa.Model
    model = kind(n_burnin=6, n_samples=3, thin=1, n_threads=1, random_state=0, **options)
    return model, pd.DataFrame(X, steps, features), beside


def part(beside, rows):
    cut = {name: table[rows] for name, table in beside.items() if table is not None}
    return {name: x.reset_index(drop=True) if x.ndim == 2 else x for name, x in cut.items()}


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(
    max_examples=100, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck)
)
@given(fits(), st.sampled_from(["whole", "sequences", "stopped", "updated"]))
def test_every_mix_of_options_and_labels_opens_as_it_was_saved(tmp_path, fit, history):
    model, X, beside = fit
    model.fit(
        X.iloc[:N_FITTED],
        lengths=[25, 15] if history == "sequences" else None,
        callback=(lambda progress: progress.sweep == 4) if history == "stopped" else None,
        **part(beside, slice(N_FITTED)),
    )
    if history == "updated":
        model.partial_fit(X.iloc[N_FITTED:], **part(beside, slice(N_FITTED, None)))
    model.save(tmp_path / "m")
    loaded = gpdpfa.load(tmp_path / "m")

    assert type(loaded) is type(model)
    assert list(map(str, loaded.steps_)) == list(map(str, model.steps_))
    assert_same_bits(loaded.resume(2), model.resume(2))
    assert loaded.settings_.equals(model.settings_)
    assert loaded.effects_.equals(model.effects_)
    ahead = [one.forecast(4, **part(beside, slice(N_FITTED, None))) for one in (loaded, model)]
    np.testing.assert_array_equal(ahead[0].mean, ahead[1].mean)
    for labels in ("steps", "features"):
        assert len({tuple(map(str, getattr(one, labels))) for one in ahead}) == 1
