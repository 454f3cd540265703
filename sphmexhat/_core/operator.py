"""The filter of one masked field as a linear operator: S = K t, and its adjoint."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._base.arrays import Array, chunks, dot, inner
from .geometry import Domain, Geometry, Smoother, subtract_templates

# Below this share of its peak, the smoothed mask is rounding and truncation error.
MASK_FLOOR = 1e-5
# Ringing is amplified where the weights are small. Beyond this share, it spoils a scale.
_MOST_RINGING = 0.03


@dataclass(frozen=True)
class Prepared:
    """Data ready to filter: M (t - mean) / amplitude, with templates removed."""

    weighted: Array
    coefficients: Any
    amplitude: float
    variance: float
    sizes: Array
    """Of the orthonormal templates that were removed, in the data's unit."""


@dataclass(frozen=True)
class MaskFactors:
    """The mask's work for one scale.

    With the smoother's results x0, x1, ... for M t, S = gain * (x0 - slopes[0] * x1 - ...).
    """

    smoother: Smoother
    gain: Array
    slopes: Sequence[Array]
    total: float
    """Weight of the usable sites."""
    lost: float
    """Share of the weight on sites that are left out, or 1 if ringing spoils the rest."""
    density: float
    """Mean of the smoothed mask over the usable sites."""
    roughness: float
    """Mean square of the first slope, which is zero far from any gap."""

    @classmethod
    def build(cls, smoother: Smoother, analysed_mask: Any) -> "MaskFactors":
        *slopes, gain = smoothed = smoother.of_mask(analysed_mask)
        weights = smoother.weights
        least = MASK_FLOOR * max(float(gain.max()), 1e-30)
        total = lost = density = roughness = 0.0
        for part in chunks(gain.size):
            pieces = [values[part] for values in smoothed]
            w, wide, narrow = weights[part], pieces[-1], smoother.divisor(pieces)
            floor = np.maximum(smoother.own_share * w, least) if smoother.own_share else least
            usable = w != 0
            if (faint := usable & (np.minimum(wide, narrow) <= floor)).any():
                lost += float(np.abs(w[faint]).sum())
                usable &= ~faint
                w = w * usable
            total += float(w.sum())
            density += float((w * wide).sum())
            if not usable.all():  # an infinite divisor zeroes the rest
                np.copyto(wide, np.inf, where=~usable)
                np.copyto(narrow, np.inf, where=~usable)
            smoother.to_slopes(pieces)
            roughness += float((w * (pieces[0] * pieces[0].conj()).real).sum())
            np.reciprocal(narrow, out=wide)
        if total <= 0:
            return cls(smoother, gain, slopes, math.nan, 1.0, math.nan, math.nan)
        if smoother.ringing and smoother.ringing * dot(weights, gain, gain) > _MOST_RINGING * total:
            lost = 1.0
        else:
            lost /= total + lost
        return cls(smoother, gain, slopes, total, lost, density / total, roughness / total)

    @property
    def nbytes(self) -> int:
        return 2 * self.gain.nbytes + sum(slope.nbytes for slope in self.slopes)

    def apply(self, coefficients: Any) -> Array:
        """S on the sites, from the analysed M t."""
        s, *others = self.smoother(coefficients)
        for other, slope in zip(others, self.slopes, strict=True):
            other *= slope
            s -= other
        s *= self.gain
        return s

    def adjoint(self, z: Array, domain: Domain) -> Array:
        """The transpose of K applied to `z` [site], as a field on `domain`."""
        z = z * self.gain
        z = z.astype(np.result_type(z, self.slopes[0].dtype), copy=False)
        fields = [z, *(z * slope.conj() for slope in self.slopes)]
        for field in fields[1:]:
            np.negative(field, out=field)
        coefficients = self.smoother.adjoint(fields)
        return domain.weigh(domain.analyse_adjoint(coefficients))

    def mean(self, *fields: Array) -> float:
        """Weighted mean over the sites of a product."""
        return dot(self.smoother.weights, *fields) / self.total


class MaskedFilter:
    """K for every scale of a geometry. It keeps the mask's factors up to `budget` bytes."""

    concurrent = True
    """Whether several scales may be filtered at a time."""

    def __init__(self, geometry: Geometry, budget: float) -> None:
        self.geometry = geometry
        self.budget = budget
        self.scales = range(geometry.sigma.size)
        self.lost = np.zeros(len(self.scales))
        self.density = np.ones(len(self.scales))
        self.roughness = np.zeros(len(self.scales))
        self._evenness = np.full(len(self.scales), np.nan)
        self._kept: dict[int, MaskFactors] = {}
        self._on_samples: set[int] = set()
        self._locks = [threading.Lock() for _ in self.scales]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.geometry, self.budget)

    def on(self, geometry: Geometry) -> "MaskedFilter":
        """The same kind of filter on another geometry."""
        return type(self)(geometry, self.budget)

    @cached_property
    def analysed_mask(self) -> Any:
        return self.geometry.analyse(self.geometry.weights)

    def factors(self, scale: int, *, on_samples: bool = False) -> MaskFactors:
        """The mask's work for one scale. `on_samples` rules out shortcuts."""
        with self._locks[scale]:
            factors = self._kept.get(scale)
            if factors is not None and (factors.smoother.exact or not on_samples):
                return factors
            factors = self._build(scale, on_samples)
            if not on_samples:
                self.lost[scale], self.density[scale] = factors.lost, factors.density
                self.roughness[scale] = factors.roughness
                self._evenness[scale] = factors.smoother.evenness
                if factors.nbytes + sum(f.nbytes for f in list(self._kept.values())) <= self.budget:
                    self._kept[scale] = factors
            return factors

    @property
    def surveyed(self) -> Array:
        """[scale]: whether its `lost`, `density` and `roughness` are known."""
        return ~np.isnan(self._evenness)

    @property
    def volume(self) -> Array:
        """[scale]: the useful volume."""
        if not self.geometry.favours_sites:
            return self.geometry.volume
        for scale in np.flatnonzero(np.isnan(self._evenness)):
            self.factors(int(scale))
        return self.geometry.volume * self._evenness

    def share_of_gaps(self, scales: Array) -> float:
        """How much of a typical filter the gaps take up, at some surveyed scales [scale]."""
        if not scales.any() or (density := float(np.median(self.density[scales]))) == 1:
            return 0.0
        weights = self.geometry.weights
        return max(1 - density * dot(weights) / dot(weights, weights), 0)

    def forgo_shortcut(self, scale: int) -> None:
        """From now on, evaluate this scale on the samples."""
        with self._locks[scale]:
            self._on_samples.add(scale)
            self._kept.pop(scale, None)

    def _build(self, scale: int, on_samples: bool) -> MaskFactors:
        on_samples = on_samples or scale in self._on_samples
        shortcut = None if on_samples else self.geometry.shortcut(scale, self.analysed_mask)
        if shortcut is not None:
            factors = MaskFactors.build(shortcut, self.analysed_mask)
            if factors.lost < MASK_FLOOR:
                return factors
        return MaskFactors.build(self.geometry.smoother(scale), self.analysed_mask)

    def prepare(self, values: Array, templates: Sequence[Array] | None = None) -> Prepared:
        """Select the kept samples, centre, scale, weight and analyse them.

        Centring in float64 keeps a large constant harmless, and scaling by a power of two
        keeps any unit within the range of float32.
        """
        weights = self.geometry.weights
        templates = self.geometry.fitted_fields if templates is None else templates
        spin = self.geometry.spin  # Q + iU has no constant to remove
        pivot, exact = (0.0, complex) if spin else (float(values[self._heaviest]), float)

        def centred(part: slice) -> Array:
            return np.subtract(np.where(weights[part] > 0, values[part], pivot), pivot, dtype=exact)

        offset = peak = 0.0
        for part in chunks(values.size):
            t = centred(part)
            peak = max(peak, t.view(float).max(), -t.view(float).min())
            if not spin:
                t *= weights[part]
                offset += t.sum()
        offset /= self._total
        amplitude = 2.0 ** math.frexp(peak)[1]
        weighted = np.empty(
            values.size, np.result_type(weights, np.complex64) if spin else weights.dtype
        )
        variance, sizes = 0.0, np.zeros(len(templates))
        for part in chunks(values.size):
            t = centred(part)
            t -= offset
            t *= 1 / amplitude
            product = t * weights[part]
            weighted[part] = product
            variance += dot(t.view(float), product.view(float))
            sizes += [inner(t, template[part]) for template in templates]
        subtract_templates(weighted, templates, sizes)
        variance = max(variance - float(sizes @ sizes), 0.0) * amplitude**2 / self._total
        return Prepared(
            weighted, self.geometry.analyse(weighted), amplitude, variance, sizes * amplitude
        )

    @cached_property
    def _heaviest(self) -> int:
        return int(self.geometry.weights.argmax())

    @cached_property
    def _total(self) -> float:
        return dot(self.geometry.weights)

    def filtered(self, field: Prepared, scale: int, factors: MaskFactors) -> Array:
        """S / amplitude on the sites of `factors`."""
        return factors.apply(field.coefficients)
