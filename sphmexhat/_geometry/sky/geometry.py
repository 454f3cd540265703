"""The HEALPix sphere as a geometry."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._base import healpix
from ..._base.arrays import Array, dot
from ..._core.geometry import Geometry, gaussian_pair
from ..._core.operator import MaskedFilter
from ..._core.smooth_spectra import with_remainder
from .quadrature import Quadrature
from .rings import Rings, filtered, kernel_product, summed_power
from .smoother import REACH, SkySmoother, quicker

LEAST_SIGMA = 0.85  # pixels


@dataclass(eq=False)
class SkyGeometry(Geometry):
    """RING pixels. `sigma` is in radians."""

    iterations: int = 0
    remove_dipole: bool = False
    least_rings: int | None = 0
    """Least number of rings in a coarse grid; None to take no shortcuts."""

    name = "sky"
    lowest_mode = 2
    ndim = 2

    @cached_property
    def nside(self) -> int:
        return math.isqrt(self.weights.size // 12)

    @property
    def pixel_area(self) -> float:
        return 4 * math.pi / self.weights.size

    @cached_property
    def rings(self) -> Rings:
        return Rings.healpix(self.nside).occupied(self.weights)

    @cached_property
    def quadrature(self) -> Quadrature:
        return Quadrature(self.rings, self.weights)

    @property
    def k(self) -> Array:
        return np.sqrt(0.25 + 2 / self.sigma**2) - 0.5

    @cached_property
    def modes(self) -> Array:
        return np.arange(3.0 * self.nside)

    @cached_property
    def angular_modes(self) -> Array:
        return np.sqrt(self.modes * (self.modes + 1))

    @cached_property
    def multiplicity(self) -> Array:
        return (2 * self.modes + 1) / (4 * np.pi)

    def beams(self, sigma: float | Array) -> tuple[Array, Array]:
        """F and G2 [l]: healpy's Gaussian beams, their difference formed without cancellation."""
        return gaussian_pair((self.angular_modes * sigma) ** 2 / 2, self.epsilon)

    @cached_property
    def response(self) -> Array:
        return self.beams(self.sigma[:, None])[0] ** 2

    @cached_property
    def _sums(self) -> tuple[float, float]:
        return dot(self.weights), dot(self.weights, self.weights)

    @property
    def f_sky(self) -> float:
        """The kept fraction; for weights, the fraction of equal weights with as many modes."""
        return self._sums[0] ** 2 / self._sums[1] / self.weights.size

    @property
    def mean_square_weight(self) -> float:
        return self._sums[1] / self.weights.size

    @property
    def volume(self) -> Array:
        return np.full(self.sigma.size, 4 * np.pi * self.f_sky)

    @property
    def resolved(self) -> Array:
        return self.sigma >= LEAST_SIGMA * healpix.pixel_size(self.nside) * (1 - 1e-9)

    @cached_property
    def diagonal(self) -> bool:
        return not self.iterations and bool(self.weights.min() == 1)

    @cached_property
    def trends(self) -> list[Array]:
        return self.rings.dipoles(self.weights, self.free_threads) if self.remove_dipole else []

    def lmax(self, sigma: float, reach: float = REACH) -> int:
        narrower = sigma / math.sqrt(1 + self.epsilon)
        return min(3 * self.nside - 1, math.ceil(reach / narrower) + 2)

    def _iterate(self, first: Array) -> Array:
        """healpy's Jacobi iterations, on coefficients. The operator is symmetric."""
        sphere, lmax = Rings.healpix(self.nside), len(first) - 1
        alm = first
        for _ in range(self.iterations):
            again = sphere.adjoint(
                sphere.synthesis(alm, self.free_threads), lmax, self.free_threads
            )
            alm = alm + first - self.pixel_area * again
        return alm

    def analyse(self, field: Array) -> Array:
        lmax = 3 * self.nside - 1 if self.iterations else self.lmax(self.sigma.min())
        alm = self.rings.adjoint(field, lmax, self.free_threads)
        alm *= self.pixel_area
        return self._iterate(alm)

    def analyse_adjoint(self, coefficients: Array) -> Array:
        if self.iterations:
            coefficients = np.pad(coefficients, (0, 3 * self.nside - len(coefficients)))
        return self.rings.synthesis(
            self._iterate(coefficients * self.pixel_area), self.free_threads
        )

    def mode_weights(self, a: Array, b: Array, rng: np.random.Generator) -> Array:
        return self.rings.mode_weights(a, b, 3 * self.nside - 1, self.free_threads)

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

    def direct_windows(self, operator: MaskedFilter) -> Array | None:
        if not self.diagonal:
            return None
        # The pixels alias a little power under the narrowest filters. Modes of equal size and
        # random phase measure that precisely, since nothing else about them is random.
        narrow = np.flatnonzero(self.sigma < 2 * healpix.pixel_size(self.nside))
        batches = np.repeat(self.passband[None], 8 if narrow.size else 1, axis=0)
        rng, size = np.random.default_rng(0), self.modes.size
        count = int(np.clip(1e5 / size**2, 1, 100))

        def probe(scale: int) -> Array:
            phase = np.triu(np.exp(2j * np.pi * rng.random((size, size), self.weights.dtype)))
            phase[0] = np.sign(phase[0].real)
            field = self.analyse_adjoint(filtered(phase, np.sqrt(self.response[scale])))
            return self.mode_weights(field, field, rng) / (4 * np.pi)

        for windows, scale in itertools.product(batches, narrow):
            windows[scale] = np.mean([probe(scale) for _ in range(count)], axis=0)
        batches[..., : 1 + self.remove_dipole] = 0
        return batches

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
        return None if self.least_rings is None else quicker(self, scale, analysed_mask)
