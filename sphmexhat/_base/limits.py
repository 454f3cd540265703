"""What one job may ask of the machine: sizes, memory and threads."""

import itertools
import math
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from numbers import Integral
from pathlib import Path
from typing import Any

import astropy.units as u
import ducc0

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
# For the same: the tree, and the files that hold the processor's quota and its period.
_QUOTA_FILES = (("", "cpu.max"), ("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"))
_MEMBERSHIP, _GROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")

_resizing = threading.Lock()


def whole_number(value: Any, name: str, least: int) -> int:
    """Check a count."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name}={value!r} is not allowed: give a whole number, {least} or more")
    return int(value)


def _groups(membership: Path) -> set[Path]:
    """This process's control groups and all above them, since a limit on any of them holds."""
    groups: set[Path] = set()
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            groups.update((group, *group.parents))
    return groups


def _group_quotas(membership: Path, root: Path) -> Iterator[int]:
    """The cores' worth of time, rounded up, in each quota of a container or a batch system."""
    for group, (tree, *files) in itertools.product(_groups(membership), _QUOTA_FILES):
        with suppress(OSError, ValueError):  # no quota is "max" in version 2, and -1 in version 1
            words = " ".join((root / tree / group / name).read_text() for name in files).split()
            quota, period = map(int, words)
            if quota > 0 and period > 0:
                yield math.ceil(quota / period)


def _usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *_group_quotas(_MEMBERSHIP, _GROUP_ROOT)])


def _thread_cap(variable: str) -> int:
    """The first number in a list such as "2,1"; or 0 if the variable sets no cap."""
    first = os.environ.get(variable, "").split(",")[0].strip()
    return int(first) if first.isdecimal() else 0


def _start_ducc() -> None:
    """Have ducc0 read its cap now, if it is in a form that ducc0 would fail on.

    It reads the first of these variables that is set, once, and takes only a plain number.
    """
    own = "DUCC0_NUM_THREADS"
    before = os.environ.get(own)
    variable = "OMP_NUM_THREADS" if before is None else own
    if os.environ.get(variable, "0").isdecimal():
        return
    os.environ[own] = str(_thread_cap(variable))
    ducc0.misc.thread_pool_size()
    if before is None:
        del os.environ[own]


_start_ducc()


def provide_threads(threads: int) -> None:
    """Grow ducc0's pool, which is sized by OMP_NUM_THREADS and caps every transform."""
    wanted = min(threads, os.cpu_count() or threads)
    with _resizing:
        if ducc0.misc.thread_pool_size() < wanted:
            ducc0.misc.resize_thread_pool(wanted)


def thread_count(threads: int | None) -> int:
    """The number asked for, which is then provided; else the usable cores, or OMP_NUM_THREADS."""
    if threads is None:
        cores = _usable_cores()
        return min(cores, _thread_cap("OMP_NUM_THREADS") or cores)
    provide_threads(threads := whole_number(threads, "threads", 1))
    return threads


def _proc_bytes(path: str, key: str) -> int:
    fields = dict(line.split(":", 1) for line in Path(path).read_text().splitlines())
    return int(fields[key].split()[0]) * 1024


def _group_ceilings(membership: Path, root: Path) -> Iterator[int]:
    """What is left of each limit that a container or a batch system sets.

    It is set on this control group or on one above, and all the group's processes count toward
    it. Cached files do too, but they give way.
    """
    for group, (tree, limit, usage, prefix) in itertools.product(_groups(membership), _GROUP_FILES):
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
    yield from _group_ceilings(_MEMBERSHIP, _GROUP_ROOT)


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
