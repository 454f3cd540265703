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


def filtered_theory(
    model: ModelLike, sigma: u.Quantity, meta: Mapping[str, Any], unit: Unit | None
) -> Array:
    """[scale]: a model through the `passband`, in the `unit` of the power if that is known."""
    sky, windows = _full_sky(sigma, meta), passband(sigma, meta)
    table = sky_model(model, sky, meta["remove_dipole"]).to(unit, "the theory")
    return windows @ tabulated(table, sky.modes, sigma, windows)
