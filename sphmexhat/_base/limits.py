"""What one job may ask of the machine: sizes, memory and threads."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from numbers import Integral
from pathlib import Path
from typing import Any

import astropy.units as u

from .errors import InputError

if sys.platform == "linux":
    import resource

MAX_NSIDE = 8192
MAX_SCALES = 1000
MAX_SAMPLES = 2**30
GIB = 2**30


def whole_number(value: Any, name: str, least: int) -> int:
    """Check a count."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name}={value!r} is not allowed: give a whole number, {least} or more")
    return int(value)


def thread_count(threads: int | None) -> int:
    """The number asked for, else the usable cores, capped by OMP_NUM_THREADS."""
    if threads is not None:
        return whole_number(threads, "threads", 1)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cap = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(cores or 1, int(cap)) if cap.isdigit() and int(cap) else cores or 1


def _proc_bytes(path: str, key: str) -> int:
    fields = dict(line.split(":", 1) for line in Path(path).read_text().splitlines())
    return int(fields[key].split()[0]) * 1024


def _memory_ceilings() -> Iterator[int]:
    absent = suppress(OSError, KeyError, ValueError, AttributeError)
    with absent:
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if sys.platform != "linux":
        return

    with absent:
        yield _proc_bytes("/proc/meminfo", "MemAvailable")
    for limit, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        cap = resource.getrlimit(limit)[0]
        if cap != resource.RLIM_INFINITY:
            with absent:
                yield cap - _proc_bytes("/proc/self/status", used)
    # Containers and batch systems set their limit on this control group or one above it.
    groups: set[Path] = set()
    with absent:
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            groups.update((group, *group.parents))
    for group in groups:
        for root, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
            with absent:
                cap = int(Path("/sys/fs/cgroup", root, group, name).read_text())
                yield cap - _proc_bytes("/proc/self/status", "VmRSS")


def free_memory() -> float:
    """Bytes that this process can still allocate."""
    return max(0, min(_memory_ceilings(), default=float("inf")))


def cache_budget(cache: Any, needed: float = 0) -> float:
    """Bytes for the mask's work: as asked, else 4 GiB; at most half of what a job leaves."""
    try:
        size = u.Quantity(4 * GIB if cache is None else cache)
        asked = float(size.to_value(u.byte) if size.unit.is_equivalent(u.byte) else size)
    except (TypeError, ValueError):
        asked = -1
    if not asked >= 0:
        raise InputError(f"cache={cache!r} is not a size: give bytes, or a string like '2 GiB'")
    return min(asked, max(free_memory() - needed, 0) / 2)


def require_memory(needed: float, job: str, remedy: str) -> None:
    """Refuse a job that cannot fit, before it allocates."""
    if needed > GIB / 32 and needed > (free := free_memory()):
        raise InputError(
            f"{job} needs about {needed / GIB:.2f} GiB of memory, and {free / GIB:.2f} GiB is "
            f"free: {remedy}, or use a larger machine"
        )
