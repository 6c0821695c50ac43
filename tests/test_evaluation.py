import numpy as np
import pandas as pd
import pytest

from gpdpfa import GPAR, evaluation
from tests.helpers import Z_LIMIT, quick

TEST = np.array([[4, 1, 0], [0, 0, 0], [0, 1, 3]])
RATES = np.array([[2.0, 1, 1], [1, 1, 1], [5, 4, 1]])


def test_metrics_match_worked_examples():
    log_probability = 4 * np.log(0.5) + np.log(0.25) + np.log(0.4) + 3 * np.log(0.1)
    assert evaluation.perplexity(TEST, RATES) == pytest.approx(np.exp(-log_probability / 9))
    assert evaluation.precision_at(TEST, RATES, 2) == pytest.approx((1 + 0.5) / 2)
    assert evaluation.recall_at(TEST, RATES, 2) == pytest.approx((1 + 0.25) / 2)
    assert evaluation.poisson_deviance([2, 0, np.nan], [1, 3, 9]) == pytest.approx(
        2 * (2 * np.log(2) - 1 + 3)
    )
    with pytest.raises(ValueError, match="shape"):
        evaluation.perplexity(TEST, RATES[1:])


def test_splits(counts):
    train, test = evaluation.hold_out_tokens(counts, 0.2, random_state=0)
    np.testing.assert_array_equal((train + test).toarray(), counts)
    assert abs(test.sum() - 0.2 * counts.sum()) < Z_LIMIT * np.sqrt(0.16 * counts.sum())
    assert evaluation.hold_out_cells(counts, 0.1, random_state=0).nnz == 240
    steps = evaluation.hold_out_steps(counts, 0.25, random_state=0)
    assert (steps.sum(), steps[0], steps[-1]) == (10, False, False)
    model = quick().fit(train)
    assert evaluation.perplexity(test, model) == pytest.approx(
        evaluation.perplexity(test, model.rate())
    )


def test_naive_forecasts_skip_what_is_missing():
    naive = evaluation.naive_forecasts([[4, 2], [np.nan, np.nan], [1, np.nan]], floor=1e-9)
    assert naive["mean"] == pytest.approx([2.5, 2])
    assert naive["ema_0.5"] == pytest.approx([2, 2])
    assert naive["last"][0] == pytest.approx(1)


def test_a_backtest_sees_only_the_past(counts):
    changed = counts.copy()
    changed[30:] *= 5
    first, second = (
        evaluation.backtest(quick(), x, horizon=2, origins=[30]) for x in (counts, changed)
    )
    assert set(first["method"]) == {"model", "mean", "last", "ema_0.05", "ema_0.2", "ema_0.5"}
    assert first["forecast"].equals(second["forecast"])
    assert (second["total"] == 5 * first["total"]).all()
    deviance = first.groupby("method")["deviance"].sum()
    assert deviance["model"] < deviance["mean"]


def test_a_series_can_be_backtested():
    table = evaluation.backtest(
        GPAR(n_burnin=50, n_samples=10, random_state=0), np.full(20, 7), origins=3
    )
    assert table["origin"].unique().tolist() == [10, 14, 19]
    assert table["covered"].sum() == 3


@pytest.mark.parametrize(
    ("m", "ndcg", "precision"),
    [
        (1, 1 / 2, 1 / 2),
        (3, (1.5 / (1 + 1 / np.log2(3)) + 0.5) / 2, ((1 + 2 / 3) / 2 + 1 / 3) / 2),
        (50, (1.5 / (1 + 1 / np.log2(3)) + 0.5) / 2, ((1 + 2 / 3) / 2 + 1 / 3) / 2),
    ],
)
def test_ndcg_and_average_precision_have_their_usual_values(m, ndcg, precision):
    """The hits are at ranks 1 and 3, and at rank 3. The step without any does not count."""
    X = [[0, 7, 0, 1, 0], [0, 0, 0, 1, 0], [0, 0, 0, 0, 0]]
    rates = [[0.5, 0.9, 0.1, 0.4, 0.2]] * 3
    assert evaluation.ndcg_at(X, rates, m) == pytest.approx(ndcg)
    assert evaluation.average_precision_at(X, rates, m) == pytest.approx(precision)


def test_a_binary_backtest_says_how_well_each_forecast_ranks():
    X = np.zeros((40, 30), bool)
    X[:20, :10] = X[20:39, 10:14] = True
    model = quick(1, likelihood="bernoulli")
    blended, chain = (
        evaluation.backtest(model, X, origins=[30, 39], m=4, blend=blend).set_index(
            ["origin", "method"]
        )
        for blend in (None, False)
    )
    assert blended.loc[(30, "model"), ["recall", "ndcg"]].tolist() == pytest.approx([1, 1])
    assert blended.loc[(30, "mean"), "recall"] == chain.loc[(30, "model"), "ndcg"] == 0
    assert blended.loc[39, "recall"].isna().all()


@pytest.mark.parametrize("name", ["poisson_deviance", "perplexity"])
def test_a_missing_cell_adds_nothing_however_it_is_marked(name):
    metric = getattr(evaluation, name)
    counts, rates = np.array([[5, 2, 999]]), np.array([[4.0, 3.0, 5.0]])
    masked = np.ma.array(counts, mask=counts == 999)
    for X in (masked, masked.astype(float).filled(np.nan), pd.DataFrame(masked).astype("Int64")):
        assert metric(X, rates) == pytest.approx(metric(counts[:, :2], rates[:, :2]))
