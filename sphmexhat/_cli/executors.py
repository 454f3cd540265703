"""The executors that the command line offers."""

import logging
import multiprocessing
import os
import signal
import threading
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor
from contextlib import contextmanager

from .._base.errors import InputError, import_extra
from .._base.limits import whole_number

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "DUCC0_NUM_THREADS")
_DIED = "a worker died, perhaps for lack of memory: use fewer workers"


def _start_worker(threads: int) -> None:
    """Cap the libraries that have yet to load, and end with the parent, even a killed one.

    Those that have loaded, as numpy has, are capped when the job arrives.
    """
    os.environ.update(dict.fromkeys(_THREAD_LIMITS, str(threads)))
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent saves, and dismisses its workers

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


@contextmanager
def _mpi() -> Iterator[Executor | None]:
    """None on every rank but the first.

    mpiexec passes Ctrl-C to all ranks. Only the first heeds it, and dismisses the others.
    """
    heeding = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        try:
            rank = import_extra("mpi4py.MPI", "mpi").COMM_WORLD.Get_rank()
        except RuntimeError as error:
            raise InputError(
                f"mpi4py finds no MPI library: load one, or install mpich ({error})"
            ) from error
        with import_extra("mpi4py.futures", "mpi").MPICommExecutor() as executor:
            if rank == 0:
                signal.signal(signal.SIGINT, heeding)
            yield executor
    finally:
        signal.signal(signal.SIGINT, heeding)


@contextmanager
def _dask(address: str) -> Iterator[Executor]:
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(address)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: check it ({error})") from error
    # Dask logs a traceback for each task that it loses. The run reports the loss once.
    logging.disable(logging.CRITICAL)
    try:
        with client:
            yield client.get_executor(pure=False)
    except distributed.KilledWorker as error:
        raise InputError(_DIED) from error
    except (distributed.client.ClosedClientError, distributed.comm.CommClosedError) as error:
        raise InputError(
            f"the scheduler at {address} was lost: run the same again to resume a checkpoint"
        ) from error
    finally:
        logging.disable(logging.NOTSET)


@contextmanager
def _processes(count: int, threads: int) -> Iterator[Executor]:
    context = multiprocessing.get_context("spawn")
    try:
        with ProcessPoolExecutor(count, context, _start_worker, (threads,)) as pool:
            yield pool
    except BrokenExecutor as error:
        raise InputError(_DIED) from error


@contextmanager
def open_executor(args: Namespace) -> Iterator[tuple[bool, Executor | None]]:
    """Whether this process directs the run (under MPI only rank 0 does), and its executor."""
    if getattr(args, "mpi", False):
        with _mpi() as executor:
            yield executor is not None, executor
    elif getattr(args, "dask", None):
        with _dask(args.dask) as executor:
            yield True, executor
    elif getattr(args, "workers", None) is not None:
        with _processes(whole_number(args.workers, "workers", 1), args.worker_threads) as executor:
            yield True, executor
    else:
        yield True, None
