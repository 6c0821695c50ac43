import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

from gpdpfa import GPAR, plot
from tests.helpers import fit_quietly, planted, quick

BROKEN_MATH = r"$\frac{$"


@pytest.fixture(scope="module", params=["dates", "names"])
def model(request):
    names = [f"{BROKEN_MATH}{i}" for i in range(60)]
    steps = (
        pd.period_range("2020-01", periods=40, freq="M") if request.param == "dates" else names[:40]
    )
    return quick(n_chains=2).fit(pd.DataFrame(planted()[0], steps, names))


def drawn(function, *arguments, **options):
    ax = Figure().subplots()
    assert function(*arguments, ax=ax, **options) is ax
    ax.figure.draw_without_rendering()  # This raises if a label is read as math.
    return ax


def test_factors(model):
    np.testing.assert_array_equal(
        drawn(plot.factors, model, 2).lines[1].get_ydata(), model.consensus().strengths[:, 1]
    )


def test_the_factors_names_cover_no_line(model):
    ax = plot.factors(model)
    ax.figure.draw_without_rendering()
    pyplot.close(ax.figure)
    legend = ax.get_legend().get_window_extent()
    assert ax.bbox.x1 < legend.x0 < legend.x1 <= ax.figure.bbox.x1


def test_top_features(model):
    labels = [label.get_text() for label in drawn(plot.top_features, model, 0, 3).get_yticklabels()]
    assert labels == model.consensus().top_features(3)["feature"][:3].tolist()


def test_series(model):
    _, fit, ahead = drawn(plot.series, model, f"{BROKEN_MATH}4", horizon=3).lines
    np.testing.assert_allclose(fit.get_ydata(), model.predict()[:, 4])
    np.testing.assert_allclose(ahead.get_ydata(), model.forecast(3).mean[:, 4])
    series = GPAR(n_burnin=9, n_samples=9, random_state=0).fit([1, 2, np.nan, 3])
    np.testing.assert_allclose(
        drawn(plot.series, series, horizon=2).lines[1].get_ydata(), series.rate()
    )


def test_correlation(model):
    for of, rows in {
        "strengths": model.consensus().strengths,
        "components": model.consensus().components,
        "data": planted()[0],
    }.items():
        np.testing.assert_allclose(
            drawn(plot.correlation, model, of).images[0].get_array(), np.corrcoef(rows), atol=1e-9
        )
    assert drawn(plot.correlation, model, "fit").images[0].get_array().diagonal().mean() > 0.7


def test_trace(model):
    np.testing.assert_array_equal(
        drawn(plot.trace, model, "c").lines[1].get_ydata(), model.draws_["c"][1]
    )


def test_effects_surprises_and_transitions(model):
    X = planted()[0]
    seasonal = quick(seasons=4).fit(X, covariates={BROKEN_MATH: [BROKEN_MATH, "b"] * 20})
    for name, column in ((4, "season 4"), (BROKEN_MATH, BROKEN_MATH)):
        expected = (
            seasonal.effects_.set_index(["factor", "name"]).sort_index().loc[(0, column), "mean"]
        )
        np.testing.assert_array_equal(
            drawn(plot.effects, seasonal, name).lines[0].get_ydata(), expected
        )
    np.testing.assert_array_equal(
        drawn(plot.surprises, model, 3).lines[1].get_xdata(), model.surprises(n=3)["observed"]
    )
    linked = fit_quietly(quick(transitions=True), X)
    np.testing.assert_array_equal(
        drawn(plot.transitions, linked).images[0].get_array(), linked.transitions_
    )
    for function in (plot.effects, plot.transitions):
        with pytest.raises(ValueError, match="fit it with"):
            function(model)
