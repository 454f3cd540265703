"""Skies that are not isotropic: a dipolar modulation, and the Doppler boost.

Coefficients are [part, m, l], with one part for a scalar field, and E and B for one of spin 2.
"""

import math
from dataclasses import dataclass

import ducc0
import numpy as np

from ..._base.arrays import Array
from ..._base.limits import require_memory
from .rings import Rings

_ACCURACY = 1e-7  # of the field at the aberrated points


def _spin(alm: Array) -> int:
    return 2 * (len(alm) - 1)


def to_points(alm: Array, rings: Rings, threads: int) -> Array:
    """The scalar field, or Q + iU."""
    return rings.synthesis(alm, threads, _spin(alm))


def white_coefficients(count: int, size: int, rng: np.random.Generator) -> Array:
    """[source, m, l]: Gaussian, of unit variance, and drawn in the order of a plain sky's."""
    white = np.zeros((count, size, size), complex)
    above = np.triu(np.ones((size, size), bool))[1:]
    for one in white:
        one[0] = rng.standard_normal(size)
        one[1:][above] = rng.standard_normal(size * (size - 1)).view(complex) / np.sqrt(2)
    return white


class _Grid:
    """A Gauss-Legendre grid, on which fields with l below `size` are analysed exactly."""

    def __init__(self, size: int) -> None:
        self.count, self.width = size, ducc0.fft.good_size(2 * size, True)
        self.theta = ducc0.misc.GL_thetas(size)[:, None]
        self.phi = np.arange(self.width) * 2 * np.pi / self.width
        nphi = np.full(size, self.width, np.uint64)
        start = np.arange(size, dtype=np.uint64) * nphi
        self.rings = Rings(self.theta[:, 0], nphi, np.zeros(size), start, size * self.width)

    def analyse(self, field: Array, size: int, threads: int) -> Array:
        weighted = field * np.repeat(ducc0.misc.GL_weights(self.count, self.width), self.width)
        alm = self.rings.adjoint(weighted, size - 1, threads, 2 * np.iscomplexobj(field))
        return alm.reshape(-1, size, size)


def _along(axis: Array, theta: Array, phi: Array) -> Array:
    """The cosine of each point's angle from the axis."""
    return np.sin(theta) * (axis[0] * np.cos(phi) + axis[1] * np.sin(phi)) + axis[2] * np.cos(theta)


def _bearing(axis: Array, theta: Array, phi: Array) -> Array:
    """The angle from e_theta to the great circle toward the axis, turning toward e_phi."""
    east = axis[1] * np.cos(phi) - axis[0] * np.sin(phi)
    return np.arctan2(east, _along(axis, theta + np.pi / 2, phi))


@dataclass(frozen=True)
class Modulate:
    """The multipoles from `lmin` to `lmax` are multiplied by 1 + vector . n."""

    vector: Array
    lmin: int
    lmax: int

    def __call__(self, alm: Array, threads: int) -> Array:
        size = min(self.lmax + 2, alm.shape[-1])  # the product reaches one multipole further
        ell, grid = np.arange(size), _Grid(size + 1)
        within = alm[:, :size, :size] * ((ell >= self.lmin) & (ell <= self.lmax))
        field = to_points(within, grid.rings, threads)
        field *= _along(self.vector, grid.theta, grid.phi).ravel()
        result = alm.copy()
        result[:, :size, :size] += grid.analyse(field, size, threads)
        return result


@dataclass(frozen=True)
class Move:
    """The sky as seen at a velocity `vector`, in units of c.

    Each direction shows what lay further from the motion's apex, times the Doppler factor to the
    power `factor`.
    """

    vector: Array
    factor: float

    def __call__(self, alm: Array, threads: int) -> Array:
        size, beta = alm.shape[-1], float(np.linalg.norm(self.vector))
        if not beta:
            return alm
        grid = _Grid(math.ceil(size * (1 + 2 * beta)) + 8)
        require_memory(100 * grid.rings.size, f"a boost up to l = {size}", "use a lower nside")
        axis, theta, phi = self.vector / beta, grid.theta, grid.phi
        cosine, gamma = _along(axis, theta, phi), 1 / math.sqrt(1 - beta**2)
        # The direction at rest is along n + shift * axis.
        shift = (gamma - 1) * cosine - gamma * beta
        x = np.sin(theta) * np.cos(phi) + shift * axis[0]
        y = np.sin(theta) * np.sin(phi) + shift * axis[1]
        rest = np.arctan2(np.hypot(x, y), np.cos(theta) + shift * axis[2]), np.arctan2(y, x)
        del x, y, shift
        points = np.stack([rest[0].ravel(), rest[1].ravel() % (2 * np.pi)], axis=1)
        field, *imaginary = ducc0.sht.synthesis_general(
            alm=alm.reshape(len(alm), -1), spin=_spin(alm), lmax=size - 1, loc=points,
            mstart=np.arange(0, size**2, size, dtype=np.uint64), epsilon=_ACCURACY,
            nthreads=threads,
        )  # fmt: skip
        if imaginary:  # polarisation keeps its angle to the great circle through the apex
            turn = _bearing(axis, theta, phi) - _bearing(axis, *rest)
            field = (field + 1j * imaginary[0]) * np.exp(2j * turn.ravel())
        field *= (gamma * (1 - beta * cosine.ravel())) ** -self.factor
        return grid.analyse(field, size, threads)
