"""Gaussian simulations of an estimator, and their comparison with its predictions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import InputError, warn
from ..._base.types import ModelLike
from ..._core.noise import Noise
from ..._core.operator import Field
from ..._core.statistic import Statistic
from ..._results.simulation import Simulation
from ..._runs.parallel import Run
from ..pipeline import Pipeline


def check_possible(statistic: Statistic, model: Array) -> None:
    """Refuse a model with negative power, or with cross-spectra larger than that power allows."""
    components, geometry = statistic.components, statistic.geometry
    spectra = model.reshape(-1, geometry.modes.size)
    if (spectra[: len(components.sources), geometry.lowest_mode :] < 0).any():
        raise InputError("the theory has negative power, which no field can: give a positive one")
    spectra = np.abs(spectra)
    for name, (a, b), values in zip(
        components.model_names, components.source_pairs, spectra, strict=True
    ):
        if (
            bad := np.flatnonzero(
                np.abs(values) > 1.001 * np.sqrt(spectra[a]) * np.sqrt(spectra[b])
            )
        ).size:
            raise InputError(
                f"the theory's {name} at l = {bad[0]} exceeds the root of {name[0] * 2} times "
                f"{name[1] * 2}, which no sky can: check the order of its spectra"
            )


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
        values, geometry = pipeline.model(model).astype(float), pipeline.geometry
        statistic, count = pipeline.statistic(cross), len(pipeline.statistic().components.sources)
        spectra = values.reshape(-1, geometry.modes.size)
        check_possible(statistic, values)
        spectra[:count] = np.maximum(spectra[:count], 0)
        gaps = pipeline.load_model(model).gaps
        if gaps is not None and (gaps := gaps[: geometry.modes.size])[-1]:
            last = np.flatnonzero(~gaps)[-1]
            variance = geometry.multiplicity * statistic.observed(values)[0, count * cross]
            if variance[last] * last > 0.01 * variance.sum():
                warn(
                    f"the theory stops at {geometry.modes[last]:.5g}, so the simulations have no "
                    f"power from there to {geometry.modes[-1]:.5g}: extend it if the mask is porous"
                )
        return cls(pipeline, values, noises, cross)

    @property
    def statistic(self) -> Statistic:
        return self.pipeline.statistic(self.cross)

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
    power -= statistic.calibration(model, job.noises).offset
    if statistic.decoupled:
        covariance = statistic.model_covariance(model, theory, statistic.noise(job.noises))
    else:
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
            **pipeline.row_names(cross),
            "cross": cross,
            "seed": int(run.seed),
            "noise": bool(job.noises),
            "errors": "counted" if statistic.decoupled else "exact",
        },
        _expect=job.expected,
    )
