"""Fitting models to a spectrum through its windows."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Array, ratio
from .._base.errors import InputError
from .._base.samples import as_samples, check_number
from .._base.types import ModelLike
from .._core import fitting
from .._core.components import autos
from .._core.noise import NoiseMoments
from .._core.statistic import Statistic
from .._results.fit import Fit
from .._results.spectrum import Spectrum, known_unit
from .pipeline import Pipeline

Model = Callable[[Array], Array]


def _parameter_names(function: Callable[..., Any], count: int) -> tuple[str, ...]:
    try:
        names = inspect.getfullargspec(function).args[1 + inspect.ismethod(function) :]
    except TypeError:
        names = []
    return tuple(names[:count] if len(names) >= count else (f"p{i}" for i in range(count)))


def _selection(spectrum: Spectrum, use: Any) -> Array:
    use = spectrum.reliable if use is None else np.asarray(use)
    if use.dtype != bool or use.shape != spectrum.k.shape:
        raise InputError(f"use must hold one boolean for each of the {len(spectrum)} scales")
    if not (use := use & np.isfinite(spectrum.power)).any():
        raise InputError("no scale is left to fit: measure reliable scales, or choose with use=")
    return use


def _recorded_noise(statistic: Statistic, spectrum: Spectrum) -> NoiseMoments:
    """The noise of a measurement, from what its result says of it."""
    norm = statistic.norm
    noise = NoiseMoments.zeros(*norm.shape[1:])
    if spectrum.noise is not None:
        noise.mean[:] = autos(norm) * spectrum.noise
    if (uneven := spectrum.meta.get("noise_unevenness")) is not None:
        *shifts, spread = np.array(uneven, float)
        noise.shift[[0, -1]], noise.spread[0, -1] = shifts * norm[0, -1], spread * norm[0, -1] ** 2
    return statistic.with_excess(noise, np.array(spectrum.meta.get("excess_power", 0), float))


class _ModelCovariance:
    """The covariance of a spectrum, with its noise, if a model were true."""

    def __init__(self, statistic: Statistic, spectrum: Spectrum) -> None:
        self.statistic, self.noise = statistic, _recorded_noise(statistic, spectrum)
        self._exact: Array | None = None

    def __call__(self, model: Array, signal: Array) -> Array:
        statistic = self.statistic
        counted = statistic.model_covariance(model, signal, self.noise)
        size = np.outer(error := np.sqrt(counted.diagonal()), error)
        if self._exact is None:  # it is slow: take it for the first model, then only rescale it
            observed, factors = (
                np.abs(statistic.observed(model)[0, -1]),
                statistic.bank.filters[0].factors,
            )
            exact = statistic.geometry.exact_covariance(factors, observed, self.noise.mean)
            if exact is None:
                return counted
            self._exact = ratio(statistic.normalise_covariance(exact), size)
        return self._exact * size


def fit_spectrum(
    pipeline: Pipeline,
    spectrum: Spectrum,
    model: ModelLike,
    start: Sequence[float] | None,
    pivot: float | None,
    use: ArrayLike | None,
    covariance: ArrayLike | None,
) -> Fit:
    """See `Estimator.fit`."""
    pipeline = pipeline.that_measured(spectrum)
    statistic, unit = pipeline.statistic(spectrum.meta["cross"]), known_unit(spectrum)
    use = _selection(spectrum, use)
    if covariance is not None and np.shape(covariance) != spectrum.covariance.shape:
        raise InputError(f"covariance must have shape {spectrum.covariance.shape}, by scale")
    bias = np.ones(len(spectrum)) if spectrum.bias is None else spectrum.bias
    data, own = spectrum.power * bias, spectrum.covariance * np.outer(bias, bias)
    size = np.maximum(np.abs(data), np.sqrt(own.diagonal()))[use]
    windows = statistic.windows

    on_modes: Model
    if isinstance(model, str) and model == "powerlaw":
        x = np.log(spectrum.k[use])
        at = np.exp(x.mean()) if pivot is None else check_number(pivot, "pivot", 1e-300, 1e300)
        slope = np.polyfit(x, np.log(size), 1)[0] if np.ptp(x) > 0 and size.all() else 0.0
        level = np.mean(size * (spectrum.k[use] / at) ** -slope)
        guess, pivot = [level, slope if abs(slope) > 0.1 else 0.0], float(at)
        names: tuple[str, ...] = ("amplitude", "slope")

        def on_modes(p: Array) -> Array:
            return pipeline.model(lambda k: p[0] * (k / at) ** p[1], unit)

    elif callable(model) and start is not None:
        guess, names, pivot = [], _parameter_names(model, np.size(start)), None

        def on_modes(p: Array) -> Array:
            return pipeline.model(lambda k: model(k, *p), unit)

    else:
        try:
            template = pipeline.model(model, unit, windows)
        except TypeError as error:
            raise InputError(f"a function with parameters needs start=: {error}") from error
        seen = np.abs(windows[use] @ template)
        if not seen.any():
            raise InputError("the template has no power at the fitted scales: check it")
        guess, names, pivot = [np.median(size[seen > 0] / seen[seen > 0])], ("amplitude",), None

        def on_modes(p: Array) -> Array:
            return p[0] * template

    first = as_samples(guess if start is None else start, "start").flat()
    if first.gaps is not None or first.values.size != len(names):
        raise InputError(f"start must hold {len(names)} finite values: {', '.join(names)}")

    predicted, pairs = _ModelCovariance(statistic, spectrum), np.ix_(use, use)

    def spread(p: Array) -> Array:
        values = on_modes(p)
        signal = windows @ values
        base = predicted(values, signal) if covariance is None else np.asarray(covariance, float)
        return (base + statistic.window_covariance(values, signal))[pairs]

    best, errors, chi2, dof = fitting.fit(
        data[use],
        lambda p: windows[use] @ on_modes(p),
        first.values.astype(float),
        np.diag(np.maximum(own.diagonal()[use], (0.1 * size) ** 2)),
        spread,
    )
    return Fit(names, best, errors, chi2, dof, windows @ on_modes(best), pivot)
