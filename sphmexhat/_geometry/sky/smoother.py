"""The two Gaussians of one scale on the sky, and the shortcuts that a scale and mask allow."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import ducc0
import numpy as np

from ..._base import healpix
from ..._base.arrays import Array
from ..._core.components import joined, parts
from ..._core.geometry import Domain, Smoother
from . import laplacian
from .harmonics import Harmonics
from .profiles import kernel_product
from .quadrature import Quadrature
from .rings import Rings, filtered, summed_power
from .sphere import REACH, Sphere

_COARSE_REACH = 3.5  # l sigma, up to which the coarse grid gives the windows
# Points per sigma of the coarse grids. S turns sharply in the middle of a gap a few sigma wide,
# which only the dense grid follows, so the sparse ones serve masks with few edges. Their errors
# average out over the cells, of which only a narrow filter has many.
_SPARSEST_GRID, _SPARSE_GRID, _DENSE_GRID = 2.6, 3.3, 6.0
_NARROW = math.radians(0.7)
_FEW_EDGES = 0.025  # share of the smoothed mask's power that lies beyond the filter's peak
# Pixels. Narrower filters reach the band limit, where differences across the rings fall short,
# and a mask with many edges scatters much power there.
_BARELY_RESOLVED = 1.5
_MOST_RINGING = 1.5e-3  # share of the power, up to which the shared transform is good to 1e-4


def _ringing(sky: Sphere, sigma: float, lmax: int) -> float:
    return float(sky.beams(sigma)[1][lmax]) ** 2 * sky.mean_square_weight


def _rings_little(sky: Sphere, sigma: float) -> bool:
    """Whether the band limit spares the differences across the rings, which err where it rings.

    Dividing by the smoothed mask m amplifies ringing by the weighted mean of 1 / m^2. The
    weights themselves stand in for m, which they equal except within a pixel or two of an edge.
    """
    return _ringing(sky, sigma, sky.lmax(sigma)) * sky.mean_inverse_square_weight < _MOST_RINGING


def _few_edges(sky: Sphere, sigma: float, analysed_mask: Array) -> bool:
    band = analysed_mask[: sky.lmax(sigma) + 1, : sky.lmax(sigma) + 1]
    power = summed_power(band, band)
    return bool(power[int(1.5 / sigma) :].sum() < _FEW_EDGES * power.sum())


def coarse_rings(sky: Sphere, sigma: float, analysed_mask: Array) -> int | None:
    """How many rings a grid needs to serve for the pixels; None if that saves nothing."""

    def rings(points_per_sigma: float) -> int:
        count = max(math.ceil(points_per_sigma * math.pi / sigma), sky.least_rings or 0, 32)
        return ducc0.fft.good_size(count, True)

    most = math.sqrt(sky.weights.size / 2)  # rings that hold as many points as the map
    count = rings(_DENSE_GRID)
    sparse = rings(_SPARSEST_GRID if sigma < _NARROW else _SPARSE_GRID)
    allowed = not (sky.iterations or sky.dense) and count > 0.3 * most and sparse < 0.9 * most
    if allowed and _few_edges(sky, sigma, analysed_mask):
        count = sparse
    return count if count < 0.9 * most else None


def fast_smoother(sky: Sphere, scale: int, analysed_mask: Array) -> "SkySmoother | None":
    """A smoother on a coarse grid, or with one Legendre transform, if either is accurate."""
    sigma = float(sky.sigma[scale])
    count = coarse_rings(sky, sigma, analysed_mask)
    paired = (
        not sky.iterations
        and laplacian.worthwhile(sky.lmax(sigma), sky.epsilon)
        and bool(sky.resolved[scale])
        and (count is not None or _rings_little(sky, sigma))
        and (
            sigma > _BARELY_RESOLVED * healpix.pixel_size(sky.nside)
            or _few_edges(sky, sigma, analysed_mask)
        )
    )
    return SkySmoother(sky, sigma, count, paired) if paired or count else None


class SphereSmoother(Smoother):
    """One scale, evaluated on the pixels or on an equiangular grid of `count` rings."""

    emphasis: Array | None = None
    """[site]: what the mask's weights are multiplied by, if the mean favours some sites."""

    def __init__(self, sky: Sphere, sigma: float, count: int | None) -> None:
        self.sky, self.sigma, self.count, self.exact = sky, sigma, count, count is None
        self.lmax = lmax = sky.lmax(sigma, 6.5 if sky.iterations else REACH)
        self.sphere = Rings.healpix(sky.nside) if count is None else Rings.equiangular(count)
        self.weights = self.from_pixels(sky.quadrature)
        self._shared: dict[Sphere, Array] = {}
        if count is None:
            # A true Gaussian gives each pixel at least its own share. Less is ringing.
            wide = sky.beams(sigma)[1][: lmax + 1]
            self.own_share = float(sky.pixel_area * sky.multiplicity[: lmax + 1] @ wide) / 4
            self.rings, self.ringing = sky.rings, _ringing(sky, sigma, lmax)
        else:
            self.rings = self.sphere.occupied(self.weights)
            self.coarse_modes = sky.lmax(sigma, _COARSE_REACH) + 1
            self.coarse = _Grid(sky, self.rings, self.weights, self.coarse_modes)

    def from_pixels(self, field: Quadrature) -> Array:
        """The weights on the sites that stand for some on the pixels."""
        return field.weights if self.count is None else field(self.count, self.sky.free_threads)

    def on_sites(self, probe: Quadrature) -> Array:
        return self.from_pixels(probe)

    def shared_weights(self, other: Smoother) -> Array:
        """The weights of the lesser of the two masks."""
        theirs = cast(SphereSmoother, other).sky
        if theirs.weights is self.sky.weights:
            return self.weights
        if theirs not in self._shared:
            lesser = Quadrature(self.sky.rings, np.minimum(self.sky.weights, theirs.weights))
            weights = self.from_pixels(lesser)
            self._shared[theirs] = weights if self.emphasis is None else weights * self.emphasis
        return self._shared[theirs]

    @property
    def product_lmax(self) -> int:
        """How far the product of two of its kernels reaches."""
        return min(2 * self.lmax, math.ceil(8.5 * math.sqrt(1 + self.sky.epsilon) / self.sigma) + 4)


class SkySmoother(SphereSmoother):
    """The two Gaussians of a scalar's filter. If `paired`, they share one Legendre transform."""

    def __init__(self, sky: Sphere, sigma: float, count: int | None, paired: bool) -> None:
        super().__init__(sky, sigma, count)
        self.f, self.g = (beam[: self.lmax + 1] for beam in sky.beams(sigma))
        self.pair = None
        if paired:
            self.pair = laplacian.LaplacianPair(self.sphere, self.rings, sigma, sky.epsilon, self.g)
            self.exact = False

    def __call__(self, coefficients: Array) -> tuple[Array, Array]:
        threads = self.sky.free_threads
        if self.pair is not None:
            f, g = self.pair(coefficients, threads)
        else:
            f, g = (
                self.rings.synthesis(filtered(coefficients, beam), threads)
                for beam in (self.f, self.g)
            )
        return f, g

    def adjoint(self, fields: Sequence[Array]) -> Array:
        a, b = (self.rings.adjoint(x, self.f.size - 1, self.sky.free_threads) for x in fields)
        return filtered(a, self.f) + filtered(b, self.g)

    def squared(self, field: Array) -> Iterator[Array]:
        sky, lmax = self.sky, self.product_lmax
        alm = sky.rings.adjoint(field, lmax, sky.free_threads)
        for a, b in ((self.f, self.f), (self.f, self.g), (self.g, self.g)):
            beam = kernel_product(a, b, lmax) * sky.pixel_area**2
            yield self.rings.synthesis(filtered(alm, beam), sky.free_threads)


@dataclass(eq=False)
class _Grid(Domain):
    """A coarse grid in place of the pixels, for fields and modes that it resolves."""

    sky: Sphere
    rings: Rings
    weights: Array
    size: int

    @cached_property
    def fitted_fields(self) -> list[Array]:
        sky = self.sky
        count = math.isqrt(self.weights.size // 2)

        def on_grid(field: Array) -> Array:
            own = (Quadrature(sky.rings, x.copy())(count, sky.free_threads) for x in parts(field))
            return joined(list(own))

        return [on_grid(field) for field in sky.fitted_fields]

    def analyse_adjoint(self, coefficients: Array) -> Array:
        sky = self.sky
        return self.rings.synthesis(coefficients * sky.pixel_area, sky.free_threads, sky.spin)

    def basis(self, rng: np.random.Generator, modes: int | None = None) -> Harmonics:
        return Harmonics(self.rings, self.size, lambda: self.sky.free_threads)
