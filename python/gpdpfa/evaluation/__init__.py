"""Splits, metrics and backtests."""

from gpdpfa.evaluation._backtest import backtest, naive_forecasts
from gpdpfa.evaluation._metrics import perplexity, poisson_deviance, precision_at, recall_at
from gpdpfa.evaluation._splits import hold_out_cells, hold_out_steps, hold_out_tokens

__all__ = [
    "backtest",
    "hold_out_cells",
    "hold_out_steps",
    "hold_out_tokens",
    "naive_forecasts",
    "perplexity",
    "poisson_deviance",
    "precision_at",
    "recall_at",
]
