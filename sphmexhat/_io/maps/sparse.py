"""Maps that list only some pixels: explicit indices, and HealSparse."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from astropy.io import fits

from ..._base import healpix
from ..._base.arrays import Array
from ..._base.errors import InputError, import_extra
from ..._base.samples import Samples, as_samples
from ..._base.skymap import ring_to_nested
from .. import files
from .multiorder import Raster, announce_regrade, require_nside
from .request import Request

Piece = tuple[Array, Samples]
"""Pixels, and their values."""


def result_nside(request: Request, nside: int) -> int:
    """Give the file's own nside, or a lower one that is asked for."""
    return require_nside(request, min(nside, request.nside or request.wanted_nside or nside))


def _expanded(nside: int, pieces: Iterable[Piece], dtype: np.dtype) -> Samples:
    """A whole map from pieces in RING order. Pixels that are not listed are gaps."""
    healpix.require_room(nside, dtype.itemsize + 1)
    values, gaps = np.zeros(12 * nside**2, dtype), np.ones(12 * nside**2, bool)
    for pixels, cut in pieces:
        values[pixels], gaps[pixels] = cut.values, False if cut.gaps is None else cut.gaps
    return Samples(values, gaps)


def _coarsened(request: Request, nside: int, pieces: Iterable[Piece]) -> Samples:
    """A RING map at a lower nside from NESTED pieces, without a whole map at their own."""
    if not healpix.is_power_of_two(nside):
        raise InputError(
            f"{request.path} has nside {nside}, no power of two: it cannot be regraded"
        )
    raster = Raster(request, lower := result_nside(request, nside))
    for pixels, cut in pieces:
        good = slice(None) if cut.gaps is None else ~cut.gaps
        raster.add(nside.bit_length() - 1, pixels[good], cut.values[good])
    if request.nside is None:
        announce_regrade(request, lower)
    return replace(raster.ring(), gaps=None) if request.is_mask else raster.ring()


def from_pixels(request: Request, nside: int, pixels: Array, cut: Samples, nested: bool) -> Samples:
    is_valid = (pixels >= 0) & (pixels < 12 * nside**2) & (pixels % 1 == 0)
    if pixels.shape != cut.values.shape or not is_valid.all():
        raise InputError(f"{request.path} lists pixels that nside {nside} does not have: check it")
    pixels = pixels.astype(np.int64)
    if (np.diff(np.sort(pixels)) == 0).any():
        raise InputError(f"{request.path} lists a pixel twice: keep one row for each")
    if result_nside(request, nside) < nside:
        in_nest = pixels if nested else ring_to_nested(nside, pixels)
        return _coarsened(request, nside, [(in_nest, cut)])
    pixels = healpix.to_ring(nside, pixels) if nested else pixels
    return _expanded(nside, [(pixels, cut)], cut.values.dtype)


def from_healsparse(request: Request, hdus: fits.HDUList) -> Samples:
    library = import_extra("healsparse", "healsparse")
    nside = int(hdus[1].header["NSIDE"])
    is_coarsened = result_nside(request, nside) < nside
    files.load_hdu(hdus[1], request.path)
    whole = library.HealSparseMap.read(os.path.abspath(os.path.expanduser(request.path)))
    if whole.is_wide_mask_map or (request.is_mask and whole.is_integer_map and whole.dtype != bool):
        raise InputError(
            f"{request.path} is a HealSparse map of integers, which may be flags of bad pixels: "
            "convert it to a boolean or fractional map with healsparse"
        )
    dtype = np.dtype(whole.dtype)
    names = list(dtype.names or ())
    name = names[request.value_column(names, None) or 0] if names else None

    def pieces() -> Iterator[Piece]:
        for pixels in whole.iter_valid_pixels_by_covpix():
            values = whole.get_values_pix(pixels)
            yield pixels, as_samples(values if name is None else values[name], str(request.path))

    if is_coarsened:
        return _coarsened(request, nside, pieces())
    in_ring = ((healpix.to_ring(nside, pixels), cut) for pixels, cut in pieces())
    return _expanded(nside, in_ring, (dtype if name is None else dtype[name]).newbyteorder("="))
