"""Fitting models to a spectrum through its windows."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table
from scipy.special import chdtrc

from .._base.arrays import Array, ratio
from .._base.errors import InputError
from .._base.samples import as_samples, check_number
from .._core import fitting
from .._core.measurement import Setup
from .._results.base import Result
from .._results.spectrum import Spectrum

if TYPE_CHECKING:
    from .base import Estimator

Model = Callable[[Array], Array]


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """A fitted model.

    Attributes
    ----------
    names, parameters, errors, covariance
        By parameter.
    chi2, dof, probability
        The minimum, its degrees of freedom, and the chance of a larger value.
    expected
        [scale]: the model as the estimator sees it, with the mask's bias.
    pivot
        The k at which a power law has its amplitude.
    """

    names: tuple[str, ...]
    parameters: Array
    covariance: Array
    chi2: float
    dof: int
    expected: Array
    pivot: float | None

    @property
    def errors(self) -> Array:
        return np.sqrt(self.covariance.diagonal())

    @property
    def probability(self) -> float:
        return float(chdtrc(self.dof, self.chi2)) if self.dof else float("nan")

    def to_table(self) -> Table:
        """One row a parameter."""
        columns = {"parameter": self.names, "value": self.parameters, "error": self.errors}
        names = ("chi2", "dof", "probability", "pivot")
        return Table(columns, meta={name: getattr(self, name) for name in names})

    def _stored(self) -> Table:
        table = self.to_table()
        table["covariance"] = self.covariance
        table.meta["expected"] = self.expected.tolist()
        return table

    def _title(self) -> str:
        pivot = "" if self.pivot is None else f"; pivot k = {self.pivot:.4g}"
        return (
            f"chi2 = {self.chi2:.4g} for {self.dof} dof, probability {self.probability:.3g}{pivot}"
        )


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


class _ModelCovariance:
    """The covariance of a spectrum, with its noise, if a model were true."""

    def __init__(self, setup: Setup, spectrum: Spectrum) -> None:
        self.setup, self.cross = setup, spectrum.meta["cross"]
        self.norms = setup.norms(self.cross)
        self.noise = self.norms * (0 if spectrum.noise is None else spectrum.noise)
        if self.cross:
            self.noise[1:] = self.norms[1:] * np.array(spectrum.meta["excess_power"], float)
        unevenness = np.array(spectrum.meta.get("noise_unevenness", 0), float)
        self.unevenness = unevenness * setup.unevenness_scale(self.cross)
        self._exact: Array | None = None

    def __call__(self, model: Array, signal: Array) -> Array:
        setup = self.setup
        counted = setup.model_covariance(model, signal, self.noise, self.unevenness, self.cross)
        size = np.outer(error := np.sqrt(counted.diagonal()), error)
        if self._exact is None:  # it is slow: take it for the first model, then only rescale it
            observed = np.abs(model) * setup.beams(self.cross)[0]
            exact = setup.geometry.exact_covariance(setup.operator, observed, self.noise)
            if exact is None:
                return counted
            self._exact = ratio(exact / np.outer(self.norms[0], self.norms[0]), size)
        return self._exact * size


def fit_spectrum(
    estimator: "Estimator",
    spectrum: Spectrum,
    model: Any,
    start: Sequence[float] | None,
    pivot: float | None,
    use: Any,
    covariance: Any,
) -> Fit:
    """See `Estimator.fit`."""
    setup, cross, unit = estimator._setup, spectrum.meta["cross"], estimator._unit_of(spectrum)
    use = _selection(spectrum, use)
    if covariance is not None and np.shape(covariance) != spectrum.covariance.shape:
        raise InputError(f"covariance must have shape {spectrum.covariance.shape}, by scale")
    bias = np.ones(len(spectrum)) if spectrum.bias is None else spectrum.bias
    data, own = spectrum.power * bias, spectrum.covariance * np.outer(bias, bias)
    size = np.maximum(np.abs(data), np.sqrt(own.diagonal()))[use]
    windows = setup.windows(cross)

    on_modes: Model
    if isinstance(model, str) and model == "powerlaw":
        x = np.log(spectrum.k[use])
        at = np.exp(x.mean()) if pivot is None else check_number(pivot, "pivot", 1e-300, 1e300)
        slope = np.polyfit(x, np.log(size), 1)[0] if np.ptp(x) > 0 and size.all() else 0.0
        level = np.mean(size * (spectrum.k[use] / at) ** -slope)
        guess, pivot = [level, slope if abs(slope) > 0.1 else 0.0], float(at)
        names: tuple[str, ...] = ("amplitude", "slope")

        def on_modes(p: Array) -> Array:
            return estimator._model(lambda k: p[0] * (k / at) ** p[1], unit)

    elif callable(model) and start is not None:
        guess, names, pivot = [], _parameter_names(model, np.size(start)), None

        def on_modes(p: Array) -> Array:
            return estimator._model(lambda k: model(k, *p), unit)

    else:
        try:
            template = estimator._model(model, unit, windows)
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

    predicted, pairs = _ModelCovariance(setup, spectrum), np.ix_(use, use)

    def spread(p: Array) -> Array:
        values = on_modes(p)
        signal = windows @ values
        base = predicted(values, signal) if covariance is None else np.asarray(covariance, float)
        return (base + setup.window_covariance(values, signal, cross))[pairs]

    best, errors, chi2, dof = fitting.fit(
        data[use],
        lambda p: windows[use] @ on_modes(p),
        first.values.astype(float),
        np.diag(np.maximum(own.diagonal()[use], (0.1 * size) ** 2)),
        spread,
    )
    return Fit(names, best, errors, chi2, dof, windows @ on_modes(best), pivot)
