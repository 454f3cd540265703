"""Dividing out the mask's bias."""

from dataclasses import replace

import numpy as np

from .._base.arrays import Array, ratio
from .._base.errors import InputError, warn
from .._base.types import ModelLike
from .._core import smooth_spectra
from .._core.statistic import Statistic
from .._results.spectrum import Spectrum, divided, known_unit
from .pipeline import Pipeline


def _inferred(statistic: Statistic, spectrum: Spectrum, windows: Array) -> Array:
    """[mode]: a smooth model that explains the measurement."""
    geometry = statistic.geometry
    use = spectrum.reliable if spectrum.reliable.any() else np.isfinite(spectrum.power)
    power = np.where(use, np.maximum(np.abs(spectrum.power), spectrum.error), np.nan)
    summary = np.array(spectrum.meta.get("masked_spectrum", [0]), float)
    if summary.any():  # the data show every mode, not just those under the filters
        observed = smooth_spectra.decoupled(
            geometry, summary, statistic.bank.filters[0].analysed_mask
        )
        variance = geometry.multiplicity * observed
        # In a very steep spectrum, leakage from the lowest modes hides all the others.
        if variance[:10].sum() < 0.75 * variance.sum():
            guess = observed / np.maximum(statistic.beams[0, 0], 1e-30)
            return smooth_spectra.deconvolve(geometry, windows, power, guess)
    model = smooth_spectra.deconvolve(geometry, windows, power, None)
    beyond = np.maximum(geometry.modes / (2 * spectrum.k[use].max(initial=geometry.modes[1])), 1)
    doubt = ratio(windows @ (model * (1 - beyond**-2)), windows @ model, 0)
    if (use & (doubt > np.maximum(ratio(spectrum.error, power), 0.02))).any():
        warn(
            f"up to {doubt[use].max():.0%} of the power leaks in from scales narrower than any "
            "measured, and was extrapolated: add narrower scales, or give a theory"
        )
    return model


def debias(pipeline: Pipeline, spectrum: Spectrum, theory: ModelLike | None) -> Spectrum:
    """See `Estimator.debias`. The windows' own error is added to the covariance."""
    pipeline = pipeline.that_measured(spectrum)
    if spectrum.bias is not None:
        raise InputError("this spectrum is already debiased or corrected: pass the original")
    statistic = pipeline.statistic(spectrum.meta["cross"])
    windows = statistic.windows
    if theory is None:
        model = _inferred(statistic, spectrum, windows)
    else:
        model = pipeline.model(theory, known_unit(spectrum), windows)
    unmasked = statistic.passband @ model
    bias = ratio(windows @ model * np.sign(unmasked), np.abs(unmasked), 1)
    result = divided(spectrum, bias, debiased=True)
    blur = statistic.window_covariance(model, result.power)
    return replace(result, covariance=result.covariance + blur)
