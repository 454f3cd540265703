"""Noticing noise that was not declared, and is stronger on one side of the sky.

A few per cent of such noise hardly moves the spectrum, and yet spoils a p. It shows from pixel to
pixel, where the beam leaves little signal.
"""

import math

import numpy as np

from .._base import healpix
from .._base.arrays import Array, ratio
from .._geometry.sky.sphere import Sphere

_STENCIL = np.array([1, -4, 6, -4, 1])  # a fourth difference along the rings
_MOST_SAMPLED = 100_000
_LEAST_PAIRS = 200
_ROUGHER = 1.3  # times a simulation, which a modulation or a calibration does not reach
_SIGMAS = 6


def lopsided_variance(sky: Sphere, data: Array, simulated: Array) -> float:
    """The amplitude of a dipole in the pixels' noise variance that a simulation lacks, or 0.

    Opposite pixels have the same shape, so the signal is as rough in one as in the other.
    """
    reach = _STENCIL.size // 2
    step = max(_STENCIL.size, sky.weights.size // _MOST_SAMPLED)  # no pixel is used twice
    here = np.arange(reach, sky.weights.size // 2 - 2 * sky.nside - reach, step)
    pairs = np.array([here, healpix.antipodes(sky.nside, here)])
    runs = np.minimum(pairs[..., None] + np.arange(-reach, reach + 1), sky.weights.size - 1)
    runs = runs[:, (sky.weights[runs] > 0).all(axis=(0, 2))]
    if (count := runs.shape[1]) < _LEAST_PAIRS:
        return 0.0
    own, drawn = (np.abs(values[runs] @ _STENCIL) ** 2 for values in (data, simulated))
    if own.mean() < _ROUGHER * drawn.mean():
        return 0.0
    odd = np.subtract(*(own - drawn)) / 2 / (_STENCIL @ _STENCIL) / (1 + bool(sky.spin))
    terms = healpix.vectors(sky.nside, runs[0, :, reach]) * odd
    moment = terms.mean(axis=1)
    pulls = ratio(moment * math.sqrt(count), terms.std(axis=1), 0)
    return 3 * float(np.linalg.norm(moment)) if np.linalg.norm(pulls) > _SIGMAS else 0.0
