"""Maps, masks, beams and scales as users give them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import InputError, warn
from ..._base.samples import Samples, as_samples, check_scales, in_unit, is_path
from ..._base.skymap import SkyMap, flat_map, regraded, ring_ordered
from ..._base.types import AngleLike, MapLike
from ..._base.units import NONE, angle, angles
from ..._core.statistic import over_beam
from ..._geometry.sky import beams
from ..._io import maps
from ..._io.maps import Request
from ..._io.maps.variances import VarianceFile
from ..._io.spectra import read_beam
from ..checks import check_inverted, check_order


class _Checked(SkyMap):
    """A map that has passed through `load`, so that no warning about it comes twice."""


def load(
    data: Any, nest: bool | None, name: str, *, is_mask: bool = False, nside: int | None = None
) -> SkyMap:
    """In RING order. `nest` is the order of arrays, and of files that state none."""
    if isinstance(data, _Checked):
        return data
    nested = None
    if isinstance(data, SkyMap):
        sky = data
    elif isinstance(data, VarianceFile):
        sky = data.read(nest)
    elif is_path(data):
        sky = maps.read(Request(data, is_mask, fallback_nest=nest, wanted_nside=nside))
    else:
        nested = bool(nest)
        samples = ring_ordered(flat_map(as_samples(data, name), name), nested)
        sky = SkyMap(samples.values, samples.gaps, None if is_mask else samples.unit)
    check_order(sky, name, is_mask, nested)
    return _Checked(**vars(sky))


def load_mask(
    mask: Any, nest: bool | None, nside: int | None, *, is_region: bool = False
) -> SkyMap:
    """A mask at `nside`, if that is given. No mask keeps the whole sky.

    A region may keep any part of the sky without seeming inverted.
    """
    if mask is None:
        if nside is None:
            raise InputError("without a mask the resolution is unknown: give nside=")
        return _Checked(np.broadcast_to(True, 12 * nside**2))
    loaded = load(mask, nest, "the mask", is_mask=True, nside=nside)
    if not (is_region or isinstance(mask, _Checked)):
        check_inverted(loaded)
    if nside is None or nside == loaded.nside:
        return loaded
    how = ", keeping only pixels that it keeps wholly" if nside < loaded.nside else ""
    warn(f"the mask is regraded from nside {loaded.nside} to the map's {nside}{how}")
    return regraded(loaded, nside, True)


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


def without_instrument(cl: Samples, nside: int, options: Mapping[str, Any]) -> Samples:
    """The sky's own C_l, from one that carries the beams and pixel window of a call's `options`."""
    lmax, cross = 3 * nside - 1, options.get("other") is not None
    stated = {"nside": nside, "pixwin": options["pixwin"]}
    for prefix in ("", "other_"):
        stated |= load_beam(
            options.get(f"{prefix}fwhm"), options.get(f"{prefix}beam"), lmax, prefix
        )
    first, second = beams.transfer(stated)[:, : cl.values.size]
    beam = first * (second if cross else first)
    values = over_beam(cl.values[: beam.size], beam * (np.abs(beam) > 1e-100))
    return replace(cl, values=values, gaps=None if cl.gaps is None else cl.gaps[: beam.size])
