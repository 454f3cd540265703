"""Departures from isotropy that simulated skies can carry."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any

import numpy as np

from ..._base import healpix
from ..._base.arrays import Array
from ..._base.errors import InputError
from ..._base.frames import one_direction, sky_coordinates
from ..._base.limits import MAX_NSIDE, whole_number
from ..._base.samples import check_number
from ..._base.types import DirectionLike
from ..._core.operator import Prepared
from ..._geometry.sky.distortions import Modulate, Move, to_points, white_coefficients
from ..._geometry.sky.rings import Rings
from ..._results.simulation import Simulation
from ..._runs.parallel import Run
from ..pipeline import Pipeline
from .simulate import Observation, simulate

Distortion = Modulate | Move

_SOLAR_APEX = (264.021, 48.253)  # Galactic degrees, from Planck 2018's dipole


@dataclass(frozen=True)
class Modulation:
    """A dipolar modulation: the multipoles `lmin` to `lmax` of a sky, times 1 + A cos(angle).

    Parameters
    ----------
    amplitude
        A, which multiplies the map and not its power.
    axis
        Where the sky is amplified most: (lon, lat) in degrees in the map's frame, or a SkyCoord.
    lmin, lmax
        The first and last multipoles that are modulated. By default all are.

    Examples
    --------
    >>> import sphmexhat as smh
    >>> modulation = smh.Modulation(0.07, (225, -20), lmax=64)
    >>> smh.simulate_sky(smh.planck_cl(), 32, modulation=modulation).shape
    (12288,)
    """

    amplitude: float
    axis: DirectionLike
    _: KW_ONLY
    lmin: int = 0
    lmax: int | None = None

    def __post_init__(self) -> None:
        check_number(self.amplitude, "amplitude", 0, 1)
        one_direction(self.axis, "galactic", "axis")
        whole_number(self.lmin, "lmin", 0)
        if self.lmax is not None:
            whole_number(self.lmax, "lmax", self.lmin)


@dataclass(frozen=True, kw_only=True)
class Boost:
    """The observer's motion, which modulates and aberrates the sky. It adds no dipole.

    Parameters
    ----------
    beta
        The speed over that of light. The default is the Solar System's, 369.82 km/s.
    axis
        The direction of motion, as for `Modulation`. The default is Galactic (264.021, 48.253).
    factor
        The map is modulated by this times beta. It is 1 for the true temperature. A map made from
        intensities at a frequency nu has x coth(x / 2) - 1, with x = nu / 56.8 GHz.

    Examples
    --------
    >>> import sphmexhat as smh
    >>> smh.simulate_sky(smh.planck_cl(), 16, boost=smh.Boost(factor=1.96)).shape
    (3072,)
    """

    beta: float = 1.23357e-3
    axis: DirectionLike | None = None
    factor: float = 1.0

    def __post_init__(self) -> None:
        check_number(self.beta, "beta", 0, 0.2)
        check_number(self.factor, "factor", -100, 100)
        if self.axis is not None:
            one_direction(self.axis, "galactic", "axis")


def distortions(
    modulation: Modulation | None, boost: Boost | None, frame: str | None
) -> list[Distortion]:
    """List the distortions of a map in this frame, in the order that they act."""
    for name, given, kind in (("modulation", modulation, Modulation), ("boost", boost, Boost)):
        if not isinstance(given, kind | None):
            raise InputError(f"{name}={given!r} is not allowed: give a sphmexhat.{kind.__name__}")

    def toward(axis: Any) -> Array:
        return healpix.direction(*one_direction(axis, frame, "axis"))

    steps: list[Distortion] = []
    if modulation is not None:
        lmax = 3 * MAX_NSIDE if modulation.lmax is None else modulation.lmax
        vector = modulation.amplitude * toward(modulation.axis)
        steps.append(Modulate(vector, modulation.lmin, lmax))
    if boost is not None:
        axis = sky_coordinates(*_SOLAR_APEX, "galactic") if boost.axis is None else boost.axis
        steps.append(Move(boost.beta * toward(axis), boost.factor))
    return steps


def recorded(steps: Sequence[Distortion]) -> dict[str, Any]:
    """Describe distortions for a result's meta or a checkpoint."""
    return {
        "boost" if isinstance(step, Move) else "modulation": np.hstack(
            [getattr(step, field.name) for field in fields(step)]
        ).tolist()
        for step in steps
    }


def draw_distorted(
    pipeline: Pipeline,
    model: Array,
    steps: Sequence[Distortion],
    rng: np.random.Generator,
) -> list[Array]:
    """The fields of one sky as each instrument sees it. Their beams act last."""
    geometry, root = pipeline.geometry, pipeline.statistic.source_root(model)
    rings = Rings.healpix(healpix.nside_of(geometry.weights.size, "the mask"))
    white, fields = white_coefficients(root.shape[1], geometry.modes.size, rng), []
    for outputs, beam in zip(pipeline.components.by_field, pipeline.transfer, strict=True):
        alm = np.einsum(
            "isl,sml->iml", root[outputs].astype(geometry.weights.dtype), white, order="C"
        )
        for step in steps:
            alm = step(alm, geometry.free_threads)
        fields.append(to_points(alm * beam, rings, geometry.free_threads))
    return fields


@dataclass(frozen=True)
class SkyObservation(Observation):
    """An observation of skies that are distorted by each of the `steps`, if there are any."""

    steps: Sequence[Distortion] = ()

    @classmethod
    def like(cls, plain: Observation, steps: Sequence[Distortion]) -> "SkyObservation":
        return cls(**{f.name: getattr(plain, f.name) for f in fields(Observation)}, steps=steps)

    def settings(self) -> dict[str, Any]:
        return super().settings() | recorded(self.steps)

    def values(self, rng: np.random.Generator) -> list[Array]:
        """The fields of one realisation. The steps do not change which scalar sky a seed gives."""
        if not self.steps:
            return self.statistic.draw(self.model, self.noises, rng)
        signal = np.random.default_rng(rng.integers(2**63, size=2))
        values = draw_distorted(self.pipeline, self.model, self.steps, signal)
        filters = self.pipeline.bank.filters
        for field, noise, operator in zip(values, self.noises, filters, strict=False):
            field += noise.draw(operator.geometry, rng)
        return values

    def fields(self, rng: np.random.Generator) -> list[Prepared]:
        return self.pipeline.bank.prepare(self.values(rng))


def simulate_distorted(
    job: Observation, run: Run, modulation: Modulation | None, boost: Boost | None
) -> Simulation:
    """`simulate`, of skies with a modulation and a boost if either is given."""
    if modulation is None and boost is None:
        return simulate(job, run)
    if job.pipeline.geometry.name != "sky":
        raise InputError("only a sky has a modulation or a boost: leave them out")
    steps = distortions(modulation, boost, getattr(job.pipeline, "frame", None))
    result = simulate(SkyObservation.like(job, steps), run)
    return replace(result, meta=result.meta | recorded(steps))
