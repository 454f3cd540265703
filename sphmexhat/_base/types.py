"""What the public functions accept, by name."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import astropy.units as u
from astropy.coordinates import SkyCoord
from numpy.typing import ArrayLike

PathLike: TypeAlias = str | os.PathLike[str]

MapLike: TypeAlias = ArrayLike | PathLike
"""A map, image, mask or beam: an array, a masked array, a Quantity, a path or a reader's result."""

MapsLike: TypeAlias = PathLike | Iterable[MapLike | tuple[Any, Any]]
"""Arrays, paths or patterns such as `"sims/*.fits"`. A tuple (signal, noise) is their sum."""

AngleLike: TypeAlias = u.Quantity | str | Sequence[u.Quantity | str]
"""One angle or several, each with its unit: `"30arcmin"` or `[1, 2] * u.deg`."""

QuantityLike: TypeAlias = ArrayLike | u.Quantity | str | Sequence[u.Quantity | str]
"""Numbers that may have a unit: `0.1`, `"0.1/arcsec"` or a Quantity."""

DirectionLike: TypeAlias = SkyCoord | Sequence[Any]
"""(lon, lat) in degrees in the map's own frame, or a SkyCoord in any frame."""

ModelLike: TypeAlias = ArrayLike | PathLike | Callable[..., ArrayLike]
"""A spectrum: values on an estimator's `modes` (C_l from l = 0), a path or a function of k."""

StokesLike: TypeAlias = MapLike | Sequence[MapLike]
"""I, Q and U, or Q and U: the rows of an array, one file, or a list of maps or files."""

PolModelLike: TypeAlias = ModelLike | Mapping[str, Any] | Callable[..., Mapping[str, Any]]
"""Spectra by name, rows in healpy's order (TT, EE, BB, TE, EB, TB), a path, or a function of l."""

NoiseLike: TypeAlias = ArrayLike | PathLike
"""A variance, or one for each sample; on the sky also an N_l or a level, `"30 uK arcmin"`."""

PolNoiseLike: TypeAlias = NoiseLike | Mapping[str, NoiseLike]
"""A `NoiseLike` for "T", and one for "P" or for each of "Q" and "U". Without T, just that of P."""

UnitLike: TypeAlias = u.UnitBase | str
"""A unit, or its name."""

SizeLike: TypeAlias = float | str | u.Quantity
"""Bytes, or a size such as `"2 GiB"`."""
