"""Whether a measurement contradicts the theory that came with it."""

from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array, ratio
from ..._base.errors import InputError, warn
from ..._core.porosity import rough_bias
from ..._core.statistic import Measurement, Statistic
from ..pipeline import Pipeline, Theory
from .causes import OTHER_UNIT, Comparison, diagnose, unit_advice
from .leakage import rough_leak

# A scale is at odds with the theory beyond the sum of three allowances.
_SIGMAS = 5.0
_THEORY_ERROR = 0.05  # so that another fit of the same cosmology, or calibration, passes
_MASK_BIASES = 2.0  # times the rough estimate of the mask's bias
_MOST_LEAK = 5.0  # times the rough estimate of the leak of E into B


class Verdict(NamedTuple):
    is_usable: bool
    """False if the theory seems to be in another unit or a D_l, or lacks a spectrum of the data."""
    agrees: bool


def _tested_rows(statistic: Statistic) -> Array:
    """[row]: those of T with T and of E with E. The rest may vanish, or be mostly leakage."""
    plain = np.isin(statistic.components.names, ("TT", "EE"))
    return np.repeat(plain, statistic.k.size)


def _mask_bias(statistic: Statistic, model: Array) -> Array:
    """[row]: roughly the size of the mask's fractional bias."""
    if statistic.decoupled:
        return np.zeros(statistic.is_auto.size)
    observed, biases = np.abs(statistic.observed(model)), []
    for i, j in statistic.components.pairs:
        operator = statistic.bank.filters[statistic.components.outputs[i].field]
        sky, order = operator.geometry, np.argsort(operator.geometry.k)
        bias = np.abs(rough_bias(operator, observed[i, j], sky.passband @ observed[i, j]))
        biases.append(np.interp(statistic.k, sky.k[order], np.nan_to_num(bias[order])))
    return np.concatenate(biases)


def _octaves(k: Array, pair: Array, weights: Array) -> Array:
    """[test, row]: each row alone, then the weighted mean over each octave of each pair."""
    groups = np.unique(np.floor(np.log2(k)) + 100 * pair, return_inverse=True)[1]
    means = (groups == np.arange(groups.max() + 1)[:, None]) * weights
    return np.vstack([np.eye(k.size), means / means.sum(axis=1, keepdims=True)])


def _compare(pipeline: Pipeline, power: Array, error: Array, model: Array) -> Comparison | None:
    """The reliable rows, if some row or octave is further from the theory than chance allows."""
    statistic = pipeline.statistic
    theory = statistic.passband @ model
    rows = _tested_rows(statistic) & statistic.reliable & (theory > 0) & np.isfinite(power + error)
    if not rows.any():
        return None
    covariance = statistic.counted_covariance(statistic.theory_model(model, []))[np.ix_(rows, rows)]
    found, signal = power[rows] / theory[rows], np.sqrt(covariance.diagonal())
    cosmic = signal / theory[rows]
    # The data's errors follow their own power. What that leaves unexplained is due to noise.
    scatter = cosmic + np.maximum(error[rows] / theory[rows] - cosmic * np.abs(found), 0)
    k, pair = pipeline.k[rows], np.flatnonzero(rows) // statistic.k.size
    tests, scaling = _octaves(k, pair, scatter**-2.0), scatter / signal
    spread = np.sqrt(np.sum((tests * scaling) @ covariance * (tests * scaling), axis=1))
    # A mean of few modes has a long upper tail, but its cube root is nearly normal.
    skew = _SIGMAS * (tests @ cosmic) / 3
    offset = tests @ found - 1
    beyond = np.abs(offset) - _SIGMAS * spread * np.where(offset > 0, 1 + skew + skew**2 / 3, 1)
    if not (beyond > _THEORY_ERROR).any():
        return None
    bias = _MASK_BIASES * _mask_bias(statistic, model)[rows]
    if not (beyond > _THEORY_ERROR + np.where(offset > 0, tests @ bias, 0)).any():
        return None
    correlation = covariance / np.outer(signal, signal)
    return Comparison(pipeline, model.ravel(), rows, power[rows], error[rows], correlation, bias)


def _median_offset(power: Array, error: Array, theory: Array) -> tuple[float, float]:
    """Data less theory, in decades and in errors, if most scales are above their noise."""
    found = (power > error) & (theory > 0)
    if not found.any() or 2 * found.sum() < found.size:
        return 0.0, 0.0
    decades = np.median(np.log10(power[found] / theory[found]))
    return float(decades), float(np.median(ratio(np.abs(power - theory), error)[found]))


def _lacks_power(statistic: Statistic, power: Array, error: Array, theory: Array) -> bool:
    """Warn if a spectrum that `_compare` passes over is far above the theory: B, or a zero one."""
    names, size = statistic.components.names, statistic.k.size
    power, error, theory, reliable, auto = (
        x.reshape(-1, size) for x in (power, error, theory, statistic.reliable, statistic.is_auto)
    )
    for i, name in enumerate(names):
        if not auto[i].all() or (name != "BB" and theory[i].any()):
            continue
        leak = _MOST_LEAK * rough_leak(statistic) * power[names.index("EE")] if name == "BB" else 0
        if (
            above := reliable[i]
            & (np.abs(power[i]) - _SIGMAS * error[i] > 2 * np.abs(theory[i]) + np.abs(leak))
        ).any():
            warn(
                f"the measured {name if len(names) > 1 else 'power'} is far above the theory at "
                f"{above.sum()} of {size} scales, so the errors rest on the data instead: if it is "
                "noise, pass that as noise= (--noise)"
            )
            return True
    return False


def check_theory(
    pipeline: Pipeline,
    power: Array,
    error: Array,
    model: Array,
    *,
    refuse: bool = False,
    name: str | None = None,
) -> Verdict:
    """Warn if data and theory are at odds, and name the likely cause.

    `error` is that of the data alone. With `refuse`, a theory in another unit or a D_l is an error.
    `name` is that of the map, if it is one of several.
    """
    statistic, on_sky = pipeline.statistic, pipeline.geometry.name == "sky"
    theory = statistic.passband @ model
    rows = _tested_rows(statistic)
    decades, sigmas = _median_offset(power[rows], error[rows], theory[rows])
    usable, where = abs(decades) < OTHER_UNIT, ""
    if on_sky and (comparison := _compare(pipeline, power, error, model)) is not None:
        cause = diagnose(comparison)
        factor, where = cause.factor, f" at l = {cause.ell:.0f}"
        advice, usable = cause.advice, usable and not cause.rescales
    elif not usable:
        factor, advice = 10**decades, unit_advice(pipeline, decades)
    elif not on_sky and abs(decades) > 0.5 and sigmas > _SIGMAS:
        factor, advice = 10**decades, "check the theory, beam and noise, or leave the theory out"
    else:
        agrees = not _lacks_power(statistic, power, error, theory)
        return Verdict(agrees or name is not None, agrees)
    rests = (
        f", on which the {'simulations' if refuse else 'errors'} rest"
        if usable and name is None
        else ""
    )
    whose = "" if name is None else f" of {name}"
    message = f"the measured power{whose}{where} is {factor:.3g} times the theory{rests}"
    if refuse and not usable:
        raise InputError(f"{message}: {advice}")
    warn(f"{message}: {advice}")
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
    return check_theory(
        pipeline, statistic.flat(found.model.power), error, model, refuse=refuse, name=name
    )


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
