"""Which ordinary mistake explains a sky's disagreement with its theory.

Each candidate predicts the measured power. The best fit wins, with a price on each thing that it
supposes to be wrong.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ..._base.arrays import Array, ratio
from ..._core.statistic import Statistic
from ..._geometry.sky.pixwin import pixel_window
from ..pipeline import Pipeline

OTHER_UNIT = 3  # decades between data and theory
_FLOOR = 0.015  # relative error, within which a simple candidate cannot be expected to fit
_PRICE = 4.0  # in chi-square, of a supposed mistake; and again of a number fitted for it
_WORST_FIT = 1e-9  # chance of a candidate's chi-square, below which it explains nothing
_FWHM = math.degrees(math.sqrt(8 * math.log(2)))  # degrees, of a Gaussian of one radian

_DIMENSIONLESS = 2 * math.log10(2.7255e6)  # decades between uK^2 and (dT / T)^2

# By the power of ten between measured power and theory.
_LIKELY_UNITS = {
    -12: "if the theory is in uK^2, the map is probably in K",
    -6: "if the theory is in uK^2, the map is probably in mK",
    6: "if the map is in uK, the theory is probably in mK^2",
    12: "if the map is in uK, the theory is probably in K^2",
}
_SHAPES = {
    0: None,
    -1: "the theory looks like D_l: give C_l = 2 pi D_l / (l (l + 1)), or for a file state "
    "read_cl(kind='dl') (--theory-kind dl)",
    1: "the theory looks like a C_l that was taken for D_l: state read_cl(kind='cl') "
    "(--theory-kind cl)",
}
_UNKNOWN = (
    "no one mistake explains it. Check the beam, the noise, the theory and its unit, and that "
    "the mask covers the foregrounds; or leave the theory out"
)


def unit_advice(pipeline: Pipeline, decades: float) -> str:
    """For a measured power that is so many powers of ten above the theory."""
    if pipeline.geometry.name != "sky":
        return "check their units. State the data's with unit= (--unit)"
    if abs(decades - _DIMENSIONLESS) < 0.4:
        return "if the map is in uK, the theory is dimensionless: multiply it by 2.7255e6**2"
    likely = _LIKELY_UNITS.get(6 * round(decades / 6), "check their units")
    theory = 'give the theory its unit, as in theory="planck" or cl * u.uK**2'
    if pipeline.units[0] is None:
        return f"{likely}. Both need a unit: if the map has none use unit= (--unit), and {theory}"
    return f"{likely}. The map is taken to be in {pipeline.units[0]}: if that is right, {theory}"


@dataclass(frozen=True)
class Comparison:
    """The `rows` of a statistic that are tested, and for each what was measured."""

    pipeline: Pipeline
    model: Array
    """Flat, spectrum by spectrum."""
    rows: Array
    power: Array
    error: Array
    correlation: Array
    mask_bias: Array
    """The fractional bias that the mask might give."""

    @property
    def statistic(self) -> Statistic:
        return self.pipeline.statistic

    @cached_property
    def passband(self) -> Array:
        return self.statistic.passband.dense(len(self.statistic.components.spectra))[self.rows]

    @cached_property
    def observed_passband(self) -> Array:
        return self.statistic.observed_passband.dense(len(self.statistic.components.spectra))[
            self.rows
        ]

    @cached_property
    def ell(self) -> Array:
        """That of each value of the model."""
        return np.resize(self.pipeline.geometry.modes, self.model.size)

    @cached_property
    def white(self) -> Array:
        """[row]: the power of noise with N_l = 1."""
        return self.observed_passband.sum(axis=1)

    @cached_property
    def weights(self) -> Array:
        floor = (_FLOOR + self.mask_bias / 2) * self.power
        return ratio(1, np.hypot(self.error, floor), 0)

    @cached_property
    def precision(self) -> Array:
        """[row, row]: the inverse covariance. Only cosmic variance is shared between rows."""
        shared = 0.95 * self.error * self.weights
        correlation = self.correlation * np.outer(shared, shared)
        np.fill_diagonal(correlation, 1)
        return np.linalg.inv(correlation) * np.outer(self.weights, self.weights)

    def misfit(self, predicted: Array) -> Array:
        """Chi-square, along the last axis."""
        residual = predicted - self.power
        return np.sum(residual @ self.precision * residual, axis=-1)

    def best_multiple(self, template: Array, of_rest: Array) -> Array:
        """How much of a `template` [row] best fits what `of_rest` [..., row] leaves."""
        weighted = self.precision @ template
        return ratio((self.power - of_rest) @ weighted, template @ weighted, 0)


class _Candidate(NamedTuple):
    misfit: float
    price: int
    advice: list[str]


class Cause(NamedTuple):
    """The worst row's multipole and its measured power over the theory, and what to do."""

    ell: float
    factor: float
    advice: str
    rescales: bool
    """Whether the theory itself must be converted."""


def _beam_advice(pipeline: Pipeline, variance: float) -> str:
    """For a Gaussian of this `variance` in square radians, of either sign, beyond that stated."""
    options = pipeline.options
    stated = options["fwhm_deg"] or 0
    square = stated**2 + variance * _FWHM**2
    is_own = pipeline.cross and (
        options["other_fwhm_deg"] is not None or options["other_beam"] is not None
    )
    if is_own or options["beam"] is not None or square <= 0:
        kind = "smoother" if variance > 0 else "sharper"
        return (
            f"the map is {kind} than its stated beam and pixel window, as by a Gaussian of FWHM "
            f"{60 * _FWHM * abs(variance) ** 0.5:.3g} arcmin: check fwhm=, beam= and pixwin="
        )
    fwhm = f"{60 * square**0.5:.3g}arcmin"
    fault = f"not the {60 * stated:.3g}arcmin stated" if stated else "which is not stated"
    return f"a beam of FWHM about {fwhm} fits, {fault}: pass the map's as fwhm= (--fwhm) or beam="


def _noise_advice(pipeline: Pipeline, level: float) -> str:
    """For an N_l, of either sign, beyond that stated."""
    variance = abs(level) * pipeline.geometry.weights.size / (4 * math.pi)
    amount = f"white noise of variance about {variance:.3g} a pixel"
    if pipeline.cross and level < 0:
        return f"the maps' noise seems anticorrelated, by {amount}: cross independent maps"
    if pipeline.cross:
        return f"the maps share {amount}: a cross-spectrum needs independent noise"
    if level < 0:
        return (
            f"too much is subtracted, by {amount}: check noise= (--noise) if it is given, and "
            "otherwise whether the map was filtered, or the theory is its own"
        )
    return (
        f"{amount} fits the excess: pass it as noise= (--noise), or cross two maps with other=. "
        "Point sources, and degrading a map without smoothing it, look the same"
    )


def _instrument_faults(c: Comparison, model: Array) -> Iterator[_Candidate]:
    """What may be wrong with the map's description, if this `model` is right."""
    pipeline, passband = c.pipeline, c.passband
    theory = passband @ model
    yield _Candidate(float(c.misfit(theory)), 0, [])

    factor = float(c.best_multiple(theory, np.zeros(theory.size)))
    advice = f"a factor of {factor:.3g} fits every scale: check the map's calibration and unit"
    yield _Candidate(float(c.misfit(factor * theory)), 2, [advice])

    window = np.resize(pixel_window(pipeline.options["nside"]), model.size) ** 2
    if pipeline.options["pixwin"]:
        advice = (
            "the map seems to have no pixel window, as healpy.synfast makes them by default: "
            "pass pixwin=False (--no-pixwin)"
        )
        yield _Candidate(float(c.misfit(passband @ (model / window))), 1, [advice])
    else:
        advice = "the map seems to have a pixel window: leave out pixwin=False (--no-pixwin)"
        yield _Candidate(float(c.misfit(passband @ (model * window))), 1, [advice])

    if pipeline.options["fwhm_deg"] or pipeline.options["beam"] is not None:
        advice = (
            "either the theory already carries the beam, as the output of anafast does, or the "
            "map has none: give a theory of the sky itself (or --theory-observed), and compare "
            "with anafast by compare_anafast(anafast=)"
        )
        observed = c.observed_passband @ model
        yield _Candidate(float(c.misfit(observed)), 1, [advice])

    level = float(c.best_multiple(c.white, theory))
    advice = _noise_advice(pipeline, level)
    yield _Candidate(float(c.misfit(theory + level * c.white)), 2, [advice])

    widths = np.geomspace(0.05, 300, 700) / c.ell.max()
    variances = np.concatenate([widths**2, -(widths[widths * c.ell.max() < 8] ** 2)])
    smoothed = np.exp(-np.outer(variances, c.ell * (c.ell + 1))) @ (passband * model).T
    misfits = c.misfit(smoothed)
    best = misfits.argmin()
    yield _Candidate(misfits[best], 2, [_beam_advice(pipeline, variances[best])])

    levels = np.maximum(c.best_multiple(c.white, smoothed), 0)
    misfits = c.misfit(smoothed + levels[:, None] * c.white)
    best = misfits.argmin()
    both = [
        _beam_advice(pipeline, variances[best]),
        _noise_advice(pipeline, levels[best]),
    ]
    yield _Candidate(misfits[best], 4, both)


def _decades(c: Comparison, model: Array) -> float:
    """Of the data above a model, in the wider half of the scales, which beam and noise spare."""
    k, theory = c.pipeline.k[c.rows], c.passband @ model
    wide = (k <= np.median(k)) & (c.power > 0) & (theory > 0)
    return float(np.median(np.log10(c.power[wide] / theory[wide]))) if wide.any() else 0.0


def diagnose(c: Comparison) -> Cause:
    """The simplest account of the measured power."""
    scored, to_dl = [], np.maximum(c.ell * (c.ell + 1), 2) / (2 * math.pi)
    for exponent, shape in _SHAPES.items():
        model = c.model * to_dl**exponent
        off = _decades(c, model)
        decades = min(6 * round(off / 6), _DIMENSIONLESS, key=lambda known: abs(known - off))
        own = [text for text in (shape, decades and unit_advice(c.pipeline, decades)) if text]
        for fault in _instrument_faults(c, model * 10.0**decades):
            if own or fault.advice:
                score = fault.misfit + _PRICE * (fault.price + len(own))
                scored.append((score, fault.misfit, bool(own), own + fault.advice))
    _, misfit, rescales, advice = min(scored)
    if chdtrc(c.power.size, misfit) < _WORST_FIT:
        rescales = abs(left := _decades(c, c.model)) >= OTHER_UNIT
        advice = [unit_advice(c.pipeline, left) if rescales else _UNKNOWN]
    theory = c.passband @ c.model
    shown = c.power if rescales else np.abs(c.power - theory)
    worst = np.argmax(shown * c.weights)
    ell = c.pipeline.k[c.rows][worst]
    return Cause(ell, c.power[worst] / theory[worst], ". Also, ".join(advice), rescales)
