"""Spacings and masks of grids, as users give them."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..._base.samples import either
from ..._base.types import MapLike, QuantityLike
from ..._base.units import NONE, Unit, quantities
from ..._io.images import Image, check_aligned, load_image


def grid_spacing(
    spacing: QuantityLike | None, mask: Image, lengths: dict[str, Any]
) -> tuple[tuple[float, ...], Unit]:
    """A step for each axis, and its unit. Scales with a unit call for the WCS."""
    given = [quantities(value, name) for name, value in lengths.items() if value is not None]
    if spacing is None:
        spacing = "wcs" if any(value.unit != NONE for value in given) else 1.0
    from_wcs = isinstance(spacing, str) and spacing.lower() == "wcs"
    steps = mask.spacing() if from_wcs else quantities(spacing, "spacing")
    ndim = mask.values.ndim
    if steps.size not in (1, ndim) or not (np.isfinite(steps.value) & (steps.value > 0)).all():
        raise InputError(
            f"spacing={spacing!r} is not allowed: give one positive step, or one for each of the "
            f"{ndim} axes that are longer than 1"
        )
    return tuple(np.resize(steps.value, ndim).tolist()), steps.unit


def mask_for(image: Image, mask: MapLike | None) -> Image:
    """The mask with the image's own gaps, and the image's WCS."""
    if mask is None:
        return replace(image, values=np.broadcast_to(True, image.values.shape), unit=None)
    weights = load_image(mask, "the mask")
    check_aligned(image, weights)
    return replace(image, values=weights.values, gaps=either(image.gaps, weights.gaps), unit=None)
