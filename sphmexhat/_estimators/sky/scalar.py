"""Spectra of HEALPix maps."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..._base import healpix
from ..._base.arrays import Array
from ..._base.errors import InputError, warn
from ..._base.frames import common_frame
from ..._base.samples import either, is_path
from ..._base.skymap import SkyMap
from ..._base.types import (
    AngleLike,
    MapLike,
    MapsLike,
    ModelLike,
    NoiseLike,
    PathLike,
    SizeLike,
    UnitLike,
)
from ..._results.many import ManySpectra
from ..._results.spectrum import Spectrum
from ..analysis.filtered import filtered_outputs
from ..analysis.many import measure_many
from ..base import Estimator
from ..options import ONE_OFF_CACHE, documented, options_in, split_options
from . import inputs as inputs
from .pipeline import SkyPipeline

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@documented
class SkyEstimator(Estimator):
    """Spectra of HEALPix maps under one mask.

    Parameters
    ----------
    mask
        Weights, 0 in gaps: an array, a path or the result of `read_mask`.
    {sky}
    {work}

    Examples
    --------
    >>> import sphmexhat as smh
    >>> cl, mask = smh.planck_cl(), smh.masks.latitude_cut(32, "15deg")
    >>> sky = smh.simulate_sky(cl, 32, fwhm="2deg")
    >>> est = smh.SkyEstimator(mask, ell=[10, 30], fwhm="2deg")
    >>> (est(sky).cl / est.expected(cl)).round(1)
    array([1., 1.])
    """

    pipeline: SkyPipeline

    def __init__(
        self,
        mask: MapLike | None = None,
        *,
        nside: int | None = None,
        sigma: AngleLike | None = None,
        ell: ArrayLike | None = None,
        bands: int | ArrayLike | None = None,
        fwhm: AngleLike | None = None,
        beam: MapLike | None = None,
        other_fwhm: AngleLike | None = None,
        other_beam: MapLike | None = None,
        pixwin: bool = True,
        nest: bool | None = None,
        unit: UnitLike | None = None,
        remove_dipole: bool = False,
        templates: Sequence[MapLike] | MapLike | None = None,
        epsilon: float = 1e-3,
        iter: int = 0,
        engine: Literal["fast", "healpy"] = "fast",
        threads: int | None = None,
        cache: SizeLike | None = None,
        progress: bool = False,
    ) -> None:
        self.pipeline = SkyPipeline.of_one_map(**options_in(locals()))

    @property
    def ell(self) -> Array:
        """Multipoles, with l (l + 1) = 2 / sigma^2."""
        return self.k

    @documented
    def debias(
        self,
        spectrum: Spectrum,
        cl: ModelLike | None = None,
        *,
        noise: NoiseLike | None = None,
        other_noise: NoiseLike | None = None,
    ) -> Spectrum:
        """The spectrum with the mask's bias divided out, and with exact errors.

        Parameters
        ----------
        cl
            Only its shape matters. Without it, the shape is inferred.
        {again}
        """
        return super().debias(spectrum, cl, noise=noise, other_noise=other_noise)

    def measure_many(
        self,
        maps: MapsLike,
        *,
        noise: NoiseLike | None = None,
        theory: ModelLike | None = None,
        debias: bool = False,
        exact_errors: bool = False,
        executor: Executor | None = None,
        worker_threads: int = 1,
        checkpoint: PathLike | None = None,
    ) -> ManySpectra:
        """Measure many maps, each read where it is measured, and one at a time.

        Parameters
        ----------
        maps
            A list of arrays or paths, or a pattern such as "sims/*.fits". A tuple (signal, noise)
            of maps, lists or patterns stands for their sums. A bad map is named and left out.
        noise, theory, debias, exact_errors
            As in a call.
        executor, worker_threads, checkpoint
            As in `simulate`. A checkpoint measures only the maps that are new or have changed.
        """
        return measure_many(self.pipeline, **options_in(locals()))

    def plot_filtered(self, sky: MapLike, *, ax: Any = None) -> Figure:
        """Plot the filtered maps in Mollweide projection. `ax` lists one Axes a scale."""
        return plot_filtered(self.pipeline, sky, ax)


def plot_filtered(pipeline: SkyPipeline, data: Any, ax: Any) -> Figure:
    """One panel for each scale of each output."""
    from ..._plot.maps import plot_maps

    maps = (
        np.vstack([one.filled(np.nan) for one in filtered_outputs(pipeline, data)])
        / pipeline.geometry.epsilon
    )
    if pipeline.reader().nest:
        maps = np.array([healpix.reorder(one, to_nested=False) for one in maps])
    letters = [
        f"{one.letter}, " * bool(pipeline.bank.spins[-1]) for one in pipeline.components.outputs
    ]
    titles = [rf"{letter}$\sigma$ = {width:.3g}" for letter in letters for width in pipeline.sigma]
    unit = pipeline.load_maps(data)[0].unit
    return plot_maps(maps, titles, "S / epsilon" + (f" [{unit}]" if unit else ""), ax)


def load_inputs(
    sky: MapLike, mask: MapLike | None, options: dict[str, Any], with_gaps: bool = True
) -> tuple[SkyMap, SkyMap]:
    """The map, and its mask at the map's nside, both in the frame that either states."""
    nest = options.get("nest")
    if sky is None:
        raise InputError("the map is None: give an array or a path")
    loaded = inputs.load(sky, nest, "the map")
    weights = inputs.load_mask(mask, nest, loaded.nside)
    frame = common_frame({"the map": loaded.frame, "the mask": weights.frame})
    if frame not in (None, "galactic") and mask is not None:
        for name, given, read in (("map", sky, loaded), ("mask", mask, weights)):
            if read.frame is None and (is_path(given) or isinstance(given, SkyMap)):
                warn(f"the {name} has no COORDSYS, and is taken to be {frame} like the other input")
    gaps = either(weights.gaps, loaded.gaps if with_gaps else None)
    return replace(loaded, frame=frame), replace(weights, gaps=gaps, frame=frame)


def one_off(
    sky: MapLike, mask: MapLike | None, options: dict[str, Any]
) -> tuple[SkyEstimator, SkyMap, dict[str, Any]]:
    """An estimator for one map, with the map's gaps in its mask; the map; the call's options."""
    build, call = split_options(options)
    loaded, weights = load_inputs(sky, mask, options)
    if build.get("unit") is None and call.get("other") is None:
        build["unit"] = loaded.unit
    return SkyEstimator(weights, **build), loaded, call


@documented
def sky_spectrum(
    sky: MapLike,
    mask: MapLike | None = None,
    *,
    other: MapLike | None = None,
    noise: NoiseLike | None = None,
    other_noise: NoiseLike | None = None,
    theory: ModelLike | None = None,
    debias: bool = False,
    exact_errors: bool = False,
    nside: int | None = None,
    sigma: AngleLike | None = None,
    ell: ArrayLike | None = None,
    bands: int | ArrayLike | None = None,
    fwhm: AngleLike | None = None,
    beam: MapLike | None = None,
    other_fwhm: AngleLike | None = None,
    other_beam: MapLike | None = None,
    pixwin: bool = True,
    nest: bool | None = None,
    unit: UnitLike | None = None,
    remove_dipole: bool = False,
    templates: Sequence[MapLike] | MapLike | None = None,
    epsilon: float = 1e-3,
    iter: int = 0,
    engine: Literal["fast", "healpy"] = "fast",
    threads: int | None = None,
    cache: SizeLike | None = ONE_OFF_CACHE,
    progress: bool = False,
) -> Spectrum:
    """The power spectrum of a HEALPix map with gaps.

    Parameters
    ----------
    sky, mask
        Arrays, masked arrays, Quantities, paths, or the results of `read_map` and `read_mask`.
    {call}
    {sky}
    {work}

    Examples
    --------
    >>> import sphmexhat as smh
    >>> cl, mask = smh.planck_cl(), smh.masks.latitude_cut(32, "15deg")
    >>> sky = smh.simulate_sky(cl, 32, fwhm="2deg")
    >>> spec = smh.sky_spectrum(sky, mask, sigma=["3deg", "6deg"], fwhm="2deg", theory=cl)
    >>> spec.ell.round()
    array([27., 13.])
    >>> bool((abs(spec.cl - spec.theory) < 3 * spec.error).all())
    True
    """
    estimator, loaded, call = one_off(sky, mask, options_in(locals(), "sky", "mask"))
    return estimator(loaded, **call)
