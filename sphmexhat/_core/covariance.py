"""Quick errors, by counting the modes under each filter."""

import numpy as np

from .._base.arrays import Array, ratio
from .components import Components, autos
from .geometry import Geometry
from .noise import NoiseMoments

# A scale with fewer independent modes than this is wider than the footprint.
LEAST_MODES = 4


def mode_overlap(passed: Array, multiplicity: Array, volume: Array) -> Array:
    """[row, row]: covariance of powers over the product of their means.

    `passed` [row, mode] is the observed spectrum times each squared filter. Only its shape matters.
    """
    passed = ratio(passed, (passed * multiplicity).sum(axis=1, keepdims=True), 0)
    overlap = np.einsum("al,bl->ab", passed * multiplicity, passed)
    return ratio(overlap + overlap.T, np.sqrt(np.outer(volume, volume)))


def relative_covariance(geometry: Geometry, observed: Array, volume: Array | None = None) -> Array:
    """[scale, scale]: the `mode_overlap` of one field that has this spectrum [mode]."""
    passed = geometry.response * np.maximum(observed, 0)
    return mode_overlap(
        passed, geometry.multiplicity, geometry.volume if volume is None else volume
    )


def enough_modes(geometry: Geometry, volume: Array | None = None) -> Array:
    """[scale]: whether the footprint holds enough modes for the scale to mean something."""
    variance = relative_covariance(geometry, np.ones(geometry.modes.size), volume).diagonal()
    return variance <= 2 / LEAST_MODES


def counted_covariance(
    components: Components, overlap: Array, moments: Array, noise: NoiseMoments, shared: Array
) -> Array:
    """[pair and row, pair and row]: the covariance of the means of products, by Wick's theorem.

    `overlap` is the `mode_overlap` of those means. `moments` [output, output, row] include noise.
    `shared` [pair, pair] is 1 for two means over the same samples, and 0 if they share none.
    """
    root = np.sqrt(np.abs(autos(moments) + noise.shift))
    size = root[:, None] * root
    coherence = np.nan_to_num(ratio(moments, size, 0)).clip(-1, 1)
    autos(coherence)[:] = 1
    i, j = np.transpose(components.pairs)
    wick = coherence[i[:, None], i] * coherence[j[:, None], j]
    wick += coherence[i[:, None], j] * coherence[j[:, None], i]
    wick *= np.maximum(shared, np.eye(len(shared)))[..., None]
    # Uneven noise raises the first of the two terms, and in an auto-spectrum the second as well.
    extra = ratio(np.maximum(noise.spread, 0), size**2, 0)[i, j] * (1 + (i == j))[:, None]
    spread = (size[i, j] * np.sqrt((autos(wick) + extra) / 2)).ravel()

    # Roots of each row's correlation between pairs join the rows, and keep the matrix positive.
    unit = np.sqrt(autos(wick))
    values, vectors = np.linalg.eigh(np.moveaxis(wick / (unit[:, None] * unit), -1, 0))
    roots = (vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.swapaxes(1, 2)
    roots /= np.linalg.norm(roots, axis=2, keepdims=True)
    flat = roots.swapaxes(0, 1).reshape(spread.size, -1)
    return overlap * (flat @ flat.T) * np.outer(spread, spread)
