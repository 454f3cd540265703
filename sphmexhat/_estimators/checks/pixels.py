"""A fixed sample of a map's pixels, with what the checks need to know of each."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..._base import healpix
from ..._base.arrays import Array
from ..._base.skymap import ring_to_nested

_COUNT = 8000


@dataclass(frozen=True)
class PixelSample:
    nside: int
    pairs: Array
    """[2, pair]: RING pixels in a random order, and a neighbour of each."""

    @cached_property
    def pairs_if_nested(self) -> Array:
        """Where the pairs' values lie, if a NESTED map was taken as RING."""
        return ring_to_nested(self.nside, self.pairs)

    @cached_property
    def pairs_if_ring(self) -> Array:
        """Where they lie, if a RING map was taken as NESTED, and so reordered."""
        return healpix.to_ring(self.nside, self.pairs)

    @cached_property
    def lon_lat(self) -> Array:
        """[2, pair]: the centres of the first pixels, in degrees."""
        x, y, z = healpix.vectors(self.nside, self.pairs[0])
        return np.degrees([np.arctan2(y, x), np.arcsin(z)])

    @cached_property
    def turned(self) -> Array:
        """[2, pair]: pixels 45 degrees apart in longitude, on one ring."""
        lon, lat = self.lon_lat
        pairs = np.array([self.pairs[0], healpix.pixel_at(self.nside, lon + 45, lat)])
        return pairs[:, np.equal(*healpix.vectors(self.nside, pairs)[2])]


@lru_cache(maxsize=8)
def pixel_sample(nside: int) -> PixelSample:
    size = 12 * nside**2
    pixels = np.random.default_rng(0).choice(size, min(size, _COUNT), replace=False)
    return PixelSample(nside, np.array([pixels, healpix.neighbour(nside, pixels, False)]))
