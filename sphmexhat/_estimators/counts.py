"""Images of counts, with exposure, background and a model."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from .._base.arrays import Array, ratio
from .._base.errors import InputError, warn
from .._io.images import Image, check_aligned, load_image
from .._results.spectrum import Spectrum
from .grid import GridOptions, grid_spectrum
from .grid_inputs import mask_for


def _companion(counts: Image, data: Any, name: str, default: float) -> Array:
    """An image or a single number, with NaN in its gaps."""
    image = load_image(default if data is None else data, name)
    if image.values.ndim:
        check_aligned(counts, image)
    return np.broadcast_to(image.filled(np.nan).astype(float), counts.values.shape)


def counts_field(
    counts: Any, mask: Any, exposure: Any, background: Any, model: Any
) -> tuple[Image, Image, Array]:
    """The field to analyse, its weights and its Poisson variance."""
    image = load_image(counts, "counts")
    number = image.filled(np.nan).astype(float)
    time = _companion(image, exposure, "exposure", 1)
    expected = time * _companion(image, model, "model", 1)
    source = number - _companion(image, background, "background", 0)
    field = ratio(source, np.where(time > 0, expected, 0))
    weights = mask_for(image, mask)
    weights = replace(weights, values=np.where(np.isfinite(field), weights.filled(False) * time, 0))
    kept = weights.values > 0
    if (number[kept] < 0).any():
        raise InputError("counts has negative values: give raw counts, and background= separately")
    if (np.abs(number[kept] - np.round(number[kept])) > 1e-3).any():
        warn("counts holds fractions: unless they are raw counts, the Poisson noise is wrong")
    if model is not None and kept.any():
        level = source[kept].sum() / expected[kept].sum()
        if not 0.5 < level < 2:
            warn(
                f"the source has {level:.3g} times the counts of exposure * model: the model "
                "should be in counts per unit exposure"
            )
    variance = ratio(number, expected**2, 0)
    return replace(image, values=field, gaps=~kept, unit=None), weights, variance


def counts_spectrum(
    counts: Any,
    mask: Any = None,
    *,
    exposure: Any = None,
    background: Any = None,
    model: Any = None,
    **options: Unpack[GridOptions],
) -> Spectrum:
    """The spectrum of (counts - background) / (exposure * model), less its Poisson noise.

    Parameters
    ----------
    counts
        Raw counts, which are their own variance.
    exposure
        It also weights the pixels. Those without exposure are gaps.
    background
        In counts, and taken to have no noise.
    model
        The smooth source, in counts per unit exposure. With it the power is that of relative
        fluctuations.
    **options
        As in `grid_spectrum`, except `noise` and `other`.
    """
    if options.get("noise") is not None or options.get("other") is not None:
        raise InputError("counts carry their own noise: for noise= or other=, use grid_spectrum")
    field, weights, options["noise"] = counts_field(counts, mask, exposure, background, model)
    return grid_spectrum(field, weights, **options)
