"""Smooth spectra drawn from measurements, for use where no theory is given."""

from typing import Any

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import gammainccinv

from .._base.arrays import Array, ratio
from .geometry import Geometry
from .operator import MaskedFilter

_LEAST_LINE = 3  # times the continuum
_LINE_CHANCE = 1e-5  # that a smooth spectrum seems to have a line at one mode
_LINE_WINDOW = 21  # modes, whose median is the continuum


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


def continuum(spectrum: Array) -> Array:
    """[mode]: a running median, which leaves out lines and keeps any monotonic spectrum."""
    return median_filter(spectrum, _LINE_WINDOW, mode="nearest")


def split_lines(operator: MaskedFilter, pseudo: Array) -> tuple[Array, Array]:
    """[mode]: a masked field's spectrum without its lines; and the factor by which they raise the
    field's own, which is 1 elsewhere. A line is a peak that chance cannot explain.

    The mask spreads a line over its neighbours, and that is undone, since a power that few modes
    hold scatters more.
    """
    geometry, first = operator.geometry, operator.geometry.lowest_mode
    factor, lines = np.ones(pseudo.size), np.zeros(pseudo.size)

    def level_of(spectrum: Array) -> Array:
        return np.append(pseudo[:first], continuum(spectrum[first:]))

    def spread(spectrum: Array) -> Array:
        return geometry.couple(spectrum, operator.analysed_mask)

    excess = ratio(pseudo, level := level_of(pseudo), 1)
    if not (first and (excess > _LEAST_LINE).any()):  # only the sky has modes for a line
        return pseudo, factor
    # Each mode's power is an average over as many neighbours as a line is spread over.
    own_share = spread(1.0 * (np.arange(pseudo.size) == pseudo.size // 3)).max()
    half = np.maximum(geometry.multiplicity * geometry.volume[0] / own_share, 1) / 2
    peaks = np.flatnonzero(excess > _LEAST_LINE)
    peaks = peaks[excess[peaks] * half[peaks] > 1.5 * gammainccinv(half[peaks], _LINE_CHANCE)]
    if not peaks.size:
        return pseudo, factor
    lines[peaks] = (pseudo - level)[peaks]
    seen = spread(lines)
    for _ in range(8):  # the lines' wings have raised the continuum too
        lines[peaks] *= ratio((pseudo - level)[peaks], seen[peaks], 1)
        seen = spread(lines)
        rest = np.maximum(pseudo - seen, np.minimum(pseudo, level / 2))
        level = level_of(rest)
    factor[peaks] += lines[peaks] / level[peaks]
    return rest, factor


def with_remainder(geometry: Geometry, spectrum: Array, variance: float) -> Array:
    """[mode]: `spectrum`, with the rest of `variance` spread over the modes it does not reach."""
    beyond = np.arange(spectrum.size) > np.flatnonzero(spectrum).max(initial=-1)
    if not beyond.any():
        return spectrum
    rest = max(variance - float((geometry.multiplicity * spectrum).sum()), 0)
    return np.where(beyond, rest / geometry.multiplicity[beyond].sum(), spectrum)


def decoupled(geometry: Geometry, pseudo: Array, analysed_mask: Any) -> Array:
    """[mode]: the observed spectrum of a field, from its smoothed masked spectrum."""
    index, target = np.arange(geometry.modes.size), np.maximum(pseudo, 1e-30 * pseudo.max())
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


def _chain(geometry: Geometry, spectrum: Array) -> tuple[Array, Array]:
    """The `hats` of a chain of power laws, and its logarithm at the nodes that best fits."""
    first, basis, values = geometry.lowest_mode, hats(geometry, 4), spectrum[geometry.lowest_mode :]
    logs = np.log(np.maximum(values, 1e-30 * values.max()))
    weight = np.sqrt(np.gradient(np.log(geometry.modes[first:]))) if values.size > 1 else np.ones(1)
    return basis, np.linalg.lstsq((basis[:, first:] * weight).T, logs * weight)[0]


def _level(nodes: Array) -> float:
    """The mean of a chain's nodes, weighted toward the high ones, which data give best."""
    return float(np.average(nodes, weights=2.0 ** np.arange(nodes.size)))


def typical(geometry: Geometry, spectrum: Array) -> float:
    """A positive spectrum's level, in units of which `rounded` gives one near 1."""
    return float(np.exp(_level(_chain(geometry, spectrum)[1])))


def rounded(geometry: Geometry, spectrum: Array, step: float) -> Array:
    """[mode]: the nearest of a few chains of power laws, whose slopes are multiples of `step`.

    Similar spectra give the same one, to a power of 2, and so can share costly work.
    """
    (basis, nodes), octaves = _chain(geometry, spectrum), max(round(2 * step), 1)
    rise = step * node_step(geometry, len(basis)) or 1.0
    shape = np.append(0, np.cumsum(np.round(np.diff(nodes) / rise))) * rise
    exponent = octaves * round(_level(nodes) / np.log(2) / octaves)
    result = np.ldexp(np.exp((shape - _level(shape)) @ basis), exponent)
    return result * (np.arange(spectrum.size) >= geometry.lowest_mode)
