"""What this process may use of the machine."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

import psutil

CONTROL_GROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")
# The limit, the usage and the name of the idle cache, in each version of control groups
_MEMORY_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)
CHUNK = 4_000_000  # Numbers in a temporary array


def _control_groups(controller: str) -> Iterator[Path]:
    """This process's and all above it, any of which may set a limit; in both versions' layouts."""
    lines = ["0::/", f"1:{controller}:/"]
    with contextlib.suppress(OSError):
        lines += MEMBERSHIP.read_text().splitlines()
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            yield from (CONTROL_GROUPS / controllers / part for part in (own, *own.parents))


def cpu_quota() -> int | None:
    """In cores. OpenMP sees which cores it may use, but not for how much of the time."""
    quotas = []
    for group in _control_groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):
                quota, period = " ".join((group / name).read_text() for name in names).split()
                quotas += [math.ceil(int(quota) / int(period))] * (int(quota) > 0)
    return min(quotas, default=None)


def _held_by_group(group: Path, usage_name: str, cache_name: str) -> int:
    """By all its processes, less the idle cache of files, which the kernel gives back."""
    held = 0
    with contextlib.suppress(OSError, ValueError):
        held = int((group / usage_name).read_text())
        statistics = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
        held -= int(statistics.get(cache_name, 0))
    return held


def available_bytes() -> int:
    """The least of free memory, a container's limit and the limit on the address space."""
    process = psutil.Process()
    used = process.memory_info()
    limits = [psutil.virtual_memory().available]
    for group in _control_groups("memory"):
        for limit_name, *usage in _MEMORY_FILES:
            with contextlib.suppress(OSError, ValueError):
                limit = int((group / limit_name).read_text())
                limits.append(limit - max(_held_by_group(group, *usage), used.rss))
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
