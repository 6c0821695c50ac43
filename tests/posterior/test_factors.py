"""The burn-in's search, consensus, telling names and verdicts."""

import numpy as np
import pytest

import gpdpfa
from gpdpfa._posterior.grouping import group
from tests.helpers import assert_same_bits, assert_success_rate, planted, quick, worst_cosine


@pytest.mark.parametrize(("n_factors", "level"), [(3, 50_000), (5, 3000), (4, 300)])
@pytest.mark.slow
def test_large_counts_give_the_true_number(n_factors, level):
    def is_found(seed):
        X, components, _ = planted(50, 100, n_factors, level, seed)
        model = quick(24, n_burnin=1000, random_state=seed).fit(X)
        return (model.shares_ > 0.01).sum() == n_factors and worst_cosine(
            components, model.components_
        ) > 0.95

    assert_success_rate(is_found, 0.9)


@pytest.mark.parametrize("sweep", [19, 20, 21, 45, 110, 170])
def test_a_checkpoint_within_the_search_changes_no_bit(sweep, tmp_path):
    X = planted(level=30_000)[0]  # Enough to be annealed
    quick().fit(X, checkpoint=tmp_path / "m", callback=lambda progress: progress.sweep == sweep)
    assert_same_bits(gpdpfa.load(tmp_path / "m").resume(), quick().fit(X))


@pytest.fixture(scope="module")
def truth():
    return planted(50, 100, 4, 300)


@pytest.fixture(scope="module")
def model(truth):
    return quick(16, n_burnin=800, n_samples=100, thin=20, n_chains=4).fit(truth[0])


def test_consensus_pools_the_chains(model, truth):
    found = model.consensus()
    assert found.stable.tolist() == [True] * 4
    assert worst_cosine(truth[1], found.components) > 0.98
    np.testing.assert_allclose(found.components.sum(axis=1), 1, rtol=1e-6)
    assert (np.diff(found.shares) <= 0).all()
    np.testing.assert_allclose(found.strengths.sum(axis=1), model.rate().sum(axis=1), rtol=0.01)
    two = model.consensus(2)
    assert (two.components.shape, two.top_features(3).shape) == ((2, 100), (6, 4))
    with pytest.raises(ValueError, match="n_factors"):
        model.consensus(1000)


def test_a_member_between_two_groups_is_shared():
    places = np.array([[-1.0], [-1.0], [0.0], [1.0], [1.0]])
    weights = np.array([1, 1, 0.01, 1, 1])
    groups = group(places @ places.T, weights, 2)
    np.testing.assert_allclose(groups.sum(axis=0), weights)
    np.testing.assert_allclose(groups[:, 2], 0.005, rtol=0.05)
    np.testing.assert_allclose(np.sort(groups[:, 0]), [0, 1], atol=1e-6)


@pytest.mark.slow
def test_the_chains_tiny_factors_do_not_cut_a_large_one_in_two():
    X = planted(level=300)[0]
    fits = (quick(n_chains=4, n_burnin=600, innovation=0.01, random_state=s) for s in range(1000))

    def has_three_in_each_chain(model):  # Now and then a chain cuts one in two itself.
        chains = model.fit(X)._posterior.factors_by_chain
        return all((chain.shares > 0.02).sum() == 3 for chain in chains)

    def pools_into_three(_):
        found = next(filter(has_three_in_each_chain, fits)).consensus()
        return found.stable[found.shares > 0.05].tolist() == [True] * 3

    assert_success_rate(pools_into_three, 0.95)


def test_factors_that_are_only_noise_are_not_stable():
    noise = np.random.default_rng(0).poisson(0.2, (30, 400))
    with pytest.warns(UserWarning, match="in use"):
        model = quick(6, n_burnin=5, n_chains=4).fit(noise)
    assert not model.consensus().stable.any()
    assert not model.diagnostics().verdicts["trusted"].any()


def test_relevance(model):
    phi = model.components_
    scores = 0.3 * np.log(phi) + 0.7 * np.log(phi / (model.shares_ @ phi))
    found = model.top_features(5, relevance=0.3)
    assert found["feature"].tolist() == np.argsort(-scores, axis=1)[:, :5].ravel().tolist()
    with pytest.raises(ValueError, match="relevance"):
        model.top_features(relevance=2)


def test_verdicts_are_separate_and_one_chain_vouches_for_no_factor(model, truth):
    assert model.diagnostics().verdicts["trusted"].all()
    alone = quick(16, n_burnin=800, n_samples=30).fit(truth[0]).diagnostics().verdicts
    assert not alone.loc[["number of factors", "factors"], "trusted"].any()
    assert "n_chains=4" in alone.loc["number of factors", "advice"]


def test_arviz_summarises_the_draws(model):
    import arviz_stats

    dataset = model.to_xarray()
    with np.errstate(all="ignore"):
        assert "gamma0" in arviz_stats.summary(dataset, var_names=["~c_t"]).index
    np.testing.assert_array_equal(dataset["components"], model.components_)


def test_one_chain_calls_no_factor_stable(counts):
    model = quick().fit(counts)
    assert model.consensus().stability.max() > 0.8
    assert not model.consensus().stable.any()
    assert not model.diagnostics().factors["stable"].any()
    assert "are stable" not in repr(model.consensus())
