"""The estimator as a linear operator: S = K t, its adjoint, and the mean of S^2."""

import math
import threading
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._base.arrays import Array, chunks, dot
from .concurrency import in_lanes
from .geometry import Domain, Geometry, Smoother

Track = Callable[[range], Iterable[int]]

# Below this share of its peak, the smoothed mask is rounding and truncation error.
_MASK_FLOOR = 1e-5
# Ringing is amplified where the weights are small. Beyond this share, it spoils a scale.
_MOST_RINGING = 0.03


@dataclass(frozen=True)
class Field:
    """Data ready to filter: M (t - mean) / amplitude, with trends removed."""

    weighted: Array
    coefficients: Any
    amplitude: float
    variance: float


@dataclass(frozen=True)
class Terms:
    """The mask's work for one scale: S = gain * (F*(M t) - slope * G2*(M t))."""

    smoother: Smoother
    gain: Array
    slope: Array
    total: float
    """Weight of the usable sites."""
    lost: float
    """Share of the weight on sites that are left out, or 1 if ringing spoils the rest."""
    density: float
    """Mean of the smoothed mask over the usable sites."""

    @classmethod
    def build(cls, smoother: Smoother, analysed_mask: Any) -> "Terms":
        f, g = smoother(analysed_mask)
        weights = smoother.weights
        least = _MASK_FLOOR * max(float(g.max()), 1e-30)
        total = lost = density = 0.0
        for part in chunks(g.size):
            w, wide = weights[part], g[part]
            narrow = wide + f[part]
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
            f[part] /= wide
            np.reciprocal(narrow, out=wide)
        if total <= 0:
            return cls(smoother, g, f, math.nan, 1.0, math.nan)
        if smoother.ringing and smoother.ringing * dot(weights, g, g) > _MOST_RINGING * total:
            return cls(smoother, g, f, total, 1.0, density / total)
        return cls(smoother, g, f, total, lost / (total + lost), density / total)

    @property
    def nbytes(self) -> int:
        return 3 * self.gain.nbytes

    def apply(self, coefficients: Any) -> Array:
        """S on the sites, from the analysed M t."""
        f, g = self.smoother(coefficients)
        g *= self.slope
        f -= g
        f *= self.gain
        return f

    def adjoint(self, z: Array, domain: Domain) -> Array:
        """The transpose of K applied to `z` [site], as a field on `domain`."""
        z = z * self.gain
        field = domain.analyse_adjoint(self.smoother.adjoint(z, -z * self.slope))
        return detrend(field * domain.weights, domain.trends, domain.weights)

    def mean(self, *factors: Array) -> float:
        """Weighted mean over the sites of a product."""
        return dot(self.smoother.weights, *factors) / self.total


def detrend(weighted: Array, trends: Sequence[Array], weights: Array) -> Array:
    """Remove the fit of orthonormal `trends` from M t, in place. It is its own transpose."""
    for trend in trends:
        size = dot(trend, weighted)
        for part in chunks(weighted.size):
            weighted[part] -= size * weights[part] * trend[part]
    return weighted


class MaskedFilter:
    """K for every scale of a geometry. It keeps the mask's terms up to `budget` bytes."""

    def __init__(self, geometry: Geometry, budget: float) -> None:
        self.geometry = geometry
        self.budget = budget
        self.scales = range(geometry.sigma.size)
        self.lost = np.zeros(len(self.scales))
        self.density = np.ones(len(self.scales))
        self._kept: dict[int, Terms] = {}
        self._locks = [threading.Lock() for _ in self.scales]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.geometry, self.budget)

    @cached_property
    def analysed_mask(self) -> Any:
        return self.geometry.analyse(self.geometry.weights)

    def terms(self, scale: int, *, on_samples: bool = False) -> Terms:
        """The mask's work for one scale. `on_samples` rules out shortcuts."""
        with self._locks[scale]:
            terms = self._kept.get(scale)
            if terms is not None and (terms.smoother.exact or not on_samples):
                return terms
            terms = self._build(scale, on_samples)
            if not on_samples:
                self.lost[scale], self.density[scale] = terms.lost, terms.density
                if terms.nbytes + sum(t.nbytes for t in list(self._kept.values())) <= self.budget:
                    self._kept[scale] = terms
            return terms

    def _build(self, scale: int, on_samples: bool) -> Terms:
        shortcut = None if on_samples else self.geometry.shortcut(scale, self.analysed_mask)
        if shortcut is not None:
            terms = Terms.build(shortcut, self.analysed_mask)
            if terms.lost < _MASK_FLOOR:
                return terms
        return Terms.build(self.geometry.smoother(scale), self.analysed_mask)

    def prepare(self, values: Array, trends: Sequence[Array] | None = None) -> Field:
        """Select the kept samples, centre, scale, weight and analyse them.

        Centring in float64 keeps a large constant harmless, and scaling by a power of two
        keeps any unit within the range of float32.
        """
        weights = self.geometry.weights
        pivot = float(values[self._heaviest])

        def centred(part: slice, origin: float) -> Array:
            return np.subtract(
                np.where(weights[part] > 0, values[part], origin), origin, dtype="f8"
            )

        offset = peak = 0.0
        for part in chunks(values.size):
            t = centred(part, pivot)
            peak = max(peak, t.max(), -t.min())
            t *= weights[part]
            offset += t.sum()
        offset /= self._total
        amplitude = 2.0 ** math.frexp(peak)[1]
        weighted = np.empty(values.size, weights.dtype)
        variance = 0.0
        for part in chunks(values.size):
            t = centred(part, pivot)
            t -= offset
            t *= 1 / amplitude
            product = t * weights[part]
            weighted[part] = product
            variance += dot(t, product)
        detrend(weighted, self.geometry.trends if trends is None else trends, weights)
        variance *= amplitude**2 / self._total
        return Field(weighted, self.geometry.analyse(weighted), amplitude, variance)

    @cached_property
    def _heaviest(self) -> int:
        return int(self.geometry.weights.argmax())

    @cached_property
    def _total(self) -> float:
        return dot(self.geometry.weights)

    def filtered(self, field: Field, scale: int, terms: Terms) -> Array:
        """S / amplitude on the sites of `terms`."""
        return terms.apply(field.coefficients)

    def each_scale(self, work: Callable[[int], Any], track: Track) -> list[Any]:
        """The results of `work`, which may run for several scales at a time."""
        _ = self.analysed_mask  # on all the threads, before they are shared out
        results = in_lanes(work, self.scales, self.geometry.weights.size, self.lane_threads)
        return [result for _, result in zip(track(self.scales), results, strict=True)]

    @property
    def lane_threads(self) -> int:
        return self.geometry.threads

    def moments(self, a: Field, b: Field | None = None, track: Track = iter) -> Array:
        """[3, scale]: the means of Sa Sb, Sa^2 and Sb^2. Without `b`, they are all Sa^2."""
        geometry = self.geometry
        fields = [a] if b is None else [a, b]
        pairs = [(0, 0)] if b is None else [(0, 1), (0, 0), (1, 1)]
        result = np.empty((len(pairs), len(self.scales)))
        if geometry.diagonal:
            for row, (i, j) in zip(result, pairs, strict=True):
                spectrum = geometry.pseudo_spectrum(fields[i].coefficients, fields[j].coefficients)
                row[:] = (geometry.passband * spectrum).sum(axis=1)
        else:

            def means(scale: int) -> Array:
                terms = self.terms(scale)
                s = [self.filtered(field, scale, terms) for field in fields]
                return np.array([terms.mean(s[i], s[j]) for i, j in pairs])

            result[:] = np.transpose(self.each_scale(means, track))
        result *= [[fields[i].amplitude * fields[j].amplitude] for i, j in pairs]
        return np.broadcast_to(result, (3, len(self.scales)))
