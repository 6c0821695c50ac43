"""What a spelling of dates costs a reader, over what ISO 8601 costs."""

import tempfile
import timeit
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from bench.measure import show
from gpdpfa import io

ROWS = 60_000
SPELLINGS = ("%F %T", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%Y %T", "%b %d, %Y %I:%M %p", "%F %T+01:00")


def main() -> None:
    offsets = np.sort(np.random.default_rng(0).integers(0, 365 * 86_400, ROWS))
    times = pd.Timestamp("2023-01-01") + pd.to_timedelta(offsets, "s")
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        for spelling in SPELLINGS:
            log = pd.DataFrame({"time": times.strftime(spelling), "item": offsets % 50})
            log.to_csv(path, index=False)
            read = partial(io.read_events, path, "time", "item")
            seconds.append(min(timeit.repeat(read, number=1, repeat=5)))
    table = pd.DataFrame({"spelling": SPELLINGS, "seconds": seconds})
    show(f"A log of {ROWS:,} rows", table.assign(over_iso=table["seconds"] / seconds[0]))


if __name__ == "__main__":
    main()
