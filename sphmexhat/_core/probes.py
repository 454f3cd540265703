"""Estimates of one row of the windows from random probes, and of those estimates' errors.

The adjoint of K turns random signs into a field whose spectrum is an unbiased estimate of the
row. Most of its randomness is that of the signs themselves. So the ideal filter, the one without
a mask, is applied to the same signs, and its excess over its known mean is subtracted.
"""

from dataclasses import dataclass, field

import numpy as np

from .._base.arrays import Array, ratio
from .covariance import mode_overlap

_BATCHES = 32
# A probe's variance over that of a measurement, per unit of the share of the power by which K
# departs from the ideal filter. To first order it lies between 2 and 4.
_DEPARTURE_VARIANCE = 3
# A forecast of the variance counts as this many probes.
_FORECAST_WEIGHT = 3


@dataclass
class _Batches:
    """Running sums of probes' values, dealt out in turn."""

    sums: list[Array] = field(default_factory=list)
    count: int = 0

    def add(self, values: Array) -> None:
        if self.count < _BATCHES:
            self.sums.append(values)
        else:
            self.sums[self.count % _BATCHES] += values
        self.count += 1

    @property
    def mean(self) -> Array:
        return np.sum(self.sums, axis=0) / self.count

    @property
    def deviations(self) -> Array:
        """[batch, ...]: those of the batches from the mean, scaled to that of one probe."""
        sizes = np.bincount(np.arange(self.count) % _BATCHES).reshape(-1, *[1] * self.sums[0].ndim)
        return (np.array(self.sums) - sizes * self.mean) / np.sqrt(sizes)


def blended_variance(squares: Array, freedom: Array, forecast: Array) -> Array:
    """A variance from a sum of squared deviations, steadied by a forecast while they are few."""
    return (squares + _FORECAST_WEIGHT * forecast) / (freedom + _FORECAST_WEIGHT)


@dataclass(frozen=True)
class Estimate:
    """The estimate of a row [component, component, mode] on some of the modes."""

    mean: Array
    deviations: Array
    """[batch, component, component, mode]: as single probes would deviate from the mean."""
    count: int

    def variance(self, spectra: Array, forecast: float | None = None) -> float:
        """The variance of the estimate's product with `spectra`; `forecast` is one probe's."""
        squares = np.square(np.tensordot(self.deviations, spectra, 3)).sum()
        freedom = np.array(len(self.deviations) - 1)
        if forecast is None:
            return float(squares / max(freedom, 1) / self.count)
        return float(blended_variance(squares, freedom, np.array(forecast)) / self.count)


@dataclass(frozen=True)
class Row:
    """One scale's windows for the product of two fields, and what their error can be told from."""

    low: Estimate
    tail: Estimate | None = None
    """Modes beyond the reach of the coarse grid on which most probes ran."""
    departure: Array | None = None
    """[mode]: the windows of K less the ideal filter, if the error is forecast from them."""
    multiplicity: Array | None = None
    volume: float = np.nan

    @property
    def mean(self) -> Array:
        return self.low.mean if self.tail is None else self.low.mean + self.tail.mean

    def scatter(self, spectrum: Array) -> float:
        """The relative variance of a measurement of one field with this spectrum [mode]."""
        assert self.multiplicity is not None
        passed = np.abs(self.mean[0, 0] * spectrum) / self.multiplicity
        return min(mode_overlap(passed[None], self.multiplicity, np.array([self.volume])).item(), 2)

    def variances(self, spectra: Array) -> list[float]:
        """What the low modes, and any tail, add to the variance of the product with `spectra`."""
        forecasts: list[float | None] = [None, None]
        if self.departure is not None:
            spectrum = np.abs(spectra[0, 0])
            low = abs(self.low.mean[0, 0] @ spectrum)
            share = min(_DEPARTURE_VARIANCE * abs(self.departure @ spectrum), low)
            forecasts[0] = share * low * self.scatter(spectrum)
            if self.tail is not None:
                tail = self.tail.mean[0, 0] @ spectrum
                forecasts[1] = tail**2 * self.scatter(self.low.mean[0, 0] > 0)
        parts = [self.low] if self.tail is None else [self.low, self.tail]
        return [part.variance(spectra, f) for part, f in zip(parts, forecasts, strict=False)]


class RowProbes:
    """Collects the probes of one row.

    `ideal` [mode] is the mean of the ideal filter's probes. All probes give the first `reach`
    modes; only those that ran on the samples give the rest.
    """

    def __init__(self, ideal: Array, reach: int, multiplicity: Array, volume: float) -> None:
        self.ideal, self.multiplicity, self.volume = ideal, multiplicity, volume
        self.is_low = np.arange(ideal.size) < reach
        self.all, self.controls, self.departures = _Batches(), _Batches(), _Batches()
        self.on_samples = _Batches()

    def add(self, found: Array, control: Array, departure: Array | None, whole: bool) -> None:
        self.all.add(found * self.is_low)
        self.controls.add(control * self.is_low)
        if departure is not None:
            self.departures.add(departure * self.is_low)
        if whole and not self.is_low.all():
            self.on_samples.add(found)

    def row(self) -> Row:
        mean, deviations, control = self.all.mean, self.all.deviations, self.controls.mean
        # Where the mask hides a mode, less of the control is taken, so no window goes negative.
        weight = ratio(mean[0, 0], control, 0).clip(0, 1)
        mean[0, 0] -= weight * (control - self.ideal)
        deviations[:, 0, 0] -= weight * self.controls.deviations
        tail = None
        if self.on_samples.count:  # per unit of the low modes' sum, which shares its randomness
            whole, spread = self.on_samples.mean, self.on_samples.deviations
            low_sum, true_sum = whole[0, 0] @ self.is_low, mean[0, 0].sum()
            shape = ratio(whole * ~self.is_low, low_sum, 0)
            spread = spread * ~self.is_low - np.multiply.outer(spread[:, 0, 0] @ self.is_low, shape)
            tail = Estimate(shape * true_sum, spread, self.on_samples.count)
        departure = self.departures.mean if self.departures.count else None
        low = Estimate(mean, deviations, self.all.count)
        return Row(low, tail, departure, self.multiplicity, self.volume)
