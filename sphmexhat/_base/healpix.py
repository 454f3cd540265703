"""HEALPix pixel arithmetic. All use of healpy, except the literal recipe, passes through here."""

import math
from functools import lru_cache
from typing import Any

import ducc0
import healpy as hp
import numpy as np

from .arrays import Array
from .errors import InputError
from .limits import MAX_NSIDE, require_memory, whole_number

_FINEST = 2**29


def check_nside(nside: Any) -> int:
    nside = whole_number(nside, "nside", 1)
    if nside > MAX_NSIDE:
        raise InputError(f"nside {nside} is above the limit of {MAX_NSIDE}: degrade the map")
    return nside


def nside_of(size: int, name: str) -> int:
    nside = math.isqrt(size // 12)
    if size == 0 or 12 * nside**2 != size:
        raise InputError(
            f"{name} has {size} values, which is no HEALPix map (12 nside^2): give the whole "
            "sky, with NaN or UNSEEN in the gaps"
        )
    return check_nside(nside)


def require_room(nside: int, bytes_per_pixel: float) -> None:
    require_memory(12 * nside**2 * bytes_per_pixel, f"nside {nside}", "use a lower nside")


def pixel_size(nside: int) -> float:
    """Give a pixel's side in radians."""
    return math.sqrt(math.pi / 3) / nside


def is_power_of_two(nside: int) -> bool:
    return nside & (nside - 1) == 0


def _nestable(nside: int) -> int:
    if not is_power_of_two(nside):
        raise InputError(
            f"nside {nside} is not a power of two, so it has no NESTED order and cannot be "
            "regraded: give map and mask in RING order at one nside"
        )
    return nside


def reorder(values: Array, *, to_nested: bool) -> Array:
    nside = _nestable(nside_of(values.size, "the map"))
    source = hp.nest2ring if to_nested else hp.ring2nest
    result = np.empty_like(values)
    for start in range(0, values.size, 1 << 20):
        stop = min(start + (1 << 20), values.size)
        result[start:stop] = values[source(nside, np.arange(start, stop))]
    return result


def regrade(values: Array, nside: int, combine: Any) -> Array:
    """A RING map at another nside. `combine(array, axis=1)` merges the pixels within one."""
    require_room(_nestable(nside), 3 * values.itemsize)
    nested, size = reorder(values, to_nested=True), 12 * nside**2
    if size > values.size:
        return reorder(np.repeat(nested, size // values.size), to_nested=False)
    return reorder(combine(nested.reshape(size, -1), axis=1), to_nested=False)


def to_ring(nside: int, pixels: Array) -> Array:
    return hp.nest2ring(_nestable(nside), pixels)


def vectors(nside: int, pixels: Array) -> Array:
    """[3, pixel]: the centres of RING pixels."""
    return np.array(hp.pix2vec(nside, pixels))


def centres(nside: int) -> tuple[Array, Array]:
    """Longitude and latitude of every RING pixel, in degrees."""
    return hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)


def pixel_at(nside: int, lon: Any, lat: Any) -> Array:
    return hp.ang2pix(nside, lon, lat, lonlat=True)


def direction(lon: Any, lat: Any) -> Array:
    return hp.ang2vec(lon, lat, lonlat=True)


def disc(nside: int, centre: Array, radius: float) -> Array:
    """RING pixels whose centres lie within `radius` radians of a unit vector."""
    return hp.query_disc(nside, centre, radius)


@lru_cache(maxsize=1)
def parents(nside: int, coarse: int) -> Array:
    """For each RING pixel, the one at a lower nside that holds its centre."""
    result = np.empty(12 * nside**2, np.int32)
    fine, lower = (ducc0.healpix.Healpix_Base(n, "RING") for n in (nside, coarse))
    for start in range(0, result.size, 1 << 20):
        pixels = np.arange(start, min(start + (1 << 20), result.size))
        result[pixels[0] : pixels[-1] + 1] = lower.ang2pix(fine.pix2ang(pixels))
    return result


def antipodes(nside: int, pixels: Array) -> Array:
    return hp.vec2pix(nside, *-vectors(nside, pixels))


def neighbour(nside: int, pixels: Array, nested: bool) -> Array:
    """The south-western neighbour of each pixel."""
    return hp.get_all_neighbours(nside, pixels, nest=nested)[0]


def face_points(face: int, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """Unit vectors at coordinates from 0 to 1 across one of the 12 base pixels."""
    ix, iy = ((side * _FINEST).astype(np.int64) for side in (x, y))
    return hp.pix2vec(_FINEST, hp.xyf2pix(_FINEST, ix, iy, face, nest=True), nest=True)


def gauss_beam(fwhm: float, lmax: int, polarised: bool = False) -> Array:
    return hp.gauss_beam(fwhm, lmax=lmax, pol=True)[:, int(polarised)]


def anafast(a: Array, b: Array | None = None) -> Array:
    return hp.anafast(a, b)
