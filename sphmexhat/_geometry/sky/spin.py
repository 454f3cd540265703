"""Q + iU on the sphere, filtered into local maps of E and B.

Two spin-lowering derivatives of a Gaussian are a Mexican hat. With p = G*(M P) and m = G*M, and D
for the lowering operator,

    E + iB = -D^2 (p / m) = -[D^2 p - 2 d1 Dp - (d2 - 2 d1^2) p] / m,   d1 = Dm / m,  d2 = D^2 m / m

The sign is healpy's. A factor of epsilon sigma^2 makes E as large as a scalar's S would be.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base.arrays import Array, dot
from .profiles import meridian
from .quadrature import Quadrature
from .rings import filtered
from .smoother import SphereSmoother, coarse_rings
from .sphere import Sphere

_SPINS = (0, 2, 1)  # of D^2 p, p and Dp


@dataclass(eq=False)
class SpinGeometry(Sphere):
    """A field of spin 2. The mean of its outputs is weighted by M m^`purity`."""

    purity: float = 0.0
    e_over_b: Array | None = None
    """[l]: the observed EE over the level of B, if E is to be fitted out of the B of bands."""

    spin = 2

    @cached_property
    def lowering(self) -> tuple[Array, Array]:
        """[l]: what one and two derivatives bring down, from spin 2."""
        once = np.sqrt(np.maximum(self.angular_modes**2 - 2, 0))
        return once, once * self.angular_modes

    def kernels(self, sigma: float) -> list[Array]:
        """[l]: the beams that give each term of the filter, in the order and signs of ducc0."""
        smoothing = self.epsilon * sigma**2 * self.gaussian(sigma, 2) * (self.modes >= 2)
        once, twice = self.lowering
        return [twice * smoothing, -smoothing, once * smoothing]

    @cached_property
    def response(self) -> Array:
        return np.array([self.kernels(sigma)[0] ** 2 for sigma in self.sigma])

    @property
    def favours_sites(self) -> bool:
        return self.purity > 0 and not self.diagonal

    def draw(self, spectrum: Array, rng: np.random.Generator) -> Array:
        """E and B both have this spectrum."""
        basis, peak = self.basis(rng), float(spectrum.max()) or 1.0
        numbers = rng.standard_normal((2, 2 * basis.mode.size)).view(complex)
        return basis.expand(numbers * np.sqrt(spectrum / peak)[basis.mode]) * np.sqrt(peak)

    def smoother(self, scale: int) -> "SpinSmoother":
        return SpinSmoother(self, float(self.sigma[scale]), None)

    def shortcut(self, scale: int, analysed_mask: Array) -> "SpinSmoother | None":
        sigma = float(self.sigma[scale])
        count = None if self.least_rings is None else coarse_rings(self, sigma, analysed_mask)
        return None if count is None else SpinSmoother(self, sigma, count)


class SpinSmoother(SphereSmoother):
    def __init__(self, sky: SpinGeometry, sigma: float, count: int | None) -> None:
        super().__init__(sky, sigma, count)
        self.purity, self.lowering = sky.purity, sky.lowering
        self.kernels = [beam[: self.lmax + 1] for beam in sky.kernels(sigma)]

    def _synthesis(self, alm: Array, spin: int) -> Array:
        """The complex field with these two sets of coefficients."""
        threads = self.sky.free_threads
        if spin:
            return self.rings.synthesis(alm, threads, spin)
        field = np.empty(self.rings.size, alm.dtype)
        field.real, field.imag = (self.rings.synthesis(part, threads) for part in alm)
        return field

    def _gradient(self, alm: Array, beam: Array, spin: int) -> Array:
        """The field of some spin that has a scalar's coefficients, times `beam`."""
        alm = filtered(alm, beam)
        if not spin:
            return self.rings.synthesis(alm, self.sky.free_threads)
        return self._synthesis(np.stack([alm, np.zeros_like(alm)]), spin)

    def __call__(self, coefficients: Array) -> list[Array]:
        terms = zip(self.kernels, _SPINS, strict=True)
        return [self._synthesis(filtered(coefficients, beam), spin) for beam, spin in terms]

    def adjoint(self, fields: Sequence[Array]) -> Array:
        rings, threads, total = self.rings, self.sky.free_threads, []
        for field, beam, spin in zip(fields, self.kernels, _SPINS, strict=True):
            if spin:
                alm = rings.adjoint(field, self.lmax, threads, spin)
            else:
                alm = np.stack(
                    [rings.adjoint(x, self.lmax, threads) for x in (field.real, field.imag)]
                )
            total.append(filtered(alm, beam))
        return total[0] + total[1] + total[2]

    def of_mask(self, analysed_mask: Array) -> list[Array]:
        sky, reach = self.sky, slice(self.lmax + 1)
        gaussian = sky.gaussian(self.sigma)
        beams = {2: -self.lowering[1] * gaussian, 1: -sky.angular_modes * gaussian, 0: gaussian}
        raised = [self._gradient(analysed_mask, beam[reach], spin) for spin, beam in beams.items()]
        if self.purity:
            self.emphasis = raised[-1].clip(0, 1) ** self.purity
            plain, self.weights = self.weights, self.weights * self.emphasis
            squares = dot(plain) * dot(self.weights, self.emphasis)
            self.evenness = dot(self.weights) ** 2 / squares if squares > 0 else 0.0
        return raised

    def divisor(self, smoothed: Sequence[Array]) -> Array:
        return smoothed[-1].copy()

    def to_slopes(self, smoothed: Sequence[Array]) -> None:
        second, first, mask = smoothed
        inverse = 1 / mask
        for derivative in (first, second):  # lowering a real field is the conjugate of raising it
            np.conjugate(derivative, out=derivative)
            derivative *= inverse
        second -= 2 * first * first
        first *= 2

    def on_sites(self, probe: Quadrature) -> Array:
        field = self.from_pixels(probe)
        return field if self.emphasis is None else field * np.sqrt(self.emphasis)

    def squared(self, field: Array) -> Iterator[Array]:
        """The product of kernels that end on spins a and b is one from a scalar to spin a - b."""
        sky, lmax = self.sky, self.product_lmax
        alm = sky.rings.adjoint(field, lmax, sky.free_threads)
        nodes = meridian(2 * self.lmax + lmax)
        terms = [  # ducc0's transforms with spin carry a minus sign, and d_21 = -d_12
            (spin, nodes.profile(beam if spin == 2 else -beam, (2, spin)) * sky.pixel_area)
            for beam, spin in zip(self.kernels, _SPINS, strict=True)
        ]
        for (a, first), (b, second) in itertools.combinations_with_replacement(terms, 2):
            spin = abs(a - b)
            beam = nodes.beam(first * second, lmax + 1, (spin, 0))
            summed = self._gradient(alm, -beam if spin else beam, spin)
            yield summed.conj() if a < b else summed
