"""Lists of sources."""

import re

import astropy.units as u
import numpy as np
from astropy.coordinates import Angle

from ..._base.arrays import Array
from ..._base.errors import InputError, warn
from ..._base.frames import sky_coordinates
from ..._base.types import DirectionLike, PathLike
from ..._base.units import angles
from .. import files
from ..parts import locate_hdu
from .columns import Columns, read_columns
from .numbers import SEXAGESIMAL

_RA_HOURS = ("rah", "rahms", "rahours", "rahr")
_RA = (
    "ra", "raj2000", "radeg", "raicrs", "ra2000", "radegree", "alphaj2000", "rightascension",
    *_RA_HOURS,
)  # fmt: skip
_DEC = (
    "dec", "dej2000", "decj2000", "decdeg", "de", "deicrs", "de2000", "dec2000", "dedeg", "decl",
    "decicrs", "decdegree", "deltaj2000", "declination", "decdms", "ded", "decd",
)  # fmt: skip
# The letters l and b come after RA and Dec, beside which they may be a size or a magnitude.
_PAIRS = (
    ("galactic", ("glon", "gallon"), ("glat", "gallat")),
    ("equatorial", _RA, _DEC),
    ("galactic", ("l", "lii"), ("b", "bii")),
    ("ecliptic", ("elon",), ("elat",)),
    (None, ("lon", "longitude"), ("lat", "latitude")),
)
_RADIUS = ("radius", "radiusdeg", "radiusarcmin", "radiusarcsec")
_HOURS = re.compile(r"h|hrs?|hours?|hourangle|h+[: ]?m+([: ]?s+(\.s*)?)?")
_DEGREES = re.compile(r"deg(rees?)?|d|[+-]?d+[: ]?m+([: ]?s+(\.s*)?)?")


def _unit(table: Columns, index: int) -> str | None:
    """As the column's unit or its name states it."""
    name = table.bare[index]
    stated = re.sub(r"j2000(\.0)?|icrs|[\"',]", "", table.units[index].lower()).strip()
    if table.units[index].strip() in ("'", '"'):
        return table.units[index].strip()
    if _HOURS.fullmatch(stated) or (not stated and name in _RA_HOURS):
        return "hourangle"
    if _DEGREES.fullmatch(stated):
        return "deg"
    return stated or next((unit for unit in ("deg", "arcmin", "arcsec") if unit in name), None)


def _sexagesimal(table: Columns, index: int, unit: str) -> Array | None:
    """Degrees, if the column holds angles such as 05:12:30.1."""
    column = table.data[index]
    cells = (
        [str(cell).replace("\u2212", "-") for cell in column] if column.dtype.kind in "OU" else []
    )
    matches = [bool(SEXAGESIMAL.fullmatch(cell)) for cell in cells]
    if not any(matches):
        return None
    if not all(matches):
        row = matches.index(False)
        raise table.refuse(
            row, f"{cells[row][:40]!r} is not sexagesimal, as other rows are: mend it"
        )
    with files.reading(table.path, f"a list with valid angles in {table.label(index)}"):
        return Angle(cells, unit=unit).deg


def _in_parts(table: Columns, index: int, whole: Array) -> Array:
    """Add the minutes, seconds and sign that have columns: RAh RAm RAs, DE- DEd DEm DEs."""
    stem = table.bare[index][:-1]
    if stem + "m" not in table.bare or table.bare[index] not in ("rah", "ded", "decd"):
        return whole
    size, sign = np.abs(whole), np.where(np.signbit(whole), -1, 1)
    for end, parts in (("m", 60), ("s", 3600)):
        if (part := table.find([stem + end])) is not None:
            size = size + np.nan_to_num(table.numbers(part)) / parts
    if (marks := table.find([stem + "-", stem + "sign"])) is not None:
        sign = np.where(np.char.strip(table.data[marks].astype(str)) == "-", -1, sign)
    return sign * size


def _degrees(table: Columns, index: int, unit: str) -> Array:
    values = _in_parts(table, index, table.numbers(index))
    if (bad := np.flatnonzero(~np.isfinite(values))).size:
        raise table.refuse(bad[0], "a source has no position or radius: mend the row")
    return values * angles(f"1 {unit}", f"the unit of {table.names[index]}")[0]


def _coordinate(table: Columns, index: int, is_ra: bool) -> Array:
    unit = _unit(table, index)
    if (found := _sexagesimal(table, index, unit or ("hourangle" if is_ra else "deg"))) is not None:
        return found
    values = _degrees(table, index, unit or "deg")
    if is_ra and unit is None and 0 <= values.min() <= values.max() <= 24:
        name = table.names[index]
        warn(
            f"{table.path}: {name} is taken as degrees, but it stays below 24 and looks like "
            f"hours; head the column '{name} [h]' if it is, and '{name} [deg]' if not"
        )
    return values


def _radii(table: Columns, index: int) -> u.Quantity:
    if (unit := _unit(table, index)) is None:
        raise InputError(
            f"column {table.names[index]} of {table.path} has no unit: name it like "
            "'radius [arcmin]', or give one radius for all"
        )
    return _degrees(table, index, unit) * u.deg


def read_sources(path: PathLike, with_radii: bool) -> tuple[DirectionLike, u.Quantity | None]:
    """Positions, as a SkyCoord or as (lon, lat) in the map's frame; and radii if wanted."""
    longitudes = [name for _, names, _ in _PAIRS for name in names]
    latitudes = [name for _, _, names in _PAIRS for name in names]
    path, hdu, _ = locate_hdu(path)
    table = read_columns(path, (*latitudes, *_RADIUS), hdu, longitudes)
    column = table.find(_RADIUS) if with_radii else None
    radii = None if column is None else _radii(table, column)
    for frame, *names in _PAIRS:
        first, second = map(table.find, names)
        if first is not None and second is not None:
            lon = _coordinate(table, first, frame == "equatorial")
            lat = _coordinate(table, second, False)
            if (bad := np.flatnonzero(np.abs(lat) > 90)).size:
                raise table.refuse(
                    bad[0], f"latitude {lat[bad[0]]:g} is beyond 90 degrees: mend it"
                )
            return (lon, lat) if frame is None else sky_coordinates(lon, lat, frame), radii
    raise InputError(
        f"{path} does not name its coordinates: head two columns GLON and GLAT, RA and DEC, "
        "ELON and ELAT, or LON and LAT for the map's own frame"
    )
