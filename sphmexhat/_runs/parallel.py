"""Run a job on seeded realisations or on the user's maps, here or on any executor."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import CancelledError, Executor
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._base.errors import InputError
from .._base.limits import require_memory, whole_number
from .._base.progress import bar
from .._base.types import PathLike
from .checkpoint import Checkpoint, Key
from .workers import Job, Outcome, distribute

# If this many tasks fail before any succeeds, the fault is not that of one file.
MOST_FAILURES_AT_FIRST = 8
_BYTES_PER_ROW = 300  # that Python takes to keep a result, apart from its values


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
        self._require_room(8)
        whole_number(self.seed, "seed", 0)
        whole_number(self.worker_threads, "worker_threads", 1)
        if self.executor is not None and not isinstance(self.executor, Executor):
            raise InputError(
                "executor must be a concurrent.futures.Executor: for Dask, pass "
                "client.get_executor()"
            )

    def _require_room(self, row_bytes: int) -> None:
        """Refuse a run whose results cannot be kept. Each is held twice at the end."""
        needed = min(int(self.count), 2**80) * (_BYTES_PER_ROW + 2 * row_bytes)
        require_memory(needed, f"keeping {self.count} results", "lower the count (-n)")

    def __call__(self, job: Job, upgrade: Callable[[Array], Array] = np.asarray) -> Array:
        """[realisation, ...]: the job's results. `upgrade` mends rows of an earlier release."""
        saved = Checkpoint(self.checkpoint, {**job.settings(), "seed": int(self.seed)})
        saved.rows = {index: upgrade(row) for index, row in saved.rows.items()}
        todo = [index for index in range(self.count) if index not in saved.rows]
        tasks = (
            (index, np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(index,))))
            for index in todo
        )
        self._finish(job, tasks, len(todo), saved, "simulating")
        return np.array([saved.rows[index] for index in range(self.count)])

    def over(
        self, job: Job, maps: Mapping[str, Any], done: Mapping[str, Array] | None = None
    ) -> dict[str, Outcome]:
        """The job's outcome for each of the `maps`, by fingerprint. Some may be `done` already."""
        saved = Checkpoint(self.checkpoint, job.settings())
        saved.rows.update((done or {}).items())
        tasks = [(key, one) for key, one in maps.items() if key not in saved.rows]
        failures = self._finish(job, tasks, len(tasks), saved, "measuring")
        return {key: failures[key] if key in failures else saved.rows[key] for key in maps}

    def _finish(
        self, job: Job, tasks: Iterable[tuple[Key, Any]], left: int, saved: Checkpoint, label: str
    ) -> dict[Key, str]:
        """Do the tasks, add their rows to `saved`, and give the reasons for any that failed."""
        failures: dict[Key, str] = {}
        if self.executor is None:
            outcomes = ((key, job(argument)) for key, argument in tasks)
        else:
            outcomes = distribute(job, tasks, self.executor, self.worker_threads)
        shown = bar(self.progress, label, total=self.count, initial=self.count - left)
        with shown, closing(outcomes):
            try:
                for key, outcome in outcomes:
                    if isinstance(outcome, str):
                        failures[key] = outcome
                    else:
                        if not saved.rows:
                            self._require_room(outcome.nbytes)
                        saved.add(key, outcome)
                    if not saved.rows and len(failures) == min(left, MOST_FAILURES_AT_FIRST):
                        raise InputError(next(iter(failures.values())))
                    shown.update()
            except CancelledError as error:
                kept = "pass a checkpoint to keep such work"
                if saved.path is not None:
                    kept = f"they are in {saved.path}, so run the same again to resume"
                raise InputError(
                    f"the workers were lost, or their scheduler, with {len(saved.rows)} of "
                    f"{self.count} done: {kept}"
                ) from error
            finally:
                saved.save()
        return failures
