"""Which alerts begin an episode, and which go on with one that has alerted before."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpdpfa._data.labels import as_text
from gpdpfa._predict.surprises import LONGEST_EPISODE

LULL = 1  # So many ordinary steps do not end an episode.


@dataclass(frozen=True)
class Episode:
    feature: str | None  # None for the total
    first: int
    last: int
    log_ratio: float  # Of observed to expected

    def meets(self, other: "Episode") -> bool:
        """Whether they lean the same way at the same time."""
        apart = max(self.first, other.first) - min(self.last, other.last) - 1
        return apart <= LULL and self.log_ratio * other.log_ratio > 0

    def accounts_for(self, other: "Episode") -> bool:
        """While all features move with the total, a different few stand out each night."""
        is_alike = self.feature is None and abs(other.log_ratio) <= 2 * abs(self.log_ratio)
        return self.meets(other) and (self.feature == other.feature or is_alike)


def track_episodes(
    alerts: pd.DataFrame, stored: list[dict[str, Any]], n_steps: int
) -> tuple[pd.DataFrame, list[dict[str, Any]]]:
    """The alerts with a column `is_new`, and the episodes to store for the next update."""
    earlier = [Episode(**fields) for fields in stored]
    found = [
        Episode(
            None if row.kind == "total" else as_text(row.feature),
            int(row.first),
            int(row.last),
            float(np.log((row.observed + 1) / (row.expected + 1))),
        )
        for row in alerts.itertuples()
    ]
    goes_on = np.array([any(old.accounts_for(one) for old in earlier) for one in found], bool)
    excess = abs(alerts["observed"] - alerts["expected"]).to_numpy(float)
    for total in (i for i, one in enumerate(found) if one.feature is None):
        # A feature's known episode may drag the total along.
        causes = {
            one.feature: excess[i]
            for i, one in sorted(enumerate(found), key=lambda item: excess[item[0]])
            if goes_on[i] and one.feature is not None and one.meets(found[total])
        }
        goes_on[total] |= sum(causes.values()) >= excess[total] / 2
    recent = [one for one in earlier if one.last >= n_steps - 2 * LONGEST_EPISODE]
    return alerts.assign(is_new=~goes_on), [asdict(one) for one in dict.fromkeys(recent + found)]
