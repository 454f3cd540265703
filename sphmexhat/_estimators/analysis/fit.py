"""Fitting models to a spectrum through its windows."""

import inspect
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._base.arrays import Array, ratio
from ..._base.errors import InputError
from ..._base.samples import as_samples, check_number
from ..._base.types import ModelLike
from ..._core import fitting
from ..._core.error_model import ErrorModel
from ..._core.fiducial import DATA_STEP, rounded, with_shared_e
from ..._results.fit import Fit
from ..._results.spectrum import Spectrum
from ..pipeline import Pipeline, Theory
from .covariance import fiducial_of, theory_model
from .inferred import without_leak
from .recall import Recalled, recall

_SLOPE_STEP = 0.125  # of the fiducial spectra of a model whose shape is fitted


class _Family(NamedTuple):
    """A model with parameters."""

    names: tuple[str, ...]
    guess: Sequence[float]
    at: Callable[[Array], Theory]
    is_template: bool = False
    pivot: float | None = None


def _parameter_names(function: Callable[..., Any], count: int) -> tuple[str, ...]:
    try:
        names = inspect.getfullargspec(inspect.unwrap(function)).args[
            1 + inspect.ismethod(function) :
        ]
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


def _family(
    recalled: Recalled, spectrum: Spectrum, use: Array, model: Any, start: Any, pivot: float | None
) -> _Family:
    pipeline, units = recalled.pipeline, recalled.origin.model_units(recalled.pipeline)
    size = np.maximum(np.abs(spectrum.power), spectrum.error)[use]
    if isinstance(model, str) and model == "powerlaw":
        if len(pipeline.components.pairs) > 1:
            raise InputError(
                "each spectrum has its own power law: fit an amplitude, or in Python a function"
            )
        x = np.log(spectrum.k[use])
        at = np.exp(x.mean()) if pivot is None else check_number(pivot, "pivot", 1e-300, 1e300)
        slope = np.polyfit(x, np.log(size), 1)[0] if np.ptp(x) > 0 and size.all() else 0.0
        level = np.mean(size * (spectrum.k[use] / at) ** -slope)
        return _Family(
            ("amplitude", "slope"),
            [level, slope if abs(slope) > 0.1 else 0.0],
            lambda p: pipeline.theory(lambda k: p[0] * (k / at) ** p[1], units),
            pivot=float(at),
        )
    if callable(model) and start is not None:
        names = _parameter_names(model, np.size(start))
        return _Family(names, [], lambda p: pipeline.theory(lambda k: model(k, *p), units))
    windows = pipeline.statistic.windows
    try:
        template = pipeline.theory(model, units, windows)
    except TypeError as error:
        raise InputError(f"a function with parameters needs start=: {error}") from error
    if not (seen := np.abs(recalled.gathered(windows @ template.values))[use]).any():
        if spectrum.theory is not None and not np.nan_to_num(spectrum.theory).any():
            return _Family((), [], lambda _: template, True)  # a null test
        raise InputError("the template has no power at the fitted scales: check it")
    shares = ratio(seen, size, 0)  # so that rows which the template leaves empty do not count
    guess = [float(ratio(shares.sum(), shares @ shares, 0))]
    return _Family(
        ("amplitude",), guess, lambda p: template._replace(values=p[0] * template.values), True
    )


class _Errors:
    """The covariance of the plain power, as it follows the model that is fitted."""

    def __init__(self, recalled: Recalled, family: _Family, use: Array) -> None:
        self.recalled, self.family, self.data = recalled, family, recalled.data
        self.statistic = recalled.pipeline.statistic
        self.is_exact = recalled.origin.is_exact or not self.statistic.decoupled
        self.fiducial: ErrorModel | None = None
        self._inferred = False
        # The model does not give the power of a map whose own spectra are not fitted, as it may
        # have noise of its own. In a null test it may have any power down to none.
        pipeline, origin = recalled.pipeline, recalled.origin
        names = np.array(
            [pipeline.fields[output.field].name for output in pipeline.components.outputs]
        )
        fitted = itertools.compress(origin.pairs, map(np.any, np.split(use, len(origin.pairs))))
        own = np.isin(names, [names[i] for i, j in fitted if names[i] == names[j]])
        self.follows = ((names[:, None] != names) | own) & (not origin.is_null)

    def model_at(self, point: Array) -> ErrorModel:
        given = theory_model(self.statistic, self.family.at(point), self.data.noises, True)
        given = replace(given, from_theory=given.from_theory & self.follows)
        if not (given.from_theory.all() or self._inferred):
            self.data = without_leak(self.statistic, self.data)
            self._inferred = True
        return self.data.replaced(given)

    def fiducial_at(self, point: Array) -> ErrorModel:
        model = self.model_at(point)
        if not self.family.is_template:
            step = _SLOPE_STEP if model.from_theory.all() else DATA_STEP
            return with_shared_e(self.statistic, rounded(self.statistic, model, step), model)
        if model.from_theory.all():  # at a power of two, so that similar maps share the work
            model = self.model_at(2.0 ** np.round(np.log2(np.where(point == 0, 1, np.abs(point)))))
        return fiducial_of(self.statistic, model)

    def __call__(self, point: Array) -> fitting.Spread:
        model = self.model_at(point)
        if not self.is_exact:
            return fitting.Spread(self.statistic.counted_covariance(model))
        self.fiducial = self.fiducial or self.fiducial_at(point)
        found = self.recalled.pipeline.exact_errors.near(model, self.fiducial)
        return fitting.Spread(found.matrix, found.whole)

    def has_moved(self, point: Array) -> bool:
        """Whether another fiducial model is nearer to this point. If so, it is used from now on."""
        last, self.fiducial = self.fiducial, self.fiducial and self.fiducial_at(point)
        return bool(
            last and self.fiducial and not np.allclose(last.spectra, self.fiducial.spectra, 1e-6, 0)
        )


def _starting_values(family: _Family, start: Any) -> Array:
    if not family.names and start is None:
        return np.empty(0)
    first = as_samples(family.guess if start is None else start, "start").flat()
    if first.gaps is not None or first.values.size != len(family.names):
        raise InputError(
            f"start must hold {len(family.names)} finite values: {', '.join(family.names)}"
        )
    return first.values.astype(float)


def fit_spectrum(
    pipeline: Pipeline,
    spectrum: Spectrum,
    model: ModelLike,
    *,
    start: Sequence[float] | None = None,
    pivot: float | None = None,
    use: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
    noise: Any = None,
    other_noise: Any = None,
) -> Fit:
    """See `Estimator.fit`."""
    recalled = recall(pipeline, spectrum, noise, other_noise, needs_noise=covariance is None)
    statistic, gathered = recalled.pipeline.statistic, recalled.gathered
    correction = recalled.origin.correction
    use = _selection(spectrum, use)
    if covariance is not None and np.shape(covariance) != spectrum.covariance.shape:
        raise InputError(f"covariance must have shape {spectrum.covariance.shape}, by scale")
    family = _family(recalled, spectrum, use, model, start, pivot)
    initial = _starting_values(family, start)
    # A fault in the model here is the user's.
    if not (
        use := use & np.isfinite(gathered(recalled.pipeline.rows_given(family.at(initial))))
    ).any():
        raise InputError("the model gives none of the spectra that are to be fitted: add them")
    windows, beyond = statistic.windows, recalled.beyond
    errors, scatter = _Errors(recalled, family, use), np.empty(len(spectrum))

    def as_passed(matrix: Array) -> Array:
        """A covariance of the plain power, for the spectrum as it was selected and debiased."""
        matrix = (
            matrix
            if correction is None
            else correction.applied(correction.applied(np.nan_to_num(matrix)).T)
        )
        return gathered(gathered(matrix).T)

    def spread(point: Array) -> fitting.Spread:
        extra = np.diag(statistic.window_error(family.at(point).values) ** 2)
        if covariance is None:
            matrix, precise = errors(point)
            matrix = as_passed(matrix + extra)
        else:
            matrix, precise = np.asarray(covariance, float) + as_passed(extra), False
        scatter[:] = np.sqrt(matrix.diagonal())
        return fitting.Spread(matrix[np.ix_(use, use)], precise)

    def predict(point: Array) -> Array:
        try:
            plain = windows @ family.at(point).values + beyond
        except InputError:  # a trial step has left the model's domain, and is rejected
            return np.full(use.sum(), np.nan)
        return gathered(plain if correction is None else correction(np.nan_to_num(plain)))[use]

    power, size = spectrum.power[use], np.maximum(np.abs(spectrum.power), spectrum.error)[use]
    rough = fitting.whitening(np.diag(np.maximum(spectrum.error[use], 0.1 * size) ** 2))
    best = fitting.solve(power, predict, initial, initial, rough)[0] if initial.size else initial
    best, spreads, chi2, dof = fitting.fit(power, predict, initial, best, spread)
    if errors.has_moved(best):  # a fiducial model is costly, so it moves only once
        best, spreads, chi2, dof = fitting.fit(power, predict, initial, best, spread)
    plain = windows @ family.at(best).values + beyond
    shown = plain if correction is None else correction(np.nan_to_num(plain))
    return Fit(
        family.names,
        best,
        spreads,
        chi2,
        dof,
        gathered(plain),
        family.pivot,
        spectrum,
        scatter * np.abs(1 if spectrum.bias is None else spectrum.bias),
        errors_used="given" if covariance is not None else "exact" if errors.is_exact else "quick",
        used=use,
        predicted=gathered(shown),
    )
