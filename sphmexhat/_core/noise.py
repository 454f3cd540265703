"""What noise adds to the mean of S^2."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._base.arrays import Array, digest, inner, ratio
from .components import autos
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
    typical: Array | None = None
    """[sample]: the variance to expect, if `variance` is a noisy estimate, as from counts."""
    imbalance: Array | None = None
    """For Q + iU: Q's variance is `variance` times 1 + this, and U's times 1 - this."""

    @cached_property
    def digest(self) -> str:
        extra = (values for values in (self.typical, self.imbalance) if values is not None)
        return digest(self.variance, self.spectrum, *extra)

    @cached_property
    def level(self) -> float:
        """Its largest power, as a variance or in its spectrum. It scales as the noise does."""
        return max(
            float(x.max()) for x in (self.for_errors.variance, self.spectrum) if x is not None
        )

    @property
    def for_errors(self) -> "Noise":
        return self if self.typical is None else replace(self, variance=self.typical, typical=None)

    def over(self, unit: float) -> "Noise":
        """With its power divided by `unit`."""
        spectrum = None if self.spectrum is None else self.spectrum / unit
        return replace(self, variance=self.variance / unit, spectrum=spectrum)

    def scaled(self, numbers: Array) -> Array:
        """The white part, from numbers of unit variance [sample]."""
        values = numbers * np.sqrt(self.variance).astype(numbers.real.dtype)
        if self.imbalance is not None:
            values.real *= np.sqrt(1 + self.imbalance)
            values.imag *= np.sqrt(1 - self.imbalance)
        return values

    def draw(self, geometry: Geometry, rng: np.random.Generator) -> Array:
        weights = geometry.weights
        if geometry.spin:
            field = self.scaled(rng.standard_normal(2 * weights.size).view(complex))
        else:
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
        """The moments of outputs that have the noise of these."""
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


def white_noise_moments(operator: MaskedFilter, noises: Sequence[Noise]) -> NoiseMoments:
    """For the white part of the noise of several fields under one mask, by output."""
    geometry, count = operator.geometry, 1 + bool(operator.geometry.spin)
    result = NoiseMoments.zeros(len(noises), len(operator.scales))
    if not (geometry.diagonal and all(noise.variance.size == 1 for noise in noises)):
        for scale in operator.scales:
            factors = operator.factors(scale)
            local = [local_noise(factors, geometry.weights, n.for_errors.variance) for n in noises]
            crowding = ratio(1, factors.gain, 0)
            crowding /= factors.mean(crowding)
            for i, (one, noise) in enumerate(zip(local, noises, strict=True)):
                own = noise.typical is None
                mean = factors.mean(
                    one if own else local_noise(factors, geometry.weights, noise.variance)
                )
                crowded = factors.mean(one, crowding)
                result.mean[i, scale], result.shift[i, scale] = mean, crowded - mean
                result.spread[i, :, scale] = [
                    factors.mean(one - crowded, other, crowding) for other in local
                ]
    result = result.take(np.repeat(np.arange(len(noises)), count).tolist())
    plain = geometry.without_iterations()
    for means, noise in zip(result.mean.reshape(len(noises), count, -1), noises, strict=True):
        reference, even = operator, Noise(noise.variance)
        if plain is not None:
            reference = MaskedFilter(plain, operator.budget)
            means[:] = white_noise_moments(reference, [even]).mean
        else:
            if geometry.diagonal:
                cell = geometry.volume / geometry.weights.size
                means[:] = noise.variance.mean() * geometry.filter_power * cell
            means += _template_correction(operator, noise.variance)
        if plain is not None or noise.imbalance is not None:
            means += _paired_difference((operator, noise), (reference, even))
    return result


def template_pairs(geometry: Geometry, variance: Array) -> Iterator[tuple[Array, Array]]:
    """Pairs of fields whose products sum to the change in white noise when templates are fitted."""
    weights, templates = geometry.weights, geometry.fitted_fields
    inverse = ratio(1, weights, 0)
    for template in templates:
        source = variance * template
        fitted = sum(np.float64(inner(source, other)) * other for other in templates)
        yield template * inverse, fitted * inverse - 2 * source


def _template_correction(operator: MaskedFilter, variance: Array) -> Array:
    """[part, scale]: the exact change in the noise when templates are fitted out."""
    count = 1 + bool(operator.geometry.spin)
    change = np.zeros((count, len(operator.scales)))
    for pair in template_pairs(operator.geometry, variance):
        moments = FilterBank(operator, operator).moments([operator.prepare(x, []) for x in pair])
        change += autos(moments[:count, count:])
    return change


def _paired_difference(
    case: tuple[MaskedFilter, Noise], reference: tuple[MaskedFilter, Noise]
) -> Array:
    """[output, scale]: how much more of its noise one filter passes than another does of its own.

    For what the squared kernels leave out: iterated analyses, and noise that differs between Q
    and U. Both see the same random signs, so the small difference is measured precisely.
    """
    rng, geometry = np.random.default_rng(0), case[0].geometry
    count, change = int(np.clip(2e5 / geometry.weights.size, 16, 512)), np.zeros(1)
    for _ in range(count):
        signs = rng.choice([-1.0, 1.0], geometry.weights.size * (1 + bool(geometry.spin)))
        for sign, (operator, noise) in ((1, case), (-1, reference)):
            field = operator.prepare(noise.scaled(signs.view(complex) if geometry.spin else signs))
            change = change + sign * autos(FilterBank(operator).moments([field]))
    return change / count
