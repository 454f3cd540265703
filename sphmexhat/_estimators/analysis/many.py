"""The spectra of many maps under one mask."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import InputError
from ..._base.frames import common_frame
from ..._base.samples import Samples
from ..._base.types import MapsLike, ModelLike, NoiseLike, PathLike
from ..._base.units import Unit
from ..._results.many import ManySpectra
from ..._results.spectrum import Spectrum
from ..._runs.parallel import MOST_FAILURES_AT_FIRST, Run
from ..._runs.workers import Outcome
from ..pipeline import Pipeline
from .given_maps import Given, Reader, frame_of, listed, report
from .measure import measure


def _row(spectrum: Spectrum) -> Array:
    return np.array([spectrum.power, spectrum.error, spectrum.reliable])


@dataclass(frozen=True)
class _Measure:
    """A job: reads a map, and gives its power, errors and reliable rows."""

    pipeline: Pipeline
    unit: Unit | None
    frame: str | None
    """The first map's. A mask cannot suit maps in two frames."""
    read: Reader | None
    call: dict[str, Any]
    recorded: dict[str, Any]

    def settings(self) -> dict[str, Any]:
        job = {"job": "measure_many", "scales": self.pipeline.filter_scales}
        reading = {"unit": str(self.unit), "reading": getattr(self.read, "keywords", None)}
        return self.pipeline.meta | job | reading | self.recorded

    def __call__(self, given: Given) -> Outcome:
        try:
            samples = given.load(self.pipeline, self.unit, self.read)
            if not self.pipeline.bank.diagonal:
                common_frame({"it": frame_of(samples[0]), "the first map": self.frame})
            if self.unit is None and samples[0].unit is not None:
                raise InputError(
                    f"it is in {samples[0].unit}, and the first map has no unit: state that with "
                    "unit= (--unit)"
                )
            return _row(measure(self.pipeline, samples, **self.call))
        except InputError as error:
            return given.blame(error)


def _first_readable(
    pipeline: Pipeline, given: list[Given], read: Reader | None
) -> tuple[Given, list[Samples]]:
    reasons = []
    for entry in given[:MOST_FAILURES_AT_FIRST]:
        try:
            return entry, entry.load(pipeline, None, read)
        except InputError as error:
            reasons.append(entry.blame(error))
    raise InputError(reasons[0])


def measure_many(
    pipeline: Pipeline,
    maps: MapsLike,
    *,
    noise: NoiseLike | None = None,
    theory: ModelLike | None = None,
    debias: bool = False,
    exact_errors: bool = False,
    executor: Executor | None = None,
    worker_threads: int = 1,
    checkpoint: PathLike | None = None,
    read: Reader | None = None,
) -> ManySpectra:
    """See `SkyEstimator.measure_many`. `read` takes the place of the usual reader of files.

    One map is measured here first. It sets the unit, and brings any fault in the options to the
    user and not to a worker's log.
    """
    given = listed(maps, "maps")
    distinct = {entry.fingerprint: entry for entry in given}
    run = Run(len(distinct), 0, executor, worker_threads, checkpoint, pipeline.progress)
    leader, samples = _first_readable(pipeline, given, read)
    unit, frame = samples[0].unit, frame_of(samples[0])
    flags = {"debias": bool(debias), "exact_errors": bool(exact_errors)}
    call: dict[str, Any] = {"noise": noise, "theory": theory, **flags}
    first = measure(pipeline, samples, **call)
    units = pipeline.model_units([unit])
    model = None if theory is None else pipeline.theory(theory, units).values.ravel()
    noises = [noise.digest for noise in pipeline.noises(noise, None, samples)]
    del samples
    job = _Measure(pipeline, unit, frame, read, call, {"noise": noises, "theory": model, **flags})
    outcomes = run.over(job, distinct, {leader.fingerprint: _row(first)})
    rows = [outcomes[entry.fingerprint] for entry in given]
    failures = {
        entry.name: row for entry, row in zip(given, rows, strict=True) if isinstance(row, str)
    }
    report(list(failures.values()), len(given))
    blank = np.full_like(_row(first), np.nan)
    power, error, reliable = np.stack([blank if isinstance(r, str) else r for r in rows], axis=1)
    shared = ("cross", "unit_known", "debiased", "errors", "errors_from", "components", "sign_of_u")
    return ManySpectra(
        names=tuple(entry.name for entry in given),
        sigma=first.sigma,
        k=first.k,
        power=power,
        error=error,
        reliable=reliable == 1,
        unit=first.unit,
        meta={
            **pipeline.meta,
            **{k: first.meta[k] for k in shared if k in first.meta},
            "noise": bool(noises),
        },
        failures=failures,
        theory=first.theory,
    )
