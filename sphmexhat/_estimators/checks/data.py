"""Faults that a map and its mask show by themselves."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from ..._base import healpix
from ..._base.arrays import Array
from ..._base.errors import warn
from ..._base.samples import Samples
from ..._core.components import autos
from ..._core.operator import Prepared
from ..._geometry.sky.dipole import (
    could_be_the_skys,
    dipole_excess,
    may_dominate,
    may_dominate_filters,
)
from ..._geometry.sky.sphere import Sphere
from ..pipeline import Pipeline
from .pixels import pixel_sample

_LEAST_PIXELS = 30
_LEAST_FILLED = 0.005
_LOW_WEIGHT = 0.3


def _fill_value(values: Array, beside: Array) -> tuple[float, float] | None:
    """A value that stands for missing data, and the share of the pixels that hold it."""
    levels, counts = np.unique(values, return_counts=True)
    if levels.size < _LEAST_PIXELS:
        return None
    runner_up, top = np.argsort(counts)[-2:]
    share = counts[top] / values.size
    rest = values[values != levels[top]]
    is_apart = share < 0.5 and np.abs(rest - levels[top]).min() > 3 * rest.std()
    if share < _LEAST_FILLED or not (is_apart or counts[top] >= 10 * counts[runner_up]):
        return None
    # In a map of sources or counts the least value is common too, but does not come in patches.
    is_patchy = np.mean(beside[values == levels[top]] == levels[top]) > (1 + share) / 2
    return (levels[top], share) if top or is_patchy else None


def _faded_share(values: Array) -> float:
    """The share of a signed map that is all but zero, as a smoothed mask leaves its gaps."""
    sizes = np.abs(values)
    large = np.sort(sizes)[int(0.95 * sizes.size)]
    faint, slight = (np.count_nonzero(sizes < share * large) for share in (3e-3, 3e-2))
    signs = np.sign(values[sizes > 0.1 * large])
    is_signed = signs.size and abs(signs.mean()) < 0.8
    is_continuous = np.unique(values[sizes < 3e-3 * large]).size > max(_LEAST_PIXELS, faint / 2)
    return faint / sizes.size if is_signed and is_continuous and faint > slight / 2 else 0.0


def _follows_weights(values: Array, beside: Array, weights: Array) -> bool:
    """Whether the map, and its steps from pixel to pixel, shrink where its weights do."""
    low, high = weights < _LOW_WEIGHT, weights > 2 * _LOW_WEIGHT
    if min(low.sum(), high.sum()) < _LEAST_PIXELS:
        return False

    def shrinks(sizes: Array, factor: float) -> bool:
        return bool(np.median(sizes[low]) < factor * np.median(sizes[high]))

    drop = np.median(weights[low]) / np.median(weights[high])
    return shrinks(np.abs(values), drop**0.6) and shrinks(np.abs(values - beside), 0.8)


def _is_one_multipole(sky: Sphere, samples: Samples) -> bool:
    """Whether a map is as large at each pixel's antipode. Such a test pattern fades by itself."""
    pixels = pixel_sample(sky.nside).pairs[0]
    here, opposite = np.abs(
        samples.values[np.array([pixels, healpix.antipodes(sky.nside, pixels)])]
    )
    kept = sky.weights[pixels] > 0
    return bool(np.allclose(here[kept], opposite[kept], 1e-3, 1e-5 * here[kept].max()))


def _masked_beforehand(sky: Sphere, samples: Samples) -> str | None:
    """What shows, if anything, that a map has been multiplied by a mask."""
    pairs = pixel_sample(sky.nside).pairs
    pairs = pairs[:, sky.weights[pairs[0]] > 0]
    if pairs.shape[1] < _LEAST_PIXELS:
        return None
    values, beside = samples.values[pairs].real.astype(float)
    beside = np.where(sky.weights[pairs[1]] > 0, beside, np.nan)
    remedy = "pass the map as it was before it was masked, and the mask as mask= (--mask)"
    if (fill := _fill_value(values, beside)) is not None:
        return (
            f"is exactly {fill[0]:z.3g} in {fill[1]:.1%} of the kept pixels, which count as data "
            f"and bias the power: {remedy}, or put NaN in the gaps"
        )
    inner, weights = np.isfinite(beside), sky.weights[pairs[0]]
    if _follows_weights(values[inner], beside[inner], weights[inner]):
        return (
            "fades where the mask does, as if already multiplied by it, which biases the power: "
            "pass the unweighted map, since the weights are applied here"
        )
    if share := _faded_share(values):
        return (
            f"is all but 0 in {share:.1%} of the kept pixels, as if multiplied by a smoothed "
            f"mask, which biases the power: {remedy}"
        )
    return None


def _check_dipole(
    pipeline: Pipeline, samples: Sequence[Samples], fields: Sequence[Prepared], squares: Array
) -> None:
    statistic = pipeline.statistic
    components, edges = statistic.components, pipeline.options.get("bands")
    for i, output in enumerate(components.outputs):
        operator, at = pipeline.bank.filters[output.field], output.field
        sky = operator.geometry
        if components.spins[output.field] or not isinstance(sky, Sphere) or sky.remove_dipole:
            continue
        if edges is None:
            modes = may_dominate_filters(sky, fields[at], squares[i])
        else:
            modes = may_dominate(sky, fields[at]) * sky.f_sky * np.diff(np.square(edges))
            modes[1:] = 0  # the filters keep a dipole from all but the lowest band
        if not (modes := modes * statistic.usable(at, at)).any():
            continue
        clean = list(fields)
        clean[at] = operator.on(replace(sky, remove_dipole=True)).prepare(samples[at].values)
        without = autos(statistic.moments(clean))
        excess = dipole_excess(squares[i], without[i], modes)
        variance, guess = fields[at].variance - clean[at].variance, statistic.spectra_of(without)[i]
        if excess.any() and not could_be_the_skys(sky, variance, guess):
            warn(
                f"a leftover dipole multiplies the power at l = {statistic.k[excess.argmax()]:.0f} "
                f"by {excess.max():.3g}: pass remove_dipole=True (--remove-dipole)"
            )


def check_data(
    pipeline: Pipeline, samples: Sequence[Samples], fields: Sequence[Prepared], squares: Array
) -> None:
    """Warn of maps that were masked beforehand, and of a leftover dipole.

    `squares` [output, row] are the outputs' own moments.
    """
    if pipeline.geometry.name != "sky":
        return
    for name, own in pipeline.maps.items():
        for field in own:
            sky, one = cast(Sphere, pipeline.bank.geometries[field]), samples[field]
            if (sign := _masked_beforehand(sky, one)) and not _is_one_multipole(sky, one):
                warn(f"{name} {sign}")
                break
    _check_dipole(pipeline, samples, fields, squares)


def check_same_unit(pair: Sequence[Samples], weights: Array) -> None:
    """Warn if two maps, of which one has no unit, differ so much that their units must."""
    pixels = np.flatnonzero(weights[::7]) * 7
    spreads = []
    for sky in pair:
        kept = pixels if sky.gaps is None else pixels[~sky.gaps[pixels]]
        spreads.append(sky.values[kept].std(dtype=float) if kept.size else 0.0)
    if min(spreads) > 0 and max(spreads) > 200 * min(spreads):
        warn(
            f"other is {spreads[1] / spreads[0]:.1e} times as large as the map, and a unit is "
            "not stated: if they differ, state them with read_map(unit=) (--map-unit, --cross-unit)"
        )
