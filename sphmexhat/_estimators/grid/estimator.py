"""The estimator on images, cubes and other regular grids."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from ..._base.arrays import Array, digest
from ..._base.errors import InputError
from ..._base.limits import cache_budget, require_memory, thread_count, whole_number
from ..._base.samples import Samples, as_weights, cartesian_sigma, check_epsilon, either, in_unit
from ..._base.types import (
    MapLike,
    ModelLike,
    NoiseLike,
    PathLike,
    QuantityLike,
    SizeLike,
    UnitLike,
)
from ..._base.units import Unit, parse_unit
from ..._geometry.grid.geometry import HIGHEST_K, GridGeometry
from ..._io.images import (
    BYTES_PER_SAMPLE,
    Image,
    check_aligned,
    check_size,
    load_image,
    region_mask,
)
from ..._results.spectrum import Spectrum
from ..base import Estimator
from ..options import ONE_OFF_CACHE, documented, options_in, split_options
from ..pipeline import FieldSpec, Pipeline
from ..templates import describe_templates, load_templates
from .inputs import grid_spacing, mask_for


def _oversize(oversize: int | None, periodic: bool, shape: tuple[int, ...]) -> int:
    if oversize is None:
        return 1 if periodic else 10 if len(shape) == 1 else 2
    if periodic:
        raise InputError("a periodic grid is its own box: leave out oversize")
    oversize = whole_number(oversize, "oversize", 1)
    require_memory(32 * math.prod(shape) * oversize ** len(shape), "this box", "lower oversize")
    return oversize


def _transfer(grid: GridGeometry, fwhm: Any, psf: Any, length: Unit) -> tuple[Array, Any]:
    """[mode]: the PSF's amplitude; and what the result's meta says of it."""
    if psf is None:
        width = np.zeros(1) if fwhm is None else in_unit(fwhm, length, "fwhm")
        if width.size != 1 or not 0 <= width[0] < np.inf:
            raise InputError(f"fwhm={fwhm!r} is not allowed: give one finite width, zero or more")
        return np.exp(-((np.pi * width[0] * grid.modes) ** 2) / (4 * math.log(2))), float(width[0])
    if fwhm is not None:
        raise InputError("both fwhm and psf are given: choose one")
    image = load_image(psf, "psf").filled(np.nan).astype(float)
    fits = image.ndim == grid.ndim and all(np.less_equal(image.shape, grid.box))
    if not (fits and image.sum() > 0):
        raise InputError(
            f"psf has shape {image.shape} and sum {image.sum():.3g}: give a finite image of the "
            f"PSF on the data's pixels, with a positive sum and no larger than {grid.box}"
        )
    return grid.psf_amplitude(image), f"image {digest(image)}"


def _aligned(frame: Image, data: MapLike, name: str) -> Image:
    image = load_image(data, name)
    check_aligned(frame, image)
    return image


class GridPipeline(Pipeline):
    frame: Image
    """The mask, with the shape and WCS that the data must share."""

    def load(self, data: MapLike, name: str) -> Samples:
        return _aligned(self.frame, data, name).flat()

    def unflatten(self, field: Array) -> Array:
        return field.reshape(self.frame.values.shape)


@documented
class GridEstimator(Estimator):
    """Spectra of images or cubes under one mask. The variance is the integral of P d^n k.

    Parameters
    ----------
    mask
        Weights, 0 in gaps: an array, a path or the result of `read_image`.
    shape
        That of the data, if there is no mask.
    {grid}
    {work}

    Examples
    --------
    >>> import sphmexhat as smh
    >>> est = smh.GridEstimator(shape=(64, 64), k=[0.1, 0.2], periodic=True)
    >>> est.expected(lambda k: 2.0)
    array([2., 2.])
    """

    pipeline: GridPipeline

    def __init__(
        self,
        mask: MapLike | None = None,
        *,
        shape: tuple[int, ...] | None = None,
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
        cache: SizeLike | None = None,
        progress: bool = False,
    ) -> None:
        if (mask is None) == (shape is None):
            raise InputError("the grid is set by a mask or by shape=: give exactly one")
        if shape is not None:
            mask = np.broadcast_to(
                True, [whole_number(n, "shape", 1) for n in np.atleast_1d(shape)]
            )
        image = load_image(cast(MapLike, mask), "the mask")
        check_size(image.values.size)
        if image.values.size < 2:
            raise InputError(f"{image.source} has {image.values.size} samples: give a whole grid")
        gaps = None
        for path, keep in ((include, True), (exclude, False)):
            gaps = either(gaps, None if path is None else ~region_mask(path, image, keep))
        steps, length = grid_spacing(spacing, image, {"k": k, "sigma": sigma, "fwhm": fwhm})
        fitted, missing = load_templates(templates, partial(_aligned, image), image.values.ndim)
        gaps = either(gaps, None if missing is None else missing.reshape(image.values.shape))
        grid = GridGeometry(
            as_weights(image, gaps, float),
            np.empty(0),
            check_epsilon(epsilon),
            thread_count(threads),
            image.values.shape,
            steps,
            bool(periodic),
            _oversize(oversize, periodic, image.values.shape),
            templates=fitted,
        )
        grid.sigma = cartesian_sigma(k, sigma, length, (2 / grid.extent, HIGHEST_K / max(steps)))
        low, high = 0.25 / max(np.multiply(grid.shape, steps)), 2 / min(steps)
        if (outside := grid.k[(grid.k < low * (1 - 1e-9)) | (grid.k > high)]).size:
            raise InputError(
                f"k = {outside[0]:.4g} is far outside what this grid holds: give k from {low:.4g} "
                f"to {high:.4g}, and check its unit and the spacing"
            )
        first, described = _transfer(grid, fwhm, psf, length)
        same = other_fwhm is None and other_psf is None
        second, other = (
            (first, described) if same else _transfer(grid, other_fwhm, other_psf, length)
        )
        options = {
            "shape": list(grid.shape),
            "spacing": list(steps),
            "periodic": grid.periodic,
            "oversize": grid.oversize,
            "psf": [described, other],
            "epsilon": grid.epsilon,
            **describe_templates(grid),
        }
        budget = cache_budget(cache, BYTES_PER_SAMPLE * grid.weights.size)
        self.pipeline = GridPipeline(
            [FieldSpec("the data", grid, first, parse_unit(unit), second)],
            grid.sigma * length,
            options,
            budget,
            volume_unit=length**grid.ndim,
            progress=progress,
        )
        self.pipeline.frame = replace(image, values=grid.weights.reshape(grid.shape), gaps=None)


@documented
def grid_spectrum(
    image: MapLike,
    mask: MapLike | None = None,
    *,
    other: MapLike | None = None,
    noise: NoiseLike | None = None,
    other_noise: NoiseLike | None = None,
    theory: ModelLike | None = None,
    debias: bool = False,
    exact_errors: bool = False,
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
    """The power spectrum of an image, a cube or any regular grid with gaps.

    Parameters
    ----------
    image, mask
        Arrays, masked arrays, Quantities, paths, or the results of `read_image`.
    {call}
    {grid}
    {work}

    Examples
    --------
    White noise of variance 4, on pixels of unit area:

    >>> import numpy as np, sphmexhat as smh
    >>> image = np.random.default_rng(0).normal(0, 2, (200, 200))
    >>> smh.grid_spectrum(image, k=[0.1, 0.2]).power.round()
    array([4., 4.])
    """
    build, call = split_options(options_in(locals(), "image", "mask"))
    loaded = load_image(image, "the image")
    return GridEstimator(mask_for(loaded, mask), **build)(loaded, **call)
