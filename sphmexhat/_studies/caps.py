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
from .._core.noise import local_noise
from .._core.operator import Field, MaskFactors
from .._estimators.simulate import Observation
from .._geometry.sky.rings import Rings, filtered
from .._geometry.sky.smoother import SkySmoother

# A cap that keeps less than this share of the best-covered cap's weight has no value.
_LEAST_COVER = 0.1


def band_limit(radius: float) -> int:
    return min(math.ceil(80 * math.pi / radius), 1200)


@dataclass(eq=False)
class Caps:
    """Opposite caps of `radius` radians, about the points (lon, lat), in degrees."""

    observation: Observation
    radius: float
    lon: Array
    lat: Array

    def __post_init__(self) -> None:
        ell = np.arange(band_limit(self.radius) + 1)
        legendre = eval_legendre(np.arange(ell.size + 1), np.cos(self.radius))
        hat = (np.append(1, legendre[:-2]) - legendre[1:]) / (2 * ell + 1)
        self._fixed: dict[int, tuple[Array, Array | float]] = {}
        self._hats = hat, hat * (-1.0) ** ell
        self._rings = Rings.through(np.radians(90 - self.lat), np.radians(self.lon))

    def __reduce__(self) -> tuple[Any, ...]:
        return Caps, (self.observation, self.radius, self.lon, self.lat)

    def _sums(self, factors: MaskFactors, values: Array) -> Array:
        """[2, axis]: the weighted sum of `values` [site] over each cap and its opposite."""
        smoother = cast(SkySmoother, factors.smoother)
        threads = smoother.sky.free_threads
        alm = smoother.rings.adjoint(values * smoother.weights, self._hats[0].size - 1, threads)
        alm = alm.astype(complex)
        return np.array([self._rings.synthesis(filtered(alm, hat), threads) for hat in self._hats])

    def _cover_and_noise(self, scale: int, factors: MaskFactors) -> tuple[Array, Array | float]:
        """Each cap's weight, and the sum that noise adds to it."""
        if scale not in self._fixed:
            job = self.observation
            cover = self._sums(factors, factors.gain != 0)
            noise: Array | float = 0.0
            if job.noises and not job.cross:
                local = local_noise(factors, job.pipeline.geometry.weights, job.noises[0].variance)
                rest = job.statistic.noise(job.noises).mean[0, scale] - factors.mean(local)
                noise = self._sums(factors, local * (factors.gain != 0)) + rest * cover
            self._fixed[scale] = np.where(cover > _LEAST_COVER * cover.max(), cover, 0), noise
        return self._fixed[scale]

    def asymmetry(self, fields: list[Field], track: Track = iter) -> tuple[Array, Array]:
        """The asymmetry [scale, axis], and the mean of S^2 over all the sky [field, scale]."""
        bank = self.observation.pipeline.bank

        def work(scale: int) -> tuple[Array, list[float]]:
            (factors,) = bank.factors(scale)
            s = bank.outputs(fields, scale, [factors])
            cover, noise = self._cover_and_noise(scale, factors)
            total = self._sums(factors, s[0] * s[-1]) * fields[0].amplitude * fields[-1].amplitude
            north, south = ratio(total - noise, cover)
            return ratio(north - south, north + south), [factors.mean(x, x) for x in s]

        rows, moments = zip(*bank.each_scale(work, track), strict=True)
        return np.array(rows), np.transpose(moments) * [[field.amplitude**2] for field in fields]
