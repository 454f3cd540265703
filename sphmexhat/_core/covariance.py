"""Errors, by counting the modes under each filter."""

import numpy as np

from .._base.arrays import Array, ratio
from .geometry import Geometry

# A scale with fewer independent modes than this is wider than the footprint.
_LEAST_MODES = 4


def relative_covariance(geometry: Geometry, observed: Array) -> Array:
    """[scale, scale]: covariance of the powers over the product of their means.

    Only the shape of `observed` [mode], the spectrum with beam and noise in it, matters.
    """
    passed = geometry.response * np.maximum(observed, 0)
    passed = ratio(passed, (passed * geometry.multiplicity).sum(axis=1, keepdims=True), 0)
    overlap = np.einsum("al,bl->ab", passed * geometry.multiplicity, passed)
    return ratio(overlap + overlap.T, np.sqrt(np.outer(geometry.volume, geometry.volume)))


def covariance(
    geometry: Geometry, observed: Array, moments: Array, unevenness: Array, cross: bool
) -> Array:
    """[scale, scale]: covariance of the mean of Sa Sb.

    `moments` [3, scale] are the means of Sa Sb, Sa^2 and Sb^2, noise included. `unevenness`
    [3, scale] holds the shifts of the last two and the covariance of the fields' local noise,
    as `noise_moments` defines them.
    """
    size = np.prod(np.sqrt(np.abs(moments[1:] + unevenness[:2])), axis=0)
    extra = ratio(np.maximum(unevenness[2], 0), size**2, 0)
    shared = ratio(moments[0], size, 0) ** 2
    spread = size * np.sqrt((1 + extra + shared) / 2 if cross else 1 + extra)
    return relative_covariance(geometry, observed) * np.outer(spread, spread)


def enough_modes(geometry: Geometry) -> Array:
    """[scale]: whether the footprint holds enough modes for the scale to mean something."""
    variance = relative_covariance(geometry, np.ones(geometry.modes.size)).diagonal()
    return variance <= 2 / _LEAST_MODES
