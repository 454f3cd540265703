"""The variance of one sky in each of many discs: that of the map itself, or of S at each scale."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from .._base.arrays import Array, dot, ratio
from .._estimators.pipeline import Pipeline
from .._geometry.sky.discs import Discs, unit_vectors
from .._geometry.sky.sphere import Sphere
from .._results.directional import directions
from .local_power import LocalPower


class Cover(NamedTuple):
    """What does not depend on the sky, for one scale."""

    centroids: Array
    """[disc, 3]: the mean direction of what is kept."""
    noise: Array
    """[disc]: what the declared noise adds to the variance."""


@dataclass(eq=False)
class _DiscVariance(ABC):
    """Discs of `radius` radians about the pixels of a map. A call gives [scale, disc]."""

    power: LocalPower
    radius: float
    axes: int
    min_kept: float

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    @property
    def pipeline(self) -> Pipeline:
        return self.power.pipeline

    @property
    def _sky(self) -> Sphere:
        return cast(Sphere, self.pipeline.bank.filters[self.power.field].geometry)

    @cached_property
    def _discs(self) -> Discs:
        return Discs(self._sky.nside, *directions(self.axes), self.radius)

    @cached_property
    def _totals(self) -> dict[int, Array]:
        return {}

    def _means(self, weighted: Array, weights: Array, scale: int) -> Array:
        """[disc]: NaN where too little is kept. Each scale always has the same `weights`."""
        if scale not in self._totals:
            total = self._discs.sums(weights)
            enough = total >= self.min_kept * self._discs.sizes * (1 - 1e-9)
            self._totals[scale] = np.where(enough, total, 0)
        return ratio(self._discs.sums(weighted), self._totals[scale])

    def _cover(self, weights: Array, noise: Array | None, scale: int) -> Cover:
        vectors = unit_vectors(self._sky.rings, self._sky.free_threads)
        centroids = np.transpose([self._means(x * weights, weights, scale) for x in vectors])
        if noise is None:
            return Cover(centroids, np.zeros(self.axes))
        return Cover(centroids, self._means(noise * weights, weights, scale))

    def settings(self) -> dict[str, Any]:
        own = {"axes": self.axes, "radius": self.radius, "min_kept": self.min_kept}
        return own | {"job": type(self).__name__, "spectrum": self.power.pair}

    @abstractmethod
    def __call__(self, values: list[Array]) -> Array: ...

    @abstractmethod
    def covers(self) -> list[Cover]: ...


class PlainVariance(_DiscVariance):
    """The variance of the map about each disc's own mean, once its templates are removed.

    For polarisation the map is the E or B of the masked Q and U, with every multipole.
    """

    def _weighted(self, values: Array) -> Array:
        sky, weights = self._sky, self._sky.weights
        kept = np.where(weights > 0, values, 0).astype(complex if sky.spin else float, copy=False)
        if not sky.spin:
            return sky.weigh(kept - dot(kept, weights) / dot(weights))
        part = self.power.statistic.components.outputs[self.power.outputs[0]].part
        alm = sky.rings.adjoint(kept * weights, sky.modes.size - 1, sky.free_threads, sky.spin)
        return sky.rings.synthesis(alm[part] * sky.pixel_area, sky.free_threads) * weights

    def __call__(self, values: list[Array]) -> Array:
        weights, weighted = self._sky.weights, self._weighted(values[self.power.field])
        mean = self._means(weighted, weights, 0)
        return self._means(ratio(weighted**2, weights, 0), weights, 0)[None] - mean**2

    def covers(self) -> list[Cover]:
        sky, variance = self._sky, None
        if self.power.noises:
            noise = self.power.noises[self.power.field]
            # E and B have only the white noise that lies within the band limit.
            variance = noise.variance * (sky.multiplicity.sum() * sky.pixel_area if sky.spin else 1)
            variance += 0 if noise.spectrum is None else sky.multiplicity @ noise.spectrum
        return [self._cover(sky.weights, variance, 0)]


class FilteredVariance(_DiscVariance):
    """The mean of (S / epsilon)^2. The pipeline must filter on the pixels, with no shortcut."""

    def __call__(self, values: list[Array]) -> Array:
        bank = self.pipeline.bank
        prepared = bank.prepare(values)

        def work(scale: int) -> Array:
            found = self.power(prepared, scale)
            weights = found.factors.smoother.weights * (found.factors.gain != 0)
            return self._means(found.product * weights, weights, scale) * found.unit

        return np.array(bank.each_scale(work)) / self._sky.epsilon**2

    def covers(self) -> list[Cover]:
        def work(scale: int) -> Cover:
            factors = self.power.factors(scale)
            weights = factors.smoother.weights * (factors.gain != 0)
            cover = self._cover(weights, self.power.noise(scale, factors), scale)
            return cover._replace(noise=cover.noise / self._sky.epsilon**2)

        return [work(scale) for scale in self.pipeline.bank.scales]
