"""The executors that the command line offers."""

import multiprocessing
import os
import threading
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor
from contextlib import contextmanager

from .._base.errors import InputError, import_extra
from .._base.limits import whole_number

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "DUCC0_NUM_THREADS")


def _start_worker(threads: int) -> None:
    """Cap the libraries' threads before they load, and end with the parent, even a killed one."""
    os.environ.update(dict.fromkeys(_THREAD_LIMITS, str(threads)))

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


@contextmanager
def open_executor(args: Namespace) -> Iterator[tuple[bool, Executor | None]]:
    """Whether this process directs the run (under MPI only rank 0 does), and its executor."""
    if getattr(args, "mpi", False):
        try:
            import_extra("mpi4py.MPI", "mpi")
        except RuntimeError as error:
            raise InputError(
                f"mpi4py finds no MPI library: load one, or install mpich ({error})"
            ) from error
        with import_extra("mpi4py.futures", "mpi").MPICommExecutor() as executor:
            yield executor is not None, executor
    elif getattr(args, "dask", None):
        distributed = import_extra("distributed", "dask")
        try:
            client = distributed.Client(args.dask)
        except (OSError, ValueError) as error:
            raise InputError(
                f"no Dask scheduler answers at {args.dask}: check it ({error})"
            ) from error
        with client:
            yield True, client.get_executor(pure=False)
    elif getattr(args, "workers", None) is not None:
        count, context = (
            whole_number(args.workers, "workers", 1),
            multiprocessing.get_context("spawn"),
        )
        try:
            with ProcessPoolExecutor(count, context, _start_worker, (args.worker_threads,)) as pool:
                yield True, pool
        except BrokenExecutor as error:
            raise InputError(
                "a worker died, perhaps for lack of memory: use fewer workers"
            ) from error
    else:
        yield True, None
