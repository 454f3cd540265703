"""Coordinate frames, and directions in them."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord

from .arrays import Array
from .errors import InputError, warn
from .units import angles

_SPELLINGS = {
    "galactic": ("g", "gal"),
    "equatorial": ("c", "q", "cel", "celestial", "eq", "equ", "icrs", "fk5", "j2000"),
    "ecliptic": ("e", "ecl"),
}
ASTROPY_FRAMES = {
    "galactic": "galactic",
    "equatorial": "icrs",
    "ecliptic": "barycentricmeanecliptic",
}


def parse_frame(text: Any) -> str | None:
    spelled = "" if text is None else str(text).strip().lower()
    if spelled in ("", "unknown", "none"):
        return None
    for frame, spellings in _SPELLINGS.items():
        if spelled == frame or spelled in spellings:
            return frame
    raise InputError(
        f"the frame {text!r} is not known: state galactic, equatorial or ecliptic with frame= "
        "(--frame)"
    )


def common_frame(frames: dict[str, str | None]) -> str | None:
    """The frame of the named inputs, which must agree where they are stated."""
    stated = {name: frame for name, frame in frames.items() if frame}
    if len(set(stated.values())) > 1:
        listing = " and ".join(f"{name} is {frame}" for name, frame in stated.items())
        raise InputError(
            f"the frames conflict: {listing}. Rotate one with healpy.Rotator, or correct a wrong "
            "COORDSYS with read_map(frame=) (--frame, --mask-frame)"
        )
    return next(iter(stated.values()), None)


def sky_coordinates(lon: Any, lat: Any, frame: str) -> Any:
    lon, lat = lonlat((lon, lat), None, "the position")
    return SkyCoord(lon * u.deg, lat * u.deg, frame=ASTROPY_FRAMES[frame])


def lonlat(where: Any, frame: str | None, name: str) -> tuple[Array, Array]:
    """Degrees in a map's frame, from a SkyCoord, or from (lon, lat) already in that frame."""
    if hasattr(where, "transform_to"):
        if frame is None and where.frame.name != "galactic":
            warn(f"the map's frame is not stated: {name} is converted as if it were galactic")
        point = where.transform_to(ASTROPY_FRAMES[frame or "galactic"]).spherical
        return np.atleast_1d(point.lon.deg), np.atleast_1d(point.lat.deg)
    try:
        lon, lat = (
            angles(x, name) if isinstance(x, str | u.Quantity) else np.atleast_1d(x).astype(float)
            for x in where
        )
        valid = lon.shape == lat.shape and np.isfinite(lon).all() and (np.abs(lat) <= 90).all()
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise InputError(
            f"{name}={where!r} is not a direction: give (lon, lat) in degrees with |lat| <= 90, "
            "or a SkyCoord"
        )
    return lon, lat


def one_direction(where: Any, frame: str | None, name: str) -> tuple[float, float]:
    lon, lat = lonlat(where, frame, name)
    if lon.size != 1:
        raise InputError(f"{name} holds {lon.size} directions: give one")
    return float(lon[0]), float(lat[0])
