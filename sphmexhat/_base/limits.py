"""What one job may ask of the machine: sizes, memory and threads."""

import itertools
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

# For control groups of version 2 and 1: the tree, the limit, the usage, and the statistics' prefix.
_GROUP_FILES = (
    ("", "memory.max", "memory.current", ""),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def whole_number(value: Any, name: str, least: int) -> int:
    """Check a count."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name}={value!r} is not allowed: give a whole number, {least} or more")
    return int(value)


def _usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def thread_count(threads: int | None) -> int:
    """The number asked for, else the usable cores, capped by OMP_NUM_THREADS."""
    if threads is not None:
        return whole_number(threads, "threads", 1)
    cap = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(_usable_cores(), int(cap)) if cap.isdigit() and int(cap) else _usable_cores()


def _proc_bytes(path: str, key: str) -> int:
    fields = dict(line.split(":", 1) for line in Path(path).read_text().splitlines())
    return int(fields[key].split()[0]) * 1024


def _group_ceilings(membership: Path, root: Path) -> Iterator[int]:
    """What is left of each limit that a container or a batch system sets.

    It is set on this control group or on one above, and all the group's processes count toward
    it. Cached files do too, but they give way.
    """
    groups: set[Path] = set()
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            groups.update((group, *group.parents))
    for group, (tree, limit, usage, prefix) in itertools.product(groups, _GROUP_FILES):
        folder = root / tree / group
        with suppress(OSError, ValueError):
            cap, used = int((folder / limit).read_text()), _proc_bytes("/proc/self/status", "VmRSS")
            with suppress(OSError, KeyError, ValueError):
                stat = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                cached = sum(int(stat[f"{prefix}{kind}_file"]) for kind in ("active", "inactive"))
                used = int((folder / usage).read_text()) - cached
            yield cap - used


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
    yield from _group_ceilings(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))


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


def _siblings() -> int:
    """The processes of this program that this one's parent started, where /proc tells."""
    count = 0
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError, ValueError, IndexError):
            parent = int((process / "stat").read_text().rpartition(")")[2].split()[1])
            count += parent == os.getppid() and (process / "exe").samefile("/proc/self/exe")
    return count


def worker_cache(threads: int) -> float:
    """Bytes for the mask's work on a worker: its share of half of what its machine has free.

    An executor does not say how many workers a machine has. They are taken to be those that
    were started along with this one, and at least as many as would fill the cores.
    """
    return free_memory() / 2 / max(_siblings(), _usable_cores() // threads, 1)


def require_memory(needed: float, job: str, remedy: str) -> None:
    """Refuse a job that cannot fit, before it allocates."""
    if needed > GIB / 32 and needed > (free := free_memory()):
        raise InputError(
            f"{job} needs about {needed / GIB:.2f} GiB of memory, and {free / GIB:.2f} GiB is "
            f"free: {remedy}, or use a larger machine"
        )
