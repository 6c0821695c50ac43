"""Inline SVG charts. The marks stretch to any width; their labels are HTML and do not."""

import math
from collections.abc import Sequence
from html import escape

import numpy as np
import pandas as pd

from gpdpfa._data.labels import as_text
from gpdpfa._types import Array

WIDTH, HEIGHT = 1000, 200
MOST_POINTS = 400


def text(label: object) -> str:
    return escape(as_text(label))


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _round_up(value: float) -> float:
    if not 0 < value < np.inf:
        return 1.0
    power = 10 ** np.floor(np.log10(value))
    return float(next(m for m in (1, 1.5, 2, 3, 4, 5, 6, 8, 10) if m * power >= value) * power)


class Chart:
    """Steps from left to right, and values from 0 up to a round number."""

    def __init__(self, steps: pd.Index, largest: float) -> None:
        self.steps, self.top = steps, _round_up(largest)
        self.marks: list[str] = []

    def line(self, values: Array, style: str, first: int = 0) -> None:
        self.marks.append(f'<path class="line {style}" d="{self._path(values, first)}"/>')

    def area(self, lower: Array, upper: Array, style: str, first: int = 0, title: str = "") -> None:
        outline = self._points(upper, first) + self._points(lower, first)[::-1]
        tip = f"<title>{escape(title)}</title>" if title else ""
        points = " ".join(filter(None, outline))
        self.marks.append(f'<polygon class="area {style}" points="{points}">{tip}</polygon>')

    def html(self, description: str, *, size: str = "", ticks: int = 5, top: str = "") -> str:
        places = np.unique(np.linspace(0, len(self.steps) - 1, ticks).round().astype(int))
        last = max(len(self.steps) - 1, 1)
        labels = "".join(
            f'<span style="left:{100 * place / last:.1f}%">{text(self.steps[place])}</span>'
            for place in places
        )
        return (
            f'<figure class="chart {size}"><span class="top">{top or number(self.top)}</span>'
            f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" preserveAspectRatio="none" role="img" '
            f'aria-label="{escape(description)}">{"".join(self.marks)}</svg>'
            f'<div class="axis">{labels}</div></figure>'
        )

    def _points(self, values: Array, first: int) -> list[str]:
        """A long series is averaged in runs. An unobserved point comes out empty."""
        heights, places = np.asarray(values, float), np.arange(len(values))
        runs = np.unique(places * MOST_POINTS // len(places), return_inverse=True)[1]
        xs = first + np.bincount(runs, places) / np.bincount(runs)
        with np.errstate(invalid="ignore"):
            ys = np.bincount(runs, np.nan_to_num(heights)) / np.bincount(runs, ~np.isnan(heights))
        if len(xs) == 1:
            xs, ys = xs + np.array([-0.5, 1]), ys.repeat(2)
        xs = WIDTH * xs / max(len(self.steps) - 1, 1)
        ys = HEIGHT * (1 - np.minimum(ys / self.top, 1.05))
        return ["" if math.isnan(y) else f"{x:.0f},{y:.0f}" for x, y in np.c_[xs, ys].tolist()]

    def _path(self, values: Array, first: int) -> str:
        runs = " ".join(point or "|" for point in self._points(values, first)).split("|")
        return "".join(f"M{run.strip()}h0" for run in runs if run.strip())


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """The cells are HTML already."""
    head = "".join(f"<th>{cell}</th>" for cell in header)
    body = "".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in rows)
    content = f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody>"
    return f'<div class="scroll"><table>{content}</table></div>'
