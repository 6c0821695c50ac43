"""No answer about ones exceeds the cells that could hold them."""

import numpy as np
import pandas as pd
import pytest

from tests.helpers import quick

PAIRS = pd.MultiIndex.from_product([list("abc"), list("wxyz")], names=["u", "v"])


@pytest.mark.parametrize("blend", [False, True])
@pytest.mark.parametrize("n_listed", [12, 9])
def test_a_binary_tensor_expects_no_more_ones_than_it_has_cells(blend, n_listed):
    X = pd.DataFrame(1, range(30), PAIRS[:n_listed].append(PAIRS[-1:]).unique())
    ahead = quick(3, likelihood="bernoulli", tensor=True).fit(X).forecast(2, blend=blend)
    assert (ahead.total_mean <= 12).all()
    assert (ahead.total_mean > 0.8 * X.shape[1]).all()
    assert (ahead.total_interval(0.99)[1] <= 12).all()
    assert (ahead.aggregate(by="u")["mean"] <= 4).all()


@pytest.mark.parametrize("blend", [False, True])
def test_one_unseen_feature_brings_at_most_one_one(blend):
    X = np.c_[np.ones((30, 5)), np.zeros(30)]
    ahead = quick(3, likelihood="bernoulli", eta=5).fit(X).forecast(1, exposure=500, blend=blend)
    assert 0 <= ahead.unseen_mean[0] <= 1
    assert ahead.total_mean[0] <= 6
