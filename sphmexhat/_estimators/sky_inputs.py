"""Maps, masks, beams and scales as users give them."""

from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np

from .._base import healpix
from .._base.arrays import Array
from .._base.errors import InputError, warn
from .._base.samples import Samples, as_samples, check_scales, in_unit, is_path
from .._base.skymap import SkyMap, flat_map, regraded, ring_ordered
from .._base.types import AngleLike, MapLike
from .._base.units import NONE, Unit, angle, angles
from .._io import maps
from .._io.maps import Request
from .._io.spectra import read_beam


def _check_order(sky: SkyMap, nested: bool, name: str) -> None:
    """Warn if a map, still in its given order, is rough in it and smoother in the other."""
    nside = sky.nside
    if nside < 16 or not healpix.is_power_of_two(nside):
        return
    pixels = np.random.default_rng(0).integers(sky.values.size, size=2000)
    roughness = []
    neighbours = [healpix.neighbour(nside, pixels, order) for order in (nested, not nested)]
    for partners in (*neighbours, pixels[::-1]):
        pairs = np.array([pixels, partners])
        pairs = pairs if sky.gaps is None else pairs[:, ~sky.gaps[pairs].any(axis=0)]
        steps = np.abs(np.diff(sky.values[pairs].astype(float), axis=0))
        if np.count_nonzero(steps) < 500:
            return
        roughness.append(np.quantile(steps, 0.9))
    as_given, as_other, at_random = roughness
    if as_given > max(1.25 * as_other, 0.3 * at_random):
        said, other = ("NESTED", "RING") if nested else ("RING", "NESTED")
        warn(f"{name} is taken as {said} but looks {other}: if so, pass nest={not nested}")


def load(
    data: Any, nest: bool | None, name: str, *, is_mask: bool = False, nside: int | None = None
) -> SkyMap:
    """In RING order. `nest` is the order of arrays, and of files that state none."""
    if isinstance(data, SkyMap):
        return data
    if is_path(data):
        return maps.read(Request(data, is_mask, fallback_nest=nest, wanted_nside=nside))
    samples = flat_map(as_samples(data, name), name)
    _check_order(SkyMap(samples.values, samples.gaps), bool(nest), name)
    samples = ring_ordered(samples, bool(nest))
    return SkyMap(samples.values, samples.gaps, None if is_mask else samples.unit)


def load_mask(mask: Any, nest: bool | None, nside: int | None) -> SkyMap:
    """A mask at `nside`, if that is given. No mask keeps the whole sky."""
    if mask is None:
        if nside is None:
            raise InputError("without a mask the resolution is unknown: give nside=")
        return SkyMap(np.broadcast_to(True, 12 * nside**2))
    loaded = load(mask, nest, "the mask", is_mask=True, nside=nside)
    if nside is None or nside == loaded.nside:
        return loaded
    how = ", keeping only pixels that it keeps wholly" if nside < loaded.nside else ""
    warn(f"the mask is regraded from nside {loaded.nside} to the map's {nside}{how}")
    return regraded(loaded, nside, True)


def white_level(noise: Any, unit: Unit | None) -> float | None:
    """A level like "30 uK arcmin" in the map's unit times radians; None for other kinds."""
    try:
        level = u.Quantity(noise) if isinstance(noise, str) else noise
    except (TypeError, ValueError):
        return None  # a path
    if not isinstance(level, u.Quantity) or not level.isscalar:
        return None
    if not (level.unit / u.rad).is_equivalent(unit or u.K):
        if isinstance(noise, str):
            raise InputError(
                f"noise={noise!r} is not a level like '30 uK arcmin': give a variance as a number"
            )
        return None
    if unit is None:
        raise InputError(f"noise={noise} needs the map's unit: state it with unit= (--unit)")
    return float(level.to_value(unit * u.rad))


def sigma_degrees(sigma: Any, ell: Any) -> Array | None:
    if sigma is not None and ell is not None:
        raise InputError("both sigma and ell are given: choose one")
    if ell is not None:
        ell = check_scales(in_unit(ell, NONE, "ell"), "ell")
        degrees = np.degrees(np.sqrt(2 / (ell * (ell + 1))))
    elif sigma is not None:
        degrees = check_scales(angles(sigma, "sigma"), "sigma")
    else:
        return None
    if degrees.max() > 180 or degrees.min() < 1e-6:
        extreme = degrees.max() if degrees.max() > 180 else degrees.min()
        raise InputError(f"sigma = {extreme:g} deg does not suit the sphere: check its unit")
    return degrees


def load_beam(
    fwhm: AngleLike | None, beam: MapLike | None, lmax: int, prefix: str = ""
) -> dict[str, Any]:
    """A beam as a result's meta holds it: a width in degrees, or B_l up to at most `lmax`."""
    if fwhm is not None and beam is not None:
        raise InputError(f"both {prefix}fwhm and {prefix}beam are given: choose one")
    if beam is None:
        degrees = None if fwhm is None else angle(fwhm, f"{prefix}fwhm")
        return {f"{prefix}fwhm_deg": degrees, f"{prefix}beam": None}
    table = as_samples(read_beam(beam) if is_path(beam) else beam, f"{prefix}beam")
    values = table.filled(np.nan).astype(float)
    if values.ndim != 1 or not values.size or not np.isfinite(values[: lmax + 1]).all():
        raise InputError(
            f"{prefix}beam must be one row of finite B_l from l = 0: for a width use {prefix}fwhm"
        )
    return {f"{prefix}fwhm_deg": None, f"{prefix}beam": values[: lmax + 1].tolist()}


def check_same_unit(pair: Sequence[Samples], weights: Array) -> None:
    """Warn if two maps, of which one has no unit, differ so much that their units must."""
    pixels = np.flatnonzero(weights[::7]) * 7
    spreads = []
    for sky in pair:
        kept = pixels if sky.gaps is None else pixels[~sky.gaps[pixels]]
        spreads.append(sky.values[kept].std(dtype=float) if kept.size else 0.0)
    if min(spreads) > 0 and max(spreads) > 200 * min(spreads):
        warn(
            f"other is {spreads[1] / spreads[0]:.1e} times as large as the map, and a unit is "
            "not stated: if they differ, state them with read_map(unit=) (--map-unit, --cross-unit)"
        )
