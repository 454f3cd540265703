"""The variance of a map's noise, from the columns that Planck, HEALPix and healpy write."""

import os
from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np

from ..._base.errors import InputError, warn
from ..._base.skymap import SkyMap, regraded
from ..._base.types import PathLike
from ..._base.units import K_RJ
from .. import files
from . import scalar
from .layers import Layer, layers
from .quantities import Quantity, noise_letters, stokes_of
from .request import Request

_ROWS = {2: ("Q", "U"), 3: ("I", "Q", "U"), 6: ("I", "IQ", "IU", "Q", "QU", "U")}  # as in healpy


def _candidates(request: Request) -> list[tuple[str, Layer]]:
    """List the maps that may be noise, each with the parameter that it is for, or else "".

    Where no name or unit shows noise, they are all the file's maps.
    """
    held = layers(request)
    if request.column is not None:
        named = [one for one in held if one.name.upper() == str(request.column).upper()]
        numbered = [one for one in held if str(one.column) == str(request.column)]
        return [("", (named or numbered or [Layer(None, None)])[0])]
    if not any(one.label for one in held) and len(held) in _ROWS:
        rows = zip(_ROWS[len(held)], held, strict=True)
        return [(letters, one) for letters, one in rows if len(letters) == 1]
    kinds = (Quantity.VARIANCE, Quantity.DEVIATION)
    noise = [one for kind in kinds for one in held if one.quantity is kind]
    if len(held) == 1:
        return [("", held[0])]
    held = [one for one in held if one.quantity is Quantity.SIGNAL] or held[:1]
    letters = [noise_letters(one.label) if noise else stokes_of(one.label) for one in noise or held]
    letters = [""] if len(held) == 1 and not noise else letters
    pairs = zip(letters, noise or held, strict=True)
    return [(own or stokes_of(one.title), one) for own, one in pairs if len(own) < 2]


def _choose(request: Request, parameter: str | None) -> Layer:
    """Find the noise of I, Q or U, or of a scalar map, and name the others that would do."""
    found, path = _candidates(request), request.path
    is_spread = len({one.hdu for _, one in found}) > 1

    def part(one: Layer) -> str:
        return one.title or str(one.hdu) if is_spread else one.name or str(one.column)

    fitting = [one for wanted in (parameter or "I", "") for own, one in found if own == wanted]
    if not fitting:
        names = [part(one) for _, one in found] or ["NAME"]
        raise InputError(
            f"{path} has no variance of {parameter or 'I'}: name the column to take after the "
            f"path, as in '{path}[{names[0]}]'"
        )
    rivals = fitting if parameter else [one for _, one in found]
    taken, *others = dict.fromkeys(map(part, [fitting[0], *rivals]))
    files.announce_part(path, "HDU" if is_spread else "column", taken, others)
    return fitting[0]


def _read(request: Request, parameter: str | None) -> SkyMap:
    """Read the variance of "I", "Q" or "U", or of a scalar map. A deviation is squared."""
    layer = _choose(request := request.located(), parameter)
    if layer.quantity is Quantity.WEIGHT:
        raise InputError(
            f"{request.path} holds hits or weights, and noise is a variance: give one over the "
            "weights, or the variance of one hit over the hits"
        )
    column = request.column if layer.column is None else layer.column
    sky = scalar.read(replace(request, hdu=request.hdu or layer.hdu, column=column))
    if layer.quantity is Quantity.DEVIATION:
        unit = None if sky.unit is None else sky.unit**2
        return replace(sky, values=np.square(sky.values, dtype=float), unit=unit)
    if sky.unit is not None and sky.unit.is_equivalent((u.K, K_RJ)):
        raise InputError(
            f"{layer.label} of {request.path} is a map in {sky.unit}, and noise is a variance: "
            "square it if it is each pixel's deviation, or name its column RMS"
        )
    return sky


@dataclass(frozen=True)
class VarianceFile(os.PathLike[str]):
    """The path of a file whose variances are wanted, for a map of some nside."""

    path: PathLike
    parameter: str | None
    """It is "I", "Q" or "U", or None for a scalar map."""
    nside: int

    def __fspath__(self) -> str:
        return os.fspath(self.path)

    def read(self, nest: bool | None) -> SkyMap:
        """Read the variances. `nest` is their order if the file states none."""
        found = _read(Request(self.path, False, fallback_nest=nest), self.parameter)
        if found.nside <= self.nside:
            return found
        warn(
            f"{self.path} has nside {found.nside}, so its variances become those of the means over "
            f"pixels of nside {self.nside}; if the map was smoothed, give its own noise"
        )
        coarse = regraded(found, self.nside, False)
        return replace(coarse, values=coarse.values * (self.nside / found.nside) ** 2)


def has_each_variance(path: PathLike) -> bool:
    """Tell whether a file has a variance for each of I, Q and U."""
    return set("IQU") <= {own for own, _ in _candidates(Request(path, False).located())}
