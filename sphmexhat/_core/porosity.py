"""A quick estimate of the mask's bias, to tell when the windows are needed.

Treat the mask as a smooth density times (1 + d), with d weak and of power D. To first order in
D the estimator's response to one mode grows by D times a closed form in Gaussians.
"""

import numpy as np

from .._base.arrays import Array, ratio
from .operator import MaskedFilter
from .smooth_spectra import smooth

_STEP = 1.02
# The edges of large holes add much less bias than their power suggests. So D is read this far
# beyond the filter's peak, where their power has fallen and that of small holes has not.
_FINER = 2.0
# Modes this far below the peak are plain gradients, which leak through edges in full.
_GRADIENTS = 0.1
# A gradient leaks through a long edge this many times more than through small holes of the same D,
# as the windows of k^-4 fields show.
_STRAIGHT_EDGES = 4
_WIDER = 0.5  # of the peak's k: modes that `edge_leak` counts, unless the sampling aliases all


def _excess(x2: Array, n: int) -> Array:
    """The extra response for unit D, at x2 = (angular wavenumber * sigma)^2."""

    def g(a: float) -> Array:
        return np.exp(-x2 * a / 2)

    def overlap(a: float, b: float) -> float:
        return (2 * np.pi * (a + b)) ** (-n / 2)

    def scatter(a: float, b: float) -> Array:
        return overlap(a, b) * (1 + g(a) * g(b) - (g(a) + g(b)) * g(a * b / (a + b)))

    def shift(a: float) -> Array:
        return overlap(a, 0) * (1 - g(a)) - overlap(a, a) * (g(a / 2) - g(a))

    a, b = 1 / _STEP, _STEP
    hat = g(a) - g(b)
    return scatter(a, a) + scatter(b, b) - 2 * scatter(a, b) + 2 * hat * (shift(a) - shift(b))


def rough_bias(operator: MaskedFilter, observed: Array, moment: Array) -> Array:
    """[scale]: the fractional bias, very roughly, of a field whose mean S^2 is `moment`.

    `observed` [mode] is a guess at the field's spectrum.
    """
    geometry = operator.geometry
    leak = np.zeros(len(operator.scales))
    mask = None if geometry.diagonal else geometry.mask_spectrum(operator.analysed_mask)
    if mask is None:
        return leak
    mask = smooth(geometry, mask)
    variance = geometry.multiplicity * observed
    for scale, sigma in enumerate(geometry.sigma):
        modes, k = geometry.modes, geometry.k[scale]
        d = np.interp(
            np.where(modes < _GRADIENTS * k, k, np.maximum(modes, _FINER * k)), modes, mask
        )
        excess = _excess((geometry.angular_modes * sigma) ** 2, geometry.ndim)
        leak[scale] = (variance * excess * d).sum() / sigma**geometry.ndim
    leak *= (np.log1p(geometry.epsilon) / np.log(_STEP)) ** 2
    return ratio(leak / operator.density, moment, 0)


def edge_leak(operator: MaskedFilter, observed: Array, moment: Array) -> Array:
    """[scale]: the share of `moment`, very roughly, that leaks in from far wider modes.

    The mask's own filtered field is zero but near gaps, and its mean square gives D at the scale.
    That sees the border of an image and the sampling of a light curve too.
    """
    geometry = operator.geometry
    variance, leak = geometry.multiplicity * observed, np.zeros(len(operator.scales))
    for scale, sigma in enumerate(geometry.sigma):
        excess = _excess((geometry.angular_modes * sigma) ** 2, geometry.ndim)
        wider = geometry.uneven | (geometry.modes < _WIDER * geometry.k[scale])
        leak[scale] = (variance * excess * wider).sum() / sigma**geometry.ndim
    leak *= (np.log1p(geometry.epsilon) / np.log(_STEP)) ** 2
    leak *= _STRAIGHT_EDGES if geometry.ndim > 1 else 1
    return ratio(leak * operator.roughness / geometry.filter_power, moment, 0)
