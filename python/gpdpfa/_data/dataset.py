"""A sparse matrix with its labels and gaps."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from gpdpfa._data.labels import as_text


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """What the readers return. `fit` takes it in place of `X`.

    `missing` is None, a boolean vector over steps, or a sparse boolean matrix over cells.
    `unit` names one step, as in "day".
    """

    X: sparse.csr_array
    steps: pd.Index
    features: pd.Index
    missing: Any = None
    unit: str = "step"

    @property
    def shape(self) -> tuple[int, int]:
        return (len(self.steps), len(self.features))

    def presence(self) -> Self:
        """The same data, with each positive count turned into 1."""
        return replace(self, X=(self.X > 0).astype(np.int64))

    def __repr__(self) -> str:
        span = f"{as_text(self.steps[0])} to {as_text(self.steps[-1])}"
        parts = [describe_shape(self.shape, self.unit), span, f"{self.X.nnz:,} non-zeros"]
        if self.missing is not None:
            kind = self.unit if self.missing.ndim == 1 else "cell"
            parts.append(counted(int(self.missing.sum()), f"unobserved {kind}"))
        return ", ".join(parts)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def describe_shape(shape: tuple[int, int], unit: str) -> str:
    return f"{counted(shape[0], unit)} x {counted(shape[1], 'feature')}"
