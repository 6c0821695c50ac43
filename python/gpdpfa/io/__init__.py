"""Readers: from logs, tables, texts and matrix files to a `Dataset` that `fit` takes."""

from gpdpfa._data.dataset import Dataset
from gpdpfa.io._events import read_events
from gpdpfa.io._matrices import read_matrix
from gpdpfa.io._tables import read_series, read_table
from gpdpfa.io._texts import read_texts

__all__ = ["Dataset", "read_events", "read_matrix", "read_series", "read_table", "read_texts"]
