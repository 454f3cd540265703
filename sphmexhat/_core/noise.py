"""What noise adds to the mean of S^2."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array, digest, dot, ratio
from .filters import FilterBank
from .geometry import Geometry
from .operator import MaskedFilter, MaskFactors


@dataclass(frozen=True)
class Noise:
    """Noise as it stands in one field of the data: no beam, no pixel window."""

    variance: Array
    """[sample], or one value for all: independent from sample to sample."""
    spectrum: Array | None = None
    """[mode]: a correlated part, on top of that."""

    @property
    def digest(self) -> str:
        return digest(self.variance, self.spectrum)

    def draw(self, geometry: Geometry, rng: np.random.Generator) -> Array:
        weights = geometry.weights
        field = rng.standard_normal(weights.size, dtype=weights.dtype) * np.sqrt(self.variance)
        return field if self.spectrum is None else field + geometry.draw(self.spectrum, rng)


@dataclass(frozen=True)
class NoiseMoments:
    """What noise adds to the outputs' moments, and how unevenly it falls on the sites.

    A site adds to the error in proportion to the smoothed mask about it, since that is what it
    is correlated with. `shift` and `spread` are taken under that weighting.
    """

    mean: Array
    """[output, row]: what is added to S^2."""
    shift: Array
    """[output, row]: how much the weighting moves that mean."""
    spread: Array
    """[output, output, row]: the covariance over the sites of two outputs' local noise."""

    @classmethod
    def zeros(cls, outputs: int, rows: int) -> "NoiseMoments":
        return cls(
            np.zeros((outputs, rows)), np.zeros((outputs, rows)), np.zeros((outputs, outputs, rows))
        )

    def take(self, which: Sequence[int]) -> "NoiseMoments":
        """For outputs that have the noise of these."""
        index = np.array(which)
        return NoiseMoments(self.mean[index], self.shift[index], self.spread[np.ix_(index, index)])


def local_noise(factors: MaskFactors, weights: Array, variance: Array) -> Array:
    """[site]: the variance of S under independent noise, sum over q of K_pq^2 variance_q."""
    peak = float(variance.max()) or 1.0
    sums = factors.smoother.squared((variance / peak).astype(weights.dtype) * weights**2)
    terms = list(enumerate([np.ones(1, weights.dtype), *(-slope for slope in factors.slopes)]))
    local = np.zeros(factors.gain.size)
    for ((i, a), (j, b)), summed in zip(
        itertools.combinations_with_replacement(terms, 2), sums, strict=True
    ):
        local += (1 + (i != j)) * (summed * a * b.conj()).real
    return local * factors.gain**2 * peak


def white_noise_moments(operator: MaskedFilter, variances: Sequence[Array]) -> NoiseMoments:
    """For one field, with a row for each of several maps of its variance."""
    geometry = operator.geometry
    result = NoiseMoments.zeros(len(variances), len(operator.scales))
    if not (geometry.diagonal and all(variance.size == 1 for variance in variances)):
        for scale in operator.scales:
            factors = operator.factors(scale)
            local = [local_noise(factors, geometry.weights, variance) for variance in variances]
            crowding = ratio(1, factors.gain, 0)
            crowding /= factors.mean(crowding)
            for i, one in enumerate(local):
                mean, crowded = factors.mean(one), factors.mean(one, crowding)
                result.mean[i, scale], result.shift[i, scale] = mean, crowded - mean
                result.spread[i, :, scale] = [
                    factors.mean(one - crowded, other, crowding) for other in local
                ]
    plain = geometry.without_iterations()
    for mean, variance in zip(result.mean, variances, strict=True):
        if plain is not None:
            reference = MaskedFilter(plain, operator.budget)
            mean[:] = white_noise_moments(reference, [variance]).mean[0]
            mean += _paired_difference(operator, reference, variance)
            continue
        if geometry.diagonal:
            cell = geometry.volume / geometry.weights.size
            mean[:] = variance.mean() * geometry.filter_power * cell
        mean += _trend_correction(operator, variance)
    return result


def _trend_correction(operator: MaskedFilter, variance: Array) -> Array:
    """The exact change in the noise when trends are fitted out: a term of low rank."""
    weights, trends = operator.geometry.weights, operator.geometry.trends
    change = np.zeros(len(operator.scales))
    for trend in trends:
        source = variance * trend
        fitted = sum(dot(source, other) * other.astype("f8") for other in trends)
        pair = ratio(trend, weights, 0), ratio(fitted, weights, 0) - 2 * source
        change += FilterBank(operator).moments([operator.prepare(x, []) for x in pair])[0, 1]
    return change


def _paired_difference(operator: MaskedFilter, reference: MaskedFilter, variance: Array) -> Array:
    """[scale]: how much more noise `operator` passes than `reference`.

    For analyses that are not pure convolutions. Both see the same random signs, so the small
    difference is measured precisely.
    """
    rng, size = np.random.default_rng(0), operator.geometry.weights.size
    change = np.zeros(len(operator.scales))
    count = int(np.clip(2e5 / size, 16, 512))
    for _ in range(count):
        field = rng.choice([-1.0, 1.0], size) * np.sqrt(variance)
        for sign, one in ((1, operator), (-1, reference)):
            change += sign * FilterBank(one).moments([one.prepare(field)])[0, 0]
    return change / count
