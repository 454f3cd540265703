"""Gaussian simulations of an estimator, and their comparison with its predictions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._base.errors import InputError, warn
from .._base.types import ModelLike
from .._core.noise import Noise
from .._core.operator import Field
from .._core.statistic import Statistic
from .._results.simulation import Simulation
from .._runs.parallel import Run
from .pipeline import Pipeline


@dataclass(frozen=True)
class Observation:
    """A job: draws fields as the instrument sees them, and gives their reported moments."""

    pipeline: Pipeline
    model: Array
    noises: list[Noise]
    cross: bool

    @classmethod
    def of(
        cls, pipeline: Pipeline, model: ModelLike, noises: list[Noise], cross: bool
    ) -> "Observation":
        values, geometry = pipeline.model(model), pipeline.geometry
        if (values[geometry.lowest_mode :] < 0).any():
            raise InputError("the theory has negative power: only a positive one can be simulated")
        values = np.maximum(values, 0)
        gaps = pipeline.load_model(model).gaps
        if gaps is not None and gaps[-1]:
            last = np.flatnonzero(~gaps)[-1]
            variance = geometry.multiplicity * pipeline.statistic(cross).observed(values)[0, -1]
            if variance[last] * last > 0.01 * variance.sum():
                warn(
                    f"the theory stops at {geometry.modes[last]:.5g}, so the simulations have no "
                    f"power from there to {geometry.modes[-1]:.5g}: extend it if the mask is porous"
                )
        return cls(pipeline, values, noises, cross)

    @property
    def statistic(self) -> Statistic:
        return self.pipeline.statistic(self.cross)

    def use_threads(self, threads: int) -> None:
        self.pipeline.bank.use_threads(threads)

    def settings(self) -> dict[str, Any]:
        return {
            **self.pipeline.meta,
            "job": "Observation",
            "cross": self.cross,
            "scales": self.pipeline.geometry.sigma,
            "theory": self.model,
            "noise": [noise.digest for noise in self.noises],
        }

    def fields(self, rng: np.random.Generator) -> list[Field]:
        """One realisation, ready to filter."""
        return self.pipeline.bank.prepare(self.statistic.draw(self.model, self.noises, rng))

    def __call__(self, rng: np.random.Generator) -> Array:
        return self.statistic.products(self.statistic.moments(self.fields(rng)))

    def expected(self) -> Array:
        """The mean power."""
        return self.statistic.windows @ self.model


def simulate(job: Observation, run: Run) -> Simulation:
    """See `Estimator.simulate`."""
    pipeline, statistic, model, cross = job.pipeline, job.statistic, job.model, job.cross
    power, theory = statistic.power(run(job), job.noises), statistic.passband @ model
    covariance = pipeline.exact_covariance(model, job.noises, cross).matrix
    unit = pipeline.power_unit(pipeline.unit, pipeline.unit)
    return Simulation(
        sigma=pipeline.row_sigma(cross),
        k=pipeline.k(cross),
        power=power,
        theory=theory,
        error=np.sqrt(covariance.diagonal()),
        unit=pipeline.volume_unit if unit is None else unit,
        meta={
            **pipeline.meta,
            "cross": cross,
            "seed": int(run.seed),
            "noise": bool(job.noises),
            "errors": "exact",
        },
        _expect=job.expected,
    )
