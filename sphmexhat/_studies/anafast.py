"""The usual quick estimate, for comparison."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._base import healpix
from .._base.arrays import Array, ratio
from .._base.errors import InputError, warn
from .._base.samples import Samples, as_samples, is_path
from .._base.skymap import SkyMap
from .._base.types import (
    AngleLike,
    MapLike,
    ModelLike,
    NoiseLike,
    SizeLike,
    UnitLike,
)
from .._base.units import Unit
from .._estimators.analysis.measure import measure
from .._estimators.options import ONE_OFF_CACHE, documented, options_in
from .._estimators.sky.pipeline import SkyPipeline
from .._estimators.sky.scalar import SkyEstimator, load_inputs, one_off
from .._io.results import plain
from .._io.spectra import load_nl
from .._results.spectrum import Spectrum, known_unit

_MOST_MISSING = 1e-3  # share of a filter that may lie beyond the end of a user's anafast
_MOST_APART = 1.1


@documented
def compare_anafast(
    sky: MapLike,
    mask: MapLike | None = None,
    *,
    anafast: MapLike | None = None,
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
    """`sky_spectrum`, with `healpy.anafast` through the same filters as its `anafast`.

    anafast sees the masked map without its mean (and dipole, with `remove_dipole`), and is
    divided by the mean squared weight, which is f_sky for a mask of 0 and 1.

    Parameters
    ----------
    anafast
        Your own `healpy.anafast(sky * mask)`, as an array or a path, in place of that. It is
        in the map's own unit squared, with the beam in it, and not yet divided by f_sky.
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
    options = options_in(locals(), "sky", "mask", "anafast")
    loaded, weights = load_inputs(sky, mask, options)
    return with_anafast(*one_off(loaded, weights, options), users_anafast(anafast, weights))


def users_anafast(anafast: MapLike | None, mask: SkyMap | None) -> Samples | None:
    """C_l from l = 0, as it would be had the mask's weights a peak of 1."""
    if anafast is None:
        return None
    table = load_nl(anafast) if is_path(anafast) else as_samples(anafast, "anafast")
    if table.values.ndim != 1 or table.values.size < 3 or table.gaps is not None:
        raise InputError(
            f"anafast has shape {table.values.shape}: give one row of finite C_l from l = 0, "
            "such as healpy.anafast(sky * mask)"
        )
    peak = 1.0 if mask is None else float(mask.filled(False).max())
    return replace(table, values=table.values.astype(float) / peak**2)


def _check_reach(pipeline: SkyPipeline, windows: Array, size: int) -> None:
    if (short := windows[:, size:].sum(axis=1) > _MOST_MISSING * windows.sum(axis=1)).any():
        raise InputError(
            f"anafast stops at l = {size - 1}, short of what the scale at l = "
            f"{pipeline.k[short].max():.0f} needs: run it with its default lmax of "
            f"{windows.shape[1] - 1}, or drop that scale"
        )


def _check_origin(given: Array, own: Array, kept: float) -> None:
    """Warn if a user's anafast, through the filters, is not that of this map under this mask."""
    factors = ratio(given, own)[own > 0]
    if not factors.size or 1 / _MOST_APART < (factor := np.median(factors)) < _MOST_APART:
        return
    if abs(factor * kept - 1) < 0.1:
        cause = "it seems divided by f_sky already, or made without the mask"
    else:
        cause = "it may be a D_l, in another unit, or of a map with its mean or foregrounds in"
    warn(
        f"anafast is {factor:.3g} times that of this masked map: {cause}. Give "
        "healpy.anafast(sky * mask) as it comes; for one of the whole sky, use "
        "SkyEstimator.theory(cl, observed=True) (--theory FILE --theory-observed)"
    )


def _own_unit(loaded: SkyMap, other: SkyMap | None, pipeline: SkyPipeline) -> Unit | None:
    """That of the product of the maps as they were given."""
    return pipeline.power_unit(loaded.unit, loaded.unit if other is None else other.unit)


def with_anafast(
    estimator: SkyEstimator, loaded: SkyMap, call: dict[str, Any], given: Samples | None = None
) -> Spectrum:
    """`given` comes from `users_anafast`. Without it, anafast is run here."""
    other = call.pop("other", None)
    other = None if other is None else estimator.pipeline.load(other, "other")
    samples = estimator.pipeline.load_maps(loaded, other)
    pipeline = estimator.pipeline.for_data(samples)
    sky, windows = pipeline.geometry, pipeline.statistic.observed_passband.dense(1)
    if given is not None:
        _check_reach(pipeline, windows, given.values.size)
    spectrum, fields = measure(estimator.pipeline, samples, **call), pipeline.prepare(samples)
    unit, kept = known_unit(spectrum), sky.mean_square_weight
    if given is None:
        cl = healpix.anafast(*(f.weighted.astype(float) * f.amplitude for f in fields)) / kept
    else:
        given = replace(given, unit=given.unit or _own_unit(loaded, other, pipeline))
        cl = given.to(unit, "anafast").values[: sky.modes.size] / kept
    power = windows[:, : cl.size] @ cl
    if given is not None:
        a, b = fields[0], fields[-1]
        own = sky.pseudo_spectrum(a.coefficients, b.coefficients) * a.amplitude * b.amplitude
        reached = windows[:, len(a.coefficients) :].sum(axis=1) < 0.01 * windows.sum(axis=1)
        _check_origin(power, windows @ own * reached, kept)
    curves = {"anafast_cl": cl}
    if call.get("theory") is not None:
        table = pipeline.load_model(call["theory"], [unit])[0]
        curves["theory_cl"] = table.filled(np.nan)
    return replace(
        spectrum,
        anafast=power if spectrum.noise is None else power - spectrum.noise,
        meta=spectrum.meta | plain(curves),
    )
