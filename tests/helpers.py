import os
import re
import subprocess
import sys
import textwrap
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from gpdpfa import Model, suggest

ROOT = Path(__file__).parents[1]
# A right sampler passes a check of this many standard errors with probability 0.99994.
Z_LIMIT = 4
WEEK = np.array([1.2, 1.3, 1.2, 1.1, 1.0, 0.5, 0.3])


def planted(n_steps=40, n_features=60, n_factors=3, level=30, seed=0):
    """Counts, loadings and strengths of factors that each have an era."""
    rng = np.random.default_rng(seed)
    components = rng.dirichlet(np.full(n_features, 0.1), n_factors)
    distance = np.arange(n_steps)[:, None] - np.linspace(0, n_steps, n_factors)
    strengths = level * (0.05 + np.exp(-((distance * n_factors / n_steps) ** 2)))
    return rng.poisson(strengths @ components), components, strengths


def themed(n_rows=600, n_days=30, size=25, seed=0):
    """Dated rows that mix three themes, of which the first fades and the last grows. And the
    themes, and how each row's counts were divided among them."""
    rng = np.random.default_rng(seed)
    themes = np.kron(np.eye(3), rng.dirichlet(np.full(20, 2.0)))
    days = np.arange(n_rows) * n_days // n_rows
    shapes = np.column_stack([1.1 - days / n_days, np.full(n_rows, 0.5), 0.1 + days / n_days]) / 2
    parts = rng.poisson(size * np.array([rng.dirichlet(own) for own in shapes]))
    counts = sum(rng.multinomial(parts[:, k], themes[k]) for k in range(3))
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D")
    return pd.DataFrame(counts, dates).add_prefix("w"), themes, parts


def weekly(n_steps=140):
    """Dated counts of two factors that share a week, and their rates."""
    rng = np.random.default_rng(0)
    turn = np.minimum(np.arange(n_steps) / 80, 1)[:, None]
    strengths = 100 + 300 * np.hstack([turn, 1 - turn])
    rates = np.resize(WEEK, n_steps)[:, None] * strengths @ rng.dirichlet(np.full(25, 0.2), 2)
    return pd.DataFrame(rng.poisson(rates), pd.date_range("2024-01-01", periods=n_steps)), rates


def shop(n_days):
    """The rates of six items, which share a week."""
    days = pd.date_range("2024-01-01", periods=n_days, name="date")
    return pd.DataFrame(
        np.outer(np.resize(WEEK, n_days), [50, 25, 40, 12, 70, 30]), days
    ).add_prefix("item")


def timetable(n_days, seed=0):
    """The mean and the counts of 30 routes, which lose a departure in 30."""
    days = pd.date_range("2024-01-01", periods=n_days)
    week = np.resize([1, 1, 1, 1, 1, 0.75, 0.9], n_days)
    planned = np.outer(week, np.arange(6, 66, 2)).round().astype(int)
    flown = np.random.default_rng(seed).binomial(planned, 29 / 30)
    return pd.DataFrame(planned * 29 / 30, days), pd.DataFrame(flown, days)


def drawn(rates, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).poisson(rates), rates.index, rates.columns)


def suggested(X, covariates=None, **settings):
    return quick(6, **suggest(X) | settings).fit(X, covariates=covariates)


def is_near(found, right, share):
    return bool(np.all(abs(np.asarray(found) - np.asarray(right)) <= share * np.asarray(right)))


def assert_success_rate(succeeds, claimed):
    """Wald's sequential test, which calls succeeds(seed) until the seeds so far have decided.

    A method that succeeds at the claimed rate fails less than once in 10,000. One that succeeds 20
    points less often passes less than once in 20, and one that is 30 points short, once in 150.
    """
    poor = claimed - 0.2
    odds = 1  # Of the results so far, under the claim against the poor rate
    results = []
    while 1e-4 < odds < 20:
        results.append(bool(succeeds(len(results))))
        odds *= claimed / poor if results[-1] else (1 - claimed) / (1 - poor)
    assert odds >= 20, f"{sum(results)} of {len(results)} succeeded, where {claimed:.0%} is claimed"


def worst_cosine(truth, found):
    truth, found = (rows / np.linalg.norm(rows, axis=1, keepdims=True) for rows in (truth, found))
    return (truth @ found.T).max(axis=1).min()


def visible_text(path):
    """Of a report, as a browser without scripts shows it."""
    return re.sub(
        r"<(script|style)\b.*?</\1>|<[^>]*>", " ", Path(path).read_text(), flags=re.DOTALL
    )


def quick(n_factors=12, **settings):
    """A short run of the paper's model."""
    defaults = {"n_burnin": 200, "n_samples": 10, "thin": 2, "random_state": 0, "n_threads": 1}
    return Model.paper(n_factors, **defaults | settings)


def used(model):
    return model.settings_.set_index("name")["value"].to_dict()


def fit_quietly(model, X, **options):
    """For tests that do not care whether all factors are in use."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "all .* factors are in use")
        return model.fit(X, **options)


def assert_same_bits(a, b):
    assert a.draws_.keys() == b.draws_.keys()
    for name, values in a.draws_.items():
        np.testing.assert_array_equal(values, b.draws_[name], name)
    assert a.n_stored_draws_ == b.n_stored_draws_
    np.testing.assert_array_equal(a.rate(), b.rate())


def z_limit_for(n_checks):
    """All of so many checks pass it as often as one passes Z_LIMIT."""
    return stats.norm.isf(stats.norm.sf(Z_LIMIT) / n_checks)


def z_of_mean(samples, expected):
    samples = np.asarray(samples, float)
    return (samples.mean(axis=0) - expected) / (samples.std(axis=0, ddof=1) / np.sqrt(len(samples)))


def program(name):
    """A command that was installed beside this interpreter."""
    return str(Path(sys.executable).with_name(name))


def run_python(code, *launcher, **environment):
    command = [*launcher, sys.executable, "-c", textwrap.dedent(code)]
    return run(command, **environment)


def run(command, check=True, **environment):
    result = subprocess.run(
        list(map(str, command)),
        capture_output=True,
        text=True,
        timeout=1500,
        cwd=ROOT,
        env=os.environ | environment,
    )
    assert not check or result.returncode == 0, result.stdout + result.stderr
    return result
