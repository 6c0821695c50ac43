"""Covariates that are numbers, and holidays as a parameter."""

import holidays
import numpy as np
import pandas as pd
import pytest

import gpdpfa
from gpdpfa import GPAR, evaluation, io
from tests.helpers import assert_same_bits, drawn, is_near, quick, shop, suggested, visible_text

pytestmark = pytest.mark.filterwarnings("ignore:all .* factors are in use")
DAYS = pd.date_range("2024-01-01", periods=200)
PRICE = pd.DataFrame({"price": np.random.default_rng(1).integers(8, 13, 200)}, DAYS)
HEAT = pd.DataFrame({"heat": np.random.default_rng(2).normal(15, 6, 200)}, DAYS)
SLOPES = np.repeat([0.05, -0.05], 4)


def sales(level=50):
    """Each unit of price costs 18% of the sales."""
    return drawn(pd.DataFrame(np.outer(np.exp(-0.2 * (PRICE["price"] - 10)), [level] * 4), DAYS))


def drinks(level):
    """Heat sells the first four, and cold the others."""
    return drawn(pd.DataFrame(level * np.exp(np.outer(HEAT["heat"] - 15, SLOPES)), DAYS))


@pytest.fixture(scope="module")
def priced():
    return quick(4, dynamics="pooled", numeric="price", n_samples=40).fit(sales(), covariates=PRICE)


@pytest.mark.parametrize("blend", [True, False])
def test_a_lower_price_than_ever_forecasts_more_sales(priced, blend):
    usual, cheap = priced.forecast(2, covariates=[10, 7], blend=blend).total_mean
    # The slope's standard error is 0.004, which three units make 1.2%.
    assert is_near(cheap / usual, np.exp(0.6), 0.06)


def test_the_effects_are_for_one_unit_more(priced):
    # The chain can take over part of a slope, so its deviation is 0.01, and the total's 0.004.
    for table, deviation in ((priced.effects_[:1], 0.01), (priced.overall_effects_, 0.004)):
        assert table[["name", "level"]].to_numpy().tolist() == [["price", "+1"]]
        assert is_near(table["mean"], np.exp(-0.2), 4 * deviation)
        widths = np.log(table["upper"] / table["lower"]) / (2 * 1.64 * deviation)
        assert widths.between(1 / 3, 3).all()


@pytest.mark.parametrize("dynamics", ["per_step", "pooled", "shared"])
@pytest.mark.parametrize("level", [30, 3000])
def test_two_factors_get_opposite_slopes_even_where_theta_could_take_them(dynamics, level):
    model = quick(6, dynamics=dynamics, n_burnin=400).fit(drinks(level), covariates=HEAT)
    is_large = model.shares_ > 0.1
    truth = np.where(model.components_[:, :4].sum(axis=1) > 0.5, 0.05, -0.05)[is_large]
    assert set(truth) == {0.05, -0.05}
    # With a free rate for each step, the posterior's deviation is 0.008.
    np.testing.assert_allclose(np.log(model.effects_["mean"][is_large]), truth, atol=0.03)
    hot = model.forecast(1, covariates={"heat": [25]}).mean[0]
    assert is_near(hot, level * np.exp(10 * SLOPES), 0.12)


def test_binary_features_get_slopes_of_their_own():
    slopes = np.repeat([0.15, -0.15], 30)
    chances = -np.expm1(-0.2 * np.exp(np.outer(HEAT["heat"] - 15, slopes)))
    X = np.random.default_rng(0).random(chances.shape) < chances
    model = quick(6, likelihood="bernoulli").fit(X, covariates=HEAT.to_numpy()[:, 0])
    hot = model.forecast(1, covariates=[23]).mean[0]
    assert is_near([hot[:30].mean(), hot[30:].mean()], -np.expm1(-0.2 * np.exp([1.2, -1.2])), 0.3)


def test_a_price_that_seldom_changes_is_told_from_a_season_and_a_level():
    price = np.repeat([9.5, 11.0, 8.0, 12.5, 10.0, 8.5, 11.5], 28)
    X = drawn(shop(196).mul(np.exp(-0.2 * (price - 10)), axis=0))
    ahead = suggested(X, {"price": price}, seasons=7).forecast(7, covariates={"price": [9] * 7})
    assert is_near(ahead.total_mean, shop(7).sum(axis=1) * np.exp(0.2), 0.08)


def test_a_cheap_day_is_no_surprise_and_a_gap_follows_its_price():
    X, cheap = sales(500).astype(float), PRICE["price"].argmin()
    X.iloc[cheap] = np.nan
    model = quick(4, dynamics="pooled", numeric=["price"]).fit(X, covariates=PRICE)
    assert is_near(model.predict([cheap], blend=True), 500 * np.exp(0.4), 0.05)
    assert model.surprises(n=1)["p_value"][0] > 1e-4 / X.size


def test_saving_resuming_and_threads_change_no_bit(tmp_path):
    X = np.tile(drinks(5).to_numpy(), 40)
    options = {"covariates": HEAT.assign(sale=PRICE["price"] > 10).reset_index(drop=True)}
    settings = {"n_burnin": 120, "seasons": 7}
    whole = quick(20, n_threads=2, **settings).fit(X, **options)
    quick(20, **settings).fit(X, callback=lambda at: at.sweep == 125, **options).save(
        tmp_path / "m"
    )
    resumed = gpdpfa.load(tmp_path / "m").resume()
    assert_same_bits(whole, resumed)
    pd.testing.assert_frame_equal(whole.effects_, resumed.effects_)
    assert whole.to_xarray()["slope_means"].dims == ("chain", "draw", "numeric")


def test_later_steps_are_read_as_numbers_even_if_they_are_whole():
    X, heat = drinks(300), HEAT.copy()
    heat[190:] = heat[190:].round()
    model = quick(6, dynamics="pooled").fit(X[:190], covariates=heat[:190])
    later = heat[190:].astype(int)
    totals = model.transform(X[190:], covariates=later).sum(axis=1)
    assert is_near(totals, X[190:].sum(axis=1), 0.08)
    assert model.score(X[190:], covariates=later) > model.score(X[190:], covariates=30 - later) + 99
    model.partial_fit(X[190:], covariates=later)
    assert is_near(model.forecast(1, covariates=[25]).mean[0], 300 * np.exp(10 * SLOPES), 0.08)


def test_one_series_takes_a_number_too():
    model = GPAR(numeric="price", n_burnin=300, n_samples=50, thin=2, random_state=0)
    model.fit(sales(200)[0], covariates=PRICE)
    assert is_near(model.effects_["mean"], np.exp(-0.2), 0.03)
    assert is_near(model.forecast(1, covariates=[7]).mean, 200 * np.exp(0.6), 0.08)


def test_a_backtest_knows_the_coming_prices():
    table = evaluation.backtest(
        quick(2, numeric="price"), sales(), horizon=5, origins=2, covariates=PRICE
    )
    deviances = table.groupby("method")["deviance"].sum()
    assert deviances["model"] < deviances.drop("model").min() / 2


def test_simulated_slopes_are_those_of_its_counts():
    made = gpdpfa.simulate(
        200, 20, 1, weights=20, dynamics="shared", covariates=HEAT.to_numpy(), random_state=1
    )
    model = quick(1, dynamics="shared").fit(made.X, covariates=HEAT.to_numpy())
    assert is_near(model.effects_["mean"], made.effects["0"][0], 0.01)


def test_a_value_far_outside_the_fitted_range_warns(priced):
    with pytest.warns(
        UserWarning, match=r"'price' is 1e\+06 at 2024-07-20, far outside .* 8 to 12"
    ):
        ahead = priced.forecast(2, covariates={"price": [10, 1e6]})
    assert np.isfinite(ahead.to_frame()[["mean", "upper"]]).all(axis=None)


def test_only_an_observed_step_needs_a_value():
    X, price = sales().astype(float), PRICE.astype(float)
    price.iloc[3] = np.nan
    with pytest.raises(ValueError, match="'price' is numeric, but has no value at 2024-01-04"):
        quick(2, numeric="price").fit(X, covariates=price)
    X.iloc[3] = np.nan
    assert np.isfinite(quick(2, numeric="price").fit(X, covariates=price).predict([3])).all()


def test_mistakes_are_named(priced):
    with pytest.raises(
        ValueError, match=r"numeric names 'cost', but the covariates are \['price'\]"
    ):
        quick(2, numeric="cost").fit(sales(), covariates=PRICE)
    with pytest.raises(ValueError, match="'price' is numeric, but has 'cheap' at 2024-07-19"):
        priced.forecast(1, covariates={"price": ["cheap"]})
    with pytest.raises(ValueError, match="'price' has fractions here, but was fitted as labels"):
        quick(2).fit(sales(), covariates=PRICE).forecast(1, covariates={"price": [9.5]})
    with pytest.raises(ValueError, match="transitions cannot be combined"):
        quick(2, transitions=True).fit(sales(), covariates=HEAT)
    with pytest.warns(UserWarning, match="'price' never changes"):
        quick(2).fit(sales(), covariates=0 * PRICE + 9.99)


def test_the_report_gives_a_rise_that_can_be_seen(tmp_path):
    model = quick(2, dynamics="pooled", numeric="cents")
    model.fit(sales(5000), covariates={"cents": 100 * PRICE["price"]}).report(tmp_path / "r.html")
    text = " ".join(visible_text(tmp_path / "r.html").split())
    assert "With cents higher by 100, the total is \N{MULTIPLICATION SIGN}0.82" in text


@pytest.mark.parametrize(
    ("separator", "prices"), [(",", ["1.250", "2.5", "", "4"]), (";", ["1,250", "2,5", "", "4"])]
)
def test_a_reader_averages_a_step_s_numbers_and_fills_gaps(tmp_path, separator, prices):
    days = ["2024-01-01", "2024-01-01", "2024-01-02", "2024-01-03"]
    rows = [("day", "item", "price"), *zip(days, "abab", prices, strict=True)]
    (tmp_path / "log.csv").write_text("\n".join(map(separator.join, rows)))
    with pytest.warns(UserWarning, match="'price' has no value in 1 day"):
        data = io.read_events(tmp_path / "log.csv", "day", "item", numeric="price")
    assert data.covariates["price"].tolist() == [1.875, 2.9375, 4]


def test_a_reader_names_the_line_that_has_no_number(tmp_path):
    (tmp_path / "t.csv").write_text("day,a,price\n2024-01-01,3,1.5\n2024-01-02,4,$2\n")
    with pytest.raises(ValueError, match=r"line 3, column 'price' has '\$2'"):
        io.read_table(tmp_path / "t.csv", numeric="price")


def test_holidays_are_a_parameter(tmp_path):
    rates = shop(700)
    is_holiday = rates.index.isin(pd.to_datetime(list(holidays.US(years=[2024, 2025]))))
    rates[is_holiday] *= 0.2
    quick(3, seasons=7, holidays="US").fit(drawn(rates)).save(tmp_path / "m")
    ahead = gpdpfa.load(tmp_path / "m").forecast(28)
    totals = pd.Series(ahead.total_mean, ahead.steps)
    assert totals["2025-12-25"] < 0.4 * totals["2025-12-18"]
