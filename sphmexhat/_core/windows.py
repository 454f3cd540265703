"""Windows: the matrix W for which the mean of S^2 is W . spectrum, with the mask.

The adjoint of K turns random signs into a field whose spectrum is an unbiased estimate of one
row of W. Wide filters hold few modes and need many such probes. If their smoother has a
coarse proxy, the probes run there, and only the far tail of the row comes from the samples.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._base.arrays import Array, ratio
from .._base.progress import tracker
from .filters import FilterBank
from .geometry import Domain, Geometry
from .operator import MaskedFilter, MaskFactors

DEFAULT_PRECISION = 0.003
_BATCHES = 16
_LEAST_ROUNDS = 8
# Most rounds (of one probe a batch), and most sites probed, for one scale and level.
_DEFAULT_LIMITS = (96, 2.6e7)
_ASKED_LIMITS = (4096, 2e9)
# A steep spectrum leans on the few lowest modes, and is allowed this many times the error.
_STEEP_ALLOWANCE = 3


@dataclass(frozen=True)
class Windows:
    """Independent estimates [batch, scale, mode] of W. An exact W is a single batch."""

    batches: Array

    @property
    def mean(self) -> Array:
        return self.batches.mean(axis=0)

    def covariance(self, spectrum: Array) -> Array:
        """[scale, scale]: the relative covariance of the estimate of W . spectrum."""
        values = self.batches @ spectrum
        mean, count = values.mean(axis=0), len(values)
        residual = ratio(values - mean, np.abs(mean), 0)
        return residual.T @ residual / (count * max(count - 1, 1))

    def precision(self, spectrum: Array) -> Array:
        """[scale]: the relative standard error of W . spectrum."""
        return np.sqrt(self.covariance(spectrum).diagonal())


def reference_spectra(geometry: Geometry) -> Array:
    """[3, mode]: a white, a scale-invariant and a steep spectrum."""
    spectra = np.zeros((3, geometry.modes.size))
    modes = geometry.modes[geometry.lowest_mode :]
    slopes = np.array([[0], [-geometry.ndim], [-geometry.ndim - 2]])
    spectra[:, geometry.lowest_mode :] = (modes / modes[0]) ** slopes
    return spectra


class _Probes:
    """The running mean of probes of one row on one domain, in batches."""

    def __init__(
        self, factors: MaskFactors, domain: Domain, seed: int, limits: tuple[int, float]
    ) -> None:
        self.factors, self.domain = factors, domain
        self.rng = np.random.default_rng(seed)
        weights = factors.smoother.weights
        self.root = np.sqrt(np.abs(weights))
        self.sign = np.sign(weights) if weights.min() < 0 else None
        self.most = max(1, min(limits[0], int(limits[1] / (_BATCHES * weights.size))))
        self.rounds = 1
        self.sums = self._round()

    def _probe(self) -> Array:
        z = self.root * (2 * self.rng.integers(2, size=self.root.size, dtype=np.int8) - 1)
        a = self.factors.adjoint(z, self.domain)
        b = a if self.sign is None else self.factors.adjoint(z * self.sign, self.domain)
        return self.domain.mode_weights(a, b, self.rng) / self.factors.total

    def _round(self) -> Array:
        return np.array([self._probe() for _ in range(_BATCHES)])

    @property
    def rows(self) -> Array:
        return self.sums / self.rounds

    def refine(self, factor: float) -> bool:
        """Multiply the probes by `factor`, within limits. False if none could be added."""
        goal = min(self.most, int(np.ceil(self.rounds * factor)))
        added = goal > self.rounds
        while self.rounds < goal:
            self.sums += self._round()
            self.rounds += 1
        return added


def _parts(fine: Array, coarse: Array | None) -> list[Array]:
    """Rows [batch, mode] that add up to the estimate, one for each level's randomness."""
    if coarse is None:
        return [fine]
    reach = coarse.shape[1]
    low = fine[:, :reach].sum(axis=1, keepdims=True)
    tail = fine[:, reach:].mean(axis=0) / low.mean()  # per unit of the low modes' sum
    residual = np.hstack([np.zeros_like(coarse), fine[:, reach:] - low * tail])
    return [residual, np.hstack([coarse, coarse.sum(axis=1, keepdims=True) * tail])]


def _row(operator: MaskedFilter, scale: int, precision: float | None) -> Array:
    geometry = operator.geometry
    limits = _DEFAULT_LIMITS if precision is None else _ASKED_LIMITS
    target = precision or DEFAULT_PRECISION
    spectra = reference_spectra(geometry)
    factors = operator.factors(scale)
    if np.isnan(factors.total):
        return np.full((_BATCHES, geometry.modes.size), np.nan)
    proxy = factors.smoother.proxy
    on_samples = factors if proxy is None else operator.factors(scale, on_samples=True)
    levels = [_Probes(on_samples, geometry, 1, limits)]
    if proxy is not None:
        levels.append(_Probes(factors, proxy, 2, limits))
    if precision is None:  # narrow filters meet the target at once, but have small error bars too
        levels[-1].refine(_LEAST_ROUNDS)
    while True:
        parts = _parts(levels[0].rows, None if proxy is None else levels[1].rows)
        rows = np.sum(parts, axis=0)
        errors = np.array([Windows(rows[:, None]).precision(s)[0] for s in spectra])
        errors[-1] /= _STEEP_ALLOWANCE
        noisiest = np.argmax([(part @ spectra[errors.argmax()]).std() for part in parts])
        excess = errors.max() / target
        if excess <= 1 or not levels[noisiest].refine(min(1.1 * excess**2, 4)):
            return rows


class WindowStore:
    """The windows of a bank of filters, computed when first needed."""

    def __init__(self, bank: FilterBank, progress: bool = False) -> None:
        self.bank, self.progress = bank, progress
        self.precision: float | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return WindowStore, (self.bank,)

    def refine(self, precision: float) -> None:
        """From now on, use windows of this relative precision."""
        if precision != self.precision:
            self.precision = precision
            vars(self).pop("windows", None)

    @cached_property
    def windows(self) -> Windows:
        """To the precision asked for, or to the default within a bound on the work."""
        operator = self.bank.filters[0]
        if (batches := operator.geometry.direct_windows(operator.factors)) is not None:
            return Windows(batches)
        rows = self.bank.each_scale(
            lambda scale: _row(operator, scale, self.precision), tracker(self.progress, "windows")
        )
        return Windows(np.stack(rows, axis=1))
