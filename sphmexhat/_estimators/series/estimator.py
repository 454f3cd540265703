"""The estimator on unevenly sampled time series."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Literal, cast

import numpy as np
from numpy.typing import ArrayLike

from ..._base.arrays import Array, digest
from ..._base.errors import InputError, warn
from ..._base.limits import cache_budget, whole_number
from ..._base.samples import (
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
from ..._base.types import (
    MapLike,
    ModelLike,
    NoiseLike,
    QuantityLike,
    SizeLike,
)
from ..._base.units import NONE, Unit
from ..._geometry.series.geometry import NEIGHBOURHOOD, SeriesGeometry
from ..._io.curves import read_light_curve
from ..._results.spectrum import Spectrum
from ..base import Estimator
from ..options import ONE_OFF_CACHE, documented, options_in, split_options
from ..pipeline import FieldSpec, Pipeline
from .inputs import converted_fluxes, load_times

NORMS = ("two-sided", "one-sided", "fractional-rms")
_MOST_EPSILON = 0.01  # the paper's normalisation is off by about epsilon


def _tightest_span(times: Array, count: int) -> Array:
    """The length of every run of `count` + 1 distinct times."""
    count = min(count, times.size - 1)
    return (times[count:] - times[:-count]) / count


class SeriesPipeline(Pipeline):
    order: Array
    """What sorts the rows by time."""

    def rows(self, data: Any, name: str) -> Samples:
        """One value a time, in the order given."""
        samples = as_samples(data, name)
        if samples.values.shape != self.order.shape:
            raise InputError(
                f"{name} has shape {samples.values.shape}, and time {self.order.shape}: give one "
                "value for each time"
            )
        return samples

    def load(self, data: Any, name: str) -> Samples:
        samples = self.rows(data, name)
        gaps = None if samples.gaps is None else samples.gaps[self.order]
        return Samples(samples.values[self.order], gaps, samples.unit)

    def unflatten(self, field: Array) -> Array:
        return field[np.argsort(self.order)]

    def converted(self, data: Any, noise: Any, name: str) -> tuple[Samples, Any]:
        """Data and their variance as fluxes, and as fractions of the mean, if that is asked for."""
        samples = self.rows(data, name)
        magnitudes, fractional = self.options["magnitudes"], self.options["norm"] == NORMS[2]
        if not (magnitudes or fractional):
            return samples, noise
        variance = None
        if noise is not None:
            given = as_samples(noise, "noise").to(samples.unit and samples.unit**2, "noise")
            variance = (self.rows(given, "noise") if given.values.ndim else given).filled(np.nan)
        kept = self.unflatten(self.geometry.weights) > 0
        return converted_fluxes(samples, variance, kept, name, magnitudes, fractional)


@documented
class SeriesEstimator(Estimator):
    """Spectra of light curves that share their times.

    Parameters
    ----------
    time
        Numbers, a Quantity or an astropy Time, in any order and perhaps repeated.
    {series}
    {work}

    Examples
    --------
    >>> import numpy as np, sphmexhat as smh
    >>> rng = np.random.default_rng(0)
    >>> time = np.sort(rng.uniform(0, 100, 500))
    >>> flux = np.sin(2 * np.pi * 0.1 * time) + rng.normal(0, 0.1, 500)
    >>> est = smh.SeriesEstimator(time, k=[0.02, 0.1, 0.5])
    >>> int(est(flux, 0.1).power.argmax())
    1
    """

    pipeline: SeriesPipeline

    def __init__(
        self,
        time: ArrayLike,
        *,
        k: QuantityLike | None = None,
        sigma: QuantityLike | None = None,
        min_neighbours: int = 6,
        norm: Literal["two-sided", "one-sided", "fractional-rms"] = "two-sided",
        magnitudes: bool = False,
        k_max: QuantityLike | None = None,
        epsilon: float = 1e-3,
        cache: SizeLike | None = None,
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
        order = np.argsort(times, kind="stable")
        series = SeriesGeometry(
            as_weights(Samples(valid[order]), None, float),
            cartesian_sigma(k, sigma, unit, default),
            check_epsilon(epsilon, _MOST_EPSILON),
            1,
            times[order],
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
        options = {
            "min_neighbours": neighbours,
            "norm": check_choice(norm, "norm", NORMS),
            "magnitudes": bool(magnitudes),
            "k_max": series.k_max,
            "epsilon": series.epsilon,
            "times_digest": digest(series.times),
        }
        # A one-sided spectrum is one that the data show at half its value.
        transfer = np.full(series.modes.size, 1 if norm == NORMS[0] else math.sqrt(0.5))
        fields, budget = [FieldSpec("the data", series, transfer)], cache_budget(cache)
        self.pipeline = SeriesPipeline(
            fields, series.sigma * unit, options, budget, volume_unit=unit, progress=progress
        )
        self.pipeline.order = order

    @documented
    def __call__(
        self,
        data: MapLike,
        error: ArrayLike | None = None,
        *,
        other: MapLike | None = None,
        noise: NoiseLike | None = None,
        other_noise: NoiseLike | None = None,
        theory: ModelLike | None = None,
        debias: bool = False,
        exact_errors: bool = False,
    ) -> Spectrum:
        """Measure a spectrum.

        Parameters
        ----------
        data, error
            The fluxes, and their error bars, whose noise is subtracted exactly.
        {call}
        """
        pipeline = self.pipeline
        samples = pipeline.rows(data, "flux")
        if error is not None:
            if noise is not None:
                raise InputError("both error and noise are given: choose one")
            bars = as_samples(error, "error").to(samples.unit, "error")
            if bars.values.ndim:
                pipeline.rows(bars, "error")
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
        if other is not None:
            theirs = noise if other_noise is None else other_noise
            other, other_noise = pipeline.converted(other, theirs, "other")
        samples, noise = pipeline.converted(samples, noise, "flux")
        return super().__call__(
            samples,
            other=other,
            noise=noise,
            other_noise=other_noise,
            theory=theory,
            debias=debias,
            exact_errors=exact_errors,
        )

    def filtered(self, data: MapLike) -> np.ma.MaskedArray:
        """[scale, time]: the filtered curve S, masked where a point does not count."""
        return super().filtered(self.pipeline.converted(data, None, "flux")[0])


@documented
def series_spectrum(
    time: MapLike,
    flux: ArrayLike | None = None,
    error: ArrayLike | None = None,
    *,
    other: MapLike | None = None,
    noise: NoiseLike | None = None,
    other_noise: NoiseLike | None = None,
    theory: ModelLike | None = None,
    debias: bool = False,
    exact_errors: bool = False,
    k: QuantityLike | None = None,
    sigma: QuantityLike | None = None,
    min_neighbours: int = 6,
    norm: Literal["two-sided", "one-sided", "fractional-rms"] = "two-sided",
    magnitudes: bool = False,
    k_max: QuantityLike | None = None,
    epsilon: float = 1e-3,
    cache: SizeLike | None = ONE_OFF_CACHE,
    progress: bool = False,
) -> Spectrum:
    """The power spectrum of an unevenly sampled light curve.

    Parameters
    ----------
    time, flux, error
        Arrays or Quantities; or only a path, which `read_light_curve` reads. Error bars are
        optional, and their noise is subtracted.
    {call}
    {series}
    {work}

    Examples
    --------
    >>> import numpy as np, sphmexhat as smh
    >>> rng = np.random.default_rng(0)
    >>> time = np.sort(rng.uniform(0, 100, 500))
    >>> flux = np.sin(2 * np.pi * 0.1 * time) + rng.normal(0, 0.1, 500)
    >>> spec = smh.series_spectrum(time, flux, 0.1, k=[0.02, 0.1, 0.5])
    >>> float(spec.k[spec.power.argmax()].round(2))
    0.1
    """
    build, call = split_options(options_in(locals(), "time", "flux", "error"))
    if is_path(time) and flux is None:
        time, flux, listed = read_light_curve(time, magnitudes=magnitudes)
        error = listed if error is None else error
    return SeriesEstimator(cast(ArrayLike, time), **build)(cast(ArrayLike, flux), error, **call)
