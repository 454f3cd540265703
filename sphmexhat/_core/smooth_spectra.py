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


def deconvolve(geometry: Geometry, windows: Array, power: Array, guess: Array | None) -> Array:
    """[mode]: a smooth spectrum that the `windows` [scale, mode] turn into about `power`.

    It is a `guess` [mode] times a gentle correction, or else a chain of power laws.
    """
    good = np.flatnonzero(power > 0)
    good = good[np.argsort(geometry.k[good])]

    def spectrum(nodes: Array) -> Array:
        if guess is None or not good.size:
            return interpolate(geometry, geometry.k, nodes)
        return guess * np.interp(geometry.modes, geometry.k[good], nodes[good])

    nodes = power if guess is None else ratio(power, windows @ guess)
    for _ in range(6 if guess is None else 2):
        nodes = nodes * ratio(power, windows @ spectrum(nodes))
    return spectrum(nodes)
