"""From times as people write them to bins, and the part of each that the records cover."""
