"""Maps that are fitted to the data and removed, as users give them."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from .._base.arrays import Array, digest
from .._base.errors import InputError, warn
from .._base.limits import require_memory
from .._base.samples import Samples, either, is_path
from .._base.types import MapLike
from .._core.geometry import Geometry

_MOST = 200


def load_templates(
    templates: Sequence[MapLike] | MapLike | None, load: Callable[[Any, str], Samples], ndim: int
) -> tuple[tuple[Array, ...], Array | None]:
    """The flat templates, and the gaps that any of them has. One map has `ndim` axes."""
    if templates is None:
        return (), None
    lone = is_path(templates) or isinstance(templates, Samples)
    if not (lone or isinstance(templates, list | tuple)):
        lone = np.squeeze(templates).ndim <= ndim  # type: ignore[arg-type]
    given: list[Any] = [templates] if lone else list(templates)  # type: ignore[arg-type]
    if len(given) > _MOST:
        raise InputError(f"templates holds {len(given)} items: give a list of up to {_MOST} maps")
    loaded = []
    for i, template in enumerate(given):
        loaded.append(load(template, f"template {i}").flat())
        needed = 12 * loaded[0].values.size * (len(given) - i)
        require_memory(needed, f"fitting {len(given)} templates", "give fewer")
    gaps = reduce(either, (one.gaps for one in loaded), None)
    return tuple(np.array(one.filled(0)) for one in loaded), gaps


def describe_templates(*geometries: Geometry) -> dict[str, Any]:
    """What a result's meta says of those of a map's fields. Any that add nothing are announced."""
    if not (count := len(geometries[0].templates)):
        return {"templates": None}
    idle = np.flatnonzero(~np.vstack([g.fitted.mixing[:, -count:] for g in geometries]).any(axis=0))
    if idle.size:
        warn(
            f"on the kept samples, template {', '.join(map(str, idle))} (from 0) is constant or "
            "made up of what is fitted before it: it is left out, with a coefficient of 0"
        )
    exact = (x.astype(complex if g.spin else float) for g in geometries for x in g.templates)
    return {"templates": digest(*exact)}
