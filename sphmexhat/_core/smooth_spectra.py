"""Smooth spectra drawn from measurements, for use where no theory is given."""

from typing import Any

import numpy as np

from .._base.arrays import Array, ratio
from .geometry import Geometry


def interpolate(geometry: Geometry, k: Array, power: Array) -> Array:
    """[mode]: power laws joining the positive values of `power` at `k`, continued outward.

    The end slopes span a factor of two in k where they can, and are held between flat and the
    steepest that the filter can measure. A lone scale gets the scale-invariant slope.
    """
    spectrum = np.zeros(geometry.modes.size)
    good = power > 0
    if not good.any():
        return spectrum
    x, first = np.unique(np.log(k[good]), return_index=True)
    y = np.log(power[good][first])
    n = geometry.ndim
    low = high = -float(n)
    if (step := min(np.log(2), x[-1] - x[0])) > 0.05:
        low = np.clip((np.interp(x[0] + step, x, y) - y[0]) / step, -n - 2, 0)
        high = np.clip((y[-1] - np.interp(x[-1] - step, x, y)) / step, -n - 4, 0)
    at = np.log(geometry.modes[geometry.lowest_mode :])
    outside = low * np.minimum(at - x[0], 0) + high * np.maximum(at - x[-1], 0)
    spectrum[geometry.lowest_mode :] = np.exp(np.interp(at, x, y) + outside)
    return spectrum


def smooth(geometry: Geometry, spectrum: Array) -> Array:
    """[mode]: a noisy spectrum averaged over 15% either side, and at least one mode."""
    modes, index = geometry.modes, np.arange(geometry.modes.size)
    start = np.minimum(np.searchsorted(modes, modes / 1.15), index - 1).clip(geometry.lowest_mode)
    stop = np.maximum(np.searchsorted(modes, modes * 1.15), index + 2).clip(None, modes.size)

    def window_sums(values: Array) -> Array:
        tail = np.append(np.cumsum(values[::-1])[::-1], 0)  # small values first
        return tail[start] - tail[stop]

    weight = geometry.multiplicity
    return ratio(window_sums(weight * spectrum), window_sums(weight), 0)


def with_remainder(geometry: Geometry, spectrum: Array, variance: float) -> Array:
    """[mode]: `spectrum`, with the rest of `variance` spread over the modes it does not reach."""
    beyond = np.arange(spectrum.size) > np.flatnonzero(spectrum).max(initial=-1)
    if not beyond.any():
        return spectrum
    rest = max(variance - float((geometry.multiplicity * spectrum).sum()), 0)
    return np.where(beyond, rest / geometry.multiplicity[beyond].sum(), spectrum)


def summary(geometry: Geometry, spectrum: Array) -> Array:
    """A smooth spectrum at a few modes, enough for `decoupled` to restore it."""
    return spectrum[_knots(geometry)]


def _knots(geometry: Geometry) -> Array:
    return np.unique(
        np.geomspace(geometry.lowest_mode or 1, geometry.modes.size - 1, 48).round()
    ).astype(int)


def decoupled(geometry: Geometry, pseudo: Array, analysed_mask: Any) -> Array:
    """[mode]: the observed spectrum of a field, from the `summary` of its masked spectrum."""
    index = np.arange(geometry.modes.size)
    target = np.exp(
        np.interp(index, _knots(geometry), np.log(np.maximum(pseudo, 1e-30 * pseudo.max())))
    )
    spectrum = target * (index >= geometry.lowest_mode)
    for _ in range(12):
        spectrum = spectrum * ratio(target, geometry.couple(spectrum, analysed_mask), 1)
    return spectrum


def hats(geometry: Geometry, spacing: float) -> Array:
    """[node, mode]: linear interpolation in ln k, between nodes about `spacing` times apart."""
    x = np.log(np.maximum(geometry.modes, geometry.modes[geometry.lowest_mode]))
    nodes = np.linspace(x[0], x[-1], 1 + max(1, round((x[-1] - x[0]) / np.log(spacing))))
    return np.array([np.interp(x, nodes, row) for row in np.eye(nodes.size)])


def node_step(geometry: Geometry, nodes: int) -> float:
    """The distance in ln k between the nodes of `hats`."""
    return float(np.log(geometry.modes[-1] / geometry.modes[geometry.lowest_mode])) / (nodes - 1)


def rounded(geometry: Geometry, spectrum: Array, step: float) -> Array:
    """[mode]: the nearest of a few chains of power laws, whose slopes are multiples of `step`.

    Similar spectra give the same one, to a power of 2, and so can share costly work.
    """
    first, basis = geometry.lowest_mode, hats(geometry, 4)
    if not (values := np.abs(spectrum[first:])).any():
        return np.zeros(spectrum.size)
    logs = np.log(np.maximum(values, 1e-30 * values.max()))
    weight = np.sqrt(np.gradient(np.log(geometry.modes[first:]))) if values.size > 1 else np.ones(1)
    nodes = np.linalg.lstsq((basis[:, first:] * weight).T, logs * weight)[0]
    rise = step * node_step(geometry, len(basis)) or 1.0
    shape = np.append(0, np.cumsum(np.round(np.diff(nodes) / rise))) * rise
    result = np.ldexp(np.exp((shape - shape.mean()) @ basis), round(nodes.mean() / np.log(2)))
    return result * (np.arange(spectrum.size) >= first)
