"""Runs that end by themselves."""

import numpy as np
import pytest
from scipy.special import kl_div

import gpdpfa
from gpdpfa._sampling import pacing
from tests.helpers import Z_LIMIT, assert_same_bits, planted, quick

pytestmark = pytest.mark.filterwarnings("ignore:all .* factors are in use")


@pytest.fixture
def little_work(monkeypatch):
    monkeypatch.setattr(pacing, "LEAST_WORK", 1e6)


@pytest.mark.parametrize("sweep", [50, 100, 130])
def test_an_early_stop_is_the_same_after_a_break(counts, sweep, tmp_path, little_work):
    def model(**more):
        return quick(early_stopping=True, n_burnin=2000, n_samples=100, thin=10, n_chains=2, **more)

    unbroken = model(n_threads=2).fit(counts)
    assert 130 < unbroken.n_sweeps_ < 3000
    model().fit(counts, checkpoint=tmp_path / "m", callback=lambda p: p.sweep == sweep)
    assert_same_bits(gpdpfa.load(tmp_path / "m").resume(), unbroken)
    sweeps = unbroken.n_sweeps_
    assert unbroken.resume(3).n_sweeps_ == sweeps + 3 * unbroken._fit.schedule.thin


def test_the_schedule_is_a_ceiling(counts):
    assert quick(early_stopping=True, n_burnin=30, n_samples=3).fit(counts).n_sweeps_ == 36


@pytest.mark.parametrize("seconds", [0.3, 2.0])
def test_max_time_is_kept_on_a_clock_that_counts_sweeps(counts, seconds, monkeypatch):
    now = [0.0]
    monkeypatch.setattr("time.monotonic", lambda: now[0])
    model = gpdpfa.Model.paper(8, max_time=seconds, random_state=0, progress=False)
    model.fit(counts, callback=lambda progress: now.__setitem__(0, progress.sweep / 1000))
    assert model.n_sweeps_ == pytest.approx(1000 * seconds, rel=0.1)
    assert model._fit.schedule.n_burnin == pytest.approx(2 / 3 * model.n_sweeps_, rel=0.15)


@pytest.mark.parametrize("value", [0, -1, float("nan"), "soon", True])
def test_a_bad_max_time_is_named(counts, value):
    with pytest.raises(ValueError, match="max_time"):
        quick(max_time=value).fit(counts)


@pytest.mark.parametrize("n_chains", [1, 3, 8])
def test_an_early_stop_keeps_forty_draws_in_all(counts, n_chains, monkeypatch):
    monkeypatch.setattr(pacing, "LEAST_WORK", 1.0)  # As on large data
    model = gpdpfa.Model.paper(6, early_stopping=True, n_chains=n_chains, random_state=0).fit(
        counts
    )
    assert model.n_stored_draws_ >= max(40, 8 * n_chains)
    assert model.n_sweeps_ < 400


def test_a_short_time_goes_to_forty_draws_before_the_burn_in(counts, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(pacing, "LEAST_WORK", 1.0)
    monkeypatch.setattr("time.monotonic", lambda: now[0])
    model = gpdpfa.Model.paper(
        8, max_time=0.09, early_stopping=True, random_state=0, progress=False
    )
    model.fit(counts, callback=lambda progress: now.__setitem__(0, progress.sweep / 1000))
    assert model.n_stored_draws_ >= 40
    assert model.n_sweeps_ == pytest.approx(90, rel=0.1)


@pytest.mark.slow
def test_an_early_stop_loses_little_accuracy_and_its_intervals_cover(monkeypatch):
    """The data come from the model, so a long run's interval holds the truth at its level."""
    monkeypatch.setattr(pacing, "LEAST_WORK", 1.0)
    prior = {"eta": 1.0, "dynamics": "shared", "e0": 500, "f0": 500, "theta_start": 300}
    errors, covered = [], []
    for seed in range(24):
        truth = gpdpfa.simulate(30, 40, 1, weights=1, random_state=seed, **prior)
        rates = truth.strengths @ truth.components
        early, long = (
            gpdpfa.Model.paper(1, random_state=seed, n_threads=1, **prior | run).fit(truth.X)
            for run in ({"early_stopping": True}, {"n_burnin": 1000, "thin": 5})
        )
        assert early.n_sweeps_ < long.n_sweeps_ / 5
        lower, upper = early.interval(0.95)
        covered.append(((lower <= rates) & (rates <= upper)).mean())
        losses = [kl_div(rates, model.rate()).sum() / rates.sum() for model in (early, long)]
        errors.append(losses[0] - losses[1])
    # The manual's figure for the shortest run. Eight draws, which cover 0.78, fail this.
    assert abs(np.mean(covered) - 0.94) < Z_LIMIT * np.std(covered, ddof=1) / np.sqrt(24)
    # In nats for each count: the rule may cost half a percent of perplexity.
    assert np.mean(errors) + Z_LIMIT * np.std(errors, ddof=1) / np.sqrt(24) < 0.005


def test_a_level_beyond_the_draws_gets_a_warning(counts):
    model = quick(n_samples=10, n_chains=4).fit(counts)
    model.interval(0.95)
    model.interval(0.8, of="strengths")
    with pytest.warns(
        UserWarning, match="level 0.99 needs 199 draws, and these 40 cover only 0.95"
    ):
        model.interval(0.99)
    with pytest.warns(UserWarning, match="needs 19 draws, and these 10"):
        model.interval(of="strengths")
    with pytest.warns(UserWarning, match="needs 19 draws"):
        gpdpfa.GPAR(n_burnin=20, n_samples=18).fit(counts[:, 0]).interval(of="c")


@pytest.mark.parametrize(
    ("change", "finding"),
    [
        (lambda chain, draw: 1, None),
        (lambda chain, draw: 1.3**draw, "Eta was still moving"),
        (lambda chain, draw: 5**chain, "The chains disagree on eta"),
    ],
)
def test_the_verdicts_see_eta(change, finding):
    model = quick(8, learn_eta=True, n_chains=2, n_samples=20).fit(planted(40, 300, level=200)[0])
    rng = np.random.default_rng(0)
    # The fit's own etas are replaced, since chains this short do now and then disagree.
    for number, chain in enumerate(model._fit.chains):
        for place, draw in enumerate(chain.draws):
            draw.traces["eta"] = 0.05 * rng.lognormal(0, 0.07) * change(number, place)
    model._summaries = None
    found = model.diagnostics()
    assert "eta" in found.table.index
    assert (finding in found.summary) if finding else ("eta" not in found.summary.lower())
    assert not (finding and found.verdicts["trusted"].any())
