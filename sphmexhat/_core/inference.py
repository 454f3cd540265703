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
# The expected slope, and its change from node to node: with a sure guess, and without.
_SLOPE_SPREAD = {True: 0.15, False: 3.0}
_BEND_SPREAD = {True: 0.15, False: 0.4}

# For bands: the modes between two nodes, and the bend in ln power that is expected at each.
_NODE_MODES, _NODE_BEND = 1000, 0.3
_FIRM_PULL = 1.5  # of those, beyond which a bend is a feature, such as the bump of reionisation
_MOST_ROUNDS, _DAMPING = 20, 0.3


@dataclass(frozen=True)
class Inferred:
    spectra: Array
    """[spectrum, mode]."""
    changes: Array
    """[spectrum, mode, node]: the spectra's derivatives by their parameters."""
    response: Array
    """[node, row]: the parameters' derivatives by the power."""


def _nodes(edges: Array, f_sky: float) -> Array:
    """Multipoles a factor of 2 apart; or closer, while enough modes and a sub-band lie between."""
    nodes = [2.0]
    while (last := nodes[-1]) < edges[-1]:
        width = np.interp(last, edges[:-1], np.diff(edges))
        nodes.append(min(2 * last, max(np.sqrt(last**2 + _NODE_MODES / f_sky), last + width)))
    return np.array(nodes)


def band_hats(edges: Array, f_sky: float, ell: Array) -> Array:
    """[node, l]: linear interpolation in ln l, as finely as sub-bands with these edges allow."""
    nodes = np.log(_nodes(edges, f_sky))
    return np.array(
        [np.interp(np.log(np.maximum(ell, 2)), nodes, row) for row in np.eye(nodes.size)]
    )


def explaining(
    windows: Array,
    measured: Array,
    noise: Array,
    start: Array,
    lines: Array,
    edges: Array,
    f_sky: float,
) -> Array:
    """[source, l]: smooth spectra for which `windows` [channel, sub-band, source, l] and `noise`
    give about the `measured` pseudo-spectra [channel, sub-band].

    Each is the `start` [l] times a chain of power laws, fitted by Fisher scoring; and times its
    `lines` [source, l], whose height is fitted too.
    """
    sources, nodes, start = len(lines), np.log(_nodes(edges, f_sky)), start * lines
    if not (measured > 0).all():
        return np.zeros(start.shape)
    basis, steps = band_hats(edges, f_sky, np.arange(start.shape[1])), np.diff(nodes)
    slopes = np.diff(np.eye(nodes.size), axis=0) / steps[:, None]
    bends = np.diff(slopes, axis=0) * steps[1:, None] / _NODE_BEND
    pulls = np.vstack([bends, slopes * steps[:, None] / _SLOPE_SPREAD[False]])
    pulls = np.kron(np.eye(sources), block_diag(pulls, 1))
    basis = np.vstack([basis, (lines > 1).any(axis=0)])
    # Each source starts from the last channel that measures it, as if nothing leaked.
    own = [0, len(windows) - 1][:sources]
    signal = np.maximum(measured - noise, measured / 20)
    levels = [signal[c] / np.abs(windows[c, :, s] @ start[s]) for s, c in enumerate(own)]
    middle = np.log((edges[:-1] + edges[1:] - 1) / 2)
    logs = np.concatenate([[*np.interp(nodes, middle, np.log(level)), 0] for level in levels])
    weights = np.tile(np.diff(edges**2) * f_sky / 2, len(windows))
    windows, measured, noise = windows.reshape(-1, *start.shape), measured.ravel(), noise.ravel()
    for round_ in range(_MOST_ROUNDS):
        spectra = start * np.exp(logs.reshape(sources, -1) @ basis)
        terms = np.hstack([windows[:, s] @ (basis * spectra[s]).T for s in range(sources)])
        mean = np.maximum(np.tensordot(windows, spectra) + noise, measured / 100)
        jacobian = terms / mean[:, None]
        # The logarithm is safer far from the answer, and biased near it where modes are few.
        residual = np.log(measured / mean) if round_ < 3 else np.minimum(measured / mean - 1, 3)
        prior = pulls.T / (1 + (pulls @ logs) ** 2 / _FIRM_PULL**2) @ pulls
        fisher = jacobian.T * weights @ jacobian + prior + _DAMPING * np.eye(logs.size)
        step = np.linalg.solve(fisher, jacobian.T @ (weights * residual) - prior @ logs)
        step /= max(1, np.abs(step).max() / 2)
        logs += step
        if round_ >= 3 and np.abs(jacobian @ step).max() < 0.005:
            break
    return start * np.exp(logs.reshape(sources, -1) @ basis)


def infer(
    geometry: Geometry,
    windows: Array,
    power: Array,
    error: Array,
    own: Array,
    guesses: list[Array | None],
    is_sure: bool,
) -> Inferred:
    """Positive spectra that the `windows` [row, spectrum, mode] turn into about `power` [row].

    Each is its guess [mode], if it has one, times a chain of power laws that bends only as much
    as the data ask. So where leakage hides a scale, it follows the scales about it. `own` [row] is
    the spectrum that each row measures. `is_sure` says that no noise blurs the guesses.
    """
    basis = hats(geometry, _SPACING)
    count, step = len(basis), node_step(geometry, len(basis))
    modes, first = geometry.modes, geometry.lowest_mode
    scale_free = np.append(np.zeros(first), (modes[first:] / modes[first]) ** -float(geometry.ndim))
    start = np.array([scale_free if guess is None else guess for guess in guesses])
    slopes = np.diff(np.eye(count), axis=0) / step
    pulls = {
        known: np.vstack([slopes / spread, np.diff(slopes, axis=0) / _BEND_SPREAD[known]])
        for known, spread in _SLOPE_SPREAD.items()
    }
    prior = block_diag(*(pulls[is_sure and guess is not None] for guess in guesses))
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
    # A guess comes from the same data, and follows their scatter as freely as no guess would.
    free = np.vstack([best.jac[: len(power)], block_diag(*[pulls[False]] * len(guesses))])
    return Inferred(found, changes, np.linalg.pinv(free)[:, : len(power)] * (weight / power))
