"""Multi-order (NUNIQ) maps and MOC footprints, put on one resolution."""

import numpy as np

from .._base import healpix
from .._base.arrays import Array
from .._base.errors import InputError, warn
from .._base.samples import Samples

_DEEPEST = 29


def rasterise(uniq: Array, cells: Samples, nside: int | None, is_mask: bool, name: str) -> Samples:
    """A RING map, at the finest cell's resolution by default.

    A pixel is a gap unless cells cover all of it. It takes their mean by area; in a mask, their
    least value.
    """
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
    finest = 2 ** int(order.max(initial=0))
    nside = healpix.check_nside(nside or finest)
    if not healpix.is_power_of_two(nside):
        raise InputError(f"{name} is multi-order, and needs a power of two for nside, not {nside}")
    healpix.require_room(nside, 26)
    target, size = nside.bit_length() - 1, 12 * nside**2
    result, covered = np.zeros(size), np.zeros(size)
    least = np.full(size, np.inf) if is_mask else None
    for level in np.unique(order):
        here, depth = order == level, 2 * abs(int(level) - target)
        if level <= target:
            covered.reshape(-1, 1 << depth)[index[here]] = 1
            (result if least is None else least).reshape(-1, 1 << depth)[index[here]] = values[
                here, None
            ]
            continue
        parents = index[here] >> depth
        np.add.at(covered, parents, 0.5**depth)
        if least is None:
            np.add.at(result, parents, values[here] * 0.5**depth)
        else:
            np.minimum.at(least, parents, values[here])
    gaps = covered < 1 - 1e-12
    if is_mask and finest > nside:
        warn(f"{name} is regraded to nside {nside}, keeping only pixels that it covers wholly")
    if not is_mask and order.min(initial=target) < target:
        warn(
            f"{name} is multi-order: it is read at nside {nside} as a density, and cells as coarse "
            f"as nside {2 ** order.min()} hold no power on finer scales. "
            "Choose with nside= (--nside)"
        )
    result = np.where(gaps, 0, result if least is None else least)
    return Samples(*(healpix.reorder(array, to_nested=False) for array in (result, gaps)))
