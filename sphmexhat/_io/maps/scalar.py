"""HEALPix maps and masks in files."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from astropy.io import fits

from ..._base import healpix
from ..._base.arrays import Array
from ..._base.errors import InputError, warn
from ..._base.frames import parse_frame
from ..._base.samples import Samples, as_samples
from ..._base.skymap import SkyMap, flat_map, regraded, ring_ordered
from ..._base.types import PathLike, UnitLike
from ..._base.units import NONE, Unit, as_antenna, header_unit, parse_unit
from .. import files
from ..files import Choice
from ..output import MAP_ENDINGS, atomic, ending_of
from . import multiorder, sparse
from .opening import MapFile, open_maps
from .quantities import Quantity, announce_averaging, quantity_of, stokes_of
from .request import Request

_COORDSYS = {"galactic": "G", "equatorial": "C", "ecliptic": "E"}
# A job needs at least this much beside the map: weights, a weighted copy and two filtered ones.
_JOB_BYTES = 16


def _stated_nside(request: Request, file: MapFile) -> int | None:
    header, bands = file.hdu.header, file.keyword("BANDSHDU")
    claims = set() if header.get("NSIDE") is None else {int(header["NSIDE"])}
    if bands and bands in file.hdus and "NSIDE" in file.hdus[bands].columns.names:
        claims |= {int(nside) for nside in file.hdus[bands].data["NSIDE"]}
    if len(claims) <= 1:
        return claims.pop() if claims else None
    if request.nside not in claims:
        raise InputError(
            f"{request.path} gives conflicting nsides, {sorted(claims)}, in its header and its "
            f"{bands} table: choose one with {request.option('nside', 'nside')}"
        )
    return request.nside


def _row(request: Request, file: MapFile, array: Array) -> Array:
    """One map of an array that may hold several, such as I, Q and U."""
    if file.rows == 1:
        return array
    if request.column is None:
        raise InputError(
            f"{request.path} has shape {array.shape}, which is not one HEALPix map: choose a row, "
            f"by its number from 0, with {request.option('column', 'column')}"
        )
    array = array.squeeze()
    row = files.choose([""] * file.rows, request.column, "row", request.path)
    return array[row] if len(array) == file.rows else array[:, row]


def _column(request: Request, file: MapFile) -> int | None:
    """Choose a table's column. A mask passes over a constant one, such as WMAP's TEMPERATURE."""
    column = request.value_column(file.names, file.index)
    if column is None or request.column is not None or not request.is_mask:
        return column
    others = [i for i in range(len(file.names)) if i not in (column, file.index)]
    if not others or not stokes_of(file.names[column]):
        return column
    if (values := file.listed(column)).min() != values.max():
        return column
    for index in others:
        other = file.listed(index)
        if other.any() and (not values[0] or (not other.all() and other.max() == 1)):
            warn(
                f"{request.path}: column {file.names[column]} is all "
                f"{'alike' if values[0] else 'zeros'}, so {file.names[index]} is read as the mask; "
                f"choose with {request.option('column', 'column')}"
            )
            return index
    return column


def _values(request: Request, file: MapFile, column: int | None) -> Samples:
    """Give the values of an HDU as they are listed."""
    path, hdu = request.path, file.hdu
    if not file.names:
        values = _row(request, file, files.image_values(hdu, path))
        if values.squeeze().ndim != 1:
            raise InputError(
                f"{path} is an image of shape {hdu.shape}, not a HEALPix map: use grid"
            )
    elif column is None:
        request.require_mask()
        return Samples(np.ones(files.load_hdu(hdu, path).field(0).size, bool))
    else:
        values = file.listed(column)
        values = np.ma.masked_array(values, files.nulls(hdu.columns[column], values))
    if isinstance(bad := hdu.header.get("BAD_DATA"), int | float) and values.dtype.kind in "iuf":
        values = np.ma.masked_array(values, np.ma.getmask(values) | (np.asarray(values) == bad))
    return as_samples(values.reshape(-1), str(path))


def _unit(request: Request, file: MapFile, column: int | None) -> Unit | None:
    if request.is_mask or file.hdu is None:
        return None
    text = file.hdu.header.get("BUNIT") if column is None else file.hdu.columns[column].unit
    if str(text).strip().lower() in ("dimensionless", "unitless"):
        return NONE
    unit = header_unit(text, str(request.path), f"state one with {request.option('unit', 'unit')}")
    return as_antenna(unit) if file.keyword("TEMPTYPE").startswith("ANT") else unit


def _check_scheme(request: Request, file: MapFile) -> None:
    path = request.path
    if file.keyword("MOCDIM") not in ("", "SPACE") or "TIME" in file.keyword("MOC"):
        raise InputError(f"{path} is a MOC of times: save its spatial part alone")
    if file.keyword("INDXSCHM") in ("SPARSE", "LOCAL") or file.keyword("ORDERING") == "RANGE29":
        raise InputError(f"{path} uses an index scheme that is not read: save it as NUNIQ or RING")


def _unlisted_pixels(request: Request, file: MapFile, nside: int, size: int) -> Array:
    """Give the run of pixels that a header states for a map with too few values."""
    first = file.hdu.header.get("FIRSTPIX", 0)
    if file.hdu.header.get("LASTPIX", -1) - first + 1 == size and size < 12 * nside**2:
        return first + np.arange(size)
    if not file.keyword("ORDERING"):
        cause = "it has no ORDERING either, so it may be a spectrum or a beam; give a map"
    elif size > 12 * nside**2:
        cause = "it is mislabelled, or holds several maps in a row; save one map with its NSIDE"
    else:
        cause = "it is truncated or mislabelled; fetch it again"
    raise InputError(
        f"{request.path} holds {size} values where NSIDE = {nside} needs {12 * nside**2}: {cause}"
    )


def _from_hdu(
    request: Request, file: MapFile, column: int | None, is_squared: bool
) -> tuple[Samples, int | None]:
    """Give the RING map in an HDU, or its square; and the file's own nside, if it has just one."""
    path, hdu, index, ordering = request.path, file.hdu, file.index, file.keyword("ORDERING")

    def values() -> Samples:
        found = _values(request, file, column)
        return replace(found, values=np.square(found.values, dtype=float)) if is_squared else found

    if ordering == "RANGE" and file.names:
        request.require_mask()
        return multiorder.from_ranges(request, file.listed(0)), None
    if index is not None and (ordering == "NUNIQ" or "UNIQ" in file.names[index].upper()):
        return multiorder.from_uniq(request, file.listed(index), values()), None

    if (nside := _stated_nside(request, file)) is not None:
        made = healpix.check_nside(nside) if index is None else sparse.result_nside(request, nside)
        width = (
            hdu.columns.dtype[-1].base.itemsize if file.names else abs(hdu.header["BITPIX"]) // 8
        )
        healpix.require_room(made, width + _JOB_BYTES * (not request.is_mask))
    samples = values()
    if index is not None:
        pixels = file.listed(index)
    elif nside is not None and samples.values.size != 12 * nside**2:
        pixels = _unlisted_pixels(request, file, nside, samples.values.size)
    elif not ordering and samples.values.size != 12 * math.isqrt(samples.values.size // 12) ** 2:
        raise InputError(
            f"{path} has {samples.values.size} values and no ORDERING, which is no HEALPix map "
            "(12 nside^2): it may be a spectrum or a beam; give a map"
        )
    else:
        nside = healpix.nside_of(samples.values.size, str(path))
        return ring_ordered(samples, request.nested(ordering)), nside
    nested = request.nested(ordering)
    if (nside := nside or request.nside) is None:
        raise InputError(f"{path} has no NSIDE: give it with {request.option('nside', 'nside')}")
    return sparse.from_pixels(request, nside, pixels, samples, nested), nside


def _merged(sky: SkyMap, quantity: Quantity, own: int, name: str) -> SkyMap:
    """Turn the means over the pixels of nside `own` into the values of the larger pixels."""
    if quantity is not Quantity.SIGNAL:
        return replace(sky, values=sky.values * (own / sky.nside) ** (2 * quantity.value))
    announce_averaging(name, own, sky.nside)
    return sky


def read_from(
    file: MapFile,
    request: Request,
    unit: UnitLike | None = None,
    frame: str | None = None,
) -> SkyMap:
    """Read one map of an open file. `request` is the file's own, or a variant of it."""
    name, own = str(request.path), None
    if request.nside is not None:
        healpix.check_nside(request.nside)
    _check_scheme(request, file)
    column = _column(request, file) if file.names else None
    found, wanted = _unit(request, file, column), parse_unit(unit)
    label = str(request.hdu or "") if column is None else file.names[column]
    quantity = quantity_of(label, found or wanted)
    is_squared = quantity is Quantity.DEVIATION and bool(request.nside) and not request.is_mask
    stated_frame = file.keyword("COORDSYS", "SKYCOORD", "COORD", "COORDTYPE")
    if file.array is not None:
        samples = flat_map(as_samples(_row(request, file, file.array), name), name)
        samples = ring_ordered(samples, request.nested(""))
        samples = replace(samples, values=samples.values**2.0) if is_squared else samples
        own = healpix.nside_of(samples.values.size, name)
    elif file.keyword("PIXTYPE") == "HEALSPARSE":
        samples, stated_frame = sparse.from_healsparse(request, file.hdus), stated_frame or "C"
        own, quantity, is_squared = int(file.hdus[1].header["NSIDE"]), Quantity.SIGNAL, False
    else:
        samples, own = _from_hdu(request, file, column, is_squared)
        stated_frame = stated_frame or "C" * bool(file.keyword("MOCVERS", "MOCTOOL", "MOCORDER"))
    sign = file.keyword("POLCCONV", "POLCONV")
    result = SkyMap(samples.values, samples.gaps, found, parse_frame(frame or stated_frame), sign)
    if request.nside not in (None, result.nside):
        result = regraded(result, request.nside or 0, request.is_mask)
    if is_squared:
        result = replace(result, values=np.sqrt(result.values))
    if own is not None and own > result.nside and not request.is_mask:
        result = _merged(result, quantity, own, name)
    return result.to(wanted, name)


def read(request: Request, unit: UnitLike | None = None, frame: str | None = None) -> SkyMap:
    with open_maps(request) as file:
        return read_from(file, file.request, unit, frame)


def read_map(
    path: PathLike,
    *,
    column: Choice = None,
    hdu: Choice = None,
    nest: bool | None = None,
    nside: int | None = None,
    unit: UnitLike | None = None,
    frame: str | None = None,
) -> SkyMap:
    """Read a HEALPix map, saying what its file does not. The result serves wherever a map does.

    Parameters
    ----------
    column, hdu
        A name, or a number from 0. In an array of several maps, `column` is the row. Either may
        follow the path instead, as in `"maps.fits[1][Q_STOKES]"`.
    nest
        The file's order. Needed if it has no ORDERING.
    nside
        The resolution of the result. A map is averaged, which aliases its small scales and is
        announced; a variance becomes that of the average, and hits are summed. It also settles a
        missing or conflicting NSIDE.
    unit
        Converts the map if the file has a unit, and states it otherwise. "" is dimensionless.
    frame
        "galactic", "equatorial" or "ecliptic", in place of COORDSYS. Nothing is rotated.

    Examples
    --------
    >>> import pathlib, tempfile, numpy as np, sphmexhat as smh
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(path := pathlib.Path(folder, "map.npy"), np.ones(12 * 8**2))
    ...     smh.read_map(path, nest=False, unit="mK", frame="galactic")
    <SkyMap: nside 8, unit mK, frame galactic>
    """
    return read(Request(path, False, column, hdu, nest, nside), unit, frame)


def read_mask(
    path: PathLike,
    *,
    column: Choice = None,
    hdu: Choice = None,
    nest: bool | None = None,
    nside: int | None = None,
    frame: str | None = None,
) -> SkyMap:
    """Read a mask as `read_map` would, but prefer a mask column and regrade conservatively.

    A MOC or a sparse file is read straight at a lower `nside`, however fine its own pixels are.
    """
    return read(Request(path, True, column, hdu, nest, nside), None, frame)


def write_mask(mask: Array, path: PathLike, frame: str, *, overwrite: bool) -> None:
    """A RING mask of 0 and 1, one byte a pixel."""
    ending_of(path, MAP_ENDINGS)
    hdu = fits.BinTableHDU.from_columns([fits.Column("MASK", "B", array=mask.astype(np.uint8))])
    hdu.header.update(
        PIXTYPE="HEALPIX",
        ORDERING="RING",
        COORDSYS=_COORDSYS[frame],
        NSIDE=healpix.nside_of(mask.size, "the mask"),
        INDXSCHM="IMPLICIT",
        OBJECT="FULLSKY",
    )
    with atomic(path, overwrite=overwrite) as scratch:
        hdu.writeto(scratch)
