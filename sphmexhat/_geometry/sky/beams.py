"""What an instrument and the pixels do to the sky."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._base import healpix
from ..._base.arrays import Array
from .pixwin import pixel_window


def transfer(options: Mapping[str, Any], polarised: bool = False) -> Array:
    """[map, l]: beam times pixel window for both maps, from the options in a result's meta.

    A tabulated beam is zero beyond its end. The second map has the first's, unless it has its own.
    """
    size, beams = 3 * options["nside"], []
    own = options["other_fwhm_deg"] is not None or options["other_beam"] is not None
    for prefix in ("", "other_" * own):
        beam = options[f"{prefix}{'pol_' * polarised}beam"]
        if beam is None:
            fwhm = math.radians(options[f"{prefix}fwhm_deg"] or 0)
            beam = healpix.gauss_beam(fwhm, size - 1, polarised)
        beams.append(np.pad(beam, (0, size - len(beam))))
    window = pixel_window(options["nside"], polarised=polarised)
    second = options.get("other_pixwin")
    carried = options["pixwin"], options["pixwin"] if second is None else second
    return np.array(
        [beam * window if has else beam for beam, has in zip(beams, carried, strict=True)]
    )
