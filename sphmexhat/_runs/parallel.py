"""Run numbered, seeded realisations of a job, here or on any executor."""

import hashlib
import pickle
import threading
import zlib
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass
from itertools import islice
from typing import Any, Protocol

import numpy as np

from .._base.arrays import Array
from .._base.errors import InputError
from .._base.limits import whole_number
from .._base.progress import bar
from .._base.types import PathLike
from .checkpoint import Checkpoint

_MOST_PENDING = 4096


class Job(Protocol):
    def __call__(self, rng: np.random.Generator) -> Array:
        """One realisation's result."""

    def use_threads(self, threads: int) -> None: ...

    def settings(self) -> dict[str, Any]:
        """Everything that the results depend on."""


# The job that this worker last loaded, with the mask's work that it has done since.
_loaded: dict[str, Job] = {}
_loading = threading.Lock()


def _realise(job: Job, seed: int, index: int) -> Array:
    return job(np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,))))


def _task(key: str, payload: bytes | None, threads: int, seed: int, index: int) -> Array | None:
    """One realisation on a worker; None if the worker has yet to be sent the job."""
    with _loading:
        if key not in _loaded:
            if payload is None:
                return None
            _loaded.clear()
            _loaded[key] = pickle.loads(zlib.decompress(payload))  # made by `_distribute`
        job = _loaded[key]
        job.use_threads(threads)
    return _realise(job, seed, index)


def _distribute(
    job: Job, seed: int, indices: list[int], executor: Executor, threads: int
) -> Iterator[tuple[int, Array]]:
    """Results as they arrive.

    An Executor cannot address a worker, so tasks go without the job, which can be large, and
    one that finds a worker without it is sent again with it.
    """
    payload = zlib.compress(pickle.dumps(job), 1)
    key = hashlib.sha256(payload).hexdigest()
    waiting = iter(indices)
    pending: dict[Future[Array | None], int] = {}

    def submit(index: int, load: bytes | None) -> None:
        pending[executor.submit(_task, key, load, threads, seed, index)] = index

    # The number in flight grows with each result, so that few tasks carry the job.
    width = 8
    try:
        while True:
            for index in islice(waiting, max(width - len(pending), 0)):
                submit(index, None)
            if not pending:
                return
            done = wait(pending, return_when=FIRST_COMPLETED).done
            results = [(pending.pop(future), future.result()) for future in done]
            for index, result in results:
                if result is None:
                    submit(index, payload)
                else:
                    width = min(width + 2, _MOST_PENDING)
                    yield index, result
    finally:
        for future in pending:
            future.cancel()


@dataclass(frozen=True)
class Run:
    """How many realisations to make, and where."""

    count: int
    seed: int
    executor: Executor | None
    worker_threads: int
    checkpoint: PathLike | None
    progress: bool

    def __post_init__(self) -> None:
        whole_number(self.count, "count", 1)
        whole_number(self.seed, "seed", 0)
        whole_number(self.worker_threads, "worker_threads", 1)
        if self.executor is not None and not isinstance(self.executor, Executor):
            raise InputError(
                "executor must be a concurrent.futures.Executor: for Dask, pass "
                "client.get_executor()"
            )

    def __call__(self, job: Job) -> Array:
        """[realisation, ...]: the job's results."""
        saved = Checkpoint(self.checkpoint, {**job.settings(), "seed": int(self.seed)})
        todo = [index for index in range(self.count) if index not in saved.rows]
        results: Iterator[tuple[int, Array]]
        if self.executor is None:
            results = ((index, _realise(job, self.seed, index)) for index in todo)
        else:
            results = _distribute(job, self.seed, todo, self.executor, self.worker_threads)
        with bar(
            self.progress, "simulating", total=self.count, initial=self.count - len(todo)
        ) as b:
            try:
                for index, row in results:
                    saved.add(index, row)
                    b.update()
            finally:
                saved.save()
        return np.array([saved.rows[index] for index in range(self.count)])
