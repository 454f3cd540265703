"""Exact sums of a RING map over many discs.

A disc is a run of pixels on each of its rings, so one running sum over the map serves them all.
"""

from collections.abc import Iterator

import ducc0
import numpy as np

from ..._base.arrays import Array
from .rings import Rings


class Discs:
    """The pixels whose centres are within `radius` radians of the points (lon, lat), in degrees.

    No disc may be empty.
    """

    def __init__(self, nside: int, lon: Array, lat: Array, radius: float) -> None:
        base = ducc0.healpix.Healpix_Base(nside, "RING")
        centres = np.radians(np.stack([90 - lat, lon], axis=1))
        runs = [base.query_disc(centre, radius) for centre in centres]
        self._first = np.cumsum([0, *map(len, runs[:-1])])
        self._start, self._stop = np.concatenate(runs).T.copy()
        self.sizes = np.add.reduceat(self._stop - self._start, self._first)
        """[disc]: the number of its pixels."""

    def sums(self, values: Array) -> Array:
        """[disc]."""
        running = np.zeros(values.size + 1)
        np.cumsum(values, dtype=float, out=running[1:])
        return np.add.reduceat(running[self._stop] - running[self._start], self._first)


def unit_vectors(rings: Rings, threads: int) -> Iterator[Array]:
    """x, y and z at the points."""
    alm = np.zeros((3, 2, 2), complex)
    alm[[0, 1, 2], [1, 1, 0], 1] = np.sqrt(2 * np.pi / 3) * np.array([-1, 1j, np.sqrt(2)])
    return (rings.synthesis(one, threads) for one in alm)
