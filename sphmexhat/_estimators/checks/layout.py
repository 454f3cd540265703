"""Maps and masks whose pixels are in the wrong order, and masks that are inside out."""

import math

import numpy as np

from ..._base import healpix
from ..._base.arrays import Array
from ..._base.errors import warn
from ..._base.skymap import SkyMap
from .pixels import pixel_sample

_LEAST_NSIDE = 16
_PAIRS_OF_A_MAP = 2000
_FLAGS = {"the map": "--ordering", "the mask": "--mask-ordering", "other": "--cross-ordering"}


def _at(sky: SkyMap, pixels: Array) -> Array:
    """The values there, with NaN in gaps."""
    values = sky.values[pixels].astype(float)
    return values if sky.gaps is None else np.where(sky.gaps[pixels], np.nan, values)


def _roughness(sky: SkyMap, pairs: Array) -> float:
    """Measure a large step between neighbours, or NaN if too few differ to tell.

    Steps are in rank, so that a bright Galactic plane counts only for its area.
    """
    values = _at(sky, pairs[:, :_PAIRS_OF_A_MAP])
    scale = np.sort(_at(sky, pixel_sample(sky.nside).pairs[0]))
    steps = np.abs(np.subtract(*np.searchsorted(scale, values)))[np.isfinite(values).all(axis=0)]
    if np.count_nonzero(steps) < _PAIRS_OF_A_MAP / 4:
        return math.nan
    return float(np.sort(steps)[int(0.9 * steps.size)])


def _smoother_map(sky: SkyMap, given: Array, other: Array) -> bool:
    rough, unrelated = _roughness(sky, given), np.array([given[0], given[0, ::-1]])
    return rough > 1.25 * _roughness(sky, other) and rough > 0.3 * _roughness(sky, unrelated)


def _edges(mask: SkyMap, pairs: Array) -> float:
    """How many pairs straddle an edge. A soft edge counts for little."""
    weights = np.nan_to_num(_at(mask, pairs))
    return float(np.sum(np.subtract(*weights / (np.abs(weights).max() or 1)) ** 2))


def _smoother_mask(mask: SkyMap, given: Array, other: Array) -> bool:
    edges, fewer = _edges(mask, given), _edges(mask, other)
    if edges <= 1.5 * fewer + 5 * math.sqrt(edges + fewer):
        return False
    return _edges(mask, pixel_sample(mask.nside).turned) > 0  # whole rings are meant


def _is_a_cut_in_ring_order(mask: SkyMap) -> bool:
    """Whether a mask that was taken as NESTED would otherwise depend on latitude alone.

    Such a cut is a few runs of pixels, and so has few edges in either order.
    """
    turned, kept = pixel_sample(mask.nside).turned, np.count_nonzero(mask.values)
    edges, fewer = _edges(mask, turned), _edges(mask, healpix.to_ring(mask.nside, turned))
    is_plausible = kept > mask.values.size / 3 and kept % mask.nside**2  # not whole base pixels
    return bool(is_plausible and edges > 3 * fewer + 5 * math.sqrt(edges + fewer))


def check_order(sky: SkyMap, name: str, is_mask: bool, nested: bool | None) -> None:
    """Warn if a map is rough as it was read, and smoother had it been read in the other order.

    `nested` is how it was read, if that is known.
    """
    if sky.nside < _LEAST_NSIDE or not healpix.is_power_of_two(sky.nside):
        return
    sample, smoother = pixel_sample(sky.nside), _smoother_mask if is_mask else _smoother_map
    for was_nested in (False, True) if nested is None else (nested,):
        pairs = sample.pairs_if_ring if was_nested else sample.pairs_if_nested
        if smoother(sky, sample.pairs, pairs) or (
            is_mask and nested and _is_a_cut_in_ring_order(sky)
        ):
            taken, likely = ("NESTED", "RING") if was_nested else ("RING", "NESTED")
            nest, flag = f"nest={not was_nested}", _FLAGS.get(name)
            warn(
                f"{name} is taken as {taken} but looks {likely}: if all your arrays are, pass "
                f"{nest}; if this one alone is, convert it with healpy.reorder; for a file, use "
                f"read_{'mask' if is_mask else 'map'}({nest})"
                + (f" ({flag} {likely.lower()})" if flag else "")
            )
            return


def _keeps_only_the_plane(weights: Array, lat: Array) -> bool:
    plane, poles = np.abs(lat) < 3, np.abs(lat) > 50
    return bool(np.mean(weights[plane] > 0.97) > 0.9 and weights[poles].mean() < 0.2)


def _keeps_only_islands(kept: Array, beside: Array, lon_lat: Array) -> bool:
    """Whether little is kept, in patches of several pixels that are strewn over the whole sky."""
    if kept.sum() < 30 or kept.mean() > 0.1 or not 0.4 < beside[kept].mean() < 0.99:
        return False
    cells = healpix.pixel_at(2, *lon_lat[:, kept])
    return np.unique(cells).size > 0.75 * 48 * -math.expm1(-cells.size / 48)


def check_inverted(mask: SkyMap) -> None:
    """Warn if a mask keeps just what masks are made to remove."""
    if mask.nside < _LEAST_NSIDE:
        return
    sample = pixel_sample(mask.nside)
    weights = np.nan_to_num(_at(mask, sample.pairs))
    weights /= np.abs(weights).max() or 1
    kept, beside = weights > 0.5
    if mask.frame in (None, "galactic") and _keeps_only_the_plane(weights[0], sample.lon_lat[1]):
        sign = "keeps the Galactic plane and drops the poles"
    elif _keeps_only_islands(kept, beside, sample.lon_lat):
        sign = "keeps only small islands, like the holes of a source mask"
    else:
        return
    warn(
        f"the mask looks inverted: it {sign}. Here 1 or True keeps a pixel, so unless that is "
        "what you mean to measure, pass 1 - mask"
    )
