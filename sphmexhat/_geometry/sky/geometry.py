"""The HEALPix sphere as a geometry."""

import numpy as np

from ..._base.arrays import Array
from .smoother import SkySmoother, fast_smoother
from .sphere import Sphere


class SkyGeometry(Sphere):
    """A scalar field on the sphere."""

    def draw(self, spectrum: Array, rng: np.random.Generator) -> Array:
        size, peak = spectrum.size, float(spectrum.max()) or 1.0
        root = np.sqrt(spectrum / peak / 2)
        alm = np.zeros((size, size), np.result_type(self.weights.dtype, np.complex64))
        alm[0] = rng.standard_normal(size) * root * np.sqrt(2)
        for m in range(1, size):
            alm[m, m:] = rng.standard_normal(2 * (size - m)).view(complex) * root[m:]
        return np.multiply(self.rings.synthesis(alm, self.free_threads), np.sqrt(peak), dtype="f8")

    def smoother(self, scale: int) -> SkySmoother:
        return SkySmoother(self, float(self.sigma[scale]), None, False)

    def shortcut(self, scale: int, analysed_mask: Array) -> SkySmoother | None:
        return None if self.least_rings is None else fast_smoother(self, scale, analysed_mask)
