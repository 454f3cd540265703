"""Both filters of a scale for the price of one Legendre transform.

Let H be the mean of the Gaussians between the two widths. Then F is a multiple of the Laplacian
of H, and G2 = H - F / 2 to within epsilon^2. For each m, the Laplacian is

    d2/dtheta2 + cot(theta) d/dtheta - (m / sin(theta))^2

and its derivatives are finite differences of high order across the rings. They are taken in
float64, between the Legendre sums and the FFTs along the rings.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import ducc0
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import exprel

from ..._base.arrays import Array
from .rings import Rings

# Rings and values of m in one matrix product: few enough for the cache, and for one BLAS thread.
_ROWS, _COLUMNS = 8, 32
_MOST_EPSILON = 3e-3  # G2 is then within 2e-6
_LEAST_LMAX = 1000  # below this, a second transform costs less than the differences


def worthwhile(lmax: int, epsilon: float) -> bool:
    return lmax >= _LEAST_LMAX and epsilon <= _MOST_EPSILON


@cache
def _index_type() -> str:
    """The one type that `alm2leg` takes for m: unsigned from ducc0 0.42, and signed before."""
    m = np.zeros(1, "u8")
    try:
        ducc0.sht.alm2leg(alm=np.ones((1, 1), complex), lmax=0, theta=np.ones(1), mval=m, mstart=m)
    except RuntimeError:
        return "i8"
    return "u8"


def _meridian(theta: Array, reach: int) -> Array:
    """The colatitudes, continued at their own spacing for `reach` steps across both poles."""
    pole = [0.0] if theta[0] > 0.75 * (theta[1] - theta[0]) else []
    beyond = np.append(pole, theta)[:reach]
    return np.concatenate([-beyond[::-1], theta, np.pi + beyond])


def _stencils(theta: Array) -> Array:
    """Weights of the theta terms at the middle of each row of `theta`, by Lagrange's formula."""
    reach = theta.shape[1] // 2
    step = np.delete(theta - theta[:, [reach]], reach, axis=1).T.copy()
    slope = 1 / step
    for j, other in enumerate(step):
        slope[:j] *= other / (other - step[:j])
        slope[j + 1 :] *= other / (other - step[j + 1 :])
    weights = slope * (2 / step - (2 / step).sum(axis=0) + 1 / np.tan(theta[:, reach]))
    return np.insert(weights, reach, -weights.sum(axis=0), axis=0).T


def _blocks(bands: Array) -> Array:
    """[block, row, column]: the banded matrix with these rows, cut into dense blocks."""
    bands = np.pad(bands, ((0, -len(bands) % _ROWS), (0, 0)))
    blocks = np.zeros((len(bands) // _ROWS, _ROWS, _ROWS + bands.shape[1] - 1))
    for row in range(_ROWS):
        blocks[:, row, row : row + bands.shape[1]] = bands[row::_ROWS]
    return blocks


class LaplacianPair:
    """F*x and G2*x on `rings`, which are some of those of `sphere`. `g` is G2 [l]."""

    def __init__(self, sphere: Rings, rings: Rings, sigma: float, epsilon: float, g: Array) -> None:
        self.rings, ell = rings, np.arange(g.size)
        spread = sigma**2 * ((1 + epsilon) - 1 / (1 + epsilon)) / 2
        self.beam = g * exprel(spread * ell * (ell + 1))
        self.along = spread / np.sin(rings.theta)[:, None] ** 2
        # Beyond this, the harmonics have faded to under 1e-9 on the ring.
        self.highest_m = g.size * np.sin(rings.theta) + 8 * g.size ** (1 / 3)

        # Neighbours on either side. A filter that the rings barely resolve needs many.
        self.reach = reach = max(8, math.ceil(24 * np.diff(sphere.theta).max() / sigma))
        around = np.searchsorted(sphere.theta, rings.theta)[:, None] + np.arange(2 * reach + 1)
        meridian, needed = _meridian(sphere.theta, reach), np.unique(around)
        self.rows = np.searchsorted(needed, around[:, 0])  # where each ring's stencil starts
        bands = np.zeros((needed.size - 2 * reach, 2 * reach + 1))
        bands[self.rows] = spread * _stencils(meridian[around])
        self.across = _blocks(bands)
        theta = np.pad(meridian[needed], (0, -len(bands) % _ROWS), mode="edge")
        self.mirrored = (theta < 0) | (theta > np.pi)
        self.theta = np.minimum(np.abs(theta), 2 * np.pi - theta)

    def _fill(self, fourier: Array, alm: Array, first: int) -> None:
        """Compute some columns of `fourier` [filter, ring, m], from m = `first`."""
        size, width = self.beam.size, self.across.shape[2]
        m = np.arange(first, min(first + _COLUMNS, size), dtype=_index_type())
        columns = slice(first, first + m.size)
        if not (live := np.flatnonzero(self.highest_m >= first)).size:
            return
        rings = slice(live[0], live[-1] + 1)
        top, bottom = self.rows[live[[0, -1]]] // _ROWS
        across, nodes = self.across[top : bottom + 1], slice(top * _ROWS, bottom * _ROWS + width)
        theta, rows = self.theta[nodes], self.rows[rings] - nodes.start
        h = ducc0.sht.alm2leg(
            alm=(alm[columns, :size] * self.beam).reshape(1, -1), lmax=size - 1, theta=theta,
            mval=m, mstart=(m - m[0]) * size,
            leg=np.empty((1, theta.size, m.size), complex),
        )[0]  # fmt: skip
        h[self.mirrored[nodes], 1::2] *= -1  # past a pole: the same ring again, half a turn on
        h = h.view(float)
        windows = sliding_window_view(h, width, axis=0)[::_ROWS].swapaxes(1, 2)
        own = h[rows + self.reach]
        f = own * self.along[rings]
        f *= np.repeat(m, 2) ** 2.0
        f -= (across @ windows).reshape(-1, 2 * m.size)[rows]
        fourier[0, rings, columns] = f.view(complex)
        f *= 0.5
        own -= f
        fourier[1, rings, columns] = own.view(complex)

    def __call__(self, alm: Array, threads: int) -> Array:
        """[filter, site]."""
        fourier = np.zeros((2, self.rows.size, self.beam.size), alm.dtype)
        starts = range(0, self.beam.size, _COLUMNS)
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda first: self._fill(fourier, alm, first), starts))
        return self.rings.from_fourier(fourier, threads)
