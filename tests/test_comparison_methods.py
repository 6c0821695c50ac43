"""The methods in bench/paper work, so that no comparison is won against a broken one."""

from functools import partial

import numpy as np
import pytest

from bench.paper import drfm, independent_gamma, kernel_smoothing, lgcp, sgcp, text
from gpdpfa import evaluation
from tests.helpers import planted

SMOOTHERS = [
    kernel_smoothing.estimate,
    sgcp.estimate,
    partial(lgcp.estimate, bins=25),
    partial(lgcp.estimate, bins=100),
]


@pytest.mark.parametrize("estimate", SMOOTHERS)
def test_a_smoother_beats_the_raw_counts_and_their_mean(estimate):
    rate = 8 + 5 * np.sin(np.arange(60) / 8)
    counts = np.random.default_rng(0).poisson(rate)
    error = ((estimate(counts) - rate) ** 2).sum()
    assert error < min(((counts - rate) ** 2).sum(), ((counts.mean() - rate) ** 2).sum()) / 3


@pytest.mark.parametrize("estimate", [*SMOOTHERS, independent_gamma.estimate])
def test_a_constant_stays_constant_at_the_edges_and_ahead(estimate):
    np.testing.assert_allclose(estimate(np.full(40, 20), 3), np.full(43, 20), rtol=0.1)


def test_without_time_each_count_is_shrunk_to_the_mean():
    counts = np.resize([0, 12, 3, 5], 40)
    rates = independent_gamma.estimate(counts)
    assert 0.5 < rates[0] < rates[2] < rates[3] < rates[1] < 11.5


@pytest.mark.parametrize(
    "estimate", [lambda x: drfm.estimate(x, 200, 0, 5)[:-1] + 1e-3, text.own_counts]
)
def test_a_text_method_comes_closer_to_the_truth_than_to_the_unigram(estimate):
    X, components, strengths = planted(level=300)
    train, test = evaluation.hold_out_tokens(X, random_state=0)
    unigram = np.tile(train.sum(axis=0) + 0.1, (40, 1))
    best, found, worst = (
        evaluation.perplexity(test, rates)
        for rates in (strengths @ components, estimate(train.toarray()), unigram)
    )
    assert found < (best + worst) / 2
