"""Warnings for a plain spectrum whose mean or quick errors the gaps have likely spoilt."""

import numpy as np

from ..._base.arrays import Array, dot
from ..._base.errors import warn
from ..._core.operator import MaskedFilter
from ..._core.porosity import edge_leak, rough_bias
from ..._core.statistic import Measurement, Statistic
from ..._results.spectrum import Spectrum

_REMEDY = "remove the bias with debias (--debias), or compare with expected() in place of theory()"
_LEAST_LEAK = 0.04  # of the power: the estimate is too rough to warn of less
_LEAST_DENSITY = 0.5


def _mostly_gaps(operator: MaskedFilter, reliable: Array) -> bool:
    """Whether at most scales a sample has far fewer neighbours than counting modes takes it to."""
    if not reliable.any() or np.median(operator.density[reliable]) >= _LEAST_DENSITY:
        return False
    weights = operator.geometry.weights
    typical = dot(weights, weights) / dot(weights)
    return bool(np.median(operator.density[reliable]) < _LEAST_DENSITY * typical)


def rough_leak(statistic: Statistic) -> Array:
    """[row]: roughly the share of EE that is measured as BB, as a fit to the windows gives it."""
    operator = statistic.bank.filters[-1]
    if statistic.decoupled:
        return np.zeros(statistic.k.size)
    return 0.4 * np.abs(operator.roughness * operator.geometry.sigma**4) ** 0.75


def _warn_of_e_in_b(statistic: Statistic, found: Measurement, spectrum: Spectrum) -> None:
    components = statistic.components
    power, error, reliable = (
        dict(zip(components.names, np.split(values, len(components.names)), strict=True))
        for values in (spectrum.power, spectrum.error, spectrum.reliable)
    )
    if statistic.decoupled:
        b = components.sources.index("B")
        own = found.moments[b, b] / statistic.norms(np.ones(statistic.beams.shape))[b, b]
        pseudo = np.interp(statistic.k, statistic.geometry.modes, found.spectra[b])
        if (
            spectrum.meta["errors"] != "exact"
            and (reliable["BB"] & (own < pseudo / 2)).mean() > 0.3
        ):
            warn(
                "the gaps and edges leak more E into B than B and its noise hold. The bands are "
                "unbiased, but the quick errors of BB are too small: ask for exact_errors=True "
                "(--exact-errors), or take them from simulations"
            )
        return
    leak = rough_leak(statistic) * power["EE"]
    if (leaking := reliable["BB"] & (leak > error["BB"])).any():
        warn(
            "the gaps and edges leak E into B, by more than the error bars of BB at about "
            f"{leaking.sum()} of {leaking.size} scales, where its quick errors are too small: "
            f"{_REMEDY}; purity= (--purity) lessens it"
        )


def warn_of_leakage(statistic: Statistic, found: Measurement, spectrum: Spectrum) -> None:
    if statistic.bank.spins[-1] and not statistic.bank.diagonal:
        _warn_of_e_in_b(statistic, found, spectrum)
    if not (statistic.bank.spins[0] or statistic.decoupled):
        _warn_of_scalar(statistic, found, spectrum)


def _warn_of_scalar(statistic: Statistic, found: Measurement, spectrum: Spectrum) -> None:
    operator, last = statistic.bank.filters[0], len(statistic.components.sources) * statistic.cross
    rows = slice(statistic.k.size)
    power, error, reliable = spectrum.power[rows], spectrum.error[rows], spectrum.reliable[rows]
    observed = np.sqrt(found.spectra[0]) * np.sqrt(found.spectra[last])
    squares = np.sqrt(found.moments[0, 0]) * np.sqrt(found.moments[last, last])
    porous = reliable & (np.abs(rough_bias(operator, observed, squares) * power) > error)
    signal = power.clip(0) * statistic.norm[0, last]
    leak = edge_leak(operator, statistic.spectra_of(signal[None])[0], signal)
    leaking = reliable & (leak > _LEAST_LEAK) & (leak * power > error)
    if porous.any():
        warn(
            "the mask is porous enough to bias the power by more than its error bars, at about "
            f"{porous.sum()} of {porous.size} scales: {_REMEDY}"
        )
    elif leaking.any():
        warn(
            "the gaps and edges leak power from other scales, by more than the error bars at about "
            f"{leaking.sum()} of {leaking.size} scales, where the quick errors are off too: "
            + _REMEDY
        )
    elif spectrum.meta["errors"] != "exact" and _mostly_gaps(operator, reliable):
        warn(
            "the gaps and edges take up most of each filter, so the quick errors are likely too "
            "large: ask for exact_errors=True (--exact-errors), or debias"
        )
