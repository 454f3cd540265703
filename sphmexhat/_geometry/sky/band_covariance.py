"""The quick covariance of bands: Wick's theorem between sub-bands, for fields under any masks."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from ..._base.arrays import Array
from ..._core.components import Pair, matrix_root
from .coupling import Coupling


def decoupled_covariance(
    coupling: Coupling,
    masks: Sequence[int],
    levels: Array,
    spread: Array,
    terms: Sequence[Mapping[Pair, Array]],
) -> Array:
    """[pair and band, pair and band].

    Parameters
    ----------
    masks
        [channel]: the place of its mask.
    levels
        [channel, channel, sub-band]: the mean pseudo-spectra, over the mean product of the masks.
    spread
        [channel, channel]: the covariance over the pixels of their N_l.
    terms
        For each reported pair: what takes the pseudo-spectra of some channels to its bands.
    """
    # With a root for each sub-band, the result is a true covariance however steep the spectra.
    root = matrix_root(levels).swapaxes(1, 2)
    flat = root.reshape(-1, root.shape[2])
    between = (flat @ flat.T).reshape(*root.shape[:2], *root.shape[:2]).swapaxes(1, 2).copy()
    bands, count = len(next(iter(terms[0].values()))), levels.shape[2]
    white = coupling.means[:-1].sum(axis=1)

    def wick(first: Pair, second: Pair) -> Array:
        (a, b), total = first, np.zeros((count, count))
        for c, d in (second, second[::-1]):
            product = between[a, c] * between[b, d]
            if (a, b) == (c, d):
                product += max(spread[a, b], 0) * np.outer(white, white)
            total += product * coupling.overlap((masks[a], masks[c]), (masks[b], masks[d]))
        return total

    # The pairs that share pseudo-spectra, such as EE and BB, are decoupled together.
    groups: dict[frozenset[Pair], list[int]] = {}
    for place, own in enumerate(terms):
        groups.setdefault(frozenset(own), []).append(place)
    blocks = []
    for places in groups.values():
        pairs = sorted(terms[places[0]])
        matrix = np.block([[terms[place][pair][:, :-1] for pair in pairs] for place in places])
        rows = (np.array(places)[:, None] * bands + np.arange(bands)).ravel()
        blocks.append((pairs, matrix, rows))
    result = np.empty((len(terms) * bands,) * 2)
    for first, second in itertools.combinations_with_replacement(blocks, 2):
        middle = np.block([[wick(p, q) for q in second[0]] for p in first[0]])
        block = first[1] @ middle @ second[1].T
        result[np.ix_(first[2], second[2])] = block
        result[np.ix_(second[2], first[2])] = (block + block.T) / 2 if first is second else block.T
    return result
