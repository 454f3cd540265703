"""Where the pixels of an image lie on the sky, in any projection and celestial frame."""

import numpy as np
from astropy.coordinates import BarycentricMeanEcliptic, SkyCoord, Supergalactic
from astropy.coordinates.baseframe import BaseCoordinateFrame
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame

from ..._base.arrays import Array

_SAME = 1e-4  # sizes this near the header's are the header's


def frame_of(wcs: WCS) -> BaseCoordinateFrame | None:
    """None for a frame that is not fixed on the sky, such as the Sun's."""
    kind = wcs.wcs.lngtyp.strip()
    if kind in ("RA", "GLON"):
        return wcs_to_celestial_frame(wcs)
    return {"ELON": BarycentricMeanEcliptic(), "SLON": Supergalactic()}.get(kind)


def lonlat(wcs: WCS, x: Array, y: Array, frame: BaseCoordinateFrame | None = None) -> Array:
    """[2, ...]: degrees in the image's own frame, or in another. Off the sky they are NaN."""
    world = wcs.pixel_to_world_values(x, y)
    lon, lat = world[wcs.wcs.lng], world[wcs.wcs.lat]
    if frame is None or frame.is_equivalent_frame(own := frame_of(wcs)):
        return np.array([lon, lat])
    moved = SkyCoord(lon, lat, unit="deg", frame=own).transform_to(frame, merge_attributes=False)
    return np.array([moved.spherical.lon.deg, moved.spherical.lat.deg])


def vectors(degrees: Array) -> Array:
    """[3, ...]: unit vectors from [2, ...] longitudes and latitudes."""
    lon, lat = np.radians(degrees)
    return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def _samples(width: int, height: int) -> tuple[Array, Array]:
    """25 points across an image. The middle one is its centre."""
    x, y = np.meshgrid(np.linspace(0, width - 1, 5), np.linspace(0, height - 1, 5))
    return x.reshape(-1), y.reshape(-1)


def _steps(wcs: WCS, x: Array, y: Array) -> Array:
    """[point, 3, 2]: the vectors, in degrees, that a step of one pixel in x and in y makes."""
    half = 0.05
    ends = [
        vectors(lonlat(wcs, x + dx, y + dy)) - vectors(lonlat(wcs, x - dx, y - dy))
        for dx, dy in ((half, 0), (0, half))
    ]
    return np.degrees(np.transpose(ends)) / (2 * half)


def central_steps(wcs: WCS, shape: tuple[int, ...]) -> tuple[Array, float]:
    """[:, 2]: the steps in x and y at the centre; and how far they differ elsewhere, as a share."""
    steps = _steps(wcs, *_samples(shape[1], shape[0]))
    centre, stated = steps[len(steps) // 2], wcs.pixel_scale_matrix
    sizes = np.linalg.norm(centre, axis=0)
    if not np.isfinite(sizes).all():
        return centre, 0.0
    # In units of the central pixel, the singular values are the most and least stretch.
    stretch = np.linalg.svd(steps[np.isfinite(steps).all(axis=(1, 2))] / sizes, compute_uv=False)
    is_stated = np.allclose(centre.T @ centre, stated.T @ stated, _SAME, _SAME * sizes.prod())
    return stated if is_stated else centre, float(np.abs(stretch - 1).max())


def offset(first: WCS, second: WCS, shape: tuple[int, ...]) -> float:
    """How far apart, in pixels, two WCS put the same pixel; infinity if they share no sky."""
    axes = sorted((first.wcs.lng, first.wcs.lat))
    if axes != sorted((second.wcs.lng, second.wcs.lat)):
        return np.inf
    x, y = _samples(*(shape[::-1][axis] for axis in axes))
    first, second = first.celestial, second.celestial
    frame = None if frame_of(second) is None else frame_of(first)
    if frame is None and first.wcs.lngtyp != second.wcs.lngtyp:
        return np.inf
    here, there = vectors(lonlat(first, x, y)), vectors(lonlat(second, x, y, frame))
    apart = np.degrees(np.linalg.norm(here - there, axis=0))
    size = np.linalg.norm(first.pixel_scale_matrix, axis=0).min()
    return float(np.nanmax(apart) / size) if np.isfinite(apart).any() else np.inf
