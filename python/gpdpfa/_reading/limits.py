"""How much a reader takes. A small compressed file can otherwise fill the memory."""

LONGEST_LINE = 2**27  # In characters; a JSON document may be one line.
LONGEST_CELL = 2**26  # A cell can hold a whole text.
LINE_OVERHEAD = 32  # What a line costs beyond its characters, so that empty ones count too


class NoRowsError(ValueError):
    def __init__(self, message: str = "there are no rows of data") -> None:
        super().__init__(message)


def check_unpacked(size: int, packed_size: int) -> None:
    """Tables of zeros shrink a few hundred times, and others some ten."""
    if size > 2**29 + 200 * packed_size:
        raise ValueError(
            "it unpacks to over 512 MB plus 200 times its size, the limit; if it is sound, unpack "
            "it first, or save it as Parquet"
        )
