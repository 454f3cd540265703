"""The filters and beams of a spectrum of the sky, rebuilt from what the result records."""

from collections.abc import Mapping
from typing import Any

import astropy.units as u
import numpy as np

from .._base.arrays import Array
from .._base.units import Unit
from .._core.models import tabulated
from .._core.windows import Windows
from .._geometry.sky import beams
from .._geometry.sky.coupling import band_means
from .._geometry.sky.geometry import SkyGeometry
from .._geometry.sky.sphere import Sphere
from .._geometry.sky.spin import SpinGeometry
from .._io.spectra.models import polarised_model, sky_model


def _full_sky(sigma: u.Quantity, meta: Mapping[str, Any], letter: str = "T") -> Sphere:
    weights = np.broadcast_to(1.0, 12 * meta["nside"] ** 2)
    kind = SkyGeometry if letter == "T" else SpinGeometry
    return kind(weights, sigma.to_value(u.rad), meta["epsilon"], 1)


def passband(sigma: u.Quantity, meta: Mapping[str, Any]) -> Array:
    """[scale, l]: the windows that there would be without a mask."""
    first, second = (
        np.sqrt(_full_sky(sigma, meta, letter).passband)
        * beams.transfer(meta, letter != "T")[i * meta["cross"]]
        for i, letter in enumerate(meta.get("spectrum", "TT"))
    )
    return first * second / (first * second).sum(axis=1, keepdims=True)


def effective_ell(sigma: u.Quantity, meta: Mapping[str, Any]) -> Array:
    """[scale]: where a flat D_l is recovered exactly, through the `passband`."""
    windows = passband(sigma, meta)
    ell = np.arange(1.0, windows.shape[1])
    return np.sqrt(0.25 + 1 / (windows[:, 1:] @ (1 / (ell * (ell + 1))))) - 0.5


def filtered_theory(
    model: Any, sigma: u.Quantity, meta: Mapping[str, Any], unit: Unit | None
) -> tuple[Array, Array]:
    """A model as it is measured without a mask [row], and as it is [l], with NaN in its gaps.

    Both are in the `unit` of the power, if that is known.
    """
    sky = _full_sky(sigma, meta)
    edges, name = meta.get("bands"), meta.get("spectrum")
    windows = (
        passband(sigma, meta) if edges is None else band_means(np.array(edges), sky.modes.size)
    )
    if name is None or getattr(model, "ndim", 0) == 1:
        table = sky_model(model, sky, meta["remove_dipole"])
    else:
        own = "".join(sorted(name, key="TEB".index))
        table = polarised_model(model, sky, [own], meta["remove_dipole"])
    table = table.to(unit, "the theory")
    blocks = Windows(({0: windows},))
    return blocks @ tabulated(table, sky.modes, sigma, blocks), table.filled(np.nan)
