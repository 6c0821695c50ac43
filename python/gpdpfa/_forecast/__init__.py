"""Forecasts, and scores of new steps."""
