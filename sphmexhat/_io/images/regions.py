"""DS9 and CIAO region files. A shape on the sky covers the pixels whose centres lie within it."""

import re
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS

from ..._base.arrays import Array
from ..._base.errors import InputError, ignoring, import_extra, warn
from ..._base.types import PathLike
from .. import files
from ..tables.text import decode
from . import projections

_SYSTEM = re.compile(
    r"(?:^|;)\s*(image|physical|fk[45]|[bj]\d{4}|icrs|galactic|ecliptic|wcs\w?|linear)\b",
    re.I | re.M,
)
_CIAO_SHAPE = re.compile(r"([-+!]?)\s*([a-z]+)\s*\(([^()]*)\)", re.I)
_CIAO_SIZES = {
    "circle": 1,
    "annulus": 2,
    "ellipse": 2,
    "box": 2,
    "rotbox": 2,
    "polygon": 0,
    "point": 0,
}
_TILE = 32  # pixels along the side of the squares that are first tested whole
_STEP = 1 / 3600  # degrees in a pixel of the plane on which a shape is drawn


def _from_ciao(path: PathLike, text: str) -> tuple[str, bool]:
    """Write CIAO's shapes on the sky as DS9 does, and tell whether they start from `field()`.

    Bare numbers there are physical pixels.
    """
    lines, has_field = ["icrs"], False
    for number, line in enumerate(text.split("\n"), 1):
        line = line.partition("#")[0].strip()
        if not line or (line.lower().startswith("global") and "(" not in line):
            continue
        if re.fullmatch(r"\+? *field *\( *\)", line, re.I):  # it covers all that came before
            lines, has_field = ["icrs"], True
            continue
        match = _CIAO_SHAPE.fullmatch(line)
        sign, name, listed = match.groups() if match else ("", "", "")
        values, count = [v.strip() for v in listed.split(",")], _CIAO_SIZES.get(name.lower())
        is_on_sky = all(":" in v or v.endswith("d") for v in (values[:2] if count else values))
        if (
            count is None
            or not is_on_sky
            or not all(v.endswith(("'", '"', "d")) for v in values[2:][:count])
        ):
            raise InputError(
                f"{path}, line {number}: this is not one plain shape in sky coordinates (pies, "
                "sectors, physical pixels and shapes joined by *, + or - are not read); save the "
                "regions from DS9 in fk5, galactic or image coordinates"
            )
        values += ["0"] * (count == 2 and len(values) == 4 and name.lower() != "annulus")
        lines.append(
            f"{'-' * (sign in ('-', '!'))}{name.lower().removeprefix('rot')}({','.join(values)})"
        )
    return "\n".join(lines), has_field


def _shapes(path: PathLike, library: ModuleType) -> tuple[list[tuple[bool, Any]], bool]:
    """List the shapes in the order in which they act, each with whether it adds its pixels.

    CIAO's act in the file's order. DS9's with "-" act last, wherever they stand. The second result
    tells whether they start from the whole image.
    """
    text = decode(path).replace("\r\n", "\n").replace("\r", "\n")
    text = re.sub(r"(?<=[\d.])''", '"', text)
    is_ds9 = bool(_SYSTEM.search(text))
    text, has_field = (text, False) if is_ds9 else _from_ciao(path, text)
    with files.reading(path, "a DS9 region file"), ignoring(Warning) as heard:
        shapes = list(library.Regions.parse(text, format="ds9"))
    problems = [text for text in heard if "skipping" in text]
    if problems or not shapes:
        raise InputError(
            f"{path} cannot be read whole ({problems[0] if problems else 'it has no shapes'}): "
            "save it from DS9 in fk5, galactic or image coordinates"
        )
    signed = [(bool(shape.meta.get("include", True)), shape) for shape in shapes]
    if is_ds9:
        signed.sort(key=lambda item: not item[0])
    if not (has_field or signed[0][0]) and any(adds for adds, _ in signed):
        raise InputError(
            f"{path} starts with a shape to remove, and CIAO's shapes act in order: put field() "
            "before it, or move it below the shapes that it cuts"
        )
    return signed, has_field or not signed[0][0]


class _Sky:
    """An image's pixels on the sky, in tiles, so that a small shape looks only at those near it."""

    def __init__(self, wcs: WCS, shape: tuple[int, ...]) -> None:
        self._wcs, self._shape = wcs, shape
        y, x = np.mgrid[0 : shape[0] : _TILE, 0 : shape[1] : _TILE].reshape(2, -1)
        self._corners = x, y
        self._centres = projections.vectors(projections.lonlat(wcs, x + _TILE / 2, y + _TILE / 2))
        ends = [
            projections.vectors(projections.lonlat(wcs, x + dx, y + dy))
            for dx in (0, _TILE)
            for dy in (0, _TILE)
        ]
        self._radii = 1.5 * np.linalg.norm(ends - self._centres, axis=1).max(axis=0)

    def _near(self, centre: SkyCoord, reach: float) -> tuple[Array, Array]:
        """x and y of the pixels in the tiles that may lie within `reach` degrees of a point."""
        own = centre.transform_to(projections.frame_of(self._wcs), merge_attributes=False).spherical
        axis = projections.vectors(np.array([own.lon.deg, own.lat.deg]))
        chords = np.linalg.norm(self._centres - axis[:, None], axis=0)
        near = ~(chords > self._radii + np.radians(reach))  # as is a tile partly off the sky
        dy, dx = np.indices((_TILE, _TILE)).reshape(2, -1)
        x, y = (self._corners[0][near, None] + dx), (self._corners[1][near, None] + dy)
        inside = (x < self._shape[1]) & (y < self._shape[0])
        return x[inside], y[inside]

    def pixels(self, shape: Any, library: ModuleType) -> tuple[Array, Array]:
        """y and x of the pixels in a shape, which is drawn on a plane about its own centre.

        The plane follows the shape's frame, so its angles do too. Distances from the centre are
        true on it, except for a polygon, whose sides are great circles.
        """
        key = "vertices" if hasattr(shape, "vertices") else "center"
        points = getattr(shape, key)
        frame, degrees = points.frame.replicate_without_data(), points.spherical
        degrees = np.array([degrees.lon.deg, degrees.lat.deg])
        middle = projections.vectors(degrees).reshape(3, -1).mean(axis=1)
        lon, lat = np.degrees(
            [np.arctan2(*middle[1::-1]), np.arctan2(middle[2], np.hypot(*middle[:2]))]
        )
        plane, projection = WCS(naxis=2), "TAN" if key == "vertices" else "ARC"
        plane.wcs.ctype = f"RA---{projection}", f"DEC--{projection}"
        plane.wcs.crval, plane.wcs.crpix, plane.wcs.cdelt = (lon, lat), (1, 1), (-_STEP, _STEP)
        drawn = shape.copy(**{key: SkyCoord(*degrees, unit="deg")}, meta={}).to_pixel(plane)
        reach = np.sqrt(2) * np.abs(drawn.bounding_box.extent).max() * _STEP
        x, y = self._near(SkyCoord(lon, lat, unit="deg", frame=frame), reach)
        if not x.size:
            return y, x
        where = np.array(plane.world_to_pixel_values(*projections.lonlat(self._wcs, x, y, frame)))
        inside = np.isfinite(where).all(axis=0)
        inside[inside] = drawn.contains(library.PixCoord(*where[:, inside]))
        return y[inside], x[inside]


def _sky(wcs: WCS, shape: tuple[int, ...], source: str) -> _Sky:
    if not wcs.is_celestial or projections.frame_of(wcs) is None:
        raise InputError(
            f"the axes of {source} ({', '.join(wcs.wcs.ctype)}) are not fixed on the sky: give "
            "the regions in image coordinates"
        )
    return _Sky(wcs, shape)


def covered(
    path: PathLike, size: tuple[int, ...], wcs: Callable[[], WCS], source: str
) -> tuple[Array, set[bool]]:
    """Find the pixels that a file selects, and whether its shapes add (True) or remove (False)."""
    library = import_extra("regions", "regions")
    shapes, starts_whole = _shapes(path, library)
    selected, idle, sky = np.full(size, starts_whole), 0, None
    with files.reading(path, "a region file that suits the image"):
        for adds, shape in shapes:
            if re.match("Point|Line|Text", type(shape).__name__):
                idle += 1
                continue
            if isinstance(shape, library.PixelRegion):
                cover = shape.to_mask("center").to_image(size)
                pixels = np.nonzero(np.zeros((0, 0)) if cover is None else cover)
            else:
                sky = sky or _sky(wcs(), size, source)
                pixels = sky.pixels(shape, library)
            selected[pixels] = adds
            idle += not pixels[0].size
    if idle:
        warn(
            f"{idle} of the {len(shapes)} shapes in {path} cover no pixel of {source}: they lie "
            "outside it or between its pixels' centres. Check their coordinates and sizes"
        )
    return selected, {adds for adds, _ in shapes} | {not starts_whole}
