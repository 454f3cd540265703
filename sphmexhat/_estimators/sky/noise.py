"""The noise of a HEALPix map, as users give it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._base.arrays import Array, ratio
from ..._base.errors import InputError
from ..._base.samples import as_samples
from ..._base.skymap import SkyMap
from ..._base.units import Unit, factor
from ..._core.noise import Noise
from ..._geometry.sky.sphere import Sphere
from . import inputs
from .pol_inputs import split_noise

Variance = Callable[[Any, Unit | None, Sphere], Array]
"""Reads one variance, or a map of it, for a field in some unit."""


def _of_one(sky: Sphere, noise: Any, unit: Unit | None, variance: Variance) -> Noise:
    if (level := inputs.white_level(noise, unit)) is not None:
        return Noise(variance(level**2 / sky.pixel_area, None, sky))
    size = np.size(noise) if np.ndim(noise) == 1 and not isinstance(noise, SkyMap) else 0
    is_map = 12 * math.isqrt(size // 12) ** 2 == size and size > 4 * sky.nside + 1
    if is_map or size in (0, sky.weights.size):
        return Noise(variance(noise, unit, sky))
    table = as_samples(noise, "noise")
    nl = table.filled(np.nan)[: sky.modes.size].astype(float)
    if size < sky.modes.size or not (nl >= 0).all():
        raise InputError(
            f"noise has {size} values: give one variance, a map of {sky.weights.size}, or an "
            f"N_l of zero or more for every l from 0 to {sky.modes.size - 1}"
        )
    nl *= factor(table.unit, None if unit is None else unit**2, "noise")
    white = nl[2:].min()  # as independent pixels, which is exact and needs no windows
    rest = np.maximum(nl - white, 0)
    return Noise(np.array([white / sky.pixel_area]), rest if rest.any() else None)


def load_noise(
    skies: list[Sphere], noise: Any, unit: Unit | None, variance: Variance
) -> list[Noise]:
    """The noise of each field of one map."""
    if not skies[-1].spin:
        return [_of_one(skies[0], noise, unit, variance)]
    named = split_noise(noise, len(skies) > 1)
    result = [_of_one(sky, named["T"], unit, variance) for sky in skies[:-1]]
    q = _of_one(skies[-1], named["Q"], unit, variance)
    if named["U"] is named["Q"]:
        return [*result, q]
    u = _of_one(skies[-1], named["U"], unit, variance)
    if q.spectrum is not None or u.spectrum is not None:
        raise InputError("an N_l belongs to Q and U together: give it as the noise of 'P'")
    mean = (q.variance + u.variance) / 2
    imbalance = ratio(q.variance - u.variance, 2 * mean, 0)
    return [*result, Noise(mean, imbalance=imbalance if imbalance.any() else None)]
