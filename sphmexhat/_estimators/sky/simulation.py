"""Simulated maps."""

from __future__ import annotations

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import InputError
from ..._base.limits import whole_number
from ..._base.types import AngleLike, MapLike, ModelLike
from ..analysis.anisotropy import Boost, Modulation, distortions, draw_distorted
from .pipeline import SkyPipeline


def simulate_sky(
    cl: ModelLike,
    nside: int,
    *,
    fwhm: AngleLike | None = None,
    beam: MapLike | None = None,
    pixwin: bool = True,
    seed: int = 0,
    modulation: Modulation | None = None,
    boost: Boost | None = None,
) -> Array:
    """A Gaussian RING map with a beam and the pixel window. Unlike `synfast`, it never downloads.

    `cl` is C_l from l = 0, or a path; it must reach l = 3 nside - 1. A `modulation` and a `boost`
    act on the sky that the `seed` gives without them, before the beam. The map is Galactic.

    Examples
    --------
    >>> import sphmexhat as smh
    >>> smh.simulate_sky(smh.planck_cl(), 16, fwhm="5deg", seed=1).shape
    (3072,)
    """
    pipeline = SkyPipeline.of_one_map(
        nside=nside, sigma="20deg", fwhm=fwhm, beam=beam, pixwin=pixwin
    )
    table = pipeline.load_model(cl, [None])[0]
    if table.gaps is not None or (table.values < 0).any():
        raise InputError(
            f"cl must be zero or more at every l up to {3 * nside - 1}: extend it, with zeros if "
            "it has no power there"
        )
    rng = np.random.default_rng(whole_number(seed, "seed", 0))
    if steps := distortions(modulation, boost, "galactic"):
        return draw_distorted(pipeline, table.values[None], steps, rng)[0]
    return pipeline.geometry.draw(table.values * pipeline.transfer[0] ** 2, rng)
