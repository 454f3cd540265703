"""The noise of a HEALPix map, as users give it."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import astropy.units as u
import numpy as np

from ..._base.arrays import Array, ratio
from ..._base.errors import InputError, warn
from ..._base.limits import MAX_NSIDE
from ..._base.paths import names_a_file, split_parts
from ..._base.samples import Samples, as_samples, is_path
from ..._base.skymap import SkyMap
from ..._base.units import K_RJ, NONE, Unit, factor, noise_level
from ..._core.noise import Noise
from ..._geometry.sky.sphere import Sphere
from ..._io.maps.layers import holds_maps
from ..._io.maps.variances import VarianceFile, has_each_variance
from ..._io.spectra.reading import has_each_nl, load_nl

_MOST_TURNS = 3  # of an N_l; a map of variances rises and falls along every ring

Variance = Callable[[Any, Unit | None, Sphere], Array]
"""Reads one variance, or a map of it, for a field in some unit."""


def _parsed(text: str) -> Any:
    """Give the quantity in some text, or the text itself if it is a path."""
    if names_a_file(text):
        return text
    if (found := noise_level(text)) is not None:
        return found
    if re.match(r"\s*[+-]?[\d.]+(e[+-]?\d+)?(\s|[^/.\\]*$)", text):
        _refuse_level(text)
    return text  # its reader will say that it is missing


def _refuse_level(noise: Any) -> NoReturn:
    raise InputError(
        f"noise='{noise}' is not a level like '30 uK arcmin', nor a pixel's variance like '4 uK^2' "
        "or a plain number: give one of those"
    )


def _white_level(noise: Any, unit: Unit | None) -> float | None:
    """Give a level like 30 uK arcmin in the map's unit times radians, or None for other kinds."""
    if not isinstance(noise, u.Quantity) or not noise.isscalar or noise.unit == NONE:
        return None
    if not noise.value >= 0:
        _refuse_level(noise)
    kinds = (u.K, K_RJ, NONE, unit or NONE)
    for level in (noise, np.sqrt(noise)):  # the square of a level is a white N_l
        if (own := level.unit / u.rad).is_equivalent(kinds):
            if unit is None and not own.is_equivalent(NONE):
                raise InputError(
                    f"noise={noise} needs the map's unit: state it with unit= (--unit)"
                )
            return float(level.value * factor(own, unit or NONE, f"noise={noise}, over a radian,"))
    if {u.K, K_RJ} & {*noise.unit.decompose().bases} and not (noise.unit**0.5).is_equivalent(kinds):
        _refuse_level(noise)
    return None


def _is_map_file(noise: Any, nside: int = 0) -> bool:
    return is_path(noise) and names_a_file(noise) and holds_maps(split_parts(noise)[0], 4 * nside)


def holds_each_variance(noise: Any) -> bool:
    """Tell whether a noise is a file for T and P alike, with their variances or their N_l."""
    if _is_map_file(noise):
        return has_each_variance(noise)
    return is_path(noise) and names_a_file(noise) and has_each_nl(noise)


def _is_spectrum(noise: Any, sky: Sphere) -> bool:
    """Tell an N_l from a variance. One with the length of another map must be smooth in l."""
    if isinstance(noise, Samples):
        return not isinstance(noise, SkyMap)
    size = np.size(noise) if np.ndim(noise) == 1 else 0
    if size in (0, sky.weights.size):
        return False
    if 12 * math.isqrt(size // 12) ** 2 != size or size <= 4 * sky.nside + 1:
        return True
    steps = np.sign(np.diff(as_samples(noise, "noise").filled(0)[2:].astype(float)))
    if size > 4 * MAX_NSIDE or np.count_nonzero(np.diff(steps[steps != 0])) > _MOST_TURNS:
        return False
    warn(
        f"noise has {size} values, which are taken as N_l; if they are variances at nside "
        f"{math.isqrt(size // 12)}, give them at the map's, {sky.nside}"
    )
    return True


def _from_spectrum(noise: Any, unit: Unit | None, sky: Sphere) -> Noise:
    table, size = as_samples(noise, "noise"), sky.modes.size
    nl = table.filled(np.nan)[:size].astype(float)
    if nl.size < 3 or not (nl[2:] >= 0).all() or (nl[:2] < 0).any():
        raise InputError(
            f"noise has {table.values.size} values: give one variance, a map of "
            f"{sky.weights.size}, or an N_l from l = 0 that is finite and zero or more from l = 2"
        )
    if nl.size < size:
        warn(
            f"noise is taken as an N_l, which stops at l = {nl.size - 1} and is continued at its "
            f"last value: give it up to l = {size - 1} if the smallest scales matter"
        )
    nl = np.pad(np.nan_to_num(nl), (0, size - nl.size), "edge")
    has_sr = table.unit is not None and table.unit.is_equivalent((u.K**2 * u.sr, K_RJ**2 * u.sr))
    own = table.unit / u.sr if has_sr else table.unit
    nl *= factor(own, None if unit is None else unit**2, "noise")
    white = nl[2:].min()  # as independent pixels, which is exact and needs no windows
    rest = np.maximum(nl - white, 0)
    return Noise(np.array([white / sky.pixel_area]), rest if rest.any() else None)


def _by_parameter(noise: Any, with_temperature: bool) -> dict[str, Any]:
    """Name the noise of "T", "Q" and "U". Where Q and U are alike, they hold the same object."""
    if not isinstance(noise, Mapping):
        rows = noise if isinstance(noise, list | tuple) or np.ndim(noise) else ()
        if len(rows) == 3 or (len(rows) == 2 and not with_temperature):
            return dict(zip("TQU"[-len(rows) :], rows, strict=True))
        noise = dict.fromkeys("TP" if holds_each_variance(noise) else "P", noise)
    keys = (re.sub(r"^(.)\1$", r"\1", str(key).upper().replace("I", "T")) for key in noise)
    named = dict(zip(keys, noise.values(), strict=True))
    if "P" in named and not {"Q", "U"} & set(named):
        named["Q"] = named["U"] = named.pop("P")
    if set(named) | set("" if with_temperature else "T") != set("TQU"):
        raise InputError(
            "give the noise of temperature and of polarisation apart, such as noise={'T': '30 uK "
            "arcmin', 'P': '42 uK arcmin'} (--noise and --pol-noise, or their --cross- forms), "
            "with 0 for none; 'Q' and 'U' may take the place of 'P'"
        )
    return named


def load_noise(
    skies: list[Sphere], noise: Any, unit: Unit | None, variance: Variance
) -> list[Noise]:
    """Load the noise of each field of one map."""

    def of_one(sky: Sphere, given: Any, parameter: str | None) -> Noise:
        given = _parsed(given) if isinstance(given, str) else given
        if (level := _white_level(given, unit)) is not None:
            return Noise(variance(level**2 / sky.pixel_area, None, sky))
        if _is_map_file(given, sky.nside):
            given = VarianceFile(given, parameter, sky.nside)
        elif is_path(given):
            given = load_nl(given, polarised=bool(sky.spin))
        if _is_spectrum(given, sky):
            return _from_spectrum(given, unit, sky)
        return Noise(variance(given, unit, sky))

    if not skies[-1].spin:
        return [of_one(skies[0], noise, None)]
    named = _by_parameter(noise, len(skies) > 1)
    result = [of_one(sky, named["T"], "I") for sky in skies[:-1]]
    q = of_one(skies[-1], named["Q"], "Q")
    if named["U"] is named["Q"] and not _is_map_file(named["U"], skies[-1].nside):
        return [*result, q]
    u = of_one(skies[-1], named["U"], "U")
    if q.spectrum is not None or u.spectrum is not None:
        raise InputError("an N_l belongs to Q and U together: give it as the noise of 'P'")
    mean = (q.variance + u.variance) / 2
    imbalance = ratio(q.variance - u.variance, 2 * mean, 0)
    return [*result, Noise(mean, imbalance=imbalance if imbalance.any() else None)]
