"""Fitting models to a spectrum through its windows."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._base.arrays import Array
from ..._base.errors import InputError
from ..._base.samples import as_samples, check_number
from ..._base.types import ModelLike
from ..._core import fitting
from ..._results.fit import Fit
from ..._results.spectrum import Spectrum, known_unit
from ..pipeline import Pipeline
from .covariance import ModelErrors, plain_power

Model = Callable[[Array], Array]

_SLOPE_STEP = 0.125  # of the anchors of a model whose shape is fitted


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
    data, own = plain_power(spectrum), spectrum.covariance * np.outer(bias, bias)
    size = np.maximum(np.abs(data), np.sqrt(own.diagonal()))[use]
    errors = ModelErrors(pipeline, spectrum)
    windows, template = errors.windows, None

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
        seen = np.abs(windows[use] @ (fixed := template))
        if not seen.any():
            raise InputError("the template has no power at the fitted scales: check it")
        guess, names, pivot = [np.median(size[seen > 0] / seen[seen > 0])], ("amplitude",), None

        def on_modes(p: Array) -> Array:
            return p[0] * fixed

    first = as_samples(guess if start is None else start, "start").flat()
    if first.gaps is not None or first.values.size != len(names):
        raise InputError(f"start must hold {len(names)} finite values: {', '.join(names)}")

    def anchor_at(p: Array) -> Array:
        if template is None:
            return errors.anchor(on_modes(p), _SLOPE_STEP)
        return np.ldexp(template, round(np.log2(abs(p[0]) or 1)))

    anchors: list[Array] = []
    scatter = np.empty(len(spectrum))

    def spread(p: Array) -> fitting.Spread:
        values = on_modes(p)
        if covariance is not None:
            matrix, precise = np.asarray(covariance, float), False
        else:
            anchors[:] = anchors or [anchor_at(p)]
            matrix, precise = errors.best(values, anchors[0])
        matrix = matrix + np.diag(statistic.window_error(values) ** 2)
        scatter[:] = np.sqrt(matrix.diagonal())
        return fitting.Spread(matrix[np.ix_(use, use)], precise)

    def predict(p: Array) -> Array:
        try:
            return windows[use] @ on_modes(p)
        except InputError:  # a trial step has left the model's domain, and is rejected
            return np.full(use.sum(), np.nan)

    initial = first.values.astype(float)
    on_modes(initial)  # a fault here is the user's
    rough = fitting.Spread(np.diag(np.maximum(own.diagonal()[use], (0.1 * size) ** 2)))
    best = fitting.fit(data[use], predict, initial, initial, lambda _: rough)[0]
    # An anchor is costly, so it moves only once: from the rough fit to the first proper one.
    for _ in range(2):
        best, spreads, chi2, dof = fitting.fit(data[use], predict, initial, best, spread)
        if not anchors or np.array_equal(anchors.pop(), anchor_at(best)):
            break
    return Fit(names, best, spreads, chi2, dof, windows @ on_modes(best), pivot, spectrum, scatter)
