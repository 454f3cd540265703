"""A whole HEALPix map, with its unit and frame."""

from dataclasses import dataclass, replace

import healpy as hp
import numpy as np

from . import healpix
from .arrays import Array
from .errors import InputError
from .samples import Samples, as_samples


@dataclass(frozen=True)
class SkyMap(Samples):
    """A HEALPix map in RING order, with its unit and frame. As an array, gaps are NaN."""

    frame: str | None = None
    polcconv: str = ""
    """This is its file's word for the sign of U, in case it is a Stokes parameter."""

    @property
    def nside(self) -> int:
        return healpix.nside_of(self.values.size, "the map")

    def __repr__(self) -> str:
        return f"<SkyMap: nside {self.nside}, unit {self.unit}, frame {self.frame}>"


def ring_ordered(samples: Samples, nested: bool) -> Samples:
    if not nested:
        return samples
    gaps = None if samples.gaps is None else healpix.reorder(samples.gaps, to_nested=False)
    return replace(samples, values=healpix.reorder(samples.values, to_nested=False), gaps=gaps)


def ring_to_nested(nside: int, pixels: Array) -> Array:
    if not healpix.is_power_of_two(nside):
        raise InputError(f"nside {nside} is not a power of two, so it cannot be regraded")
    return hp.ring2nest(nside, pixels)


def flat_map(samples: Samples, name: str) -> Samples:
    """Check that an array is one HEALPix map."""
    shape = samples.values.shape
    if sum(length > 1 for length in shape) > 1 and shape[1:] != (1024,):
        raise InputError(
            f"{name} has shape {shape}, which is not one HEALPix map: give a single row, such as "
            "the temperature of I, Q and U; for all of those, use pol_spectra (--pol)"
        )
    healpix.nside_of(samples.values.size, name)
    return samples.flat()


def regraded(sky: SkyMap, nside: int, is_mask: bool) -> SkyMap:
    """A mask takes the least weight within each new pixel; a map the mean, if none is missing."""
    if is_mask:
        return replace(sky, values=healpix.regrade(sky.filled(False), nside, np.min), gaps=None)
    if nside > sky.nside:
        raise InputError(f"the map has nside {sky.nside}, and cannot be made finer: lower nside")
    values = healpix.regrade(sky.filled(np.nan).astype(float), nside, np.mean)
    return replace(sky, values=values, gaps=as_samples(values, "the map").gaps)
