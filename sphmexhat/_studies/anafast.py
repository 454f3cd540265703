"""The usual quick estimate, for comparison."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal

from numpy.typing import ArrayLike

from .._base import healpix
from .._base.skymap import SkyMap
from .._base.types import (
    AngleLike,
    MapLike,
    ModelLike,
    NoiseLike,
    SizeLike,
    UnitLike,
)
from .._estimators.measure import measure
from .._estimators.options import ONE_OFF_CACHE, documented, options_in
from .._estimators.sky import SkyEstimator, one_off
from .._results.spectrum import Spectrum


@documented
def compare_anafast(
    sky: MapLike,
    mask: MapLike | None = None,
    *,
    other: MapLike | None = None,
    noise: NoiseLike | None = None,
    other_noise: NoiseLike | None = None,
    theory: ModelLike | None = None,
    debias: bool = False,
    nside: int | None = None,
    sigma: AngleLike | None = None,
    ell: ArrayLike | None = None,
    fwhm: AngleLike | None = None,
    beam: MapLike | None = None,
    other_fwhm: AngleLike | None = None,
    other_beam: MapLike | None = None,
    pixwin: bool = True,
    nest: bool | None = None,
    unit: UnitLike | None = None,
    remove_dipole: bool = False,
    epsilon: float = 1e-3,
    iter: int = 0,
    engine: Literal["fast", "healpy"] = "fast",
    threads: int | None = None,
    cache: SizeLike | None = ONE_OFF_CACHE,
    progress: bool = False,
) -> Spectrum:
    """`sky_spectrum`, with `healpy.anafast` through the same filters as its `anafast`.

    anafast sees the masked map without its mean (and dipole, with `remove_dipole`), and is
    divided by the mean squared weight, which is f_sky for a mask of 0 and 1.

    Parameters
    ----------
    {call}
    {sky}
    {work}

    Examples
    --------
    >>> import sphmexhat as smh
    >>> cl, mask = smh.planck_cl(), smh.masks.latitude_cut(32, "15deg")
    >>> sky = smh.simulate_sky(cl, 32, fwhm="2deg")
    >>> spec = smh.compare_anafast(sky, mask, ell=[10, 30], fwhm="2deg")
    >>> (spec.anafast / spec.cl).round(1)
    array([1., 1.])
    """
    return with_anafast(*one_off(sky, mask, options_in(locals(), "sky", "mask")))


def with_anafast(estimator: SkyEstimator, loaded: SkyMap, call: dict[str, Any]) -> Spectrum:
    samples = estimator.pipeline.load_maps(loaded, call.pop("other", None))
    pipeline = estimator.pipeline.with_gaps(samples)
    spectrum = measure(pipeline, samples, **call)
    statistic, sky = pipeline.statistic(pipeline.is_cross(samples)), pipeline.geometry
    cl = healpix.anafast(
        *(f.weighted.astype(float) * f.amplitude for f in pipeline.prepare(samples))
    )
    power = statistic.normalise(sky.passband @ cl / sky.mean_square_weight)
    return replace(spectrum, anafast=power if spectrum.noise is None else power - spectrum.noise)
