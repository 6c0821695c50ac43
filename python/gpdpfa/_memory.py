"""How much memory a fit needs, and whether this machine has it."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING

import psutil

if TYPE_CHECKING:
    from gpdpfa._fit import Fit


def available_bytes() -> int:
    """The least of free memory, a container's limit and the limit on the address space."""
    process = psutil.Process()
    used = process.memory_info()
    limits = [psutil.virtual_memory().available]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()) - used.rss)
    if hasattr(process, "rlimit") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(limit - used.vms)
    return int(min(limits))


def require_memory(needs: dict[str, float]) -> None:
    """`needs` maps a purpose, with the way to lower it, to bytes."""
    total = sum(needs.values())
    if total > 1e7 and total > (available := available_bytes()):
        parts = sorted(needs.items(), key=lambda item: -item[1])
        detail = "; ".join(f"{size / 1e9:,.1f} GB for {what}" for what, size in parts)
        raise MemoryError(
            f"this needs about {total / 1e9:,.1f} GB of memory and {available / 1e9:,.1f} GB "
            f"is available: {detail}"
        )


def fit_needs(fit: Fit, threads: int) -> dict[str, float]:
    data, n_factors, n_chains = fit.data, fit.prior.n_factors, len(fit.chains)
    rows = data.n_steps + len(data.lengths)
    own_features = len(data.starts) - 1
    tokens = float(abs(data.counts).sum()) * (1.5 if fit.prior.binary else 1)
    entries = min(own_features * n_factors, tokens)
    # Theta, a copy of it, step counts and weights; the sparse counts with slack, and a copy.
    steps = 28 * rows * (n_factors + 8) + 128 * threads * int(data.lengths.max())
    features = 28 * entries + 8 * threads * n_factors * (data.n_features / 2048 + 512)
    one_draw = 4 * rows * n_factors + 2 * own_features + 6 * entries
    draws = n_chains * fit.schedule.n_samples
    rates = 2 * len(data.lengths) if fit.prior.dynamics == "shared" else rows
    return {
        "steps x factors (lower n_factors or n_chains, or use coarser steps)": n_chains * steps,
        "the features' counts (lower n_factors or n_chains, or shard with MPI)": n_chains
        * features,
        "an index of the cells (lower n_chains, or shard with MPI)": n_chains
        * 2
        * len(data.counts),
        "kept draws (lower max_draw_memory)": 2 * one_draw
        + min(draws * one_draw, max(fit.max_draw_memory, n_chains * one_draw)),
        "traces (lower n_samples and raise thin)": draws * (16 * (rates + 2 * n_factors) + 800),
    }
