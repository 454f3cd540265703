"""Noticing a leftover dipole."""

import numpy as np

from ..._base import healpix
from ..._base.arrays import Array, dot, ratio
from ..._core.covariance import relative_covariance
from ..._core.operator import Prepared
from .rings import summed_power
from .sphere import Sphere

_LEAST_MODES = 14
_GRADIENTS = 64  # multipoles that add to a footprint's gradient
_UNUSUAL = 10  # times the usual variance in it


def _squared_amplitude(sky: Sphere, field: Prepared) -> float:
    """Roughly, from the coefficients at hand and a sample of the mask."""
    pixels = np.arange(0, sky.weights.size, 1 + 2 * (sky.weights.size // 8000))
    weights = sky.weights[pixels].astype(float)
    if np.count_nonzero(weights) < 20:
        return np.inf
    spread = np.cov(healpix.vectors(sky.nside, pixels), aweights=weights, ddof=0) * weights.mean()
    a10, a11 = field.coefficients[:2, 1]
    moment = np.array([-np.sqrt(2) * a11.real, np.sqrt(2) * a11.imag, a10.real], float)
    dipole = np.linalg.pinv(spread, rcond=1e-3) @ moment / np.sqrt(12 * np.pi)
    return float(dipole @ dipole) * field.amplitude**2


def may_dominate(sky: Sphere, field: Prepared) -> bool:
    """Whether a dipole may hold most of a map's variance."""
    return _squared_amplitude(sky, field) / 3 > field.variance / 2


def may_dominate_filters(sky: Sphere, field: Prepared, moment: Array) -> Array:
    """[scale]: the modes under each filter; or zeros, if no dipole can rival its `moment`."""
    modes = ratio(2, relative_covariance(sky, np.ones(sky.modes.size)).diagonal(), 0)
    most = sky.epsilon**2 * (4 * sky.sigma**4 / 3 + sky.sigma**2 / 2)
    rivals = (_squared_amplitude(sky, field) * most > moment / 4) & (modes > _LEAST_MODES)
    return modes * rivals.any()


def could_be_the_skys(sky: Sphere, variance: float, guess: Array) -> bool:
    """Whether a sky with about this spectrum [l] may have a dipole of this variance under the mask.

    On a small footprint, its largest modes are a gradient too. They are not measured there, so
    the spectrum is taken to rise toward them at least as l^-2.
    """
    ell, threads = np.maximum(sky.modes[:_GRADIENTS], 1), sky.free_threads
    guess = np.maximum.accumulate((guess[: ell.size] * ell**2)[::-1])[::-1] / ell**2 * (ell > 1)
    dipoles = sky.rings.dipoles(sky.weights, threads)
    alms = (sky.rings.adjoint(one, ell.size - 1, threads) for one in dipoles)
    usual = sum(summed_power(alm, alm) @ guess for alm in alms) / dot(sky.weights)
    return bool(variance < _UNUSUAL * usual)


def dipole_excess(moment: Array, without: Array, modes: Array) -> Array:
    """[row]: a `moment` over that `without` the dipole, where the dipole dominates; else 0.

    The dipole that is fitted to an ordinary sky also carries power, and nearly all of it in
    rows with only a few `modes`. So those are passed over, and elsewhere the dipole must more
    than double the power, and by far more than cosmic variance allows.
    """
    # A decoupled band can scatter to zero or below, which says nothing of a dipole.
    excess = np.where(without < 0, 0, moment / np.maximum(without, 1e-12 * np.abs(moment) + 1e-300))
    chance = np.exp(4.5 * np.sqrt(2 / np.maximum(modes, _LEAST_MODES)))
    return np.where((modes > _LEAST_MODES) & (excess > np.maximum(2, chance)), excess, 0)
