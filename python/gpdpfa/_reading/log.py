"""What a reader assumed, dropped or changed: each thing is said once, and kept with the data."""

from dataclasses import dataclass, field, replace

from gpdpfa._checks import warn
from gpdpfa._data.dataset import Dataset
from gpdpfa._data.reading import Reading


@dataclass
class Log:
    notes: list[str] = field(default_factory=list)
    reading: Reading = field(default_factory=Reading)

    def note(self, message: str) -> None:
        """Of what the caller asked for or would expect."""
        if message not in self.notes:
            self.notes.append(message)

    def warn(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)
            warn(message)

    def attached_to(self, found: Dataset) -> Dataset:
        return replace(found, notes=tuple(self.notes), reading=self.reading.stored())
