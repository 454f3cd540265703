"""Gaussian simulations of an estimator, and their comparison with its predictions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import InputError, warn
from ..._base.types import ModelLike
from ..._core.noise import Noise
from ..._core.operator import Prepared
from ..._core.statistic import Statistic
from ..._results.simulation import Simulation
from ..._runs.parallel import Run
from ..pipeline import Pipeline
from .covariance import quick_covariance


def whole_model(pipeline: Pipeline, model: ModelLike) -> Array:
    """The values of a model that describes all the fields, and that some fields could have."""
    (values, given), components = pipeline.theory(model), pipeline.components
    labels = [" ".join(np.atleast_1d(label)) for label in pipeline.model_labels]
    own = {a: place for (a, b), place in components.spectra.items() if a == b}
    if lacking := [labels[place] for place in own.values() if not given[place]]:
        raise InputError(
            f"the theory has no {lacking[0]}: give the spectra of every field with itself"
        )
    if not given.all():
        warn(
            f"the theory has no {labels[given.argmin()]}, which is taken as zero: give it to say so"
        )
    if (values[list(own.values()), pipeline.geometry.lowest_mode :] < 0).any():
        raise InputError("the theory has negative power, which no field can: give a positive one")
    roots = np.sqrt(np.abs(values))
    for (a, b), place in components.spectra.items():
        if (
            bad := np.flatnonzero(np.abs(values[place]) > 1.001 * roots[own[a]] * roots[own[b]])
        ).size:
            raise InputError(
                f"the theory's {labels[place]} at l = {bad[0]} exceeds the root of "
                f"{labels[own[a]]} times {labels[own[b]]}, which no sky can: "
                "check the order of its spectra"
            )
    values[list(own.values())] = np.maximum(values[list(own.values())], 0)
    return values


@dataclass(frozen=True)
class Observation:
    """A job: draws fields as the instrument sees them, and gives their reported moments."""

    pipeline: Pipeline
    model: Array
    noises: list[Noise]

    @classmethod
    def of(cls, pipeline: Pipeline, model: ModelLike, noises: list[Noise]) -> "Observation":
        values, geometry = whole_model(pipeline, model), pipeline.geometry
        gaps = pipeline.load_model(model, pipeline.model_units(pipeline.units))[0].gaps
        if gaps is not None and (gaps := gaps.ravel()[: geometry.modes.size])[-1]:
            last = np.flatnonzero(~gaps)[-1]
            variance = (
                geometry.multiplicity
                * pipeline.statistic.observed(values)[pipeline.components.pairs[0]]
            )
            if variance[last] * last > 0.01 * variance.sum():
                warn(
                    f"the theory stops at {geometry.modes[last]:.5g}, so the simulations have no "
                    f"power from there to {geometry.modes[-1]:.5g}: extend it if the mask is porous"
                )
        return cls(pipeline, values, noises)

    @property
    def statistic(self) -> Statistic:
        return self.pipeline.statistic

    def settings(self) -> dict[str, Any]:
        return {
            **self.pipeline.meta,
            "job": "Observation",
            "cross": self.pipeline.cross,
            "scales": self.pipeline.filter_scales,
            "theory": self.model.ravel(),
            "noise": [noise.digest for noise in self.noises],
            "method": 2 if self.statistic.decoupled else None,  # bands were once kept uncalibrated
        }

    def fields(self, rng: np.random.Generator) -> list[Prepared]:
        """One realisation, ready to filter."""
        return self.pipeline.bank.prepare(self.statistic.draw(self.model, self.noises, rng))

    def __call__(self, rng: np.random.Generator) -> Array:
        return self.statistic.flat(self.statistic.moments(self.fields(rng)))

    def expected(self) -> Array:
        """The mean power."""
        return self.statistic.windows @ self.model


def simulate(job: Observation, run: Run) -> Simulation:
    """See `Estimator.simulate`."""
    pipeline, statistic = job.pipeline, job.statistic
    power, theory = statistic.power(run(job), job.noises), statistic.passband @ job.model
    model = statistic.theory_model(job.model, job.noises)
    quick = quick_covariance(pipeline, model) if statistic.decoupled else None
    covariance = pipeline.exact_errors.of(model).matrix if quick is None else quick
    unit = pipeline.result_unit(pipeline.units)
    return Simulation(
        sigma=pipeline.row_sigma,
        k=pipeline.k,
        power=power,
        theory=theory,
        error=np.sqrt(covariance.diagonal()),
        unit=pipeline.volume_unit if unit is None else unit,
        meta={
            **pipeline.meta,
            **pipeline.describe_rows(),
            "seed": int(run.seed),
            "noise": bool(job.noises),
            "errors": "exact" if quick is None else "counted",
        },
        _expect=job.expected,
    )
