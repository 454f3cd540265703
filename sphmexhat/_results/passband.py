"""The filters and beams of a spectrum of the sky, rebuilt from what the result records."""

from collections.abc import Mapping
from typing import Any

import astropy.units as u
import numpy as np

from .._base.arrays import Array
from .._base.types import ModelLike
from .._base.units import Unit
from .._core.models import tabulated
from .._geometry.sky import beams
from .._geometry.sky.geometry import SkyGeometry
from .._io.models import sky_model


def _full_sky(sigma: u.Quantity, meta: Mapping[str, Any]) -> SkyGeometry:
    weights = np.broadcast_to(1.0, 12 * meta["nside"] ** 2)
    return SkyGeometry(weights, sigma.to_value(u.rad), meta["epsilon"], 1)


def passband(sigma: u.Quantity, meta: Mapping[str, Any]) -> Array:
    """[scale, l]: the windows that there would be without a mask."""
    first, second = beams.transfer(meta)
    weights = _full_sky(sigma, meta).passband * first * (second if meta["cross"] else first)
    return weights / weights.sum(axis=1, keepdims=True)


def effective_ell(sigma: u.Quantity, meta: Mapping[str, Any]) -> Array:
    """[scale]: where a flat D_l is recovered exactly, through the `passband`."""
    windows = passband(sigma, meta)
    ell = np.arange(1.0, windows.shape[1])
    return np.sqrt(0.25 + 1 / (windows[:, 1:] @ (1 / (ell * (ell + 1))))) - 0.5


def _band_means(k: Array, meta: Mapping[str, Any]) -> Array:
    """[band, l]: from C_l to each band's mean D_l, as a C_l at the band's centre `k`."""
    ell, edges = np.arange(3.0 * meta["nside"]), np.array(meta["bands"])[:, None]
    inside = (edges[:-1] <= ell) & (ell < edges[1:])
    return inside * ell * (ell + 1) / np.diff(edges, axis=0) / (k * (k + 1))[:, None]


def filtered_theory(
    model: ModelLike, sigma: u.Quantity, k: Array, meta: Mapping[str, Any], unit: Unit | None
) -> tuple[Array, Array]:
    """A model as it is measured without a mask [row], and as it is [l], with NaN in its gaps.

    Both are in the `unit` of the power, if that is known.
    """
    sky = _full_sky(sigma, meta)
    windows = passband(sigma, meta) if meta.get("bands") is None else _band_means(k, meta)
    table = sky_model(model, sky, meta["remove_dipole"]).to(unit, "the theory")
    return windows @ tabulated(table, sky.modes, sigma, windows), table.filled(np.nan)
