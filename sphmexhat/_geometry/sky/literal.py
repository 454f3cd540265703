"""The paper's recipe, written out with healpy.smoothing: slow, and easy to check."""

import healpy as hp
import numpy as np

from ..._base.arrays import Array
from ..._core.operator import MaskedFilter, MaskFactors, Prepared


def mexican_hat(masked: Array, mask: Array, sigma: float, epsilon: float, iterations: int) -> Array:
    """S, from the map times its mask. `sigma` is in radians."""

    def smoothed(width: float) -> Array:
        top = hp.smoothing(masked, sigma=width, iter=iterations)
        bottom = hp.smoothing(mask, sigma=width, iter=iterations)
        return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)

    return smoothed(sigma / np.sqrt(1 + epsilon)) - smoothed(sigma * np.sqrt(1 + epsilon))


class LiteralFilter(MaskedFilter):
    """Filters by the recipe, on the pixels that the fast engine would use."""

    concurrent = False  # healpy runs its own threads

    def filtered(self, field: Prepared, scale: int, factors: MaskFactors) -> Array:
        sky = self.geometry
        iterations = getattr(sky, "iterations", 3)
        s = mexican_hat(field.weighted, sky.weights, sky.sigma[scale], sky.epsilon, iterations)
        return np.where(factors.gain > 0, s, 0)
