"""Short names for factors, no two alike."""

from collections import Counter

import pandas as pd

from gpdpfa._data.labels import as_text, shortened

RELEVANCE = 0.5  # Names favour what sets a factor apart.
TELLING = 12  # Features that describe a factor
FEWEST_WORDS = 3
MOST_WORDS = 5
ROOM = 40  # In characters; long labels make do with fewer words.
LONGEST_WORD = 28


def short_names(top: pd.DataFrame) -> list[str]:
    """From `top_features`. Names that share all their words take more, and at last a number."""
    words = [_words(rows) for _, rows in top.groupby("factor")]
    sizes = [
        max([1] + [n for n in range(1, FEWEST_WORDS + 1) if len(", ".join(own[:n])) <= ROOM])
        for own in words
    ]
    for attempt in range(MOST_WORDS - FEWEST_WORDS + 1):
        keys = [frozenset(own[:size]) for own, size in zip(words, sizes, strict=True)]
        uses = Counter(keys)
        if attempt < MOST_WORDS - FEWEST_WORDS:
            sizes = [size + (uses[key] > 1) for size, key in zip(sizes, keys, strict=True)]
    return [
        ", ".join(own[:size]) + f" ({k})" * (uses[key] > 1)
        for k, (own, size, key) in enumerate(zip(words, sizes, keys, strict=True))
    ]


def _words(top: pd.DataFrame) -> list[str]:
    """In a tensor, each is one label of every mode."""
    by_rank: dict[int, list[str]] = {}
    for rank, label in zip(top["rank"], top["feature"], strict=True):
        by_rank.setdefault(rank, []).append(shortened(label, LONGEST_WORD))
    return [" / ".join(labels) for labels in by_rank.values()]


def description(top: pd.DataFrame, n: int) -> str:
    """From one factor's rows of `top_features`."""
    if "mode" not in top:
        return ", ".join(map(as_text, top["feature"][:n]))
    modes = top.groupby("mode", sort=False)["feature"]
    return "; ".join(
        f"{mode}: {', '.join(map(as_text, labels[: (n + 1) // 2]))}" for mode, labels in modes
    )
