"""Splits, metrics and backtests."""

from gpdpfa.evaluation._backtest import backtest, naive_forecasts
from gpdpfa.evaluation._coherence import coherence
from gpdpfa.evaluation._metrics import (
    average_precision_at,
    ndcg_at,
    perplexity,
    poisson_deviance,
    precision_at,
    recall_at,
)
from gpdpfa.evaluation._splits import hold_out_cells, hold_out_steps, hold_out_tokens

__all__ = [
    "average_precision_at",
    "backtest",
    "coherence",
    "hold_out_cells",
    "hold_out_steps",
    "hold_out_tokens",
    "naive_forecasts",
    "ndcg_at",
    "perplexity",
    "poisson_deviance",
    "precision_at",
    "recall_at",
]
