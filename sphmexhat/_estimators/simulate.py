"""Gaussian simulations of an estimator, and their comparison with its predictions."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.table import Column, Table

from .._base.arrays import Array, digest, ratio
from .._base.errors import InputError, warn
from .._base.types import PathLike
from .._core.measurement import Setup
from .._core.noise import Noise
from .._core.operator import Field
from .._io.results import read_table
from .._results.base import Result
from .._runs.parallel import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .base import Estimator


@dataclass(frozen=True)
class Observation:
    """A job: draws fields as the instrument sees them, and gives the mean of Sa Sb."""

    setup: Setup
    model: Array
    noises: list[Noise]
    cross: bool
    meta: dict[str, Any]

    @classmethod
    def of(cls, estimator: "Estimator", model: Any, noises: list[Noise], cross: bool) -> Any:
        values = estimator._model(model, None)
        geometry = estimator._geometry
        if (values[geometry.lowest_mode :] < 0).any():
            raise InputError("the theory has negative power: only a positive one can be simulated")
        values = np.maximum(values, 0)
        table = None if callable(model) else estimator._load_model(model)
        if table is not None and table.gaps is not None and table.gaps[-1]:
            last = np.flatnonzero(~table.gaps)[-1]
            variance = geometry.multiplicity * values * estimator._setup.beams(cross)[0]
            if variance[last] * last > 0.01 * variance.sum():
                warn(
                    f"the theory stops at {geometry.modes[last]:.5g}, so the simulations have no "
                    f"power from there to {geometry.modes[-1]:.5g}: extend it if the mask is porous"
                )
        return cls(estimator._setup, values, noises, cross, dict(estimator._meta))

    def use_threads(self, threads: int) -> None:
        self.setup.geometry.threads = threads

    def settings(self) -> dict[str, Any]:
        return {
            **self.meta,
            "job": type(self).__name__,
            "cross": self.cross,
            "scales": self.setup.geometry.sigma,
            "theory": self.model,
            "noise": [digest(noise.variance, noise.spectrum) for noise in self.noises],
        }

    def fields(self, rng: np.random.Generator) -> list[Field]:
        geometry, fields = self.setup.geometry, []
        signal = rng.integers(2**63, size=2)
        for i, beam in enumerate(self.setup.transfer[: 1 + self.cross]):
            values = geometry.draw(self.model * beam**2, np.random.default_rng(signal))
            if self.noises:
                values += self.noises[i].draw(geometry, rng)
            fields.append(self.setup.operator.prepare(values))
        return fields

    def __call__(self, rng: np.random.Generator) -> Array:
        a, *b = self.fields(rng)
        return self.setup.operator.moments(a, b[0] if b else None)[0]


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Result):
    """Spectra of simulated fields. It prints as a validation table.

    Attributes
    ----------
    power
        [realisation, scale], with noise subtracted.
    mean, covariance, scatter
        Over the realisations.
    theory, expected, error
        [scale]: the predictions. `expected` needs the windows, and is computed on first use.
    """

    sigma: u.Quantity
    k: Array
    power: Array
    theory: Array
    error: Array
    unit: u.UnitBase
    meta: dict[str, Any]
    _expect: Callable[[], Array] = field(repr=False)

    @cached_property
    def expected(self) -> Array:
        return self._expect()

    @property
    def mean(self) -> Array:
        return self.power.mean(axis=0)

    @property
    def covariance(self) -> Array:
        residual = self.power - self.mean
        return ratio(residual.T @ residual, len(residual) - 1)

    @property
    def scatter(self) -> Array:
        return np.sqrt(self.covariance.diagonal())

    def to_table(self) -> Table:
        """Mean and scatter beside their predictions, one row a scale."""
        table = Table({"sigma": self.sigma}, meta=dict(self.meta))
        table["ell" if self.meta["geometry"] == "sky" else "k"] = self.k
        for name in ("mean", "theory", "expected", "scatter", "error"):
            table[name] = Column(getattr(self, name), unit=self.unit)
        table["mean_over_expected"] = ratio(self.mean, self.expected)
        table["sampling_error"] = ratio(self.scatter / np.sqrt(len(self.power)), self.expected)
        table["scatter_over_error"] = ratio(self.scatter, self.error)
        return table

    def _stored(self) -> Table:
        table = self.to_table()
        table["power"] = Column(self.power.T, unit=self.unit)
        return table

    def _title(self) -> str:
        return f"{len(self.power)} realisations"

    @classmethod
    def read(cls, path: PathLike) -> "Simulation":
        """Read an ECSV, FITS or JSON file made by `write`."""
        with read_table(path, "Simulation") as table:
            return cls(
                sigma=table["sigma"].quantity,
                k=np.array(table["ell" if table.meta["geometry"] == "sky" else "k"], float),
                power=np.array(table["power"], float).reshape(len(table), -1).T,
                theory=np.array(table["theory"], float),
                error=np.array(table["error"], float),
                unit=table["mean"].quantity.unit,
                meta=dict(table.meta),
                _expect=np.array(table["expected"], float).copy,
            )

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot mean and scatter over their predictions."""
        from .._plot.spectra import plot_simulation

        return plot_simulation(self, ax)


@dataclass(frozen=True)
class _Expectation:
    setup: Setup
    model: Array
    cross: bool

    def __call__(self) -> Array:
        return self.setup.windows(self.cross) @ self.model


def simulate(estimator: "Estimator", job: Observation, run: Run) -> Simulation:
    """See `Estimator.simulate`."""
    setup, model, cross = job.setup, job.model, job.cross
    moments = run(job)
    noise, unevenness = setup.noise(job.noises)
    theory = setup.passband(cross) @ model
    unit = estimator._power_unit(estimator._unit, estimator._unit)
    return Simulation(
        sigma=estimator.sigma,
        k=estimator.k,
        power=(moments - noise[0]) / setup.norms(cross)[0],
        theory=theory,
        error=np.sqrt(setup.model_covariance(model, theory, noise, unevenness, cross).diagonal()),
        unit=estimator._volume_unit if unit is None else unit,
        meta={**job.meta, "cross": cross, "seed": int(run.seed), "noise": bool(job.noises)},
        _expect=_Expectation(setup, model, cross),
    )
