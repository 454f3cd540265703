"""The HEALPix pixel window, from the pixels' shapes."""

from functools import lru_cache

import numpy as np

from ..._base import healpix
from ..._base.arrays import Array
from ..._base.errors import InputError
from ..._base.limits import whole_number

_NODES = 5  # Gauss-Legendre points along each side of a pixel
_TERMS = 24


@lru_cache(maxsize=16)
def _moments(nside: int) -> Array:
    """[j]: the mean of (nside sin(angle / 2))^(2 j) over pairs of points in one pixel."""
    if nside <= 32:
        x, y = np.divmod(np.arange(nside**2), nside)
    else:  # a Fibonacci lattice samples the face evenly
        index = np.arange(987)
        x, y = (np.floor((index * step % 987 + 0.5) / 987 * nside) for step in (1, 610))
    node, weight = np.polynomial.legendre.leggauss(_NODES)
    u, v = (side.ravel() for side in np.meshgrid((node + 1) / 2, (node + 1) / 2))
    weight = np.outer(weight, weight).ravel() / 4
    moments = np.zeros(_TERMS)
    for face, share in ((0, 2 / 3), (4, 1 / 3)):  # the 8 polar and 4 equatorial faces
        points = healpix.face_points(face, (x[:, None] + u) / nside, (y[:, None] + v) / nside)
        s = sum((p[:, :, None] - p[:, None, :]) ** 2 for p in points) * nside**2 / 4
        term = np.outer(weight, weight) * np.ones_like(s) * share / x.size
        for j in range(_TERMS):
            moments[j] += term.sum()
            term *= s
    return moments


def pixel_window(nside: int, *, lmax: int | None = None, polarised: bool = False) -> Array:
    """The pixel window W_l, indexed from l = 0, computed without any download.

    Parameters
    ----------
    nside
        The HEALPix resolution.
    lmax
        The last multipole: 3 nside - 1 by default, at most 4 nside.
    polarised
        Give that of E and B, which is zero below l = 2.
    """
    nside = healpix.check_nside(nside)
    lmax = 3 * nside - 1 if lmax is None else whole_number(lmax, "lmax", 0)
    if lmax > 4 * nside:
        raise InputError(f"lmax={lmax} is beyond the pixel window: give at most {4 * nside}")
    # W^2 is the mean of Wigner's d^l_ss: (1 - x)^s times a polynomial in x = sin^2(angle / 2).
    spin, ell, moments = 2 * bool(polarised), np.arange(lmax + 1.0), _moments(nside)
    for _ in range(spin):
        moments = moments[:-1] - moments[1:] / nside**2
    coefficient, total = np.ones(lmax + 1), np.zeros(lmax + 1)
    for j, moment in enumerate(moments):
        total += coefficient * moment
        coefficient *= -(ell - spin - j) * (ell + spin + j + 1) / ((j + 1) * nside) ** 2
    return np.sqrt(total / _moments(nside)[0]) * (ell >= spin)
