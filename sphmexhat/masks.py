"""Build HEALPix masks. Each is a boolean RING array, True where kept; combine them with `&`.

A direction is (lon, lat) in degrees in the mask's own frame, or a SkyCoord, which is converted
to `frame`.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ._base import healpix
from ._base.arrays import Array, chunks
from ._base.errors import InputError
from ._base.frames import lonlat, one_direction, parse_frame
from ._base.limits import whole_number
from ._base.samples import as_samples, is_path
from ._base.skymap import flat_map
from ._base.types import AngleLike, DirectionLike, PathLike
from ._base.units import angle, angles
from ._io.tables.catalogues import read_sources

__all__ = [
    "disc",
    "hemisphere",
    "latitude_cut",
    "paper_like",
    "random_sources",
    "sources",
    "symmetric",
]

_ROUNDING = 1e-12


def _blank(nside: int, value: bool) -> Array:
    healpix.require_room(healpix.check_nside(nside), 3)
    return np.full(12 * nside**2, value)


def _cap(nside: int, axis: Array, cosine: float) -> Array:
    """Pixels whose centres are strictly within an angle of the axis."""
    mask = _blank(nside, False)
    mask[healpix.disc(nside, axis, float(np.arccos(np.clip(cosine + _ROUNDING, -1, 1))))] = True
    return mask


def latitude_cut(nside: int, latitude: AngleLike) -> Array:
    """Remove the band within `latitude` of the equator.

    Examples
    --------
    >>> import sphmexhat as smh
    >>> mask = smh.masks.latitude_cut(64, "20deg") & smh.masks.random_sources(64, 100, "2deg")
    >>> print(f"{mask.mean():.2f}")
    0.64
    """
    sine = np.sin(np.radians(min(angle(latitude, "latitude"), 90))) - 2 * _ROUNDING
    north = _cap(nside, np.array([0.0, 0.0, 1.0]), sine)
    return north | north[::-1]


def disc(
    nside: int, centre: DirectionLike, radius: AngleLike, *, frame: str | None = "galactic"
) -> Array:
    """Keep the pixels whose centres lie within `radius` of `centre`."""
    axis = healpix.direction(*one_direction(centre, parse_frame(frame), "centre"))
    degrees = angle(radius, "radius")
    return _cap(nside, axis, np.cos(np.radians(degrees))) if degrees < 180 else _blank(nside, True)


def hemisphere(nside: int, axis: DirectionLike, *, frame: str | None = "galactic") -> Array:
    """Keep the half that `axis` points to. Pixels centred on the divide are in neither half."""
    return _cap(nside, healpix.direction(*one_direction(axis, parse_frame(frame), "axis")), 0)


def sources(
    nside: int,
    catalogue: PathLike | DirectionLike,
    radius: AngleLike | None = None,
    *,
    frame: str = "galactic",
) -> Array:
    """Remove a disc about each source, and always the pixel that holds it.

    `catalogue` is a path, a SkyCoord or (lon, lat) arrays. `radius` is one angle or one a
    source; a file may hold it as a column.

    Examples
    --------
    >>> import sphmexhat as smh
    >>> mask = smh.masks.sources(64, ([10, 200], [45, -30]), ["3deg", "90arcmin"])
    >>> int((~mask).sum())
    41
    """
    if is_path(catalogue):
        catalogue, listed = read_sources(catalogue, radius is None)
        radius = listed if radius is None else radius
    if radius is None:
        raise InputError("the sources have no radius: give one, such as radius='30arcmin'")
    lon, lat = lonlat(catalogue, parse_frame(frame), "catalogue")
    radii = np.radians(angles(radius, "radius"))
    if radii.size not in (1, lon.size) or not (np.isfinite(radii) & (radii >= 0)).all():
        raise InputError(f"radius must be one angle of zero or more, or {lon.size} of them")
    mask = _blank(nside, True)
    mask[healpix.pixel_at(nside, lon, lat)] = False
    for centre, size in zip(healpix.direction(lon, lat), np.resize(radii, lon.size), strict=True):
        mask[healpix.disc(nside, centre, min(size, np.pi))] = False
    return mask


def random_sources(nside: int, count: int, radius: AngleLike, *, seed: int = 0) -> Array:
    """Remove `count` discs at random. A seed gives the same places at any nside."""
    rng = np.random.default_rng(whole_number(seed, "seed", 0))
    x, y = rng.random((whole_number(count, "count", 1), 2)).T
    return sources(nside, (360 * x, np.degrees(np.arcsin(2 * y - 1))), radius)


def paper_like(nside: int) -> Array:
    """Remove |b| < 13 degrees and 700 random discs of 0.6 degrees: 24% of the sky."""
    return latitude_cut(nside, "13deg") & random_sources(nside, 700, "0.6deg", seed=2012)


def symmetric(mask: ArrayLike) -> Array:
    """Give each pixel of a RING mask the lesser of its own weight and its antipode's."""
    values = flat_map(as_samples(mask, "the mask"), "the mask").filled(False)
    nside, result = healpix.nside_of(values.size, "the mask"), values.copy()
    for part in chunks(values.size):
        opposite = healpix.antipodes(nside, np.arange(*part.indices(values.size)))
        result[part] = np.minimum(values[part], values[opposite])
    return result
