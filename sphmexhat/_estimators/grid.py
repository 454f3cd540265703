"""The estimator on images, cubes and other regular grids."""

import math
from dataclasses import replace
from typing import Any, Unpack, cast

import numpy as np

from .._base.arrays import Array, digest
from .._base.errors import InputError
from .._base.limits import cache_budget, require_memory, thread_count, whole_number
from .._base.samples import Samples, as_weights, cartesian_sigma, check_epsilon, either, in_unit
from .._base.types import PathLike
from .._base.units import Unit, parse_unit
from .._core.measurement import Setup
from .._core.operator import MaskedFilter
from .._geometry.grid.geometry import HIGHEST_K, GridGeometry
from .._io.images import BYTES_PER_SAMPLE, check_aligned, check_size, load_image, region_mask
from .._results.spectrum import Spectrum
from .base import CallOptions, Estimator, split_options
from .grid_inputs import grid_spacing, mask_for


class GridOptions(CallOptions, total=False):
    """The options of `GridEstimator`, and those of its call."""

    k: Any
    sigma: Any
    spacing: Any
    periodic: bool
    oversize: int | None
    fwhm: Any
    psf: Any
    other_fwhm: Any
    other_psf: Any
    unit: Any
    epsilon: float
    threads: int | None
    cache: Any
    progress: bool
    include: PathLike | None
    exclude: PathLike | None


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


class GridEstimator(Estimator):
    """Spectra of images or cubes under one mask. The variance is the integral of P d^n k.

    Parameters
    ----------
    mask
        Weights, 0 in gaps: an array, a path or the result of `read_image`.
    shape
        That of the data, if there is no mask.
    k, sigma
        The scales: wavenumbers, without 2 pi, or widths. Bare numbers are in the spacing's unit.
    spacing
        One step, one for each axis in array order, or "wcs". The default is 1, or the WCS if
        the scales have a unit.
    periodic
        Whether the grid wraps round. Otherwise the outside is a gap.
    oversize
        Models are fields in a periodic box this many times the data's size, which sets how much
        power leaks in from larger scales in `expected`. The default is 2, or 10 in one dimension.
    fwhm, psf
        A Gaussian PSF's width, or an image of the PSF on the same pixels.
    other_fwhm, other_psf
        The same for the second image of a cross-spectrum, if it differs.
    include, exclude
        DS9 region files, whose shapes are kept or removed.
    unit, epsilon, threads, cache, progress
        As in `SkyEstimator`.
    """

    def __init__(
        self,
        mask: Any = None,
        *,
        shape: tuple[int, ...] | None = None,
        k: Any = None,
        sigma: Any = None,
        spacing: Any = None,
        periodic: bool = False,
        oversize: int | None = None,
        fwhm: Any = None,
        psf: Any = None,
        other_fwhm: Any = None,
        other_psf: Any = None,
        include: PathLike | None = None,
        exclude: PathLike | None = None,
        unit: Any = None,
        epsilon: float = 1e-3,
        threads: int | None = None,
        cache: Any = None,
        progress: bool = False,
    ) -> None:
        if (mask is None) == (shape is None):
            raise InputError("the grid is set by a mask or by shape=: give exactly one")
        if shape is not None:
            mask = np.broadcast_to(
                True, [whole_number(n, "shape", 1) for n in np.atleast_1d(shape)]
            )
        image = load_image(mask, "the mask")
        check_size(image.values.size)
        if image.values.size < 2:
            raise InputError(f"{image.source} has {image.values.size} samples: give a whole grid")
        gaps = None
        for path, keep in ((include, True), (exclude, False)):
            gaps = either(gaps, None if path is None else ~region_mask(path, image, keep))
        steps, length = grid_spacing(spacing, image, {"k": k, "sigma": sigma, "fwhm": fwhm})
        grid = GridGeometry(
            as_weights(image, gaps, float),
            np.empty(0),
            check_epsilon(epsilon),
            thread_count(threads),
            image.values.shape,
            steps,
            bool(periodic),
            _oversize(oversize, periodic, image.values.shape),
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
        self._frame = replace(image, values=grid.weights.reshape(grid.shape), gaps=None)
        self._unit, self._volume_unit = parse_unit(unit), length**grid.ndim
        options = {
            "shape": list(grid.shape),
            "spacing": list(steps),
            "periodic": grid.periodic,
            "oversize": grid.oversize,
            "psf": [described, other],
            "epsilon": grid.epsilon,
        }
        budget = cache_budget(cache, BYTES_PER_SAMPLE * grid.weights.size)
        setup = Setup(MaskedFilter(grid, budget), np.array([first, second]), progress)
        super().__init__(setup, grid.sigma * length, options)

    def _load(self, data: Any, name: str) -> Samples:
        image = load_image(data, name)
        check_aligned(self._frame, image)
        return image.flat()

    def _unflatten(self, field: Array) -> Array:
        return field.reshape(cast(GridGeometry, self._geometry).shape)


def grid_spectrum(image: Any, mask: Any = None, **options: Unpack[GridOptions]) -> Spectrum:
    """The power spectrum of an image, a cube or any regular grid with gaps.

    Parameters
    ----------
    image, mask
        Arrays, masked arrays, Quantities, paths, or the results of `read_image`.
    **options
        Those of `GridEstimator` (`k`, `spacing`, `periodic`, ...) and of its call (`theory`,
        `noise`, `other`, `debias`).
    """
    build, call = split_options(dict(options))
    loaded = load_image(image, "the image")
    return GridEstimator(mask_for(loaded, mask), **build)(loaded, **call)
