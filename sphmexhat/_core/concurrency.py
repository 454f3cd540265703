"""Several scales at a time, each on a share of the threads.

Transforms use many threads, and the arithmetic between them only one. Working on several scales
at once overlaps the two.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import Any

from .._base.limits import free_memory

_LEAST_SIZE = 2**17  # samples: smaller fields gain nothing
_BYTES_PER_SAMPLE = 100  # that one more scale in hand takes
_MOST = 4

_here = threading.local()


def thread_share(threads: int) -> int:
    """The part of `threads` that the calling thread may use."""
    return max(1, threads // getattr(_here, "workers", 1))


def map_scales(
    work: Callable[[int], Any], scales: Sequence[int], size: int, threads: int
) -> Iterator[Any]:
    """`work` for each scale in turn, on fields of `size` samples."""
    workers = min(threads, _MOST, len(scales) // 2) if size >= _LEAST_SIZE else 1
    if workers > 1 and size >= 32 * _LEAST_SIZE:
        workers = int(min(workers, free_memory() / (2 * _BYTES_PER_SAMPLE * size)))
    if workers <= 1:
        yield from map(work, scales)
        return
    with ThreadPoolExecutor(workers, "", setattr, (_here, "workers", workers)) as pool:
        context = copy_context()  # so that what is silenced here is silenced there
        yield from pool.map(lambda scale: context.copy().run(work, scale), scales)
