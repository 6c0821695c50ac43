"""How many there should be in a cell: what the factors give, times the feature's own level.

Forecasts, filled gaps, recommendations, surprises and episodes all read this one answer.
"""
