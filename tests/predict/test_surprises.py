import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import gpdpfa
from tests.helpers import Z_LIMIT, fit_quietly, quick, weekly


def test_spikes_and_outages_come_first_and_weekends_nowhere():
    X = weekly()[0]
    largest, smallest = X.sum().idxmax(), X.sum().idxmin()
    planted = {(X.index[30], smallest): 150, (X.index[59], largest): 0, (X.index[60], largest): 0}
    for cell, count in planted.items():
        X.loc[cell] = count
    model = quick(seasons=7, dynamics="pooled").fit(X[:-7])
    found = model.surprises(n=4)
    assert set(zip(found["step"][:3], found["feature"][:3], strict=True)) == set(planted)
    assert found["p_value"][2] < 1e-9 < 1e-6 < found["p_value"][3]
    assert found.set_index("feature").loc[smallest, "expected"] < 1
    batch = X[-7:].copy()
    batch.iloc[2, largest] = 0
    first, second = model.surprises(batch, 2).itertuples()
    assert (first.step, first.feature, first.observed) == (batch.index[2], largest, 0)
    assert first.p_value < 1e-9 < 1e-6 < second.p_value


@pytest.mark.parametrize("options", [{}, {"likelihood": "negative_binomial"}])
def test_p_values_are_calibrated_on_the_models_own_data(options):
    X = gpdpfa.simulate(150, 40, 3, weights=1, theta_start=400, eta=1, random_state=1, **options).X
    found = fit_quietly(quick(n_burnin=400, **options), X).surprises(n=10**6)
    assert len(found) == 150 * 40
    p = found["p_value"][found["expected"] > 10]
    # Whole counts make a p-value err upwards, by up to a third here.
    for level in (0.01, 0.1, 0.3):
        error = Z_LIMIT * np.sqrt(level * (1 - level) / len(p))
        assert 2 / 3 * level - error < (p <= level).mean() < level + error


def test_no_dense_array_is_built():
    X = sparse.coo_array(([1, 1, 30], ([0, 7, 4999], [0, 5, 99_999])), (5000, 100_000))
    model = fit_quietly(quick(2, n_burnin=5, n_samples=2, thin=1), X)
    tracemalloc.start()
    found = model.surprises(n=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (found["step"][0], found["feature"][0]) == (4999, 99_999)
    assert peak < 1e8
