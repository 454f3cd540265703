"""The HEALPix sphere under a mask: its modes, its Gaussians and its harmonic analysis."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._base import healpix
from ..._base.arrays import Array, chunks, dot, ratio
from ..._core.components import joined, parts
from ..._core.geometry import Factors, Geometry, gaussian_pair
from ..._core.operator import MASK_FLOOR
from ..._core.smooth_spectra import with_remainder
from .harmonics import Harmonics
from .profiles import kernel_product
from .quadrature import Quadrature
from .rings import Rings, summed_power

LEAST_SIGMA = 0.85  # pixels
REACH = 5.5  # l sigma, beyond which the filter is under 1e-5 of its peak
_COARSE_SIGMA = 1.5  # pixels of a control variate
_LEAST_COARSE = 16  # its nside


@dataclass(eq=False)
class Sphere(Geometry):
    """RING pixels. `sigma` is in radians."""

    iterations: int = 0
    remove_dipole: bool = False
    least_rings: int | None = 0
    """Least number of rings in a coarse grid; None to take no shortcuts."""
    dense: bool = False
    """Whether the coarse grids are dense whatever the mask."""

    name = "sky"
    has_pseudo_spectra = True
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

    @cached_property
    def mean_inverse_square_weight(self) -> float:
        """The weighted mean of 1 / M^2, with M held above the least that is divided by."""
        pieces = (self.weights[part] for part in chunks(self.weights.size))
        return sum(dot(w / np.maximum(w, MASK_FLOOR) ** 2) for w in pieces) / self._sums[0]

    def white_level(self, variance: Array) -> float:
        """The N_l of pixel noise with this variance, or these, as a pseudo-spectrum has it."""
        if variance.size == 1:
            return variance.item() * self.pixel_area
        return dot(self.weights, self.weights, variance) / self._sums[1] * self.pixel_area

    @property
    def volume(self) -> Array:
        return np.full(self.sigma.size, 4 * np.pi * self.f_sky)

    def overlap_volume(self, other: Geometry) -> Array:
        lesser = np.minimum(self.weights, other.weights)
        kept = ratio(dot(lesser) ** 2, dot(lesser, lesser), 0)
        return np.full(self.sigma.size, kept * self.pixel_area)

    @property
    def resolved(self) -> Array:
        return self.sigma >= LEAST_SIGMA * healpix.pixel_size(self.nside) * (1 - 1e-9)

    @cached_property
    def diagonal(self) -> bool:
        return not (self.iterations or self.templates) and bool(self.weights.min() == 1)

    def own_templates(self) -> Iterator[Array]:
        return self.rings.dipole_fields(self.free_threads) if self.remove_dipole else iter(())

    def basis(self, rng: np.random.Generator, modes: int | None = None) -> Harmonics:
        return Harmonics(self.rings, modes or self.modes.size, lambda: self.free_threads)

    def probe(self, field: Array) -> Quadrature:
        return Quadrature(self.rings, field)

    def degraded(self, nside: int, sigma: Array) -> tuple[Self, Callable[[Array], Array]]:
        """The same mask and templates on larger pixels; and what takes a field's means in them."""

        def summed(values: Array | None) -> Array:
            return np.bincount(healpix.parents(self.nside, nside), values, 12 * nside**2)

        def average(field: Array) -> Array:
            return joined([ratio(summed(part * self.weights), sums, 0) for part in parts(field)])

        sums = summed(self.weights)
        coarse = replace(
            self,
            weights=sums / summed(None),
            sigma=sigma,
            iterations=0,
            least_rings=None,
            templates=tuple(map(average, self.templates)),
        )
        return coarse, average

    def coarser(self, sigma: Array) -> tuple[Self, Callable[[Array], Array]] | None:
        needed = _COARSE_SIGMA * healpix.pixel_size(1) / sigma.min()
        nside = max(
            _LEAST_COARSE,
            2 ** min(math.ceil(math.log2(needed)), (self.nside // 4).bit_length() - 1),
        )
        sigma = sigma[sigma >= _COARSE_SIGMA * healpix.pixel_size(nside)]
        return self.degraded(nside, sigma) if sigma.size and 4 * nside <= self.nside else None

    def direct_windows(self, factors: Callable[[int], Factors], left: Geometry) -> Array | None:
        if not self.diagonal:
            return None
        # The pixels alias a little power under the narrowest filters. Modes of equal size and
        # random phase measure that precisely, since nothing else about them is random.
        narrow = np.flatnonzero(self.sigma < 2 * healpix.pixel_size(self.nside))
        rng, size = np.random.default_rng(0), self.modes.size
        shape = [1 + bool(one.spin) for one in (left, self)]
        batches = np.zeros((8 if narrow.size else 1, *shape, self.sigma.size, size))
        batches[:, 0, 0] = np.sqrt(left.passband * self.passband)
        basis, count = self.basis(rng), int(np.clip(1e5 / size**2, 1, 100))

        def probe(scale: int) -> Array:
            phases = basis.unit(2 * np.pi * rng.random((1, basis.mode.size), self.weights.dtype))
            found = {}
            for one in {left, self}:
                alm = phases * np.sqrt(one.response[scale]).astype(self.weights.dtype)[basis.mode]
                field = basis.expand(np.vstack([alm, 0 * alm]) if one.spin else alm)
                found[one] = basis.project(field * self.pixel_area)
            return basis.per_mode(found[left], found[self], size) / (4 * np.pi)

        for windows, scale in itertools.product(batches, narrow.tolist()):
            windows[..., scale, :] = np.mean([probe(scale) for _ in range(count)], axis=0)
        batches[..., : 1 + self.remove_dipole] = 0
        return batches

    def lmax(self, sigma: float, reach: float = REACH) -> int:
        narrower = sigma / math.sqrt(1 + self.epsilon)
        return min(3 * self.nside - 1, math.ceil(reach / narrower) + 2)

    def _iterate(self, first: Array) -> Array:
        """healpy's Jacobi iterations, on coefficients. The operator is symmetric."""
        sphere, lmax, spin = Rings.healpix(self.nside), first.shape[-1] - 1, 2 * (first.ndim - 2)
        alm, threads = first, self.free_threads
        for _ in range(self.iterations):
            again = sphere.adjoint(sphere.synthesis(alm, threads, spin), lmax, threads, spin)
            alm = alm + first - self.pixel_area * again
        return alm

    def analyse(self, field: Array, lmax: int | None = None) -> Array:
        """[m, l] for a real field, such as the mask; [E or B, m, l] for a complex one."""
        if lmax is None:
            lmax = 3 * self.nside - 1 if self.iterations else self.lmax(self.sigma.min())
        alm = self.rings.adjoint(field, lmax, self.free_threads, 2 * (field.dtype.kind == "c"))
        alm *= self.pixel_area
        return self._iterate(alm)

    def analyse_adjoint(self, coefficients: Array) -> Array:
        if self.iterations:
            more = [(0, 3 * self.nside - coefficients.shape[-1])] * 2
            coefficients = np.pad(coefficients, [(0, 0)] * (coefficients.ndim - 2) + more)
        field = self.rings.synthesis(self._iterate(coefficients), self.free_threads, self.spin)
        field *= self.pixel_area
        return field

    def coefficient_parts(self, coefficients: Array) -> Sequence[Array]:
        return list(coefficients) if self.spin else [coefficients]

    def gaussian(self, sigma: float | Array, spin: int = 0) -> Array:
        """[l]: the beam that smooths a field of this spin, and leaves an even patch as it is."""
        return np.exp(-np.maximum(self.angular_modes**2 - spin**2, 0) * sigma**2 / 2)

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

    def without_iterations(self) -> Self | None:
        return replace(self, iterations=0) if self.iterations else None
