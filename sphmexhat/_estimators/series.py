"""The estimator on unevenly sampled time series."""

import math
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from .._base.arrays import Array, digest
from .._base.errors import InputError, warn
from .._base.limits import cache_budget, whole_number
from .._base.samples import (
    Samples,
    as_samples,
    as_weights,
    cartesian_sigma,
    check_choice,
    check_epsilon,
    either,
    in_unit,
    is_path,
)
from .._base.units import NONE, Unit
from .._core.measurement import Setup
from .._core.operator import MaskedFilter
from .._geometry.series.geometry import NEIGHBOURHOOD, SeriesGeometry
from .._io.curves import read_light_curve
from .._results.spectrum import Spectrum
from .base import CallOptions, Estimator, split_options
from .series_inputs import converted_fluxes, load_times

NORMS = ("two-sided", "one-sided", "fractional-rms")
_MOST_EPSILON = 0.01  # the paper's normalisation is off by about epsilon


class SeriesOptions(CallOptions, total=False):
    """The options of `SeriesEstimator`, and those of its call."""

    k: Any
    sigma: Any
    min_neighbours: int
    norm: str
    magnitudes: bool
    k_max: Any
    epsilon: float
    cache: Any
    progress: bool


def _tightest_span(times: Array, count: int) -> Array:
    """The length of every run of `count` + 1 distinct times."""
    count = min(count, times.size - 1)
    return (times[count:] - times[:-count]) / count


class SeriesEstimator(Estimator):
    """Spectra of light curves that share their times.

    Parameters
    ----------
    time
        Numbers, a Quantity or an astropy Time, in any order and perhaps repeated.
    k, sigma
        The scales: frequencies or widths. Bare numbers are in the unit of `time`.
    min_neighbours
        A point counts toward a scale only with this many others within 4 sigma.
    norm
        "two-sided", "one-sided" (twice that) or "fractional-rms" (one-sided, over the squared
        mean). Models and simulations use the same convention.
    magnitudes
        Convert the data and their errors from magnitudes m to fluxes 10^(-0.4 m).
    k_max
        Models have no power above this frequency, so it sets how much aliasing `expected`
        shows. The default is the Nyquist frequency of the densest seven times.
    epsilon, cache, progress
        As in `SkyEstimator`.
    """

    def __init__(
        self,
        time: Any,
        *,
        k: Any = None,
        sigma: Any = None,
        min_neighbours: int = 6,
        norm: str = "two-sided",
        magnitudes: bool = False,
        k_max: Any = None,
        epsilon: float = 1e-3,
        cache: Any = None,
        progress: bool = False,
    ) -> None:
        loaded, neighbours = load_times(time), whole_number(min_neighbours, "min_neighbours", 0)
        valid = np.ones(loaded.values.size, bool) if loaded.gaps is None else ~loaded.gaps
        start = loaded.values[valid].min() if valid.any() else 0
        times = np.where(valid, loaded.values.astype(np.result_type(start, np.int64)) - start, 0.0)
        distinct = np.unique(times)
        if valid.sum() <= neighbours or distinct.size < 2:
            raise InputError(
                f"the curve has {valid.sum()} valid points at {distinct.size} times: it needs more "
                f"than min_neighbours={neighbours}, at two or more times"
            )
        unit: Unit = loaded.unit or NONE
        # By default, down to the scale at which a quarter of the points count.
        typical = np.quantile(_tightest_span(distinct, max(neighbours, 6)), 0.25)
        narrowest = 1.05 * typical * max(neighbours, 6) / (2 * NEIGHBOURHOOD)
        default = 2 / distinct[-1], 1 / (math.sqrt(2) * math.pi * narrowest)
        self._order = np.argsort(times, kind="stable")
        series = SeriesGeometry(
            as_weights(Samples(valid[self._order]), None, float),
            cartesian_sigma(k, sigma, unit, default),
            check_epsilon(epsilon, _MOST_EPSILON),
            1,
            times[self._order],
            neighbours,
            0.5 / _tightest_span(distinct, 6).min(),
        )
        cycles = series.k * distinct[-1]
        if (outside := series.k[(cycles < 1e-4) | (cycles > 1e13)]).size:
            raise InputError(
                f"k = {outside[0]:.4g} is far outside what a curve of length {distinct[-1]:.4g} "
                "holds: check its unit and that of the times"
            )
        series.k_max = float(max(series.k_max, series.k.max()))
        if k_max is not None:
            series.k_max = float(in_unit(k_max, unit**-1, "k_max")[0])
            if not series.k.max() * (1 - 1e-9) <= series.k_max < np.inf:
                raise InputError(f"k_max={k_max!r} must be finite, and no lower than any scale's k")
        self._volume_unit = unit
        options = {
            "min_neighbours": neighbours,
            "norm": check_choice(norm, "norm", NORMS),
            "magnitudes": bool(magnitudes),
            "k_max": series.k_max,
            "epsilon": series.epsilon,
            "times_digest": digest(series.times),
        }
        # A one-sided spectrum is one that the data show at half its value.
        transfer = np.full((2, series.modes.size), 1 if norm == NORMS[0] else math.sqrt(0.5))
        setup = Setup(MaskedFilter(series, cache_budget(cache)), transfer, progress)
        super().__init__(setup, series.sigma * unit, options)

    def _rows(self, data: Any, name: str) -> Samples:
        """One value a time, in the order given."""
        samples = as_samples(data, name)
        if samples.values.shape != self._order.shape:
            raise InputError(
                f"{name} has shape {samples.values.shape}, and time {self._order.shape}: give one "
                "value for each time"
            )
        return samples

    def _load(self, data: Any, name: str) -> Samples:
        samples = self._rows(data, name)
        gaps = None if samples.gaps is None else samples.gaps[self._order]
        return Samples(samples.values[self._order], gaps, samples.unit)

    def _unflatten(self, field: Array) -> Array:
        return field[np.argsort(self._order)]

    def _converted(self, data: Any, noise: Any, name: str) -> tuple[Samples, Any]:
        """Data and their variance as fluxes, and as fractions of the mean, if that is asked for."""
        samples = self._rows(data, name)
        magnitudes, fractional = self._options["magnitudes"], self._options["norm"] == NORMS[2]
        if not (magnitudes or fractional):
            return samples, noise
        variance = None
        if noise is not None:
            given = as_samples(noise, "noise").to(samples.unit and samples.unit**2, "noise")
            variance = (self._rows(given, "noise") if given.values.ndim else given).filled(np.nan)
        kept = self._unflatten(self._geometry.weights) > 0
        return converted_fluxes(samples, variance, kept, name, magnitudes, fractional)

    def __call__(self, data: Any, error: Any = None, **options: Unpack[CallOptions]) -> Spectrum:
        """Measure a spectrum. `error` holds error bars, whose noise is subtracted exactly.

        The other options are those of `SkyEstimator.__call__`.
        """
        samples, noise = self._rows(data, "flux"), options.get("noise")
        if error is not None:
            if noise is not None:
                raise InputError("both error and noise are given: choose one")
            bars = as_samples(error, "error").to(samples.unit, "error")
            if bars.values.ndim:
                self._rows(bars, "error")
                lost = (
                    0
                    if bars.gaps is None
                    else (bars.gaps & np.isfinite(samples.filled(np.nan))).sum()
                )
                if lost:
                    warn(f"{lost} points have no error bar, and are left out")
                samples = replace(samples, gaps=either(samples.gaps, bars.gaps))
            sizes = np.where(
                False if samples.gaps is None else samples.gaps, 0, bars.filled(np.nan)
            )
            if (sizes < 0).any():
                raise InputError(
                    "error has negative values: give their sizes, or NaN to drop a point"
                )
            noise = sizes.astype(float) ** 2
        if options.get("other") is not None:
            theirs = noise if options.get("other_noise") is None else options["other_noise"]
            options["other"], options["other_noise"] = self._converted(
                options["other"], theirs, "other"
            )
        samples, options["noise"] = self._converted(samples, noise, "flux")
        return super().__call__(samples, **options)

    def filtered(self, data: Any) -> np.ma.MaskedArray:
        """[scale, time]: the filtered curve S, masked where a point does not count."""
        return super().filtered(self._converted(data, None, "flux")[0])


def series_spectrum(
    time: Any, flux: Any = None, error: Any = None, **options: Unpack[SeriesOptions]
) -> Spectrum:
    """The power spectrum of an unevenly sampled light curve.

    Parameters
    ----------
    time, flux, error
        Arrays or Quantities; or only a path, which `read_light_curve` reads. Error bars are
        optional, and their noise is subtracted.
    **options
        Those of `SeriesEstimator` (`k`, `min_neighbours`, `norm`, ...) and of its call
        (`theory`, `other`, `debias`).
    """
    if is_path(time) and flux is None:
        time, flux, listed = read_light_curve(time, magnitudes=options.get("magnitudes", False))
        error = listed if error is None else error
    build, call = split_options(dict(options))
    return SeriesEstimator(time, **build)(flux, error, **call)
