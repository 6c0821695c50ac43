"""What this process may use of the machine."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import psutil

CHUNK = 4_000_000  # Numbers in a temporary array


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


def chunks(size: int, numbers_each: int) -> Iterator[slice]:
    length = max(1, CHUNK // max(numbers_each, 1))
    return (slice(start, start + length) for start in range(0, size, length))
