"""From maps, masks and beams as users give them to the filters on the sphere."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal, cast

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from ..._base import healpix
from ..._base.arrays import Array
from ..._base.errors import InputError
from ..._base.frames import common_frame
from ..._base.limits import cache_budget, require_memory, thread_count, whole_number
from ..._base.samples import Samples, as_samples, as_weights, check_choice, check_epsilon, ladder
from ..._base.skymap import SkyMap
from ..._base.types import (
    AngleLike,
    MapLike,
    ModelLike,
    NoiseLike,
    SizeLike,
    UnitLike,
)
from ..._base.units import Unit, factor, parse_unit
from ..._core.filters import FilterBank
from ..._core.noise import Noise
from ..._core.operator import MaskedFilter
from ..._core.statistic import LEAST_BEAM, Statistic
from ..._geometry.sky import beams
from ..._geometry.sky.band_powers import BandPowers
from ..._geometry.sky.bands import Bands
from ..._geometry.sky.coupling import centres
from ..._geometry.sky.geometry import SkyGeometry
from ..._geometry.sky.high_pass import ladder_for_bands, width_at
from ..._geometry.sky.literal import LiteralFilter
from ..._geometry.sky.sphere import Sphere
from ..._io.spectra.models import sky_model
from ..pipeline import Pipeline
from ..templates import describe_templates, load_templates
from . import inputs as inputs
from .band_edges import band_edges

_SINGLE_PRECISION_FROM = 256  # nside
_WIDEST = 20.0  # degrees, in the default ladder


def _default_sigma(sky: Sphere, transfer: Array) -> Array:
    """Degrees, widest first: from what the footprint holds down to the pixel or the beam."""
    power = np.abs(transfer[0] * transfer[1])
    last = max(2, np.flatnonzero(power >= 2 * LEAST_BEAM * power.max()).max())
    narrowest = max(healpix.pixel_size(sky.nside), math.sqrt(2 / (last * (last + 1))))
    widest = min(math.radians(_WIDEST), math.sqrt(0.5 * sky.f_sky))
    return np.array([float(f"{s:.2g}") for s in np.degrees(1 / ladder(1 / widest, 1 / narrowest))])


def _check_memory(nside: int, sigma: Array | None, itemsize: int, whole: int | bool) -> float:
    """Bytes for weights, the weighted map, and the narrowest scale's fields and coefficients."""
    pixels = 3.0 if sigma is None else math.radians(sigma.min()) / healpix.pixel_size(nside)
    sites = 1.0 if whole else min(1, (7 / pixels) ** 2)
    modes = 1.0 if whole else min(1, (1.8 / pixels) ** 2)
    needed = 12 * nside**2 * itemsize * (2 + 5 * sites + 6.5 * modes)
    require_memory(needed, f"a spectrum at nside {nside}", "use wider scales or a lower nside")
    return needed


class SkyPipeline(Pipeline):
    """The arguments are those of `SkyEstimator`."""

    _MEMORY = 1  # what a job needs, over that of one scalar field

    def __init__(
        self,
        mask: MapLike | None = None,
        *,
        nside: int | None = None,
        sigma: AngleLike | None = None,
        ell: ArrayLike | None = None,
        bands: int | ArrayLike | None = None,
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
        needed = _check_memory(
            nside, degrees, dtype.itemsize * self._MEMORY, iterations or bands is not None
        )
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
        skies, transfer = self._fields(sky, options)
        if bands is None:
            smallest = min(skies, key=lambda one: one.f_sky)
            degrees = _default_sigma(smallest, transfer[:, 0]) if degrees is None else degrees
            widths, options["bands"] = np.radians(degrees), None
        else:
            if degrees is not None or iterations:
                raise InputError(
                    "bands take the place of sigma and ell, and have no iter or healpy engine: "
                    "leave those out"
                )
            edges, widths = band_edges(bands, transfer), ladder_for_bands(nside)
            degrees, options["bands"] = np.degrees(width_at(centres(edges), widths)), edges.tolist()
        for one in skies:
            one.sigma = widths
        kind, budget = LiteralFilter if literal else MaskedFilter, cache_budget(cache, needed)
        shares = np.array([1 + one.spin for one in skies]) / sum(1 + one.spin for one in skies)
        bank = FilterBank(
            *(kind(one, budget * share) for one, share in zip(skies, shares, strict=True))
        )
        super().__init__(
            bank, transfer, degrees * u.deg, options, unit=parse_unit(unit), progress=progress
        )

    def _fields(self, sky: SkyGeometry, options: dict[str, Any]) -> tuple[list[Sphere], Array]:
        """The geometry of each field of a map, and the transfer [map, field, l]."""
        return [sky], beams.transfer(options)[:, None]

    def _check_beams(self) -> None:
        if self.edges is not None:  # they end where the beam does
            return
        sky = self.geometry
        size = min(len(self.options[name] or sky.modes) for name in ("beam", "other_beam"))
        if (short := sky.passband[:, size:].sum(axis=1) > 1e-4 * sky.filter_power).any():
            raise InputError(
                f"the beam stops at l = {size - 1}, short of what {self._name_rows(short)} "
                f"needs: extend it to l = {sky.modes.size - 1}, or drop that scale"
            )
        super()._check_beams()

    @property
    def edges(self) -> Array | None:
        """Those of the bands, if there are any."""
        return None if self.options["bands"] is None else np.array(self.options["bands"])

    @cached_property
    def _bands(self) -> Bands:
        return Bands(self.bank, np.array(self.options["bands"]))

    def _new_statistic(self, cross: bool) -> Statistic:
        if self.edges is None:
            return super()._new_statistic(cross)
        return BandPowers(self.bank, self.transfer, cross, self._bands)

    def _name_rows(self, rows: Array) -> str:
        if self.edges is None:
            return super()._name_rows(rows)
        last = np.resize(self.edges[1:], rows.size)[rows].min() - 1
        return f"the band up to l = {last}"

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
