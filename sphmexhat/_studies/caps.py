"""The mean of S^2 over a cap, for every direction of the cap at once.

That is a convolution of S^2 with a top hat, done in harmonic space. The band limit softens the
cap's edge to about an eightieth of its radius, and no less than 0.15 degrees.
"""

import math
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from scipy.special import eval_legendre

from .._base.arrays import Array, ratio
from .._base.progress import Track
from .._core.operator import MaskFactors, Prepared
from .._geometry.sky.discs import unit_vectors
from .._geometry.sky.rings import Rings, filtered
from .._geometry.sky.smoother import SkySmoother
from .._results.directional import directions
from .local_power import LocalPower

# By default, a cap that keeps less than this share of the best-covered cap's weight has no value.
_LEAST_COVER = 0.1


def band_limit(radius: float) -> int:
    return min(math.ceil(80 * math.pi / radius), 1200)


@dataclass(eq=False)
class Caps:
    """Opposite caps of `radius` radians, about the pixels of a map and then about `fixed`."""

    power: LocalPower
    radius: float
    axes: int
    min_kept: float | None
    fixed: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        ell = np.arange(band_limit(self.radius) + 1)
        legendre = eval_legendre(np.arange(ell.size + 1), np.cos(self.radius))
        hat = (np.append(1, legendre[:-2]) - legendre[1:]) / (2 * ell + 1)
        self._known: dict[int, tuple[Array, Array | float]] = {}
        self._hats = hat, hat * (-1.0) ** ell
        points: list[Any] = [directions(self.axes)]
        points += [] if self.fixed is None else [np.reshape(self.fixed, (2, 1))]
        self._rings = [Rings.through(np.radians(90 - lat), np.radians(lon)) for lon, lat in points]
        self._whole = self.power.pipeline.geometry.weights.size * hat[0] / (4 * np.pi)

    def __reduce__(self) -> tuple[Any, ...]:
        return Caps, (self.power, self.radius, self.axes, self.min_kept, self.fixed)

    def _sums(self, factors: MaskFactors, values: Array) -> Array:
        """[2, axis]: the weighted sum of `values` [site] over each cap and its opposite."""
        smoother = cast(SkySmoother, factors.smoother)
        threads = smoother.sky.free_threads
        alm = smoother.rings.adjoint(values * smoother.weights, self._hats[0].size - 1, threads)
        capped = (filtered(alm.astype(complex), hat) for hat in self._hats)
        return np.array([np.hstack([r.synthesis(x, threads) for r in self._rings]) for x in capped])

    def _cover_and_noise(self, scale: int, factors: MaskFactors) -> tuple[Array, Array | float]:
        """Each cap's weight, or 0 if it keeps too little; and the sum that noise adds to it."""
        if scale not in self._known:
            cover = self._sums(factors, factors.gain != 0)
            local = self.power.noise(scale, factors)
            least = _LEAST_COVER * cover[:, : self.axes].max()
            least = least if self.min_kept is None else self.min_kept * self._whole
            noise = 0.0 if local is None else self._sums(factors, local)
            self._known[scale] = np.where(cover > least, cover, 0), noise
        return self._known[scale]

    def kept(self, scale: int) -> Array:
        """[axis]: the smaller of the two caps' kept fractions. Valid after `asymmetry`."""
        return self._known[scale][0].min(axis=0) / self._whole

    def asymmetry(self, fields: list[Prepared], track: Track = iter) -> tuple[Array, Array]:
        """The asymmetry [scale, axis], and the mean of S^2 over all the sky [output, scale]."""

        def work(scale: int) -> tuple[Array, Array]:
            found = self.power(fields, scale)
            cover, noise = self._cover_and_noise(scale, found.factors)
            total = self._sums(found.factors, found.product) * found.unit
            north, south = ratio(total - noise, cover)
            return ratio(north - south, north + south), found.squares

        rows, squares = zip(*self.power.pipeline.bank.each_scale(work, track), strict=True)
        return np.array(rows), np.transpose(squares)

    def levers(self) -> Array:
        """[scale, axis, 3]: a sky times 1 + A . n has an asymmetry of A . lever.

        It is the mean of n over what is kept of the cap, less that over the opposite one.
        """

        def work(scale: int) -> Array:
            factors = self.power.factors(scale)
            smoother, usable = cast(SkySmoother, factors.smoother), factors.gain != 0
            vectors = unit_vectors(smoother.rings, smoother.sky.free_threads)
            sums = np.array([self._sums(factors, x * usable) for x in vectors])
            centres = ratio(sums, self._cover_and_noise(scale, factors)[0])
            return (centres[:, 0] - centres[:, 1]).T

        return np.array(self.power.pipeline.bank.each_scale(work))
