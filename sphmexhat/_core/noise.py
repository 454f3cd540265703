"""What noise adds to the mean of S^2."""

from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array, dot, ratio
from .geometry import Geometry
from .operator import MaskedFilter, Terms


@dataclass(frozen=True)
class Noise:
    """Noise as it stands in the data: no beam, no pixel window."""

    variance: Array
    """[sample], or one value for all: independent from sample to sample."""
    spectrum: Array | None = None
    """[mode]: a correlated part, on top of that."""

    def draw(self, geometry: Geometry, rng: np.random.Generator) -> Array:
        weights = geometry.weights
        field = rng.standard_normal(weights.size, dtype=weights.dtype) * np.sqrt(self.variance)
        return field if self.spectrum is None else field + geometry.draw(self.spectrum, rng)


def local_noise(terms: Terms, weights: Array, variance: Array) -> Array:
    """[site]: the variance of S under independent noise, sum over q of K_pq^2 variance_q."""
    peak = float(variance.max()) or 1.0
    ff, fg, gg = terms.smoother.squared((variance / peak).astype(weights.dtype) * weights**2)
    local = terms.gain**2 * (ff - terms.slope * (2 * fg - terms.slope * gg))
    return local.astype(np.float64) * peak


def noise_moments(operator: MaskedFilter, a: Array, b: Array) -> Array:
    """[3, scale]: the mean of S^2 under variance `a`, and two measures of how unevenly it falls.

    A site adds to the error in proportion to the smoothed mask about it, since that is what it
    is correlated with. The second row is how much that weighting shifts the mean, and the third
    the covariance under it of the local noise of `a` and of `b`.
    """
    geometry = operator.geometry
    result = np.zeros((3, len(operator.scales)))
    if not (geometry.diagonal and a.size == b.size == 1):
        for scale in operator.scales:
            terms = operator.terms(scale)
            first = local_noise(terms, geometry.weights, a)
            second = first if b is a else local_noise(terms, geometry.weights, b)
            crowding = ratio(1, terms.gain, 0)
            crowding /= terms.mean(crowding)
            mean, crowded = terms.mean(first), terms.mean(first, crowding)
            result[:, scale] = mean, crowded - mean, terms.mean(first - crowded, second, crowding)
    if geometry.diagonal:
        result[0] = a.mean() * geometry.filter_power * geometry.volume / geometry.weights.size
    result[0] += _trend_correction(operator, a)
    if (plain := geometry.without_iterations()) is not None:
        result[0] = noise_moments(MaskedFilter(plain, 0), a, a)[0] + _paired(operator, plain, a)
    return result


def _trend_correction(operator: MaskedFilter, variance: Array) -> Array:
    """The exact change in the noise when trends are fitted out: a term of low rank."""
    weights, trends = operator.geometry.weights, operator.geometry.trends
    change = np.zeros(len(operator.scales))
    for trend in trends:
        source = variance * weights * trend
        partner = sum(dot(source, weights, other) * other.astype("f8") for other in trends)
        a, b = (operator.prepare(x, trends=[]) for x in (trend, partner - 2 * source))
        change += operator.moments(a, b)[0]
    return change


def _paired(operator: MaskedFilter, plain: Geometry, variance: Array) -> Array:
    """[scale]: how much more noise `operator` passes than the same filter on `plain`.

    For analyses that are not pure convolutions. Both see the same random signs, so the small
    difference is measured precisely.
    """
    reference = MaskedFilter(plain, operator.budget)
    rng = np.random.default_rng(0)
    change = np.zeros(len(operator.scales))
    count = int(np.clip(2e5 / plain.weights.size, 16, 512))
    for _ in range(count):
        field = rng.choice([-1.0, 1.0], plain.weights.size) * np.sqrt(variance)
        change += operator.moments(operator.prepare(field))[0]
        change -= reference.moments(reference.prepare(field))[0]
    return change / count
