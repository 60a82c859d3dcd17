"""Refuse a job at once if it cannot fit in memory."""

from pathlib import Path

import psutil

from ruv_sc._errors import InputError

_ALWAYS_FITS = 2**24
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_memory() -> int:
    """Bytes that this process may still take: the least that the machine, its container and `ulimit -v` allow."""
    process = psutil.Process()
    used, room = process.memory_info(), [psutil.virtual_memory().available]
    for path in _CGROUP_LIMITS:
        try:
            room.append(int(Path(path).read_text()) - used.rss)
        except (OSError, ValueError):  # no container, or "max"
            continue
    if hasattr(psutil, "RLIMIT_AS") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        room.append(cap - used.vms)
    return max(min(room), 0)


def require_memory(n_bytes: float, job: str, way_out: str) -> None:
    """Raise `InputError`, with the size and the way out, unless `n_bytes` are free."""
    if n_bytes > _ALWAYS_FITS and n_bytes > (free := available_memory()):
        raise InputError(
            f"{job} needs about {n_bytes / 1e9:,.1f} GB of memory, but {free / 1e9:,.1f} GB are free. {way_out}"
        )
