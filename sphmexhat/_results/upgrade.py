"""The origin of a spectrum that a release before 0.3 saved, from its columns and its meta."""

from typing import Any

import numpy as np

from .._core.components import Components, autos
from .._core.error_model import ErrorModel
from .origin import Correction, Origin

_SPINS = {"QU": [2], "IQU": [0, 2]}


def _of_one_of_several(spectrum: Any) -> Origin:
    """Such a file has the whole power of its two fields, and nothing of the other spectra."""
    meta = spectrum.meta
    is_auto = not meta["cross"] and len(set(meta["spectrum"])) == 1
    totals = np.array(meta.get("field_power", [spectrum.power] * 2), float)[: 2 - is_auto]
    noise = np.zeros(totals.shape) + (0 if spectrum.noise is None else spectrum.noise)
    power = np.tile(spectrum.power, (len(totals), len(totals), 1))
    autos(power)[:] = totals - noise
    return _origin(spectrum, ((0, len(totals) - 1),), power, noise, None)


def _origin(spectrum: Any, pairs: Any, power: Any, noise: Any, correction: Any) -> Origin:
    meta, size, none = spectrum.meta, power.shape[2], np.zeros(power.shape[:2], bool)
    from_theory, levels = none.copy(), power.copy()
    if meta.get("errors_from") == "theory" and spectrum.theory is not None:
        for (i, j), theory in zip(pairs, spectrum.theory.reshape(len(pairs), size), strict=True):
            from_theory[i, j] = from_theory[j, i] = True
            levels[i, j] = levels[j, i] = theory
    autos(levels)[:] += noise
    return Origin(
        pairs=pairs,
        scales=np.arange(size),
        data=ErrorModel(np.empty(0), power, none, ()),
        noise=noise,
        from_theory=from_theory,
        levels=levels,
        is_exact=meta.get("errors") == "exact",
        noise_is_unknown=meta["cross"] and "noise_unevenness" in meta,
        power_unit=spectrum.unit if meta["unit_known"] else None,
        correction=correction,
    )


def rebuilt_origin(spectrum: Any) -> Origin:
    """What such a spectrum tells of how it was made."""
    meta = spectrum.meta
    if "spectrum" in meta:
        return _of_one_of_several(spectrum)
    components = Components.of_maps([_SPINS.get(meta.get("stokes"), [0])])
    count = len(components.outputs)
    components = components.seen_twice() if meta["cross"] else components
    pairs, bias = components.pairs, 1 if spectrum.bias is None else spectrum.bias
    plain = np.array(meta.get("plain_power", spectrum.power * bias), float)
    size, (i, j) = len(plain) // len(pairs), np.transpose(pairs)
    power = np.zeros((len(components.outputs),) * 2 + (size,))
    power[i, j] = power[j, i] = plain.reshape(-1, size)
    noise, correction = np.zeros(power.shape[1:]), None
    if meta["cross"]:  # each map's own power is there only if it exceeds the cross power
        shared = np.tile(autos(power[:count, count:]), (2, 1))
        autos(power)[:] = shared + np.array(meta.get("excess_power", 0), float)
    elif spectrum.noise is not None:
        noise[:] = spectrum.noise.reshape(-1, size)[:count]
    if spectrum.bias is not None:
        matrix = np.eye(len(pairs)) / spectrum.bias.reshape(-1, size).T[:, None]
        correction = Correction(matrix, np.nan_to_num(spectrum.power - plain / bias))
    return _origin(spectrum, pairs, power, noise, correction)
