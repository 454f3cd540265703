"""The HEALPix sphere as a geometry."""

from dataclasses import replace

import numpy as np

from ..._base.arrays import Array
from ..._core.smooth_spectra import with_remainder
from .rings import kernel_product, summed_power
from .smoother import SkySmoother, fast_smoother
from .sphere import Sphere


class SkyGeometry(Sphere):
    """A scalar field on the sphere."""

    def pseudo_spectrum(self, a: Array, b: Array) -> Array:
        power = np.pad(summed_power(a, b), (0, self.modes.size - len(a)))
        return power / (2 * self.modes + 1) / self.mean_square_weight

    def mask_spectrum(self, analysed_mask: Array) -> Array:
        spectrum = with_remainder(self, self.pseudo_spectrum(analysed_mask, analysed_mask), 1.0)
        return spectrum * self._sums[1] / self._sums[0]

    def couple(self, spectrum: Array, analysed_mask: Array) -> Array:
        mask = with_remainder(self, self.pseudo_spectrum(analysed_mask, analysed_mask), 1.0)
        mask = np.append(mask, np.full(mask.size, mask[-1 - mask.size // 10 :].mean()))
        return kernel_product(spectrum, mask, spectrum.size - 1)

    def without_iterations(self) -> "SkyGeometry | None":
        return replace(self, iterations=0) if self.iterations else None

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
