"""Which ordinary mistake explains a sky's disagreement with its theory.

Each candidate predicts the measured power of one field, with its noise. The best fit wins, with a
price on each thing that it supposes to be wrong. It is named alone only if no other fits as well.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ..._base.arrays import Array, dot, ratio
from ..._core.noise import Noise
from ..._core.statistic import Statistic
from ..._geometry.sky.pixwin import pixel_window
from ..pipeline import Pipeline

OTHER_UNIT = 3  # decades between data and theory
FLOOR = 0.015  # relative error, within which a simple candidate cannot be expected to fit
_PRICE = 4.0  # in chi-square, of a supposed mistake; and again of a number fitted for it
_DECISIVE = 9.0  # in chi-square: chance puts a wrong cause so far ahead at most once in 700
_MIXING_WIDTH = 1.55  # in l
_MIXING_ERROR = 0.1  # relative, of the power that a wrong sign of U leaves in E and in B
_ROUGH_THEORY = 0.2  # relative error
_LEAST_LEFT = 0.2  # of the power at some scale, by a beam that the data can show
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
    0: {},
    -1: {
        "shape": "the theory looks like D_l: give C_l = 2 pi D_l / (l (l + 1)), or for a file "
        "state read_cl(kind='dl') (--theory-kind dl)"
    },
    1: {
        "shape": "the theory looks like a C_l that was taken for D_l: state read_cl(kind='cl') "
        "(--theory-kind cl)"
    },
}
_MIXED = (
    "E and B share their power equally, as when the sign of U is wrong, or Q and U are exchanged: "
    "state the map's convention, as convention='iau' (--convention iau) or 'cosmo'"
)
_SUSPECTS = {
    "beam": "the beam and pixel window (fwhm=, beam=, pixwin=)",
    "noise": "that noise= is each pixel's variance",
    "factor": "the map's calibration",
    "unlike": "that the maps have one frame, one pixel order and one sign of U",
    "unit": "the units of map and theory",
    "shape": "that the theory is a C_l",
    "sign": "the sign of U (convention=)",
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
    """The `rows` of a statistic that belong to one field, and for each what was measured."""

    pipeline: Pipeline
    model: Array
    """[spectrum, mode]."""
    rows: Array
    total: Array
    """The measured power with its noise."""
    error: Array
    correlation: Array
    floor: Array
    """What the mask, and the simplicity of a candidate, might add to the error."""
    stated: Array
    """The power of the stated `noise`."""
    noise: Noise | None
    weights: Array
    """[pixel]: the field's mask."""

    @property
    def statistic(self) -> Statistic:
        return self.pipeline.statistic

    def by_mode(self, model: Array, is_observed: bool = False) -> Array:
        """[row, mode]: what each multipole of a model adds. For filters the mask is left out.

        A model that `is_observed` already carries the beam and the pixel window.
        """
        statistic = self.statistic
        windows = statistic.windows if statistic.decoupled else statistic.passband
        blocks = (statistic.observed_passband if is_observed else windows).blocks
        pairs = zip(blocks, self.rows.reshape(len(blocks), -1), strict=True)
        return np.vstack([sum(b[rows] * model[i] for i, b in own.items()) for own, rows in pairs])

    def mean(self, model: Array, is_observed: bool = False) -> Array:
        """[row]: the power of a model."""
        return self.by_mode(model, is_observed).sum(axis=1)

    @cached_property
    def gaussians(self) -> tuple[Array, Array]:
        """Give the variances of some beams, of either sign, and their squares [beam, mode]."""
        ell = self.pipeline.geometry.modes
        widths = np.geomspace(0.05, 300, 700) / ell.max()
        variances = np.concatenate([widths**2, -(widths[widths * ell.max() < 8] ** 2)])
        return variances, np.exp(-np.outer(variances, ell * (ell + 1)))

    @cached_property
    def is_b(self) -> Array:
        """[row]: whether it is of BB."""
        return self.statistic.rows_of("BB")[self.rows]

    @cached_property
    def white(self) -> Array:
        """[row]: the power of noise with N_l = 1."""
        return self.mean(np.ones(self.model.shape), is_observed=True)

    @cached_property
    def precision(self) -> Array:
        """[row, row]: the inverse covariance. Only cosmic variance is shared between rows."""
        weights = ratio(1, np.hypot(self.error, self.floor), 0)
        shared = 0.95 * self.error * weights
        correlation = self.correlation * np.outer(shared, shared)
        np.fill_diagonal(correlation, 1)
        return np.linalg.inv(correlation) * np.outer(weights, weights)

    @cached_property
    def mistaken_noises(self) -> list[tuple[float, str]]:
        """List the true noise over the stated one, had something else been given as a variance."""
        if self.noise is None or self.noise.spectrum is not None or not self.stated.any():
            return []
        given, squares = np.broadcast_to(self.noise.variance, self.weights.shape), self.weights**2
        advice = "the noise seems to be given as a pixel's {}: pass {}, the variance, as noise="
        return [
            (dot(squares, true) / dot(squares, given), advice.format(*words) + " (--noise)")
            for true, *words in (
                (np.square(given, dtype=float), "standard deviation", "its square"),
                (ratio(1, given, 0), "inverse variance", "one over it"),
            )
        ]

    def misfit(self, predicted: Array) -> Array:
        """Give the chi-square of a power with its noise, along the last axis."""
        residual = predicted - self.total
        return np.sum(residual @ self.precision * residual, axis=-1)

    def best_multiple(self, template: Array, of_rest: Array) -> Array:
        """Find how much of a `template` [row] best fits what `of_rest` [..., row] leaves."""
        weighted = self.precision @ template
        return ratio((self.total - of_rest) @ weighted, template @ weighted, 0)


class _Candidate(NamedTuple):
    misfit: float
    price: int
    advice: dict[str, str]
    """For each thing that it supposes to be wrong."""


class Cause(NamedTuple):
    """What is wrong, if that is known, and what to do."""

    faults: frozenset[str]
    advice: str

    @property
    def spoils_theory(self) -> bool:
        """Tell whether the theory cannot describe the data as they stand."""
        return bool(self.faults & {"shape", "unit", "sign"})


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


def _noise_advice(c: Comparison, level: float) -> str:
    """For a white N_l beyond that stated."""
    variance = level * c.weights.size / (4 * math.pi)
    amount = f"white noise of variance about {variance:.3g} a pixel"
    if c.pipeline.cross:
        return f"the maps share {amount}: a cross-spectrum needs independent noise"
    return (
        f"{amount} fits the excess: {'add it to' if c.stated.any() else 'pass it as'} noise= "
        "(--noise), or cross two maps with other=. Point sources, and degrading a map without "
        "smoothing it, look the same"
    )


def _share_advice(share: float) -> str:
    """For noise that is this share of what was stated."""
    return (
        f"too {'much' if share < 1 else 'little'} is subtracted, as the noise seems {share:.3g} "
        "times that stated: check noise= (--noise), which is a pixel's variance or an N_l"
    )


class _Options(NamedTuple):
    """The powers that one kind of mistake may give, and its price."""

    powers: Array
    """[option, row], or [row] if there is one."""
    price: int
    advice: Callable[[int], str] | None
    """It is for the option that fits best."""


def _one_option(power: Array, advice: str) -> _Options:
    return _Options(power, 1, lambda _: advice)


def _noises(c: Comparison, skies: Array) -> Iterator[_Options]:
    """Give the noise that best suits each of some `skies` [sky, row]. None is less than zero."""
    yield _Options(c.stated, 0, None)
    levels = np.maximum(c.best_multiple(c.white, skies + c.stated), 0)
    yield _Options(levels[:, None] * c.white + c.stated, 2, lambda i: _noise_advice(c, levels[i]))
    if c.stated.any():
        shares = np.maximum(c.best_multiple(c.stated, skies), 0)
        yield _Options(shares[:, None] * c.stated, 2, lambda i: _share_advice(shares[i]))
    for share, advice in c.mistaken_noises:
        yield _one_option(share * c.stated, advice)


def _skies(c: Comparison, model: Array) -> Iterator[_Options]:
    """Give the power of a model through the stated beam and pixel window, and through others."""
    options, by_mode = c.pipeline.options, c.by_mode(model)
    theory, window = by_mode.sum(axis=1), pixel_window(options["nside"]) ** 2
    yield _Options(theory, 0, None)
    if options["pixwin"]:
        yield _one_option(
            by_mode @ (1 / window),
            "the map seems to have no pixel window, as healpy.synfast makes them by default: pass "
            "pixwin=False (--no-pixwin), unless it has a little white noise, which looks alike",
        )
    else:
        advice = "the map seems to have a pixel window: leave out pixwin=False (--no-pixwin)"
        yield _one_option(by_mode @ window, advice)
    unsmoothed = c.mean(model, is_observed=True)
    if options["fwhm_deg"] or options["beam"] is not None:
        yield _one_option(
            unsmoothed,
            "either the theory already carries the beam, as the output of anafast does, or the "
            "map has none: give a theory of the sky itself (or --theory-observed), and compare "
            "with anafast by compare_anafast(anafast=)",
        )
    variances, squares = c.gaussians
    skies = squares @ by_mode.T
    sharpest = np.maximum(unsmoothed, theory) + c.floor + c.error  # as the sky itself
    possible = (variances > 0) | (skies <= sharpest).all(axis=1)
    possible &= (skies > _LEAST_LEFT * theory).any(axis=1)
    if possible.any():
        yield _Options(
            skies[possible], 2, lambda i: _beam_advice(c.pipeline, variances[possible][i])
        )


def _instrument_faults(c: Comparison, model: Array) -> Iterator[_Candidate]:
    """List what may be wrong with the map's description, if this `model` is right."""
    theory = c.mean(model)
    factor = float(c.best_multiple(theory, c.stated))
    if 10.0**-OTHER_UNIT < factor < 10.0**OTHER_UNIT:  # beyond, it is a unit
        advice = f"a factor of {factor:.3g} fits every scale: check the map's calibration and unit"
        yield _Candidate(float(c.misfit(factor * theory + c.stated)), 2, {"factor": advice})
    if c.pipeline.cross:
        advice = "the maps share no such signal: check that they have one frame and pixel order"
        advice += ", and one sign of U" * bool(c.is_b.any())
        yield _Candidate(float(c.misfit(0 * theory)), 1, {"unlike": advice})
    for sky in _skies(c, model):
        powers = np.atleast_2d(sky.powers)
        for noise in _noises(c, powers):
            misfits = c.misfit(powers + noise.powers)
            best, kinds = int(misfits.argmin()), {"beam": sky.advice, "noise": noise.advice}
            faults = {fault: words(best) for fault, words in kinds.items() if words}
            yield _Candidate(misfits[best], sky.price + noise.price, faults)


def _decades(c: Comparison, model: Array) -> float:
    """Of the data above a model, in the wider half of the scales, which beam and noise spare."""
    k, theory, power = c.pipeline.k[c.rows], c.mean(model), c.total - c.stated
    wide = (k <= np.median(k)) & (power > 0) & (theory > 0) & ~c.is_b
    return float(np.median(np.log10(power[wide] / theory[wide]))) if wide.any() else 0.0


def _spread(cl: Array, beam: Array) -> Array:
    """Spread a spectrum over l, as a wrong sign of U does after the `beam`.

    The sign turns each pixel's frame against the meridians, which meet at the poles. Simulations
    show that each multipole's variance then spreads as a Lorentzian.
    """
    modes, offsets = 2 * np.arange(cl.size) + 1.0, np.arange(1 - cl.size, cl.size)
    kernel, exists = 1 / (1 + (offsets / _MIXING_WIDTH) ** 2), np.arange(cl.size) >= 2
    shares = cl * beam * modes / np.convolve(exists, kernel, "valid")
    return ratio(np.convolve(shares, kernel, "valid") * exists, modes * beam * (beam > 1e-6), 0)


def _readings(c: Comparison) -> Iterator[tuple[Comparison, Array, dict[str, str]]]:
    """Give each model that the data may follow, with the mistakes that lead to it."""
    ell = c.pipeline.geometry.modes
    to_dl = np.maximum(ell * (ell + 1), 2) / (2 * math.pi)
    names = c.statistic.components.model_names
    signs: list[tuple[Comparison, Array, dict[str, str]]] = [(c, c.model, {})]
    if c.is_b.any():
        mixed, both = c.model.copy(), [names.index("EE"), names.index("BB")]
        mixed[both] = mixed[both].mean(axis=0)
        unspread = c.mean(mixed)
        mixed[both] = _spread(mixed[both[0]], c.statistic.beams[-1, -1])
        floor = np.hypot(c.floor, _MIXING_ERROR * np.minimum(c.mean(mixed), c.total))
        floor = np.hypot(floor, c.mean(mixed) - unspread)  # what spreads may come from a few modes
        signs.append((replace(c, floor=floor), mixed, {"sign": _MIXED}))
    for (own, spectra, sign), (exponent, shape) in itertools.product(signs, _SHAPES.items()):
        if sign and shape:
            continue
        model = spectra * to_dl**exponent
        off = _decades(c, model)
        decades = min(6 * round(off / 6), _DIMENSIONLESS, key=lambda known: abs(known - off))
        yield own, model, sign | shape
        if decades:
            unit = {"unit": unit_advice(c.pipeline, decades)}
            yield own, model * 10.0**decades, sign | shape | unit


def _account(c: Comparison) -> Cause | None:
    """Give the simplest account that fits, with all that the data cannot tell from it."""
    candidates = [
        fault._replace(price=fault.price + len(known), advice=known | fault.advice)
        for own, model, known in _readings(c)
        for fault in _instrument_faults(own, model)
        if known or fault.advice
    ]
    candidates.sort(key=lambda one: one.misfit + _PRICE * one.price)
    best = candidates[0]
    if chdtrc(c.total.size, best.misfit) < _WORST_FIT:
        return None
    accounts: dict[frozenset[str], dict[str, str]] = {}
    is_predicted = best.price == len(best.advice)  # then no fitted number can rival it
    for one in candidates:
        size = one.price if is_predicted else len(one.advice)
        if size <= len(best.advice) and one.misfit < best.misfit + _DECISIVE:
            accounts.setdefault(frozenset(one.advice), one.advice)
    sure = frozenset.intersection(*accounts)
    texts = [best.advice[fault] for fault in best.advice if fault in sure]
    doubtful = [fault for fault in _SUSPECTS if fault in frozenset.union(*accounts) - sure]
    if doubtful:
        texts.append(
            f"the data do not tell {'what else is wrong' if sure else 'which mistake it is'}: "
            f"check {', and '.join(_SUSPECTS[fault] for fault in doubtful)}"
        )
    return Cause(sure, ". Also, ".join(texts))


def diagnose(c: Comparison) -> Cause:
    """Say what explains the measured power, as far as the data show it."""
    if cause := _account(c):
        return cause
    if abs(decades := _decades(c, c.model)) >= OTHER_UNIT:
        return Cause(frozenset({"unit"}), unit_advice(c.pipeline, decades))
    # A wrong sign of U shows even against a rough theory.
    rough = c.is_b.any() and _account(replace(c, floor=np.hypot(c.floor, _ROUGH_THEORY * c.total)))
    if rough and "sign" in rough.faults:
        return Cause(frozenset({"sign"}), _MIXED)
    return Cause(frozenset(), _UNKNOWN)
