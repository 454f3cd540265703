"""The variance of a map's noise, from the columns that Planck, HEALPix and healpy write."""

import os
import re
from dataclasses import dataclass, replace

import numpy as np

from ..._base.errors import InputError, warn
from ..._base.skymap import SkyMap, regraded
from ..._base.types import PathLike
from .. import files
from . import scalar
from .opening import MapFile, open_maps
from .quantities import Quantity, quantity_of, spelled
from .request import Request
from .stokes import named_stokes

_WORDS = re.compile(r"NOISE|COV|VARIANCE|VAR|S?ERR(?:OR)?|RMS|SIGMA|STDDEV|STD")
_ROWS = {2: ("Q", "U"), 3: ("I", "Q", "U")}


def _noise_columns(names: list[str]) -> dict[str, int]:
    """Find the columns of noise, by the parameter that each is for, or "" if it names none."""
    found: dict[str, int] = {}
    for kind in (Quantity.VARIANCE, Quantity.DEVIATION):
        for index, name in enumerate(names):
            letters = set(_WORDS.sub("", spelled(name)).replace("T", "I"))
            if quantity_of(name) is kind and len(letters) < 2:  # two letters are a covariance
                found.setdefault("".join(letters), index)
    return found


def _column(file: MapFile, parameter: str | None) -> int | None:
    """Choose the column for I, Q or U, or for a scalar map. None leaves the usual choice."""
    path, names = file.request.path, file.names
    if file.request.column is not None:
        return files.choose(names, file.request.column, "column", path) if names else None
    found = _noise_columns(names) or named_stokes(names)
    if (index := found.get(parameter or "I", found.get(""))) is not None:
        if parameter is None:
            files.announce_part(
                path, "column", names[index], [names[i] for i in found.values() if i != index]
            )
        return index
    if len(names) - (file.index is not None) > 1 and _noise_columns(names):
        raise InputError(
            f"{path} has no variance of {parameter or 'I'} among {', '.join(names)}: name its "
            f"column after the path, as in '{path}[{names[next(iter(found.values()))]}]'"
        )
    return file.request.value_column(names, file.index)


def _read(request: Request, parameter: str | None) -> SkyMap:
    """Read the variance of "I", "Q" or "U", or of a scalar map. A deviation is squared."""
    with open_maps(request) as file:
        request, index = file.request, _column(file, parameter)
        if index is not None:
            request = replace(request, column=index)
        elif request.column is None and parameter in _ROWS.get(file.rows, ()):
            request = replace(request, column=_ROWS[file.rows].index(str(parameter)))
        name = str(request.hdu or "") if index is None else file.names[index]
        sky = scalar.read_from(file, request)
    if (quantity := quantity_of(name, sky.unit)) is Quantity.WEIGHT:
        raise InputError(
            f"{request.path} holds hits or weights, and noise is a variance: give one over the "
            "weights, or the variance of one hit over the hits"
        )
    if quantity is not Quantity.DEVIATION:
        return sky
    unit = None if sky.unit is None else sky.unit**2
    return replace(sky, values=np.square(sky.values, dtype=float), unit=unit)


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


def has_each_variance(request: Request) -> bool:
    """Tell whether a file has a variance for each of I, Q and U."""
    with open_maps(request) as file:
        found = _noise_columns(file.names) or named_stokes(file.names)
        return file.request.column is None and (set("IQU") <= found.keys() or file.rows == 3)
