"""Smooth spectra that explain a measurement through its windows."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import least_squares

from .._base.arrays import Array
from .geometry import Geometry
from .smooth_spectra import hats, node_step

_SPACING = 2.0  # in k, between the nodes
_LEAST_ERROR = 0.01  # relative: a smooth model explains nothing better
# What is expected of the slope, and of its change from node to node: with a guess, and without.
_SLOPE_SPREAD = {True: 0.15, False: 3.0}
_BEND_SPREAD = {True: 0.15, False: 0.4}


@dataclass(frozen=True)
class Inferred:
    spectra: Array
    """[spectrum, mode]."""
    changes: Array
    """[spectrum, mode, node]: the spectra's derivatives by their parameters."""
    response: Array
    """[node, row]: the parameters' derivatives by the power."""


def infer(
    geometry: Geometry,
    windows: Array,
    power: Array,
    error: Array,
    own: Array,
    guesses: list[Array | None],
) -> Inferred:
    """Positive spectra that the `windows` [row, spectrum, mode] turn into about `power` [row].

    Each is its guess [mode], if it has one, times a chain of power laws that bends only as much
    as the data ask. So where leakage hides a scale, it follows the scales about it. `own` [row] is
    the spectrum that each row measures.
    """
    basis = hats(geometry, _SPACING)
    count, step = len(basis), node_step(geometry, len(basis))
    modes, first = geometry.modes, geometry.lowest_mode
    scale_free = np.append(np.zeros(first), (modes[first:] / modes[first]) ** -float(geometry.ndim))
    start = np.array([scale_free if guess is None else guess for guess in guesses])
    slopes = np.diff(np.eye(count), axis=0) / step
    prior = block_diag(
        *(
            np.vstack(
                [slopes / _SLOPE_SPREAD[known], np.diff(slopes, axis=0) / _BEND_SPREAD[known]]
            )
            for known in (guess is not None for guess in guesses)
        )
    )
    weight = 1 / np.hypot(error / power, _LEAST_ERROR)
    for i, spectrum in enumerate(start):
        spectrum *= np.median(power[own == i] / (windows[own == i, i] @ spectrum))

    def spectra(nodes: Array) -> Array:
        return start * np.exp((nodes.reshape(-1, count) @ basis).clip(-200, 200))

    def residuals(nodes: Array) -> Array:
        return np.append(
            weight * np.log(np.tensordot(windows, spectra(nodes)) / power), prior @ nodes
        )

    def jacobian(nodes: Array) -> Array:
        terms = windows * spectra(nodes)
        by_node = (terms @ basis.T).reshape(len(power), -1)
        return np.vstack([by_node * (weight / terms.sum(axis=(1, 2)))[:, None], prior])

    best = least_squares(residuals, np.zeros(prior.shape[1]), jacobian, xtol=1e-10, ftol=1e-10)
    found = spectra(best.x)
    changes = block_diag(*((basis * one).T for one in found)).reshape(*found.shape, -1)
    return Inferred(found, changes, np.linalg.pinv(best.jac)[:, : len(power)] * (weight / power))
