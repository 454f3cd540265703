"""Whether a measurement contradicts the theory that came with it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array, ratio
from ..._base.errors import InputError, warn
from ..._core.error_model import ErrorModel
from ..._core.noise import Noise
from ..._core.porosity import edge_leak, rough_bias
from ..._core.statistic import Measurement, Statistic
from ..pipeline import Pipeline, Theory
from .causes import FLOOR, OTHER_UNIT, Cause, Comparison, diagnose, unit_advice
from .leakage import rough_leak

# A scale is at odds with the theory beyond the sum of three allowances.
_SIGMAS = 5.0
_THEORY_ERROR = 0.05  # so that another fit of the same cosmology, or calibration, passes
_TE_ERROR = 0.2  # in amplitude: TE changes sign, so its windows matter more
_MASK_BIASES = 2.0  # times the rough estimate of the mask's bias
_MEASURED_BIAS, _MOST_MEASURED = 0.1, 2**16  # beyond that estimate, up to these samples
_CHANCE_FIT = 3.5  # times the rms of a template's coefficient
_MOST_LEAK = 5.0  # times the rough estimate of the leak of E into B


class Verdict(NamedTuple):
    is_usable: bool
    """False if the theory seems to be in another unit or a D_l, or lacks a spectrum of the data."""
    agrees: bool


def _mask_bias(statistic: Statistic, model: Array) -> Array:
    """[row]: the size of the mask's fractional bias: roughly, unless it is large and cheap."""
    if statistic.decoupled:
        return np.zeros(statistic.is_auto.size)
    observed, biases = np.abs(statistic.observed(model)), []
    for i, j in statistic.components.pairs:
        operator = statistic.bank.filters[statistic.components.outputs[i].field]
        sky, order = operator.geometry, np.argsort(operator.geometry.k)
        given = operator, observed[i, j], sky.passband @ observed[i, j]
        bias = np.fmax(np.abs(rough_bias(*given)), 0 if sky.spin else edge_leak(*given))
        biases.append(np.interp(statistic.k, sky.k[order], np.nan_to_num(bias[order])))
    rough = np.concatenate(biases)
    is_small = statistic.geometry.weights.size <= _MOST_MEASURED
    if rough.max() < _MEASURED_BIAS or not is_small or any(statistic.bank.spins):
        return rough
    plain = statistic.passband @ model
    return np.fmax(rough, np.abs(ratio(statistic.windows @ model - plain, np.abs(plain))))


def _octaves(k: Array, weights: Array) -> Array:
    """[test, row]: each row alone, then the weighted mean over each octave."""
    groups = np.unique(np.floor(np.log2(k)), return_inverse=True)[1]
    means = (groups == np.arange(groups.max() + 1)[:, None]) * weights
    return np.vstack([np.eye(k.size), means / means.sum(axis=1, keepdims=True)])


@dataclass(frozen=True)
class _Test:
    """The measured power, with its noise, against that of skies with the theory and stated noise.

    Arrays are flat, spectrum by spectrum.
    """

    pipeline: Pipeline
    total: Array
    error: Array
    """It is that of the data alone."""
    model: Array
    noises: Sequence[Noise]

    @property
    def statistic(self) -> Statistic:
        return self.pipeline.statistic

    @cached_property
    def _skies(self) -> ErrorModel:
        return self.statistic.theory_model(self.model, self.noises, self.statistic.decoupled)

    @cached_property
    def theory(self) -> Array:
        return self.statistic.flat(self._skies.power)

    @cached_property
    def stated(self) -> Array:
        return self.statistic.flat(self.statistic.noise_power(self.noises))

    @cached_property
    def covariance(self) -> Array:
        return self.statistic.counted_covariance(self._skies)

    @cached_property
    def _cosmic(self) -> Array:
        """The relative scatter of those skies."""
        return ratio(np.sqrt(self.covariance.diagonal()), self.theory + self.stated)

    @cached_property
    def _bias(self) -> Array:
        return _MASK_BIASES * _mask_bias(self.statistic, self.model)

    @cached_property
    def _from_templates(self) -> Array:
        """The most that templates may add, since the sky looks like them by chance."""
        return _CHANCE_FIT**2 * self.pipeline.chance_fit(self._skies.spectra)

    @cached_property
    def leak(self) -> Array:
        """The most that E may add to the rows of BB."""
        leak, rows = np.zeros(self.total.size), self.statistic.rows_of("BB")
        if rows.any():
            ee = (self.total - self.stated)[self.statistic.rows_of("EE")]
            leak[rows] = _MOST_LEAK * rough_leak(self.statistic) * np.abs(ee)
        return leak

    def rows(self, *names: str) -> Array:
        """Find the reliable rows of some spectra."""
        rows = self.statistic.rows_of(*names) & self.statistic.reliable
        return rows & np.isfinite(self.total + self.error)

    def worst_row(self, name: str) -> int | None:
        """Find where TT or EE is furthest off, if a row or an octave is beyond chance."""
        positive = self.statistic.passband @ self.model > 0
        rows = self.rows(name) & positive & (self.theory > 0) & (self._cosmic > 0)
        if not rows.any():
            return None
        mean, cosmic = (self.theory + self.stated)[rows], self._cosmic[rows]
        found, share = self.total[rows] / mean, self.theory[rows] / mean
        # A map's own errors follow its power, and the mask may add to them. Between two maps they
        # rest on each map's noise, which need not be stated.
        unexplained = self.error[rows] / mean - cosmic * (1 if self.pipeline.cross else abs(found))
        scatter = cosmic + np.maximum(unexplained, 0) * (self.stated[rows] <= 0)
        tests = _octaves(self.pipeline.k[rows], scatter**-2.0)
        scaled = tests * scatter / (cosmic * mean)
        spread = np.sqrt(np.sum(scaled @ self.covariance[np.ix_(rows, rows)] * scaled, axis=1))
        # A mean of few modes has a long upper tail, but its cube root is nearly normal.
        skew, offset = _SIGMAS * (tests @ cosmic) / 3, tests @ found - 1
        beyond = np.abs(offset) - _SIGMAS * spread * np.where(offset > 0, 1 + skew + skew**2 / 3, 1)
        beyond -= _THEORY_ERROR * (tests @ share)
        if not (beyond > 0).any():  # which spares the work of the mask's bias
            return None
        sides = np.where(offset > 0, 1, 0.5 * (name == "EE"))  # gaps add power, and turn E into B
        beyond -= sides * (tests @ (self._bias[rows] * share))
        if not (beyond > 0).any():
            return None
        if not (beyond > (offset > 0) * (tests @ (self._from_templates[rows] / mean))).any():
            return None
        pulls = np.abs(np.cbrt(found) - 1) / np.hypot(scatter, _THEORY_ERROR * share)
        return int(np.flatnonzero(rows)[pulls.argmax()])

    def far_above(self, name: str) -> Array:
        """Find the rows far above the theory, in a spectrum that may vanish or be mostly leak."""
        power = np.abs(self.total - self.stated) - _SIGMAS * self.error
        theory = np.abs(self.statistic.passband @ self.model)
        return self.rows(name) & (power > 2 * theory + self.leak)

    def te_amplitude(self) -> float | None:
        """Fit the theory's TE to the measured one, and give the amplitude if it is far from 1."""
        rows = self.rows("TE") & (self.covariance.diagonal() > 0)
        error = np.maximum(self.error, np.sqrt(self.covariance.diagonal()))[rows]
        weights = self.theory[rows] / error**2
        if not (size := weights @ self.theory[rows]) > 0:
            return None
        scaled = weights * error / np.sqrt(self.covariance.diagonal()[rows]) / size
        spread = np.sqrt(scaled @ self.covariance[np.ix_(rows, rows)] @ scaled)
        amplitude = float(weights @ self.total[rows] / size)
        return amplitude if abs(amplitude - 1) > _SIGMAS * spread + _TE_ERROR else None

    def cause(self, name: str) -> Cause:
        """Diagnose the field that has TT, or that which has EE and BB."""
        statistic, is_polarised = self.statistic, name != "TT"
        rows = self.rows(*(("EE", "BB") if is_polarised else ("TT",)))
        rows &= (self.covariance.diagonal() > 0) & (self.error > 0)
        field = statistic.components.spins.index(2 * is_polarised)
        floor = (FLOOR + self._bias / 2) * np.abs(self.total)
        if is_polarised:  # B is as uncertain as the E that may leak into it
            e, b = statistic.rows_of("EE"), statistic.rows_of("BB")
            floor[b] = np.maximum(floor[e], self.leak[b] / 2)
        error = self.error
        if not self.pipeline.cross:  # noise that is stated too high would inflate it
            error = np.where(
                self.stated > 0, np.fmin(error, 1.5 * self._cosmic * np.abs(self.total)), error
            )
        # The errors follow the power, which a few modes may leave far too low by chance.
        error = error * np.exp(4 * np.nan_to_num(self._cosmic).clip(0, 0.7) ** 2)
        covariance = self.covariance[np.ix_(rows, rows)]
        signal = np.sqrt(covariance.diagonal())
        return diagnose(
            Comparison(
                self.pipeline,
                self.model,
                rows,
                self.total[rows],
                error[rows],
                covariance / np.outer(signal, signal),
                floor[rows],
                self.stated[rows],
                self.noises[field] if self.noises else None,
                statistic.bank.geometries[field].weights,
            )
        )


def _median_offset(power: Array, error: Array, theory: Array) -> tuple[float, float]:
    """Data less theory, in decades and in errors, if most scales are above their noise."""
    found = (power > error) & (theory > 0)
    if not found.any() or 2 * found.sum() < found.size:
        return 0.0, 0.0
    decades = np.median(np.log10(power[found] / theory[found]))
    return float(decades), float(np.median(ratio(np.abs(power - theory), error)[found]))


class _Finding(NamedTuple):
    spectrum: str
    departure: str
    """This is how it departs from the theory, in words."""
    cause: Cause


def _on_the_sky(test: _Test) -> Iterator[_Finding]:
    """Compare TT and EE scale by scale. B may show a wrong sign of U where E alone does not."""
    for name in ("TT", "EE"):
        if (row := test.worst_row(name)) is not None:
            factor = (test.total - test.stated)[row] / test.theory[row]
            departure = f"at l = {test.pipeline.k[row]:.0f} is {factor:.3g} times the theory"
            yield _Finding(name, departure, test.cause(name))
        elif name == "EE" and test.theory[test.rows("EE")].any() and test.far_above("BB").any():
            cause = test.cause(name)
            yield from [_Finding("BB", "is far above the theory", cause)] * ("sign" in cause.faults)


def _by_median(test: _Test) -> Iterator[_Finding]:
    """Compare the medians over the scales, which show another unit in any geometry."""
    pipeline, rows = test.pipeline, test.statistic.rows_of("TT", "EE")
    power, theory = test.total - test.stated, test.statistic.passband @ test.model
    decades, sigmas = _median_offset(power[rows], test.error[rows], theory[rows])
    departure = f"is {10**decades:.3g} times the theory"
    if abs(decades) >= OTHER_UNIT:
        yield _Finding("", departure, Cause(frozenset({"unit"}), unit_advice(pipeline, decades)))
    elif pipeline.geometry.name != "sky" and abs(decades) > 0.5 and sigmas > _SIGMAS:
        advice = "check the theory, beam and noise, or leave the theory out"
        yield _Finding("", departure, Cause(frozenset(), advice))


def _lacks_power(test: _Test) -> bool:
    """Warn if BB, or a spectrum whose theory is zero, is far above the theory."""
    statistic, names = test.statistic, test.statistic.components.names
    theory = statistic.passband @ test.model
    for name in names:
        rows = statistic.rows_of(name)
        is_passed_over = name == "BB" or not theory[rows].any()
        if (
            statistic.is_auto[rows].all()
            and is_passed_over
            and (above := test.far_above(name)).any()
        ):
            warn(
                f"the measured {name if len(names) > 1 else 'power'} is far above the theory at "
                f"{above.sum()} of {rows.sum()} scales, so the errors rest on the data instead: if "
                "it is noise, pass that as noise= (--noise)"
            )
            return True
    return False


def _in_te(test: _Test) -> Iterator[_Finding]:
    """Compare the amplitude of TE, once TT and EE agree."""
    if test.rows("TE").any() and (amplitude := test.te_amplitude()) is not None:
        advice = (
            "the sign of T, or of both Q and U, seems reversed, or that of the theory's TE"
            if abs(amplitude + 1) < 0.5
            else "check that T, Q and U are of one sky and in one frame, and the theory's TE"
        )
        yield _Finding("TE", f"is {amplitude:.2g} times the theory", Cause(frozenset(), advice))


def check_theory(
    pipeline: Pipeline,
    total: Array,
    error: Array,
    model: Array,
    noises: Sequence[Noise] = (),
    *,
    refuse: bool = False,
    name: str | None = None,
) -> Verdict:
    """Warn if data and theory are at odds, and name the cause if the data show it.

    `total` is the power with the `noises` in it, and `error` is that of the data alone. With
    `refuse`, a theory that cannot describe the data is an error. `name` is that of the map, if it
    is one of several.
    """
    test = _Test(pipeline, total, error, model, noises)
    findings = list(_on_the_sky(test)) if pipeline.geometry.name == "sky" else []
    overall = list(_by_median(test))
    if not (findings := findings or overall):
        if _lacks_power(test):
            return Verdict(name is not None, False)
        if not (findings := list(_in_te(test))):
            return Verdict(True, True)
    usable = not any(one.cause.spoils_theory for one in findings + overall)
    rests = f", on which the {'simulations' if refuse else 'errors'} rest"
    rests *= usable and name is None
    is_plain = len(pipeline.components.names) == 1
    sentences = [
        f"the measured power{f' in {spectrum}' * bool(spectrum and not is_plain)}"
        f"{f' of {name}' * (name is not None)} {departure}{rests}: {cause.advice}"
        for spectrum, departure, cause in findings
    ]
    if len(findings) == 2 and findings[0].cause.advice == findings[1].cause.advice:
        sentences[1] = f"{findings[1].spectrum} is off likewise"
    message = ". Also, ".join(sentences)
    if refuse and not usable:
        raise InputError(message)
    warn(message)
    return Verdict(usable, False)


def check_measurement(
    pipeline: Pipeline,
    found: Measurement,
    model: Array,
    *,
    refuse: bool = False,
    name: str | None = None,
) -> Verdict:
    """`check_theory`, for what the pipeline's statistic measured."""
    statistic = pipeline.statistic
    error = np.sqrt(statistic.counted_covariance(found.model, found.masked_spectra).diagonal())
    total, noises = statistic.flat(found.moments / statistic.norm), found.model.noises
    noises = () if pipeline.cross else noises  # the data's errors allow for it
    return check_theory(pipeline, total, error, model, noises, refuse=refuse, name=name)


def trusted_entries(pipeline: Pipeline, found: Measurement, theory: Theory) -> Array:
    """[output, output]: the spectra in which the errors may rest on a theory, once it is checked.

    One of several maps that contradicts it, as by noise that was not declared, keeps its own power.
    """
    components = pipeline.components
    result = np.ones((len(components.outputs),) * 2, bool)
    if pipeline.cross or len(pipeline.maps) == 1:
        return result & check_measurement(pipeline, found, theory.values).is_usable
    for name, alone in pipeline.each_map.items():
        fields = pipeline.maps[name]
        own = [i for field in fields for i in components.by_field[field]]
        places = [components.spectrum_of(own[i], own[j]) for i, j in alone.components.pairs]
        if theory.given[places].all():
            verdict = check_measurement(
                alone, found.of(own, fields), theory.values[places], name=name
            )
            result[np.ix_(own, own)] = verdict.agrees
            result[own] &= verdict.is_usable
    return result & result.T
