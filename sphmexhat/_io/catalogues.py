"""Lists of sources."""

from typing import Any

import astropy.units as u
import numpy as np

from .._base.arrays import Array
from .._base.errors import InputError
from .._base.frames import sky_coordinates
from .._base.types import PathLike
from .._base.units import angles
from .columns import Columns, read_columns

_PAIRS = (
    ("galactic", ("glon", "l", "gallon"), ("glat", "b", "gallat")),
    ("equatorial", ("ra", "raj2000", "radeg", "raicrs"),
     ("dec", "dej2000", "decj2000", "decdeg", "de", "deicrs")),
    ("ecliptic", ("elon",), ("elat",)),
    (None, ("lon", "longitude"), ("lat", "latitude")),
)  # fmt: skip
_RADIUS = ("radius", "radiusdeg", "radiusarcmin", "radiusarcsec")


def _degrees(table: Columns, index: int, default: str | None) -> Array:
    name = table.bare[index]
    suffix = next((unit for unit in ("deg", "arcmin", "arcsec") if name.endswith(unit)), default)
    if (unit := table.units[index].strip().lower() or suffix) is None:
        raise InputError(
            f"column {table.names[index]} of {table.path} has no unit: name it like "
            "'radius [arcmin]', or give one radius for all"
        )
    values = table.numbers(index)
    if (bad := np.flatnonzero(~np.isfinite(values))).size:
        raise table.refuse(bad[0], "a source has no position or radius: mend the row")
    return values * angles(f"1 {unit}", f"the unit of {table.names[index]}")[0]


def read_sources(path: PathLike, with_radii: bool) -> tuple[Any, u.Quantity | None]:
    """Positions, as a SkyCoord or as (lon, lat) in the map's frame; and radii if wanted."""
    table = read_columns(path, [name for _, a, b in _PAIRS for name in a + b])
    radii = None
    if with_radii and (column := table.find(_RADIUS)) is not None:
        radii = _degrees(table, column, None) * u.deg
    for frame, *names in _PAIRS:
        first, second = map(table.find, names)
        if first is not None and second is not None:
            lon, lat = _degrees(table, first, "deg"), _degrees(table, second, "deg")
            if (bad := np.flatnonzero(np.abs(lat) > 90)).size:
                raise table.refuse(
                    bad[0], f"latitude {lat[bad[0]]:g} is beyond 90 degrees: mend it"
                )
            return (lon, lat) if frame is None else sky_coordinates(lon, lat, frame), radii
    raise InputError(
        f"{path} does not name its coordinates: head two columns GLON and GLAT, RA and DEC, "
        "ELON and ELAT, or LON and LAT for the map's own frame"
    )
