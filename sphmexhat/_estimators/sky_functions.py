"""One-call functions on the sky, each with an estimator of its own."""

from dataclasses import replace
from typing import Any, Unpack

import astropy.units as u
import numpy as np

from .._base.arrays import Array
from .._base.errors import InputError, warn
from .._base.frames import common_frame
from .._base.limits import whole_number
from .._base.samples import either, is_path
from .._base.skymap import SkyMap
from .._results.spectrum import Spectrum
from . import sky_inputs as inputs
from .base import CallOptions, split_options
from .sky import SkyEstimator


class SkyOptions(CallOptions, total=False):
    """The options of `SkyEstimator`, and those of its call."""

    sigma: Any
    ell: Any
    fwhm: Any
    beam: Any
    other_fwhm: Any
    other_beam: Any
    pixwin: bool
    nest: bool | None
    unit: Any
    remove_dipole: bool
    epsilon: float
    iter: int
    engine: str
    threads: int | None
    cache: Any
    progress: bool


def load_inputs(sky: Any, mask: Any, options: dict[str, Any]) -> tuple[SkyMap, SkyMap]:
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
    gaps = either(weights.gaps, loaded.gaps)
    return replace(loaded, frame=frame), replace(weights, gaps=gaps, frame=frame)


def one_off(
    sky: Any, mask: Any, options: dict[str, Any]
) -> tuple[SkyEstimator, SkyMap, dict[str, Any]]:
    """An estimator for one map, with the map's gaps in its mask; the map; the call's options."""
    build, call = split_options(options)
    loaded, weights = load_inputs(sky, mask, options)
    estimator = SkyEstimator(weights, **build)
    estimator._unit = estimator._unit or (None if "other" in call else loaded.unit)
    return estimator, loaded, call


def sky_spectrum(sky: Any, mask: Any = None, **options: Unpack[SkyOptions]) -> Spectrum:
    """The power spectrum of a HEALPix map with gaps.

    Parameters
    ----------
    sky, mask
        Arrays, masked arrays, Quantities, paths, or the results of `read_map` and `read_mask`.
    **options
        Those of `SkyEstimator` (`sigma`, `fwhm`, `nest`, `remove_dipole`, ...) and of its call
        (`theory`, `noise`, `other`, `debias`).

    Examples
    --------
    >>> spec = sky_spectrum("map.fits", "mask.fits", sigma=["30arcmin", "1deg"], fwhm="5arcmin")
    """
    estimator, loaded, call = one_off(sky, mask, dict(options))
    return estimator(loaded, **call)


def theory_for(spectrum: Spectrum, model: Any) -> Array:
    """A model through the filters and beams that a spectrum records."""
    meta = spectrum.meta
    options: dict[str, Any] = {}
    for prefix in ("", "other_"):
        degrees = meta[f"{prefix}fwhm_deg"]
        options[f"{prefix}fwhm"] = None if degrees is None else degrees * u.deg
    for name in ("beam", "other_beam", "nside", "pixwin", "epsilon", "remove_dipole"):
        options[name] = meta[name]
    estimator = SkyEstimator(sigma=spectrum.sigma, **options)
    values = estimator._model(model, estimator._unit_of(spectrum))
    return estimator.theory(values, cross=meta["cross"])


def simulate_sky(
    cl: Any, nside: int, *, fwhm: Any = None, beam: Any = None, pixwin: bool = True, seed: int = 0
) -> Array:
    """A Gaussian RING map with a beam and the pixel window. Unlike `synfast`, it never downloads.

    `cl` is C_l from l = 0, or a path; it must reach l = 3 nside - 1.
    """
    estimator = SkyEstimator(nside=nside, sigma="20deg", fwhm=fwhm, beam=beam, pixwin=pixwin)
    table = estimator._load_model(cl)
    if table.gaps is not None or (table.values < 0).any():
        raise InputError(
            f"cl must be zero or more at every l up to {3 * nside - 1}: extend it, with zeros if "
            "it has no power there"
        )
    rng = np.random.default_rng(whole_number(seed, "seed", 0))
    return estimator._geometry.draw(table.values * estimator._setup.transfer[0] ** 2, rng)
