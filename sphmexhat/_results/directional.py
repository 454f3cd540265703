"""What the results of studies over every direction share: ranks, dipoles and their files."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from .._base import healpix
from .._base.arrays import Array, ratio
from .._base.units import NONE, parse_unit
from .header import describe

# A dipole's fit needs this many directions that have a value.
LEAST_DIRECTIONS = 4


def p_value(observed: Array, simulated: Array) -> Array:
    """The data count as one more realisation, so p is never 0.

    A realisation without a value counts as more extreme than the data.
    """
    p = (1 + np.sum(~(simulated < observed), axis=0)) / (1 + len(simulated))
    return np.where(np.isnan(observed), np.nan, p)


def p_over_scales(observed: Array, simulated: Array, reliable: Array) -> float:
    """The rank of the largest of the reliable scales' values, each standardised."""
    # Data and simulations are standardised together, which keeps their ranks exchangeable.
    every = np.vstack([observed, simulated])
    every = every[:, (reliable | ~reliable.any()) & np.isfinite(every).all(axis=0)]
    if not every.size:
        return math.nan
    most = ratio(every - every.mean(axis=0), every.std(axis=0), 0).max(axis=1)
    return float(p_value(most[0], most[1:]))


def length(vectors: Array) -> Array:
    return np.linalg.norm(vectors, axis=-1)


def longitude(vectors: Array) -> Array:
    return np.degrees(np.arctan2(vectors[..., 1], vectors[..., 0])) % 360


def latitude(vectors: Array) -> Array:
    return np.degrees(np.arctan2(vectors[..., 2], np.hypot(vectors[..., 0], vectors[..., 1])))


def directions(count: int) -> tuple[Array, Array]:
    """Longitudes and latitudes of the RING pixels of a map of this size."""
    return healpix.centres(healpix.nside_of(count, "the directions"))


def fitted_vectors(values: Array, basis: Array) -> Array:
    """[scale, 3]: least squares of `values` [scale, axis] on `basis` [(scale,) axis, 3]."""
    fits = np.full((len(values), 3), np.nan)
    for fit, row, rows in zip(
        fits, values, np.broadcast_to(basis, (*values.shape, 3)), strict=True
    ):
        if (known := np.isfinite(row)).sum() >= LEAST_DIRECTIONS:
            fit[:] = np.linalg.lstsq(rows[known], row[known])[0]
    return fits


def _variance_along(vectors: Array, covariance: Array) -> Array:
    along = np.einsum("...i,...ij,...j->...", vectors, covariance, vectors)
    return ratio(along, length(vectors) ** 2)


def unbiased_length(vectors: Array, covariance: Array) -> Array:
    """The length, less what the scatter across the vector adds to it.

    The correction is b^2 / 2p for a length p and a variance b^2 across it, and fades as p
    falls below b, so that the result is never negative.
    """
    across = np.trace(covariance, axis1=-2, axis2=-1) - _variance_along(vectors, covariance)
    size = length(vectors)
    return size + ratio(across * np.expm1(-ratio(size**2, across)), 2 * size)


def length_error(vectors: Array, covariance: Array) -> Array:
    return np.sqrt(_variance_along(vectors, covariance))


def table_of(result: Any, names: Iterable[str], **meta: Any) -> Table:
    """One row a scale, of those attributes that are not None."""
    values = {name: getattr(result, name) for name in names}
    columns = {name: np.atleast_1d(x) for name, x in values.items() if x is not None}
    units = {name: u.deg for name in columns if name.endswith(("lon", "lat"))}
    return Table(columns, units=units, meta={**result.meta, **meta})


def led_by(table: Table, *released: str) -> Table:
    """Programs read files by the position of a column, so those of the first release stay first."""
    return table[
        [name for name in dict.fromkeys([*released, *table.colnames]) if name in table.colnames]
    ]


def stored(table: Table, name: str, *shape: int) -> Array | None:
    """A column as [scale, *shape], if the file has it."""
    if name not in table.colnames:
        return None
    return np.array(np.ma.filled(table[name], np.nan), float).reshape(len(table), *shape)


def heading(meta: Mapping[str, Any]) -> str:
    """The line of nside, f_sky, beam and unit."""
    return describe(meta, parse_unit(meta.get("unit")) or NONE)


def frame_name(meta: Mapping[str, Any]) -> str:
    return meta.get("frame") or "the map's own"


def simulations_in(meta: Mapping[str, Any], count: int) -> str:
    """What the data were compared with."""
    left_out = f" ({len(meta['failures'])} left out)" if meta.get("failures") else ""
    return f"{count} {'given ' * ('failures' in meta)}simulations{left_out}"


def titled(meta: Mapping[str, Any], text: str) -> str:
    """A panel's title, led by the spectrum's name in a study of E or B."""
    return f"{name}, {text}" if (name := meta.get("spectrum")) else text


def scale_titles(sigma: u.Quantity, meta: Mapping[str, Any]) -> list[str]:
    return [titled(meta, rf"$\sigma$ = {one:.3g}") for one in sigma]
