"""The stopping rule on its own, with made-up scores and draws in place of a sampler's."""

from dataclasses import replace

import numpy as np
import pytest

from gpdpfa._estimators.planning import data_to_fit, plan
from gpdpfa._posterior.settling import has_settled
from gpdpfa._sampling import pacing
from gpdpfa._sampling.settings import Schedule
from gpdpfa._sampling.shards import Shards
from tests.helpers import quick

X = np.full((20, 50), 10)
N_COUNTS = X.sum()
WORK = X.size + pacing.STRENGTH_WORK * 20 * 4  # Of a sweep with four factors


def final_schedule(monkeypatch, score, *, settles_at=0, n_chains=1, cheap_sweeps=100):
    """Plays a run to its end. `score` is in nats for each count, by sweep."""
    monkeypatch.setattr(pacing, "LEAST_WORK", cheap_sweeps * WORK)
    model = quick(4, early_stopping=True, n_burnin=2000, n_samples=200, thin=10, n_chains=n_chains)
    fit = plan(model, data_to_fit(model, X)[0], Shards())
    pacer = pacing.Pacer(fit, None, lambda fit: fit.n_draws >= settles_at)
    sweep = 0
    while (stop := pacer.next_stop(sweep)) > sweep:
        sweep = stop
        scored = range(0, min(sweep, fit.schedule.n_burnin), pacing.SWEEPS_PER_SCORE)
        for chain in fit.chains:
            chain.scores = [N_COUNTS * score(one) for one in scored]
            chain.draws = [None] * (max(sweep - fit.schedule.n_burnin, 0) // fit.schedule.thin)
    assert sweep == fit.schedule.last_sweep
    assert fit.n_search == fit.schedule.n_burnin
    return fit.schedule


@pytest.mark.parametrize(
    ("score", "n_burnin"),
    [
        (lambda sweep: 0, 100),
        (lambda sweep: min(sweep, 60) / 100, 200),
        (lambda sweep: min(sweep, 300) / 100, 800),
        (lambda sweep: sweep, 2000),
        (lambda sweep: -sweep, 100),
    ],
)
def test_the_burn_in_doubles_while_the_score_rises(score, n_burnin, monkeypatch):
    assert final_schedule(monkeypatch, score).n_burnin == n_burnin


@pytest.mark.parametrize(("gain", "n_burnin"), [(0.9, 100), (1.1, 200), (1.5, 400)])
def test_a_longer_wait_must_gain_more(gain, n_burnin, monkeypatch):
    # The two last thirds of 100 sweeps lie 35 apart, and those of 200 lie 67.5. A doubling thus
    # gains 1.93 times more on a steady slope, and is asked for 2.83 times more.
    slope = gain * pacing.LEAST_GAIN / 35
    assert final_schedule(monkeypatch, lambda sweep: slope * sweep).n_burnin == n_burnin


def test_after_a_warm_up_a_falling_score_has_not_settled_either(monkeypatch):
    def score(sweep):
        return np.nan if sweep < 80 else -min(sweep, 100) / 100

    assert final_schedule(monkeypatch, score).n_burnin == 200


def test_cheap_sweeps_get_a_long_burn_in_whatever_the_score(monkeypatch):
    found = final_schedule(monkeypatch, lambda sweep: 0, cheap_sweeps=1000)
    assert found == Schedule(800, 40, 7)


@pytest.mark.parametrize(
    ("n_chains", "settles_at", "n_samples"),
    [(1, 0, 40), (1, 41, 80), (1, 10**6, 200), (4, 0, 10), (4, 30, 40), (16, 0, 8)],
)
def test_the_draws_double_until_the_rates_settle(n_chains, settles_at, n_samples, monkeypatch):
    found = final_schedule(monkeypatch, lambda sweep: 0, settles_at=settles_at, n_chains=n_chains)
    assert found.n_samples == n_samples


@pytest.mark.parametrize(("drift", "is_settled"), [(1, True), (1.08, True), (1.2, False)])
def test_rates_have_settled_if_the_later_draws_agree_with_the_earlier(drift, is_settled):
    fit = quick(1, n_samples=40).fit(100 * X)._fit
    for draw in fit.chains[0].draws[20:]:
        draw.detail = replace(draw.detail, strengths=drift * draw.detail.strengths)
    assert has_settled(fit) == is_settled
