"""What a reader found out about a file, beyond its counts."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Self


@dataclass
class Reading:
    """`Dataset.reading` and a saved model hold it as a dict."""

    # The dialect, which a later and shorter file might leave open
    dayfirst: bool | None = None
    time_unit: str | None = None
    time_format: str | None = None
    header: bool | None = None

    dated_by: str | None = None  # The "start" or the "end" of a step, where that is known
    last_time: int | None = None  # Of the records: seconds by the local clock, or a plain number
    records_per_step: float = 1.0
    old_rows: int = 0  # That an earlier file had covered
    totals: list[str] = field(default_factory=list)  # The features that were left out as such
    is_text: bool = False
    undirected: bool = False
    gaps: str | None = None  # What the user said that an absent time means

    # These are the command line's.
    flags: dict[str, Any] | None = None
    files: list[str | None] = field(default_factory=list)  # Their hashes
    report: dict[str, Any] = field(default_factory=dict)  # Its settings
    episodes: list[dict[str, Any]] = field(default_factory=list)  # Those that have alerted lately

    @classmethod
    def of(cls, stored: Mapping[str, Any] | None) -> Self:
        names = {one.name for one in fields(cls)}
        return cls(**{name: value for name, value in dict(stored or {}).items() if name in names})

    def stored(self) -> dict[str, Any] | None:
        """None for data that no reader has seen."""
        return asdict(self) if self != Reading() else None

    @property
    def dialect(self) -> dict[str, Any]:
        """As options for a reader."""
        names = ("dayfirst", "time_unit", "time_format", "header")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    @property
    def by_last_day(self) -> bool:
        return self.dated_by == "end"

    @property
    def skips_are_zeros(self) -> bool:
        """Whether the steps between two batches had no counts, rather than no observer."""
        return "zero" in (self.gaps, (self.flags or {}).get("gaps"))
