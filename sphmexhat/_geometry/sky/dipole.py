"""Noticing a leftover dipole."""

import numpy as np

from ..._base import healpix
from ..._base.arrays import Array
from ..._core.covariance import relative_covariance
from ..._core.filters import FilterBank
from ..._core.operator import Field, MaskedFilter
from .geometry import SkyGeometry

_LEAST_MODES = 14


def _squared_amplitude(sky: SkyGeometry, field: Field) -> float:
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


def dipole_excess(
    operator: MaskedFilter, sky: SkyGeometry, values: Array, field: Field, moment: Array, use: Array
) -> Array:
    """[scale]: the power over that without the dipole, where the dipole dominates; else 0.

    The dipole that is fitted to an ordinary sky also carries power, and nearly all of it at
    scales with only a few modes. So those are passed over, and elsewhere the dipole must more
    than double the power, and by far more than cosmic variance allows.
    """
    scatter = np.sqrt(relative_covariance(sky, np.ones(sky.modes.size)).diagonal())
    use = use & (scatter**2 < 2 / _LEAST_MODES)
    most = sky.epsilon**2 * (4 * sky.sigma**4 / 3 + sky.sigma**2 / 2)
    if not (use & (_squared_amplitude(sky, field) * most > moment / 4)).any():
        return np.zeros(moment.size)
    clean = operator.prepare(values, trends=sky.rings.dipoles(sky.weights, sky.threads))
    excess = moment / np.maximum(
        FilterBank(operator).moments([clean])[0, 0], 1e-12 * moment + 1e-300
    )
    return np.where(use & (excess > np.maximum(2, np.exp(4.5 * scatter))), excess, 0)
