"""Images of counts, with exposure, background and a model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter

from ..._base.arrays import Array, ratio
from ..._base.errors import InputError, warn
from ..._base.types import (
    MapLike,
    ModelLike,
    NoiseLike,
    PathLike,
    QuantityLike,
    SizeLike,
    UnitLike,
)
from ..._core.noise import Noise
from ..._io.images import Image, check_aligned, load_image
from ..._results.spectrum import Spectrum
from ..options import ONE_OFF_CACHE, documented, options_in
from .estimator import grid_spectrum
from .inputs import mask_for

_PRIOR_COUNTS = 30


def _companion(counts: Image, data: Any, name: str, default: float) -> Array:
    """An image or a single number, with NaN in its gaps."""
    image = load_image(default if data is None else data, name)
    if image.values.ndim:
        check_aligned(counts, image)
    return np.broadcast_to(image.filled(np.nan).astype(float), counts.values.shape)


def _mean_counts(counts: Array, shape: Array) -> Array:
    """The counts to expect in each pixel: `shape`, scaled to the counts in ever smaller boxes.

    Where counts are sparse they are a poor guess at their own variance, and their squares would
    inflate the errors. A box with few counts keeps the level of the larger box about it.
    """
    mean = shape * ratio(counts.sum(), shape.sum(), 0)
    for width in 3 ** np.arange(int(math.log(max(counts.shape), 3)), 0, -1):
        found, predicted = (
            uniform_filter(x, width, mode="constant").clip(0) * float(width) ** counts.ndim
            for x in (counts, mean)
        )
        mean *= (found + _PRIOR_COUNTS) / (predicted + _PRIOR_COUNTS)
    return mean


def counts_field(
    counts: Any, mask: Any, exposure: Any, background: Any, model: Any
) -> tuple[Image, Image, Noise]:
    """The field to analyse, its weights and its Poisson noise."""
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
    typical = _mean_counts(np.where(kept, number, 0), np.where(kept, expected, 0))
    variances = (np.where(kept, ratio(x, expected**2, 0), 0).ravel() for x in (number, typical))
    noise = Noise(next(variances), typical=next(variances))
    return replace(image, values=field, gaps=~kept, unit=None), weights, noise


@documented
def counts_spectrum(
    counts: MapLike,
    mask: MapLike | None = None,
    *,
    exposure: MapLike | None = None,
    background: MapLike | None = None,
    model: MapLike | None = None,
    other: MapLike | None = None,
    noise: NoiseLike | None = None,
    other_noise: NoiseLike | None = None,
    theory: ModelLike | None = None,
    debias: bool = False,
    exact_errors: bool | None = None,
    k: QuantityLike | None = None,
    sigma: QuantityLike | None = None,
    spacing: QuantityLike | None = None,
    periodic: bool = False,
    oversize: int | None = None,
    fwhm: QuantityLike | None = None,
    psf: MapLike | None = None,
    other_fwhm: QuantityLike | None = None,
    other_psf: MapLike | None = None,
    include: PathLike | None = None,
    exclude: PathLike | None = None,
    unit: UnitLike | None = None,
    templates: Sequence[MapLike] | MapLike | None = None,
    epsilon: float = 1e-3,
    threads: int | None = None,
    cache: SizeLike | None = ONE_OFF_CACHE,
    progress: bool = False,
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
    exact_errors
        By default the errors are exact only where the exposure is too uneven for the quick ones.
    theory, debias
        As in `grid_spectrum`. Its `other`, `noise` and `other_noise` are refused.
    {grid}
    {work}

    Examples
    --------
    A flat source has no power beyond its Poisson noise:

    >>> import numpy as np, sphmexhat as smh
    >>> counts = np.random.default_rng(0).poisson(5, (64, 64))
    >>> spec = smh.counts_spectrum(counts, exposure=100, model=0.05, k=[0.1, 0.2])
    >>> bool((abs(spec.power) < 3 * spec.error).all())
    True
    """
    options = options_in(locals(), "counts", "mask", "exposure", "background", "model")
    if noise is not None or other is not None:
        raise InputError("counts carry their own noise: for noise= or other=, use grid_spectrum")
    field, weights, options["noise"] = counts_field(counts, mask, exposure, background, model)
    return grid_spectrum(field, weights, **options)
