"""A job on the workers of any executor."""

import hashlib
import os
import pickle
import platform
import sys
import threading
import traceback
import zlib
from collections.abc import Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import suppress
from itertools import islice
from typing import Any, Protocol

from threadpoolctl import threadpool_limits

from .._base.arrays import Array
from .._base.limits import provide_threads, worker_cache
from .._core.filters import FilterBank
from .checkpoint import Key

_MOST_PENDING = 4096

Outcome = Array | str
"""A task's result; or, if its input is at fault, the reason."""


class _Filtering(Protocol):
    @property
    def bank(self) -> FilterBank: ...


class Job(Protocol):
    @property
    def pipeline(self) -> _Filtering:
        """Whose threads and cache a worker sets."""

    def __call__(self, argument: Any, /) -> Outcome:
        """The result for one random generator, or for one of the user's maps."""

    def settings(self) -> dict[str, Any]:
        """Everything that the results depend on."""


# The job that this worker last loaded, with the mask's work that it has done since.
_loaded: dict[str, Job] = {}
_loading = threading.Lock()


def _dask_allowance() -> float:
    """Dask restarts a worker that nears its own memory limit, whatever the machine has free."""
    with suppress(KeyError, ValueError, AttributeError):
        return (sys.modules["distributed"].get_worker().memory_manager.memory_limit or 1e30) / 4
    return float("inf")


def _settle(job: Job, threads: int) -> Job:
    """Fit a job to this worker, in place of the machine that it was made on."""
    provide_threads(threads)  # Dask sets OMP_NUM_THREADS to 1 in its workers
    bank = job.pipeline.bank
    bank.use_threads(threads)
    share = min(worker_cache(threads), _dask_allowance()) / len(bank.filters)
    for one in bank.filters:
        one.budget = min(one.budget, share)
    return job


def _process() -> str:
    return f"{platform.node()} {os.getpid()}"


def _task(
    key: str, payload: bytes | None, threads: int, director: str, argument: Any
) -> Outcome | None:
    """One task on a worker; None if the worker has yet to be sent the job."""
    with _loading:
        if key not in _loaded:
            if payload is None:
                return None
            _loaded.clear()
            job = pickle.loads(zlib.decompress(payload))  # made by `distribute`
            _loaded[key] = _settle(job, threads)
            # BLAS has loaded by now, and its limit is the whole process's: the user's own, if
            # the workers are threads.
            if _process() != director:
                threadpool_limits(threads)
        job = _loaded[key]
    return job(argument)


def _result(future: Future[Outcome | None]) -> Outcome | None:
    """A task's result; None if it has to be sent again.

    If a worker is lost just after its result was fetched, Dask's executor takes that result for
    an error's description, and fails to unpack it.
    """
    try:
        return future.result()
    except (AttributeError, TypeError, ValueError) as error:
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__") != "distributed.cfexecutor":
            raise
        return None


def distribute(
    job: Job, tasks: Iterable[tuple[Key, Any]], executor: Executor, threads: int
) -> Generator[tuple[Key, Outcome], None, None]:
    """Results as they arrive.

    An Executor cannot address a worker, so tasks go without the job, which can be large, and
    one that finds a worker without it is sent again with it.
    """
    payload = zlib.compress(pickle.dumps(job), 1)
    name = f"{hashlib.sha256(payload).hexdigest()} on {threads}"
    waiting = iter(tasks)
    pending: dict[Future[Outcome | None], tuple[Key, Any]] = {}

    def submit(task: tuple[Key, Any], load: bytes | None) -> None:
        pending[executor.submit(_task, name, load, threads, _process(), task[1])] = task

    # The number in flight grows with each result, so that few tasks carry the job.
    width = 8
    try:
        while True:
            for task in islice(waiting, max(width - len(pending), 0)):
                submit(task, None)
            if not pending:
                return
            done = wait(pending, return_when=FIRST_COMPLETED).done
            # What succeeded is handed over before what failed is raised.
            for future in sorted(done, key=lambda f: f.cancelled() or f.exception() is not None):
                task, outcome = pending.pop(future), _result(future)
                if outcome is None:
                    submit(task, payload)
                else:
                    width = min(width + 2, _MOST_PENDING)
                    yield task[0], outcome
    finally:
        for future in pending:
            future.cancel()
