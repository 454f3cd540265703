"""Spectra of parts of the sky, each masked and analysed on its own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .. import masks
from .._base import healpix
from .._base.arrays import Array, ratio
from .._base.errors import InputError
from .._base.frames import common_frame, one_direction, sky_coordinates
from .._base.samples import Samples, as_weights
from .._base.skymap import SkyMap
from .._base.types import (
    AngleLike,
    DirectionLike,
    MapLike,
    PolModelLike,
    PolNoiseLike,
    SizeLike,
    StokesLike,
    UnitLike,
)
from .._estimators.options import ONE_OFF_CACHE, documented, options_in
from .._estimators.sky import inputs as inputs
from .._results.collection import Spectra
from .._results.hemispheres import Hemispheres
from .._results.spectrum import Spectrum
from .source import Source

_MOST_LABELS = 1000
_MOST_SAMPLED = 500_000  # pixels


def _measure_parts(source: Source, parts: Mapping[str, Any]) -> dict[str, Spectrum]:
    """`parts` holds functions that give each part's weights, so that one is in memory at a time."""

    def within(label: str) -> SkyMap:
        weights = source.mask.filled(False) * parts[label]()
        if not weights.any():
            raise InputError(f"the region {label!r} has no pixel that the mask keeps: leave it out")
        return replace(source.mask, values=weights, gaps=None)

    if all(source.options[name] is None for name in ("sigma", "ell", "bands")):
        smallest = min(parts, key=lambda label: np.count_nonzero(within(label).values))
        sigma = source.estimator(within(smallest)).sigma
        source = replace(source, options=source.options | {"sigma": sigma})
    return {label: source.measured(within(label)) for label in parts}


def _lever(mask: SkyMap, lon: float, lat: float) -> float:
    """The mean cosine from an axis over the kept north, less that over the kept south."""
    weights = mask.filled(False)
    kept = np.flatnonzero(weights > 0)
    kept = kept[:: 1 + kept.size // _MOST_SAMPLED]
    cosine = healpix.direction(lon, lat) @ healpix.vectors(mask.nside, kept)
    sides = [weights[kept] * (sign * cosine > 0) for sign in (1, -1)]
    north, south = (ratio(side @ cosine, side.sum()) for side in sides)
    return float(north - south)


@documented
def hemispheres(
    sky: StokesLike,
    mask: MapLike | None = None,
    *,
    axis: DirectionLike | None = None,
    symmetric: bool = False,
    spectrum: Literal["EE", "BB"] | None = None,
    pol_mask: MapLike | None = None,
    convention: Literal["cosmo", "iau"] | None = None,
    purity: float = 0,
    pure_b: bool | PolModelLike = False,
    other: StokesLike | None = None,
    noise: PolNoiseLike | None = None,
    other_noise: PolNoiseLike | None = None,
    theory: PolModelLike | None = None,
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
    templates: Sequence[StokesLike] | StokesLike | None = None,
    epsilon: float = 1e-3,
    iter: int = 0,
    engine: Literal["fast", "healpy"] = "fast",
    threads: int | None = None,
    cache: SizeLike | None = ONE_OFF_CACHE,
    progress: bool = False,
) -> Hemispheres:
    """The spectra of two hemispheres, each masked and analysed on its own.

    Parameters
    ----------
    axis
        The north pole of the split: (lon, lat) in degrees in the map's own frame, or a
        SkyCoord in any frame. The default is the paper's, Galactic (0, 45).
    symmetric
        Also mask the antipode of every gap, so that both halves have the same mask.
    spectrum
        "EE" or "BB", to study the polarisation of (I,) Q and U. Noise, theory and the maps are
        then as in `pol_spectra`.
    pol_mask, convention, purity, pure_b
        As in `pol_spectra`.
    {call}
    {sky}
    {work}

    Examples
    --------
    >>> import sphmexhat as smh
    >>> cl, mask = smh.planck_cl(), smh.masks.latitude_cut(32, "15deg")
    >>> sky = smh.simulate_sky(cl, 32, fwhm="2deg")
    >>> halves = smh.hemispheres(sky, mask, axis=(225, -20), ell=[10, 30], fwhm="2deg")
    >>> bool((abs(halves.asymmetry) < 3 * halves.error).all())
    True
    """
    options = options_in(locals(), "sky", "mask", "axis", "symmetric")
    source = Source.of(sky, mask, options, symmetric)
    whole = source.mask
    if axis is None:
        axis = (0, 45) if whole.frame in (None, "galactic") else sky_coordinates(0, 45, "galactic")
    lon, lat = one_direction(axis, whole.frame, "axis")
    halves = {
        "north": lambda: masks.hemisphere(whole.nside, (lon, lat)),
        "south": lambda: masks.hemisphere(whole.nside, (lon + 180, -lat)),
    }
    parts = _measure_parts(source, halves)
    lever = _lever(whole, lon, lat)
    return Hemispheres(parts["north"], parts["south"], (lon, lat), lever=lever, frame=whole.frame)


@documented
def region_spectra(
    sky: StokesLike,
    mask: MapLike | None = None,
    *,
    regions: MapLike | Mapping[Any, Any] | Sequence[Any],
    spectrum: Literal["EE", "BB"] | None = None,
    pol_mask: MapLike | None = None,
    convention: Literal["cosmo", "iau"] | None = None,
    purity: float = 0,
    pure_b: bool | PolModelLike = False,
    other: StokesLike | None = None,
    noise: PolNoiseLike | None = None,
    other_noise: PolNoiseLike | None = None,
    theory: PolModelLike | None = None,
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
    templates: Sequence[StokesLike] | StokesLike | None = None,
    epsilon: float = 1e-3,
    iter: int = 0,
    engine: Literal["fast", "healpy"] = "fast",
    threads: int | None = None,
    cache: SizeLike | None = ONE_OFF_CACHE,
    progress: bool = False,
) -> Spectra:
    """The spectrum of each of several regions, each masked and analysed on its own.

    Parameters
    ----------
    regions
        A map of whole-number labels, in which 0 and negative values belong to no region; or a
        dictionary (or list) whose values are masks, or discs written as (centre, radius).
    spectrum, pol_mask, convention, purity, pure_b
        As in `hemispheres`, for polarisation.
    {call}
    {sky}
    {work}

    Examples
    --------
    >>> import sphmexhat as smh
    >>> cl, mask = smh.planck_cl(), smh.masks.latitude_cut(32, "15deg")
    >>> sky = smh.simulate_sky(cl, 32, fwhm="2deg")
    >>> caps = {"north": ((0, 90), "60deg"), "south": ((0, -90), "60deg")}
    >>> list(smh.region_spectra(sky, mask, regions=caps, ell=[10, 30], fwhm="2deg"))
    ['north', 'south']
    """
    options = options_in(locals(), "sky", "mask", "regions")
    source = Source.of(sky, mask, options)
    whole = source.mask
    nside = whole.nside

    def load(region: Any) -> Array:
        if isinstance(region, tuple) and len(region) == 2:
            return masks.disc(nside, *region, frame=whole.frame)
        part = inputs.load_mask(region, nest, nside, is_region=True)
        common_frame({"the map": whole.frame, "the region": part.frame})
        return as_weights(Samples(part.values, part.gaps), None, np.float32, "a region")

    if isinstance(regions, list | tuple) and not all(map(np.isscalar, regions[:1])):
        regions = dict(enumerate(regions))
    parts: dict[str, Any]
    if isinstance(regions, Mapping):
        parts = {str(name): lambda r=region: load(r) for name, region in regions.items()}
    else:
        chart = inputs.load(regions, nest, "regions", is_mask=True)
        common_frame({"the map": whole.frame, "regions": chart.frame})
        labels = chart.filled(False)
        names = np.unique(labels[labels > 0])
        if chart.nside != nside or (names % 1).any() or names.size > _MOST_LABELS:
            raise InputError(
                f"regions must hold up to {_MOST_LABELS} whole-number labels, at nside {nside}"
            )
        parts = {str(int(name)): lambda n=name: labels == n for name in names}
    if not parts:
        raise InputError("there are no regions: give positive labels, masks or discs")
    return Spectra(_measure_parts(source, parts), {}, "region")
