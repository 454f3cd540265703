"""HEALPix maps and masks in files."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.io import fits

from ..._base import healpix
from ..._base.arrays import Array
from ..._base.errors import InputError
from ..._base.frames import parse_frame
from ..._base.samples import Samples, as_samples
from ..._base.skymap import SkyMap, flat_map, regraded, ring_ordered
from ..._base.types import PathLike, UnitLike
from ..._base.units import as_antenna, header_unit, parse_unit
from .. import files
from ..files import Choice
from ..output import MAP_ENDINGS, atomic, ending_of
from . import multiorder, sparse
from .request import Request as Request

_INDEX = ("PIXEL", "PIX", "HPIX", "PIXELS", "IPIX", "HEALPIX", "UNIQ", "NUNIQ")
_COORDSYS = {"galactic": "G", "equatorial": "C", "ecliptic": "E"}
# A job needs at least this much beside the map: weights, a weighted copy and two filtered ones.
_JOB_BYTES = 16


@dataclass(frozen=True)
class MapFile:
    """An open file of maps: an array, or one HDU of a FITS file."""

    array: Array | None = None
    hdus: Any = None
    hdu: Any = None

    def keyword(self, *keys: str) -> str:
        """The first that is stated, by the HDU or else by the primary header, in capitals."""
        headers = () if self.hdu is None else (self.hdu.header, self.hdus[0].header)
        words = (str(h.get(key) or "").strip().upper() for h in headers for key in keys)
        return next((word for word in words if word and word != "UNKNOWN"), "")

    @property
    def names(self) -> list[str]:
        """Those of a table's columns."""
        return list(self.hdu.columns.names) if files.is_table(self.hdu) else []

    @property
    def index(self) -> int | None:
        """The column that lists pixels."""
        upper = [name.strip().upper() for name in self.names]
        listed = self.keyword("ORDERING") == "NUNIQ" or self.keyword("INDXSCHM") == "EXPLICIT"
        first = 0 if upper and listed else None
        return next((upper.index(name) for name in _INDEX if name in upper), first)

    @property
    def rows(self) -> int:
        """How many maps an array or an image holds."""
        shape = () if self.names else (self.hdu if self.array is None else self.array).shape
        lengths = [length for length in shape if length > 1]
        return min(lengths) if len(lengths) == 2 and min(lengths) < 12 < max(lengths) != 1024 else 1


@contextmanager
def open_maps(request: Request) -> Iterator[MapFile]:
    path, kind = request.path, files.kind_of(request.path)
    if kind == "text":
        raise InputError(f"{path} is not a FITS or NumPy file: give a HEALPix map")
    if kind == "numpy":
        yield MapFile(files.read_numpy(path, request.hdu))
        return
    with files.open_fits(path) as hdus:
        file = MapFile(None, hdus, hdus[0])
        if file.keyword("PIXTYPE") != "HEALSPARSE":
            hdu = files.pick_hdu(
                hdus, request.hdu, path,
                lambda h: "NSIDE" in h.header or "ORDERING" in h.header, files.is_table, bool,
            )  # fmt: skip
            file = replace(file, hdu=hdu)
        yield file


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


def _values(request: Request, file: MapFile) -> tuple[Samples, Any]:
    """The values of an HDU as they are listed, and the text of their unit."""
    path, hdu = request.path, file.hdu
    if not file.names:
        values, unit = _row(request, file, files.image_values(hdu, path)), hdu.header.get("BUNIT")
        if values.squeeze().ndim != 1:
            raise InputError(
                f"{path} is an image of shape {hdu.shape}, not a HEALPix map: use grid"
            )
    elif (column := request.value_column(file.names, file.index)) is None:
        request.require_mask()
        return Samples(np.ones(files.load_hdu(hdu, path).field(0).size, bool)), None
    else:
        values, unit = (
            files.native(files.load_hdu(hdu, path).field(column)),
            hdu.columns[column].unit,
        )
        values = np.ma.masked_array(values, files.nulls(hdu.columns[column], values))
    if isinstance(bad := hdu.header.get("BAD_DATA"), int | float) and values.dtype.kind in "iuf":
        values = np.ma.masked_array(values, np.ma.getmask(values) | (np.asarray(values) == bad))
    return as_samples(values.reshape(-1), str(path)), unit


def _from_hdu(request: Request, file: MapFile) -> tuple[Samples, Any]:
    """The RING map in an HDU, and the text of its unit."""
    path, hdu, index, ordering = request.path, file.hdu, file.index, file.keyword("ORDERING")

    def listed(column: int) -> Array:
        return files.native(files.load_hdu(hdu, path).field(column)).reshape(-1)

    if file.keyword("MOCDIM") not in ("", "SPACE") or "TIME" in file.keyword("MOC"):
        raise InputError(f"{path} is a MOC of times: save its spatial part alone")
    if file.keyword("INDXSCHM") in ("SPARSE", "LOCAL") or ordering == "RANGE29":
        raise InputError(f"{path} uses an index scheme that is not read: save it as NUNIQ or RING")
    if ordering == "RANGE" and file.names:
        request.require_mask()
        return multiorder.from_ranges(request, listed(0)), None
    if index is not None and (ordering == "NUNIQ" or "UNIQ" in file.names[index].upper()):
        samples, unit = _values(request, file)
        return multiorder.from_uniq(request, listed(index), samples), unit

    nside, nested = _stated_nside(request, file), request.nested(ordering)
    if nside is not None:
        made = healpix.check_nside(nside) if index is None else sparse.result_nside(request, nside)
        width = (
            hdu.columns.dtype[-1].base.itemsize if file.names else abs(hdu.header["BITPIX"]) // 8
        )
        healpix.require_room(made, width + _JOB_BYTES * (not request.is_mask))
    samples, unit = _values(request, file)
    if index is not None:
        if (nside := nside or request.nside) is None:
            raise InputError(
                f"{path} has no NSIDE: give it with {request.option('nside', 'nside')}"
            )
        return sparse.from_pixels(request, nside, listed(index), samples, nested), unit
    size, first = samples.values.size, hdu.header.get("FIRSTPIX", 0)
    if nside is not None and size != 12 * nside**2:
        if hdu.header.get("LASTPIX", -1) - first + 1 != size:
            raise InputError(
                f"{path} holds {size} values where NSIDE = {nside} needs {12 * nside**2}: it is "
                "truncated or mislabelled; fetch it again"
            )
        return sparse.from_pixels(request, nside, first + np.arange(size), samples, nested), unit
    healpix.nside_of(size, str(path))
    return ring_ordered(samples, nested), unit


def read_from(
    file: MapFile, request: Request, unit: UnitLike | None = None, frame: str | None = None
) -> SkyMap:
    name, stated_unit = str(request.path), None
    if request.nside is not None:
        healpix.check_nside(request.nside)
    stated_frame = file.keyword("COORDSYS", "SKYCOORD")
    if file.array is not None:
        samples = flat_map(as_samples(_row(request, file, file.array), name), name)
        samples = ring_ordered(samples, request.nested(""))
    elif file.keyword("PIXTYPE") == "HEALSPARSE":
        samples, stated_frame = sparse.from_healsparse(request, file.hdus), stated_frame or "C"
    else:
        samples, stated_unit = _from_hdu(request, file)
        stated_frame = stated_frame or "C" * bool(file.keyword("MOCVERS", "MOCTOOL", "MOCORDER"))
    remedy = f"state one with {request.option('unit', 'unit')}"
    found = None if request.is_mask else header_unit(stated_unit, name, remedy)
    found = as_antenna(found) if file.keyword("TEMPTYPE").startswith("ANT") else found
    sign = file.keyword("POLCCONV", "POLCONV")
    result = SkyMap(samples.values, samples.gaps, found, parse_frame(frame or stated_frame), sign)
    if request.nside not in (None, result.nside):
        result = regraded(result, request.nside or 0, request.is_mask)
    return result.to(parse_unit(unit), name)


def read(request: Request, unit: UnitLike | None = None, frame: str | None = None) -> SkyMap:
    with open_maps(request) as file:
        return read_from(file, request, unit, frame)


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
        A name, or a number from 0. In an array of several maps, `column` is the row.
    nest
        The file's order. Needed if it has no ORDERING.
    nside
        The resolution of the result. It also settles a missing or conflicting NSIDE.
    unit
        Converts the map if the file has a unit, and states it otherwise.
    frame
        "galactic", "equatorial" or "ecliptic", in place of COORDSYS. Nothing is rotated.

    Examples
    --------
    >>> import pathlib, tempfile, numpy as np, sphmexhat as smh
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(path := pathlib.Path(folder, "map.npy"), np.ones(12 * 8**2))
    ...     smh.read_map(path, nest=False, nside=4, unit="mK", frame="galactic")
    <SkyMap: nside 4, unit mK, frame galactic>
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
    """Like `read_map`, but it prefers a mask column and regrades conservatively.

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
