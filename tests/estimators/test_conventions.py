"""What users of pandas, scikit-learn and xarray expect."""

import datetime
import decimal
import os
import pickle
import uuid
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.model_selection import TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags

import gpdpfa
from gpdpfa import evaluation, io
from gpdpfa._cli import main
from gpdpfa._data.holidays import holiday_names
from gpdpfa._estimators import base
from gpdpfa._predict import effects

RUN = {"n_burnin": 40, "n_samples": 5, "thin": 1, "random_state": 0, "progress": False}
DAYS = pd.date_range("2024-01-01", periods=60, name="day")
MEANS = pd.DataFrame(np.tile([50.0, 20, 5, 1], (60, 1)), DAYS, list("abcd"))
COUNTS = pd.DataFrame(np.random.default_rng(0).poisson(MEANS), DAYS, MEANS.columns)


def fit(X, n_factors=1, **given):
    return gpdpfa.Model(n_factors, **RUN).fit(X, **given)


def as_log(table):
    rows = table.melt(var_name="item", value_name="n", ignore_index=False).reset_index()
    return io.read_events(rows, "day", "item", "n")


def held(model):
    return model._fit.data.counts.toarray().tolist()


@pytest.mark.parametrize("ids", [[9, 10, 11, 2], [9.0, 10.0, 11.0, 2.0]])
def test_an_id_as_a_number_and_as_text_is_one_feature(ids):
    table = COUNTS.set_axis(ids, axis=1)
    model = fit(table[:50]).partial_fit(as_log(table[50:]))
    assert (list(model.features_), held(model)) == (ids, table.to_numpy().tolist())
    model = fit(as_log(table[:50])).partial_fit(table[50:])
    assert held(model) == table[[10, 11, 2, 9]].to_numpy().tolist()


def test_a_new_id_takes_the_type_of_the_fitted_ones():
    table = COUNTS.set_axis([9, 10, 11, 2], axis=1)
    model = fit(table.iloc[:50, :3]).partial_fit(as_log(table[50:]))
    assert list(model.features_) == [9, 10, 11, 2]


def test_text_with_leading_zeros_is_another_label():
    old, new = (COUNTS.set_axis([first, *"bcd"], axis=1) for first in ("007", "7"))
    assert len(fit(as_log(old[:50])).partial_fit(as_log(new[50:])).features_) == 5


def test_a_log_s_ids_are_the_column_numbers_of_a_matrix():
    table = pd.DataFrame(np.random.default_rng(0).poisson(np.arange(1, 13), (60, 12)), DAYS)
    assert held(fit(table[:50]).partial_fit(as_log(table[50:]))) == table.to_numpy().tolist()


def test_pairs_of_ids_match_as_numbers_and_as_text():
    pairs = pd.MultiIndex.from_tuples([(1, 2), (1, 10), (3, 2), (3, 10)], names=["a", "b"])
    table = COUNTS.set_axis(pairs, axis=1)
    texts = table.set_axis(pairs.map(lambda pair: tuple(map(str, pair))), axis=1)
    model = gpdpfa.Model(1, tensor=True, **RUN).fit(table[:50]).partial_fit(texts.iloc[50:, ::-1])
    assert held(model) == table.to_numpy().tolist()
    assert np.array_equal(model.rate(features=[("3", "2")]), model.rate(features=[(3, 2)]))


@pytest.mark.parametrize("kind", [int, str])
def test_whole_numbers_that_are_labels_too_get_a_warning_and_a_way_to_say_which(kind):
    model = fit(COUNTS.set_axis([kind(i) for i in (3, 1, 9, 2)], axis=1))
    rates = model.rate()
    with pytest.warns(UserWarning, match="by_label"):
        assert np.array_equal(model.rate(features=[3]), rates[:, [3]])
    assert np.allclose(model.rate(features=gpdpfa.by_position([3])), rates[:, [3]])
    assert np.allclose(model.rate(features=gpdpfa.by_label([3, 9])), rates[:, [0, 2]])
    assert np.allclose(model.rate(features=[0, 1]), rates[:, :2])
    sums = model.forecast(1).aggregate({3: "x", 1: "x", 9: "y", 2: "y"})
    assert sums["mean"][0] > 5 * sums["mean"][1]


@pytest.mark.parametrize("month", ["2024-02", "Feb 2024", pd.Period("2024-02"), ["2024-02"]])
def test_a_month_s_name_chooses_its_steps(month):
    model = fit(COUNTS)
    assert np.allclose(model.rate(month), model.rate()[31:])
    assert len(model.rate("2024-02-01")) == 1
    with pytest.raises(ValueError, match="no label in 2025-02"):
        model.rate("2025-02")


def test_a_day_s_name_chooses_its_hours():
    model = fit(COUNTS.set_axis(pd.date_range("2024-01-01", periods=60, freq="h", tz="Asia/Tokyo")))
    assert (len(model.rate("2024-01-02")), len(model.rate("2024-01-02 05:00"))) == (24, 1)


def test_counts_are_not_positions_in_silence():
    y = COUNTS["c"]
    model = gpdpfa.GPAR(**RUN).fit(y)
    for counts in (y, y.to_numpy(), y.tolist()[:30], y[:2]):
        with pytest.warns(UserWarning, match="look like counts"):
            model.predict(counts)
    assert len(model.predict([3, 1, 2])) == len(model.predict(gpdpfa.by_position([1, 1, 2]))) == 3


@pytest.mark.parametrize(
    "time", [{"year": np.arange(1960, 2020)}, {"Month": np.arange(60) % 12 + 1}]
)
@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame])
def test_a_column_of_times_is_no_feature(time, kind):
    with pytest.raises(ValueError, match="looks like a time"):
        fit(kind(time | COUNTS.to_dict("list")))
    fit(COUNTS.rename(columns={"a": "year"}))


@pytest.mark.parametrize("dates", [DAYS, DAYS.date, DAYS.strftime("%F"), DAYS.to_period()])
def test_a_table_beside_x_is_matched_by_its_column_of_dates(dates):
    side = pd.DataFrame({"when": dates, "promo": np.arange(60) % 3 == 0, "size": np.arange(60) + 1})
    side = side.sample(frac=1, random_state=0).reset_index(drop=True)
    given = {"covariates": side[["when", "promo"]], "exposure": side[["when", "size"]]}
    data = fit(COUNTS[:50], **given)._fit.data
    (promo,) = data.covariates
    assert list(promo.levels[promo.codes]) == list(np.arange(50) % 3 == 0)
    assert data.given_exposure.tolist() == list(range(1, 51))
    data = fit(COUNTS[:50], missing=side[["when", "promo"]])._fit.data
    assert list(~data.observed) == list(np.arange(50) % 3 == 0)


def test_a_column_of_years_matches_years():
    side = pd.DataFrame({"year": np.arange(2019, 1959, -1), "war": np.arange(60) < 10})
    (war,) = fit(COUNTS.set_axis(range(1960, 2020)), covariates=side)._fit.data.covariates
    assert list(war.levels[war.codes]) == [False] * 50 + [True] * 10


def test_dates_that_are_only_text_are_no_covariate_in_silence():
    with pytest.warns(UserWarning, match="another label at every step"):
        fit(COUNTS, covariates={"when": DAYS.strftime("%d/%m/%Y")})


LABELS = {
    "intervals": pd.interval_range(0, 40, freq=10),
    "cuts": pd.CategoricalIndex(pd.cut([0.1, 0.3, 0.6, 0.9], 4)),
    "date intervals": pd.interval_range(pd.Timestamp("2024"), periods=4, closed="left"),
    "decimals": pd.Index([decimal.Decimal(f"1.{i}0") for i in range(4)]),
    "ids": pd.Index([uuid.UUID(int=i) for i in range(4)]),
    "bytes": pd.Index([b"a", b"\xff", b"", b"c"]),
    "times": pd.Index([datetime.time(hour) for hour in range(4)]),
    "mixed": pd.Index([pd.Period("2024Q1"), pd.Timedelta("1h"), datetime.date(2024, 1, 1), "a"]),
    "levels": pd.MultiIndex.from_product([["x", "y"], pd.interval_range(0, 2)]),
}


@pytest.mark.parametrize("name", LABELS)
def test_labels_survive_saving_and_go_into_netcdf(name, tmp_path):
    table = COUNTS.set_axis(LABELS[name], axis=1).tz_localize("Europe/Paris")
    fit(table[:50]).save(tmp_path / "model")
    model = gpdpfa.load(tmp_path / "model")
    assert list(model.features_) == list(LABELS[name])
    assert held(model.partial_fit(table[50:])) == table.to_numpy().tolist()
    draws = model.to_xarray()
    draws.to_netcdf(tmp_path / "draws.nc")
    assert draws["step"].attrs == {"time_zone": "Europe/Paris"}
    assert draws["step"].to_numpy()[0] == np.datetime64("2023-12-31T23:00")


def test_what_readers_and_splits_return_goes_into_scikit_learn():
    data = as_log(COUNTS)
    for X in (data.X, data[:40].X, data.presence().X, *evaluation.hold_out_tokens(data)):
        assert X.indices.dtype == X.indptr.dtype == np.int32
    assert len(KMeans(2, n_init=1, random_state=0).fit(data.X).labels_) == 60


def test_a_mask_reaches_the_score_by_routing_or_there_is_a_warning():
    missing, folds = np.arange(60) % 5 == 0, TimeSeriesSplit(2)
    zeros, nans = (np.where(missing[:, None], blank, COUNTS) for blank in (0, np.nan))
    model = gpdpfa.Model(1, **RUN)
    with pytest.warns(UserWarning, match="metadata routing"):
        cross_val_score(model, zeros, cv=folds, params={"missing": missing})
    right = cross_val_score(model, nans, cv=folds)
    with sklearn.config_context(enable_metadata_routing=True):
        model.set_fit_request(missing=True).set_score_request(missing=True)
        routed = cross_val_score(model, zeros, cv=folds, params={"missing": missing})
    assert np.array_equal(routed, right)


def test_independent_rows_in_a_pipeline():
    with sklearn.config_context(enable_metadata_routing=True):
        model = gpdpfa.Model(1, **RUN).set_transform_request(independent=True)
        pipeline = make_pipeline(model, StandardScaler())
        found = pipeline.fit_transform(COUNTS, independent=True)
        assert np.allclose(found, pipeline.transform(COUNTS, independent=True))
    assert not np.allclose(found, StandardScaler().fit_transform(model.strengths_))


def test_gpar_is_a_transformer():
    y = COUNTS[["a"]]
    assert get_tags(gpdpfa.GPAR()).transformer_tags is not None
    pipeline = make_pipeline(gpdpfa.GPAR(**RUN), StandardScaler()).set_output(transform="pandas")
    assert pipeline.fit_transform(y[:50]).index.equals(DAYS[:50])
    later = pipeline.transform(y[50:])
    assert (list(later.columns), later.index.equals(DAYS[50:])) == (["rate"], True)


def arrays_in(value):
    if isinstance(value, dict):
        return [array for part in value.values() for array in arrays_in(part)]
    return [value] if isinstance(value, np.ndarray) and value.dtype.kind in "if" else []


def public_arrays(model):
    owners = [model, model.forecast(2)]
    owners += [model.consensus()] if isinstance(model, gpdpfa.Model) else []
    return [
        array
        for owner in owners
        for name in dir(type(owner))
        if not name.startswith("_")
        for array in arrays_in(getattr(owner, name, None))
    ]


@pytest.mark.filterwarnings("ignore:all 2 factors")
@pytest.mark.parametrize("settings", [{}, {"transitions": True, "n_chains": 2}, None])
def test_changing_a_result_changes_no_later_answer(settings):
    run = RUN | {"likelihood": "negative_binomial"}
    model = gpdpfa.GPAR(**run) if settings is None else gpdpfa.Model(2, **run, **settings)
    model.fit(COUNTS["a"] if settings is None else COUNTS)
    untouched = pickle.loads(pickle.dumps(model))
    for array in public_arrays(model):
        array += 100
    for found, right in zip(public_arrays(model), public_arrays(untouched), strict=True):
        np.testing.assert_array_equal(found, right)


def test_an_interrupted_partial_fit_leaves_the_model_as_it_was(monkeypatch):
    def interrupted(fit, controls):
        controls = replace(controls, callback=stop)
        run(fit, controls)

    def stop(progress):
        raise KeyboardInterrupt

    run, X = base.run, COUNTS.to_numpy()
    model, fresh = fit(X[:50]), gpdpfa.Model(1, **RUN)
    with monkeypatch.context() as patch:
        patch.setattr(base, "run", interrupted)
        for one in (model, fresh):
            with pytest.raises(KeyboardInterrupt):
                one.partial_fit(X[50:])
    assert np.array_equal(model.rate(), fit(X[:50]).rate())
    assert np.array_equal(model.partial_fit(X[50:]).rate(), fit(X[:50]).partial_fit(X[50:]).rate())
    assert len(fresh.partial_fit(X[50:]).steps_) == 10


def test_tied_counts_are_all_hits():
    rates = np.array([[0.3, 0.2, 0.1, 0.9, 0.8, 0.7]])
    assert evaluation.precision_at(np.array([[1, 1, 1, 1, 1, 1]]), rates, 3) == 1
    assert evaluation.precision_at(np.array([[5, 2, 2, 2, 1, 0]]), rates, 3) == pytest.approx(1 / 3)


@pytest.mark.parametrize("name", ["poisson_deviance", "perplexity", "recall_at", "ndcg_at"])
def test_a_metric_matches_rows_and_columns_by_label(name):
    metric = getattr(evaluation, name)
    rates = MEANS * np.random.default_rng(0).gamma(1, size=MEANS.shape)
    given = {"m": 2} if name.endswith("_at") else {}
    assert metric(COUNTS, rates.iloc[::-1, ::-1], **given) == metric(COUNTS, rates, **given)
    with pytest.raises(ValueError, match="none for a; to pair them by position"):
        metric(COUNTS, rates.set_axis(list("wxyz"), axis=1), **given)


def test_a_metric_matches_a_model_s_labels():
    model = fit(COUNTS)
    right = evaluation.perplexity(COUNTS, model)
    assert evaluation.perplexity(COUNTS.iloc[::-1, ::-1], model) == pytest.approx(right)


@pytest.mark.parametrize(
    ("country", "day", "stands_for"),
    [
        ("GB", "2024-08-26", "2023-08-28"),
        ("GB", "2024-04-01", "2023-04-10"),
        ("TH", "2023-12-11", "2024-12-10"),
        ("KR", "2024-05-06", "2023-05-05"),
        ("JP", "2024-02-12", "2023-02-11"),
        ("CN", "2023-06-23", "2023-06-22"),
    ],
)
def test_a_day_off_is_the_holiday_that_it_stands_for(country, day, stands_for):
    names = holiday_names(country, pd.to_datetime([day, stands_for]), None, by_last_day=False)
    assert names[0] == names[1] != ""


def test_the_errors_of_effects_have_the_inverse_of_the_precision_as_their_covariance():
    design = sparse.random_array((60, 6), density=0.3, format="csr", random_state=0)
    precision = (design.T @ design + sparse.diags_array(2.0 ** np.arange(6))).toarray()
    white = effects._normal_errors(effects._factored(precision)) @ np.linalg.cholesky(precision)
    # An entry's standard error is at most sqrt(2 / draws).
    assert abs(np.cov(white.T) - np.eye(6)).max() < 4 * np.sqrt(2 / effects.DRAWS)


def test_labels_that_are_saved_as_text_still_match(tmp_path):
    table = COUNTS.set_axis([frozenset([i]) for i in range(4)], axis=1)
    fit(table[:50]).save(tmp_path / "model")
    model = gpdpfa.load(tmp_path / "model").partial_fit(table.iloc[50:, ::-1])
    assert held(model) == table.to_numpy().tolist()


def test_the_library_s_own_positions_get_no_such_warning(tmp_path):
    table = COUNTS.set_axis([3, 2, 1, 0], axis=1).set_axis(range(1, 61))
    model = fit(table)
    model.report(tmp_path / "report.html")
    gpdpfa.plot.series(model, gpdpfa.by_label(3), level=0.5, horizon=2)
    assert evaluation.perplexity(table, model) > 1
    scores = cross_val_score(gpdpfa.Model(1, **RUN), io.read_table(table), cv=TimeSeriesSplit(2))
    assert np.isfinite(scores).all()
    model.save(tmp_path / "model")
    assert main(["recommend", str(tmp_path / "model"), "--step", "5", "--out", os.devnull]) == 0
