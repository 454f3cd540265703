"""HEALPix maps and masks in files."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.io import fits

from .._base import healpix
from .._base.arrays import Array
from .._base.errors import InputError, import_extra, warn
from .._base.frames import parse_frame
from .._base.samples import Samples, as_samples
from .._base.skymap import SkyMap, flat_map, regraded, ring_ordered
from .._base.types import PathLike
from .._base.units import header_unit, parse_unit
from . import files, multiorder
from .files import Choice
from .output import MAP_ENDINGS, atomic, ending_of

_INDEX = ("PIXEL", "PIX", "HPIX", "PIXELS", "IPIX", "HEALPIX", "UNIQ", "NUNIQ")
_INTENSITY = ("I_STOKES", "TEMPERATURE", "T", "I", "SIGNAL", "INTENSITY")
_MASK = ("TMASK", "MASK", "T_MASK", "VALMASK")
_COORDSYS = {"galactic": "G", "equatorial": "C", "ecliptic": "E"}
# A job needs at least this much beside the map: weights, a weighted copy and two filtered ones.
_JOB_BYTES = 16


@dataclass(frozen=True)
class Request:
    """What the user said about a file."""

    path: PathLike
    is_mask: bool
    column: Choice = None
    hdu: Choice = None
    nest: bool | None = None
    nside: int | None = None
    fallback_nest: bool | None = None
    """The order if the file states none; `nest` overrides the file."""
    wanted_nside: int | None = None
    """That of the map which a mask is for."""
    flags: str | None = None
    """What the command line's options for this file begin with."""

    def option(self, name: str, flag: str) -> str:
        reader, prefix = ("read_mask", "mask-") if self.is_mask else ("read_map", "")
        return f"{reader}({name}=) or --{prefix if self.flags is None else self.flags}{flag}"

    def nested(self, ordering: str) -> bool:
        stated = {"RING": False, "NEST": True}.get(ordering[:4], self.fallback_nest)
        if self.nest is None and stated is None:
            raise InputError(
                f"{self.path} has no ORDERING keyword of RING or NESTED: state the order with "
                f"{self.option('nest', 'ordering')}"
            )
        if None not in (self.nest, stated) and self.nest != stated:
            warn(f"{self.path} says ORDERING = {ordering}, which is overridden as you asked")
        return bool(stated if self.nest is None else self.nest)

    def value_column(self, names: list[str], index: int | None) -> int | None:
        if self.column is not None:
            return files.choose(names, self.column, "column", self.path)
        upper = {i: name.strip().upper() for i, name in enumerate(names) if i != index}
        for wanted in _MASK * self.is_mask + _INTENSITY:
            if wanted in upper.values():
                return next(i for i, name in upper.items() if name == wanted)
        first = next(iter(upper), None)
        if first is not None and len(upper) > 1:
            warn(
                f"{self.path}: reading column {names[first]} of {', '.join(upper.values())}; "
                f"choose another with {self.option('column', 'column')}"
            )
        return first


def _word(header: Any, key: str) -> str:
    return str(header.get(key) or "").strip().upper()


def _stated_nside(request: Request, hdus: fits.HDUList, header: Any) -> int | None:
    claims = set() if header.get("NSIDE") is None else {int(header["NSIDE"])}
    bands = _word(header, "BANDSHDU")
    if bands and bands in hdus and "NSIDE" in hdus[bands].columns.names:
        claims |= {int(nside) for nside in hdus[bands].data["NSIDE"]}
    if len(claims) <= 1:
        return healpix.check_nside(claims.pop()) if claims else None
    if request.nside not in claims:
        raise InputError(
            f"{request.path} gives conflicting nsides, {sorted(claims)}, in its header and its "
            f"{bands} table: choose one with {request.option('nside', 'nside')}"
        )
    return request.nside


def _scattered(request: Request, nside: int, pixels: Array, cut: Samples, nested: bool) -> Samples:
    """A whole RING map from listed pixels. Those not listed are gaps."""
    size = 12 * nside**2
    if (
        pixels.shape != cut.values.shape
        or not ((pixels >= 0) & (pixels < size) & (pixels % 1 == 0)).all()
    ):
        raise InputError(f"{request.path} lists pixels that nside {nside} does not have: check it")
    pixels = pixels.astype(np.int64)
    pixels = healpix.to_ring(nside, pixels) if nested else pixels
    values, gaps = np.zeros(size, cut.values.dtype), np.ones(size, bool)
    values[pixels], gaps[pixels] = cut.values, False
    if size - np.count_nonzero(gaps) < pixels.size:
        raise InputError(f"{request.path} lists a pixel twice: keep one row for each")
    if cut.gaps is not None:
        gaps[pixels] = cut.gaps
    return Samples(values, gaps)


def _values(request: Request, data: Any, sentinels: list[Any]) -> Samples:
    values = files.native(data).reshape(-1)
    hidden = np.zeros(values.size, bool)
    for sentinel in sentinels:
        if isinstance(sentinel, int | float) and values.dtype.kind in "iuf":
            hidden |= values == sentinel
    return as_samples(np.ma.masked_array(values, hidden), str(request.path))


def _healsparse(request: Request, hdus: fits.HDUList) -> Samples:
    library = import_extra("healsparse", "healsparse")
    nside = healpix.check_nside(hdus[1].header["NSIDE"])
    healpix.require_room(nside, 9)
    files.load_hdu(hdus[1], request.path)
    sparse = library.HealSparseMap.read(os.path.abspath(os.path.expanduser(request.path)))
    if sparse.is_wide_mask_map or (
        request.is_mask and sparse.is_integer_map and sparse.dtype != bool
    ):
        raise InputError(
            f"{request.path} is a HealSparse map of integers, which may be flags of bad pixels: "
            "convert it to a boolean or fractional map with healsparse"
        )
    pixels = sparse.valid_pixels
    values = sparse.get_values_pix(pixels)
    if names := list(values.dtype.names or ()):
        values = values[names[request.value_column(names, None) or 0]]
    return _scattered(request, nside, pixels, _values(request, values, []), True)


def _from_hdu(request: Request, hdus: fits.HDUList, hdu: Any) -> tuple[Samples, Any]:
    """The RING map in an HDU, and the text of its unit."""
    path, header = request.path, hdu.header
    ordering = _word(header, "ORDERING") or _word(hdus[0].header, "ORDERING")
    names = list(hdu.columns.names) if files.is_table(hdu) else []
    upper = [name.strip().upper() for name in names]
    index = next((upper.index(name) for name in _INDEX if name in upper), None)
    is_multiorder = ordering == "NUNIQ" or (index is not None and "UNIQ" in upper[index])
    if ordering == "RANGE" or _word(header, "INDXSCHM") in ("SPARSE", "LOCAL"):
        raise InputError(f"{path} uses an index scheme that is not read: save it as NUNIQ or RING")
    if index is None and names and (is_multiorder or _word(header, "INDXSCHM") == "EXPLICIT"):
        index = 0
    nside = None if is_multiorder else _stated_nside(request, hdus, header)
    nested = is_multiorder or request.nested(ordering)
    if nside is not None:
        width = abs(header["BITPIX"]) // 8 if not names else hdu.columns.dtype[-1].base.itemsize
        healpix.require_room(nside, width + _JOB_BYTES * (not request.is_mask))
    data = files.load_hdu(hdu, path)

    column = request.value_column(names, index) if names else None
    sentinels = [header.get("BAD_DATA"), header.get("BLANK")]
    if not names:
        if data.squeeze().ndim != 1:
            raise InputError(
                f"{path} is an image of shape {data.shape}, not a HEALPix map: use grid"
            )
        samples, unit = _values(request, data, sentinels), header.get("BUNIT")
    elif column is None:  # a footprint: pixels without values
        if not request.is_mask:
            raise InputError(f"{path} is a footprint, with no values: give it as the mask (--mask)")
        samples, unit = Samples(np.ones(data.field(0).size, bool)), None
    else:
        sentinels.append(hdu.columns[column].null)
        samples, unit = _values(request, data.field(column), sentinels), hdu.columns[column].unit

    first, last = header.get("FIRSTPIX", 0), header.get("LASTPIX", -1)
    if index is not None:
        pixels = files.native(data.field(index)).reshape(-1)
        if is_multiorder:
            nside = request.nside or request.wanted_nside
            return multiorder.rasterise(pixels, samples, nside, request.is_mask, str(path)), unit
        if (nside := nside or request.nside) is None:
            raise InputError(
                f"{path} has no NSIDE: give it with {request.option('nside', 'nside')}"
            )
        return _scattered(request, nside, pixels, samples, nested), unit
    size = samples.values.size
    if nside is not None and size != 12 * nside**2:
        if last - first + 1 != size:
            raise InputError(
                f"{path} holds {size} values where NSIDE = {nside} needs {12 * nside**2}: it is "
                "truncated or mislabelled; fetch it again"
            )
        return _scattered(request, nside, np.arange(first, last + 1), samples, nested), unit
    healpix.nside_of(size, str(path))
    return ring_ordered(samples, nested), unit


def read(request: Request, unit: Any = None, frame: str | None = None) -> SkyMap:
    path, kind = request.path, files.kind_of(request.path)
    if request.nside is not None:
        healpix.check_nside(request.nside)
    stated_unit = stated_frame = None
    if kind == "text":
        raise InputError(f"{path} is not a FITS or NumPy file: give a HEALPix map")
    if kind == "numpy":
        samples = flat_map(as_samples(files.read_numpy(path, request.hdu), str(path)), str(path))
        samples = ring_ordered(samples, request.nested(""))
    else:
        with files.open_fits(path) as hdus:
            hdu = hdus[0]
            if _word(hdu.header, "PIXTYPE") == "HEALSPARSE":
                samples = _healsparse(request, hdus)
            else:
                hdu = files.pick_hdu(
                    hdus, request.hdu, path,
                    lambda h: "NSIDE" in h.header or "ORDERING" in h.header, files.is_table, bool,
                )  # fmt: skip
                samples, stated_unit = _from_hdu(request, hdus, hdu)
            stated_frame = _word(hdu.header, "COORDSYS") or _word(hdus[0].header, "COORDSYS")
    found = None if request.is_mask else header_unit(stated_unit, str(path))
    result = SkyMap(samples.values, samples.gaps, found, parse_frame(frame or stated_frame))
    if request.nside not in (None, result.nside):
        result = regraded(result, request.nside or 0, request.is_mask)
    return result.to(parse_unit(unit), str(path))


def read_map(
    path: PathLike,
    *,
    column: Choice = None,
    hdu: Choice = None,
    nest: bool | None = None,
    nside: int | None = None,
    unit: Any = None,
    frame: str | None = None,
) -> SkyMap:
    """Read a HEALPix map, saying what its file does not. The result serves wherever a map does.

    Parameters
    ----------
    column, hdu
        A name, or a number from 0.
    nest
        The file's order. Needed if it has no ORDERING.
    nside
        The resolution of the result. It also settles a missing or conflicting NSIDE.
    unit
        Converts the map if the file has a unit, and states it otherwise.
    frame
        "galactic", "equatorial" or "ecliptic", in place of COORDSYS. Nothing is rotated.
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
    """Like `read_map`, but it prefers a mask column and regrades conservatively."""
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
