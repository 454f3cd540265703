"""Dividing out the mask's bias."""

from dataclasses import replace

import numpy as np

from .._base.arrays import Array, ratio
from .._base.errors import warn
from .._core import smooth_spectra as shapes
from .._core.measurement import Setup
from .._results.spectrum import Spectrum


def _inferred(setup: Setup, spectrum: Spectrum, windows: Array) -> Array:
    """[mode]: a smooth model that explains the measurement."""
    geometry = setup.geometry
    use = spectrum.reliable if spectrum.reliable.any() else np.isfinite(spectrum.power)
    power = np.where(use, np.maximum(np.abs(spectrum.power), spectrum.error), np.nan)
    sketch = np.array(spectrum.meta.get("masked_spectrum", [0]), float)
    if sketch.any():  # the data show every mode, not just those under the filters
        observed = shapes.decoupled(geometry, sketch, setup.operator.analysed_mask)
        variance = geometry.multiplicity * observed
        # In a very steep spectrum, leakage from the lowest modes hides all the others.
        if variance[:10].sum() < 0.75 * variance.sum():
            guess = observed / np.maximum(setup.beams(False)[0], 1e-30)
            return shapes.deconvolve(geometry, windows, power, guess)
    model = shapes.deconvolve(geometry, windows, power, None)
    beyond = np.maximum(geometry.modes / (2 * spectrum.k[use].max(initial=geometry.modes[1])), 1)
    doubt = ratio(windows @ (model * (1 - beyond**-2)), windows @ model, 0)
    if (use & (doubt > np.maximum(ratio(spectrum.error, power), 0.02))).any():
        warn(
            f"up to {doubt[use].max():.0%} of the power leaks in from scales narrower than any "
            "measured, and was extrapolated: add narrower scales, or give a theory"
        )
    return model


def debiased(setup: Setup, spectrum: Spectrum, model: Array | None) -> Spectrum:
    """See `Estimator.debias`. The windows' own error is added to the covariance."""
    cross = spectrum.meta["cross"]
    windows = setup.windows(cross)
    model = _inferred(setup, spectrum, windows) if model is None else model
    theory = setup.passband(cross) @ model
    result = spectrum._divided(
        ratio(windows @ model * np.sign(theory), np.abs(theory), 1), debiased=True
    )
    blur = setup.window_covariance(model, result.power, cross)
    return replace(result, covariance=result.covariance + blur)
