"""The blend: each feature's own history, smoothed, with weights that predicted well before.

    expected[t, v] = exposure[t] * the total's pattern[t] * own pattern[t, v] * level[v]

A pattern is the product of seasonal indices and covariates' effects. A thick feature's level is a
stack of exponential averages. Thin and binary features get a hazard regression.

Read `fit.py` first, and then `series.py`, `levels.py` and `hazard.py`. `ahead.py` reads a fitted
`Blend` after the last step, and `within.py` at the fitted steps.
"""
