"""The test of a success rate errs no more often than it says."""

import numpy as np
import pytest
from scipy import stats

from tests.helpers import assert_success_rate


@pytest.mark.parametrize("claimed", [0.8, 0.9, 0.95])
def test_a_poor_method_is_rejected_and_a_claimed_rate_is_not(claimed):
    rng = np.random.default_rng(0)
    n_trials = 2000

    def passes(rate):
        try:
            assert_success_rate(lambda _: rng.random() < rate, claimed)
        except AssertionError:
            return False
        return True

    def n_passes(rate):
        return sum(passes(rate) for _ in range(n_trials))

    def most(chance):
        return stats.binom.isf(1e-5, n_trials, chance)

    assert n_trials - n_passes(claimed) <= most(1e-4)
    assert n_passes(claimed - 0.2) <= most(1 / 20)
    assert n_passes(claimed - 0.3) <= most(1 / 150)
