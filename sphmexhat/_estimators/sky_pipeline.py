"""From maps, masks and beams as users give them to the filters on the sphere."""

import math
from collections.abc import Sequence
from typing import Any, Literal, cast

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from .._base import healpix
from .._base.arrays import Array
from .._base.errors import InputError
from .._base.frames import common_frame
from .._base.limits import cache_budget, require_memory, thread_count, whole_number
from .._base.samples import Samples, as_samples, as_weights, check_choice, check_epsilon, ladder
from .._base.skymap import SkyMap
from .._base.types import (
    AngleLike,
    MapLike,
    ModelLike,
    NoiseLike,
    SizeLike,
    UnitLike,
)
from .._base.units import Unit, factor, parse_unit
from .._core.filters import FilterBank
from .._core.noise import Noise
from .._core.operator import MaskedFilter
from .._core.statistic import LEAST_BEAM
from .._geometry.sky import beams
from .._geometry.sky.geometry import SkyGeometry
from .._geometry.sky.literal import LiteralFilter
from .._geometry.sky.sphere import Sphere
from .._io.models import sky_model
from . import sky_inputs as inputs
from .pipeline import Pipeline
from .templates import describe_templates, load_templates

_SINGLE_PRECISION_FROM = 256  # nside
_WIDEST = 20.0  # degrees, in the default ladder


def _default_sigma(sky: SkyGeometry, transfer: Array) -> Array:
    """Degrees, widest first: from what the footprint holds down to the pixel or the beam."""
    power = np.abs(transfer[0] * transfer[1])
    last = max(2, np.flatnonzero(power >= 2 * LEAST_BEAM * power.max()).max())
    narrowest = max(healpix.pixel_size(sky.nside), math.sqrt(2 / (last * (last + 1))))
    widest = min(math.radians(_WIDEST), math.sqrt(0.5 * sky.f_sky))
    return np.array([float(f"{s:.2g}") for s in np.degrees(1 / ladder(1 / widest, 1 / narrowest))])


def _check_memory(nside: int, sigma: Array | None, itemsize: int, iterations: int) -> float:
    """Bytes for weights, the weighted map, and the narrowest scale's fields and coefficients."""
    pixels = 3.0 if sigma is None else math.radians(sigma.min()) / healpix.pixel_size(nside)
    sites = 1.0 if iterations else min(1, (7 / pixels) ** 2)
    modes = 1.0 if iterations else min(1, (1.8 / pixels) ** 2)
    needed = 12 * nside**2 * itemsize * (2 + 5 * sites + 6.5 * modes)
    require_memory(needed, f"a spectrum at nside {nside}", "use wider scales or a lower nside")
    return needed


class SkyPipeline(Pipeline):
    """The arguments are those of `SkyEstimator`."""

    def __init__(
        self,
        mask: MapLike | None = None,
        *,
        nside: int | None = None,
        sigma: AngleLike | None = None,
        ell: ArrayLike | None = None,
        fwhm: AngleLike | None = None,
        beam: MapLike | None = None,
        other_fwhm: AngleLike | None = None,
        other_beam: MapLike | None = None,
        pixwin: bool = True,
        nest: bool | None = None,
        unit: UnitLike | None = None,
        remove_dipole: bool = False,
        templates: Sequence[MapLike] | MapLike | None = None,
        epsilon: float = 1e-3,
        iter: int = 0,
        engine: Literal["fast", "healpy"] = "fast",
        threads: int | None = None,
        cache: SizeLike | None = None,
        progress: bool = False,
    ) -> None:
        literal = check_choice(engine, "engine", ("fast", "healpy")) == "healpy"
        iterations = whole_number(iter, "iter", 0) or 3 * literal
        degrees = inputs.sigma_degrees(sigma, ell)
        loaded = inputs.load_mask(mask, nest, None if nside is None else healpix.check_nside(nside))
        self.nest, self.frame = nest, loaded.frame
        nside, lmax = loaded.nside, 3 * loaded.nside - 1
        dtype = np.dtype("f4" if nside >= _SINGLE_PRECISION_FROM and not iterations else "f8")
        needed = _check_memory(nside, degrees, dtype.itemsize, iterations)
        options = {
            **inputs.load_beam(fwhm, beam, lmax),
            **inputs.load_beam(other_fwhm, other_beam, lmax, "other_"),
            "nside": nside,
            "pixwin": bool(pixwin),
            "remove_dipole": bool(remove_dipole),
            "epsilon": check_epsilon(epsilon),
            "iter": iterations,
            "engine": engine,
        }
        transfer = beams.transfer(options)
        fitted, gaps = load_templates(templates, lambda x, name: self._load_at(nside, x, name), 1)
        sky = SkyGeometry(
            as_weights(loaded, gaps, dtype),
            np.empty(0),
            options["epsilon"],
            thread_count(threads),
            iterations,
            bool(remove_dipole),
            least_rings=None if literal else 0,
            templates=fitted,
        )
        options |= describe_templates(sky)
        degrees = _default_sigma(sky, transfer) if degrees is None else degrees
        sky.sigma = np.radians(degrees)
        size = min(len(options[name] or sky.modes) for name in ("beam", "other_beam"))
        if (short := sky.passband[:, size:].sum(axis=1) > 1e-4 * sky.filter_power).any():
            raise InputError(
                f"the beam stops at l = {size - 1}, short of what sigma = {degrees[short].min():g} "
                f"deg needs: extend it to l = {lmax}, or drop that scale"
            )
        operator = (LiteralFilter if literal else MaskedFilter)(sky, cache_budget(cache, needed))
        super().__init__(
            FilterBank(operator), transfer[:, None], degrees * u.deg, options,
            unit=parse_unit(unit), progress=progress,
        )  # fmt: skip

    @property
    def geometry(self) -> SkyGeometry:
        return cast(SkyGeometry, self.bank.geometry)

    def _describe_mask(self) -> dict[str, Any]:
        return {**super()._describe_mask(), "f_sky": self.geometry.f_sky, "nest": bool(self.nest)}

    def load(self, data: MapLike, name: str) -> SkyMap:
        return self._load_at(self.geometry.nside, data, name)

    def _load_at(self, nside: int, data: MapLike, name: str) -> SkyMap:
        sky = inputs.load(data, self.nest, name)
        common_frame({name: sky.frame, "the mask": self.frame})
        if sky.nside != nside:
            raise InputError(
                f"{name} has nside {sky.nside}, and the estimator {nside}: give all "
                f"maps at one resolution, and build the estimator with that nside="
            )
        return sky

    def load_maps(self, data: MapLike, other: MapLike | None = None) -> list[Samples]:
        first = self.load(data, "the map")
        if other is None:
            return super().load_maps(first)
        second = self.load(other, "other")
        common_frame({"the map": first.frame, "other": second.frame})
        if None in (first.unit, second.unit):
            inputs.check_same_unit([first, second], self.geometry.weights)
        return super().load_maps(first, second)

    def unflatten(self, field: Array) -> Array:
        return healpix.reorder(field, to_nested=True) if self.nest else field

    def load_model(self, model: ModelLike) -> Samples:
        return sky_model(model, self.geometry, self.geometry.remove_dipole)

    def load_noise(self, noise: NoiseLike, unit: Unit | None) -> list[Noise]:
        return [self._noise_on(self.geometry, noise, unit)]

    def _noise_on(self, sky: Sphere, noise: Any, unit: Unit | None) -> Noise:
        if (level := inputs.white_level(noise, unit)) is not None:
            return Noise(self._variance(level**2 / sky.pixel_area, None, sky))
        size = np.size(noise) if np.ndim(noise) == 1 and not isinstance(noise, SkyMap) else 0
        is_map = 12 * math.isqrt(size // 12) ** 2 == size and size > 4 * sky.nside + 1
        if is_map or size in (0, sky.weights.size):
            return Noise(self._variance(noise, unit, sky))
        table = as_samples(noise, "noise")
        nl = table.filled(np.nan)[: sky.modes.size].astype(float)
        if size < sky.modes.size or not (nl >= 0).all():
            raise InputError(
                f"noise has {size} values: give one variance, a map of {sky.weights.size}, or an "
                f"N_l of zero or more for every l from 0 to {sky.modes.size - 1}"
            )
        nl *= factor(table.unit, None if unit is None else unit**2, "noise")
        white = nl[2:].min()  # as independent pixels, which is exact and needs no windows
        rest = np.maximum(nl - white, 0)
        return Noise(np.array([white / sky.pixel_area]), rest if rest.any() else None)
