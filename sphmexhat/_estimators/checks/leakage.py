"""Warnings for a plain spectrum whose mean or quick errors the gaps have likely spoilt."""

from typing import cast

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import warn
from ..._core.components import Pair
from ..._core.porosity import edge_leak, rough_bias
from ..._core.statistic import Measurement, Statistic
from ..._results.spectrum import Spectrum, origin_of, part_of
from ..pipeline import Pipeline

_REMEDY = "remove the bias with debias (--debias), or compare with expected() in place of theory()"
_LEAST_LEAK = 0.04  # of the power: the estimate is too rough to warn of less
_MOST_GAPS = 0.5
_MOST_CHANCE = 0.4  # of an error bar


def rough_leak(statistic: Statistic, field: int = -1) -> Array:
    """[row]: roughly the share of EE that is measured as BB, as a fit to the windows gives it."""
    operator = statistic.bank.filters[field]
    if statistic.decoupled:
        return np.zeros(statistic.k.size)
    return 0.4 * np.abs(operator.roughness * operator.geometry.sigma**4) ** 0.75


def _warn_of_e_in_b(statistic: Statistic, found: Measurement, pair: Pair, rows: Spectrum) -> bool:
    i, j = pair
    leak = rough_leak(statistic, statistic.components.outputs[j].field) * np.abs(
        found.model.power[i - 1, j - 1]
    )
    if (leaking := rows.reliable & (leak > rows.error)).any():
        warn(
            "the gaps and edges leak E into B, by more than the error bars of BB at about "
            f"{leaking.sum()} of {leaking.size} scales: {_REMEDY}; purity= (--purity) lessens it, "
            "and bands= with pure_b=True (--pure-b) lessens it most"
        )
    return bool(leaking.any())


def _warn_of_scalar(pipeline: Pipeline, found: Measurement, pair: Pair, rows: Spectrum) -> bool:
    statistic, (i, j) = pipeline.statistic, pair
    operator = statistic.bank.filters[statistic.components.outputs[i].field]
    power, error, reliable = np.abs(rows.power) if i != j else rows.power, rows.error, rows.reliable
    spectra = cast(Array, found.masked_spectra)
    observed = np.sqrt(spectra[i]) * np.sqrt(spectra[j])
    squares = np.sqrt(found.moments[i, i]) * np.sqrt(found.moments[j, j])
    porous = reliable & (np.abs(rough_bias(operator, observed, squares) * power) > error)
    signal = power.clip(0) * statistic.norm[i, j]
    leak = edge_leak(operator, statistic.spectra_of(signal[None])[i], signal)
    leaking = reliable & (leak > _LEAST_LEAK) & (leak * power > error)
    is_tested = pipeline.tests_errors or origin_of(rows).is_exact
    also = "" if is_tested else ", where the quick errors are off too"
    if porous.any():
        warn(
            "the mask is porous enough to bias the power by more than its error bars, at about "
            f"{porous.sum()} of {porous.size} scales: {_REMEDY}"
        )
    elif leaking.any():
        warn(
            "the gaps and edges leak power from other scales, by more than the error bars at about "
            f"{leaking.sum()} of {leaking.size} scales{also}: " + _REMEDY
        )
    elif not is_tested and operator.share_of_gaps(reliable) > _MOST_GAPS:
        warn(
            "the gaps and edges take up most of each filter, so the quick errors are likely too "
            "large: ask for exact_errors=True (--exact-errors), or debias"
        )
    return bool(porous.any() or leaking.any())


def warn_of_chance_fit(pipeline: Pipeline, found: Measurement) -> None:
    """For filters without a theory, which lack the large modes that set that fit's scatter."""
    statistic = pipeline.statistic
    if statistic.decoupled or not pipeline.tests_errors:
        return
    if not (added := pipeline.chance_fit(found.model.spectra)).any():
        return
    error = np.sqrt(statistic.counted_covariance(found.model, found.masked_spectra).diagonal())
    if (spoilt := statistic.reliable & (added > _MOST_CHANCE * error)).any():
        warn(
            "the sky's largest modes are fitted as templates by chance, which adds the templates' "
            f"own power at {spoilt.sum()} of {spoilt.size} scales, where the errors are too small: "
            "give a theory, or use bands="
        )


def warn_of_leakage(pipeline: Pipeline, found: Measurement, spectrum: Spectrum) -> None:
    """At most once for the scalars, and once for B."""
    statistic, warned = pipeline.statistic, set()
    if statistic.decoupled:
        return
    for place, (pair, name) in enumerate(
        zip(statistic.components.pairs, statistic.components.names, strict=True)
    ):
        if name in ("TT", "BB") and name not in warned:
            rows = part_of(spectrum, [place])
            if (
                _warn_of_e_in_b(statistic, found, pair, rows)
                if name == "BB"
                else _warn_of_scalar(pipeline, found, pair, rows)
            ):
                warned.add(name)
