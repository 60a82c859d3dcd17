"""Refuse a job at once if it cannot fit in memory."""

import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

from ruv_sc._errors import InputError

_ALWAYS_FITS = 2**24  # bytes; so little is not worth the time that asking takes
_PROC = Path("/proc/self")
_CGROUP = Path("/sys/fs/cgroup")


def available_memory() -> int:
    """Return the bytes still free to this process: the least that the machine, container, Slurm and `ulimit` allow."""
    process = psutil.Process()
    used = process.memory_info()
    free = [psutil.virtual_memory().available]
    for folder in _cgroup_folders():
        free.extend(_cgroup_free(folder, used.rss))
    if granted := _slurm_grant():
        free.append(granted - used.rss)
    if hasattr(psutil, "RLIMIT_AS"):
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, getattr(used, "data", used.rss))):
            if (cap := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                free.append(cap - taken)
    return max(min(free), 0)


def require_memory(n_bytes: float, job: str, way_out: str) -> None:
    """Raise `InputError`, with the size and the way out, unless `n_bytes` are free."""
    if n_bytes > _ALWAYS_FITS and n_bytes > (free := available_memory()):
        slurm = " Or ask Slurm for more, with --mem." if "SLURM_JOB_ID" in os.environ else ""
        raise InputError(
            f"{job} needs about {_gigabytes(n_bytes)} of memory, but {_gigabytes(free)} are free. {way_out}{slurm}"
        )


def _gigabytes(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.{1 if n_bytes >= 1e10 else 2}f} GB"


def _slurm_grant() -> int:
    """Return the job's bytes on this node, or 0. Slurm can enforce them without control groups, by killing the job."""

    def number(name: str) -> int:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdecimal() else 0

    return 2**20 * (number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE"))


def _cgroup_folders() -> set[Path]:
    """Return this process's control group and all above it, in versions 1 and 2, since the limit of each binds."""
    # Where a tree is mounted, and which group is at its top: a container sees only its own branch.
    mounts = {(_CGROUP, "/"), (_CGROUP / "memory", "/")}
    for line in _read(_PROC / "mountinfo").splitlines():
        mount, _, system = (part.split() for part in line.partition(" - "))
        if system[:1] == ["cgroup2"] or (system[:1] == ["cgroup"] and "memory" in system[-1].split(",")):
            mounts.add((Path(mount[4]), mount[3]))
    folders = {folder for folder, _ in mounts}
    for line in _read(_PROC / "cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            groups = [PurePosixPath(path), *PurePosixPath(path).parents]
            folders |= {at / g.relative_to(top) for at, top in mounts for g in groups if g.is_relative_to(top)}
    return folders


def _cgroup_free(folder: Path, own_use: int) -> Iterator[int]:
    """Yield each of the group's limits, less what its processes hold. Cached files do not count, as they make way."""
    texts = [_read(folder / name) for name in ("memory.max", "memory.high", "memory.limit_in_bytes")]
    if limits := [int(text) for text in texts if text.isdecimal()]:  # no limit is "max"
        stat = dict(line.partition(" ")[::2] for line in _read(folder / "memory.stat").splitlines())
        cached = sum(int(stat.get(f"total_{name}") or stat.get(name) or 0) for name in ("active_file", "inactive_file"))
        usage = _read(folder / "memory.current") or _read(folder / "memory.usage_in_bytes")
        held = max(int(usage) - cached, 0) if usage.isdecimal() else own_use
        # Version 1 also tells the limit of the groups above, which a container cannot see.
        limits.append(int(stat.get("hierarchical_memory_limit", limits[0])))
        yield from (limit - held for limit in limits)


def _read(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes()).strip()
    except OSError:
        return ""
