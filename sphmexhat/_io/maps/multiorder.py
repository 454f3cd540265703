"""Multi-order (NUNIQ) maps and MOC footprints, put on one resolution."""

import numpy as np

from ..._base import healpix
from ..._base.arrays import Array
from ..._base.errors import InputError, warn
from ..._base.limits import MAX_NSIDE
from ..._base.samples import Samples
from .quantities import announce_averaging
from .request import Request

_DEEPEST = 29


class Raster:
    """Gathers NESTED cells of any order, which do not overlap, into a map of one nside.

    A pixel is a gap unless cells cover all of it. It takes their mean by area; in a mask, their
    least value.
    """

    def __init__(self, request: Request, nside: int) -> None:
        if not healpix.is_power_of_two(nside):
            raise InputError(f"{request.path} needs a power of two for nside, not {nside}")
        healpix.require_room(nside, 26)
        self._request, self._nside = request, nside
        self._covered = np.zeros(12 * nside**2)
        self._values = np.full(12 * nside**2, np.inf if request.is_mask else 0.0)

    def add(self, order: int, index: Array, values: Array) -> None:
        depth = 2 * (order - self._nside.bit_length() + 1)
        if depth <= 0:
            self._covered.reshape(-1, 1 << -depth)[index] = 1
            self._values.reshape(-1, 1 << -depth)[index] = values[:, None]
            return
        parents, values = index >> depth, values.astype(float)
        np.add.at(self._covered, parents, 0.5**depth)
        if self._request.is_mask:
            np.minimum.at(self._values, parents, values)
        else:
            np.add.at(self._values, parents, values * 0.5**depth)

    def ring(self) -> Samples:
        gaps = self._covered < 1 - 1e-12
        arrays = (np.where(gaps, 0, self._values), gaps)
        return Samples(*(healpix.reorder(array, to_nested=False) for array in arrays))


def require_nside(request: Request, nside: int) -> int:
    """Check the resolution at which a sparse or multi-order file is about to be read."""
    if nside > MAX_NSIDE:
        raise InputError(
            f"{request.path} has nside {nside}, above the limit of {MAX_NSIDE}: read it at a lower "
            f"one with {request.option('nside', 'nside')}"
        )
    return healpix.check_nside(nside)


def announce_regrade(request: Request, nside: int) -> None:
    warn(f"{request.path} is regraded to nside {nside}, keeping only pixels that it covers wholly")


def _resolution(request: Request, finest: int) -> int:
    nside = require_nside(request, request.nside or request.wanted_nside or finest)
    if request.is_mask and finest > nside:
        announce_regrade(request, nside)
    elif finest > nside:
        announce_averaging(request.path, finest, nside)
    return nside


def from_uniq(request: Request, uniq: Array, cells: Samples) -> Samples:
    """A RING map, at the finest cell's resolution by default."""
    name = request.path
    if uniq.dtype.kind not in "iu" or uniq.shape != cells.values.shape or uniq.min() < 4:
        raise InputError(f"{name} has no valid NUNIQ column: check the file")
    good = slice(None) if cells.gaps is None else ~cells.gaps
    uniq, values = uniq.astype(np.int64)[good], cells.values[good]
    order = np.searchsorted(4 << 2 * np.arange(_DEEPEST + 1), uniq, side="right") - 1
    index = uniq - (4 << 2 * order)
    start = index << 2 * (_DEEPEST - order)
    sequence = np.argsort(start)
    if (np.diff(start[sequence]) < (1 << 2 * (_DEEPEST - order))[sequence][:-1]).any():
        raise InputError(f"{name} has cells that overlap: give a normalised multi-order map")
    nside = _resolution(request, 2 ** int(order.max(initial=0)))
    raster = Raster(request, nside)
    for level in np.unique(order):
        raster.add(int(level), index[order == level], values[order == level])
    if not request.is_mask and order.size and 2 ** order.min() < nside:
        warn(
            f"{name} is multi-order: it is read at nside {nside} as a density, and cells as coarse "
            f"as nside {2 ** order.min()} hold no power on finer scales. "
            f"Choose with {request.option('nside', 'nside')}"
        )
    return raster.ring()


def from_ranges(request: Request, bounds: Array) -> Samples:
    """A RING mask from a MOC's ranges: each a start and an end, as NESTED pixels of order 29."""
    if bounds.dtype.kind not in "iu" or bounds.size % 2:
        raise InputError(f"{request.path} has no valid RANGE column: check the file")
    ranges = bounds.astype(np.int64).reshape(-1, 2)
    bounds = ranges[np.argsort(ranges[:, 0])].reshape(-1)
    if bounds[0] < 0 or bounds[-1] > 12 << 2 * _DEEPEST or (np.diff(bounds) < 0).any():
        raise InputError(f"{request.path} has ranges that overlap or leave the sky: check the file")
    bounds, counts = np.unique(bounds, return_counts=True)
    bounds = bounds[counts % 2 == 1]  # ranges that touch are one
    shared = int(np.bitwise_or.reduce(bounds)) | 1 << 2 * _DEEPEST
    nside = _resolution(request, 1 << _DEEPEST - ((shared & -shared).bit_length() - 1) // 2)
    healpix.require_room(nside, 4)
    step = 4**_DEEPEST // nside**2
    first, end = -(-bounds[::2] // step), bounds[1::2] // step
    edges = np.zeros(12 * nside**2 + 1, np.int8)
    edges[first[first < end]] += 1
    edges[end[first < end]] -= 1
    kept = healpix.reorder(np.cumsum(edges[:-1], dtype=np.int8) > 0, to_nested=False)
    return Samples(kept, ~kept)
