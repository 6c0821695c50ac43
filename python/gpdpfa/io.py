"""Readers: from logs, tables, texts and matrix files to a `Dataset` that `fit` takes."""

from gpdpfa._data.dataset import Dataset
from gpdpfa._reading.events import read_events
from gpdpfa._reading.matrices import read_matrix
from gpdpfa._reading.tables import read_series, read_table
from gpdpfa._reading.texts import read_texts

__all__ = ["Dataset", "read_events", "read_matrix", "read_series", "read_table", "read_texts"]
