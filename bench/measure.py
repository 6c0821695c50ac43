"""Runs one timing in a process of its own, so that its peak memory is its own."""

import json
import os
import platform
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from scipy import sparse

from gpdpfa._sampling import core


@contextmanager
def on_disk(matrix: sparse.csr_array) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "x.npz")
        # Older interpreters know sparse matrices but not sparse arrays.
        sparse.save_npz(path, sparse.csr_matrix(matrix), compressed=False)
        yield str(path)


def measure(
    method: str, path: str, launcher: Sequence[str] = (sys.executable,), **job: Any
) -> dict:
    threads = str(job.setdefault("threads", 1))
    environment = os.environ | {"OMP_NUM_THREADS": threads, "OPENBLAS_NUM_THREADS": threads}
    command = [*launcher, str(Path(__file__).with_name("worker.py")), method, path, json.dumps(job)]
    output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(output.stdout.splitlines()[-1])


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(": ")[1] for line in lines if "model name" in line), platform.machine())
    return f"{name}, {os.cpu_count()} cores, {core.instruction_set}"


def show(title: str, table: pd.DataFrame) -> None:
    """As Markdown."""

    def cell(value: object) -> str:
        if not isinstance(value, float):
            return str(value)
        return "" if pd.isna(value) else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"

    rows = [list(map(str, table.columns)), ["---"] * table.shape[1]]
    rows += [list(map(cell, row)) for row in table.itertuples(index=False)]
    print(f"\n{title}\n", *(f"| {' | '.join(row)} |" for row in rows), sep="\n", flush=True)
