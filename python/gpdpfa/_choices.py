"""The values that options take. It imports nothing, so that `gpdpfa --help` is quick."""

LIKELIHOODS = ("poisson", "bernoulli", "negative_binomial")
DYNAMICS = ("per_step", "shared", "static", "pooled")
MONTH = "month"  # As a season: the day of the month
TIME_UNITS = ("s", "ms", "us", "ns", "excel", "step")
NEGATIVES = ("error", "zero", "missing")
UNDIRECTED = "undirected"  # As `tensor`
PER_FACTOR = "per_factor"  # As `learn_eta`
