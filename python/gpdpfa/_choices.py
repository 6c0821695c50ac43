"""The values that options take. It imports nothing, so that `gpdpfa --help` is quick."""

AUTO = "auto"  # Chosen from the data
LIKELIHOODS = ("poisson", "bernoulli", "negative_binomial")
DYNAMICS = ("per_step", "shared", "static", "pooled")
DYNAMICS_OF_SERIES = ("shared", "pooled")
MONTH = "month"  # As a season: the day of the month
TIME_UNITS = ("s", "ms", "us", "ns", "excel", "step")
NEGATIVES = ("error", "zero", "missing")
UNDIRECTED = "undirected"  # As `tensor`
PER_FACTOR = "per_factor"  # As `learn_eta`
